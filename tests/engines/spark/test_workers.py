"""The executors' side of the shuffle, which is plain Arrow and needs no JVM."""

import numpy as np
import pyarrow as pa
import pytest

from savi_spark.engines.spark import workers

SIZES = workers.Sizes(run=400_000, pack=2000, piece=500)


def through_the_shuffle(times):
    table = pa.table({"t0": times, "value": np.arange(len(times)), workers.BUCKET: np.zeros(len(times), int)})
    schema = table.drop_columns(workers.BUCKET).schema
    pieces = pa.Table.from_batches(workers.packing(workers.ROWS, schema, 1, SIZES)(table.to_batches(1000)))
    pieces = pieces.sort_by([(name, "ascending") for name in pieces.column_names[:-1]])
    assert max(len(piece) for piece in pieces["data"].to_pylist()) <= SIZES.piece
    return list(
        workers._merged(workers._unpacked(pieces.to_batches(50), {workers.ROWS: schema}), ["t0"], 50_000)
    )


@pytest.mark.parametrize("case", ["one huge group in random order", "one round of a million rows"])
def test_rows_arrive_whole_in_time_order_and_in_small_parts(case):
    rows = 1_000_000
    parts = through_the_shuffle(
        np.random.default_rng(0).permutation(rows) if "group" in case else np.zeros(rows, int)
    )
    arrived = pa.concat_tables(parts)
    assert (np.diff(arrived["t0"].to_numpy()) >= 0).all()
    assert (np.sort(arrived["value"].to_numpy()) == np.arange(rows)).all()
    assert max(map(len, parts)) < rows / 50


def test_packing_holds_on_to_no_rows():
    before = pa.total_allocated_bytes()
    through_the_shuffle(np.arange(200_000))
    assert pa.total_allocated_bytes() - before < 500_000
