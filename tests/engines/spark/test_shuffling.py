"""The executors' side of the fold, which is plain Arrow and needs no JVM."""

import functools
from dataclasses import replace

import numpy as np
import polars as pl
import pyarrow as pa
import pytest

import savi_spark as savi
from savi_spark.engines.computing import Misfit
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.spark import folding, workers
from savi_spark.engines.spark.shuffling import POOLED, ROWS, Shuffle, Sizes
from savi_spark.folding.fold import total_counts
from savi_spark.folding.monitors.fit import FitSums
from savi_spark.folding.plan import Plan
from savi_spark.folding.tables import PAIRS, schemas
from savi_spark.routing import splits
from savi_spark.routing.running import fold_once, route_frame
from savi_spark.sources.archive import resolve
from savi_spark.sources.decode import decode
from savi_spark.sources.layouts.layout import Source
from savi_spark.spec.options import CalibrationSpec, Spec
from tests.helpers import OPTIONS, archive, assert_same

SIZES = Sizes(run=400_000, pack=2000, piece=500)
ENGINE = PolarsEngine({})


def planned(data, spec=Spec, **options):
    assembled = decode(resolve(Source(ENGINE, data, spec.of(options))))
    return Shuffle(Plan.of(assembled.canonical), pa.schema([]), 16, SIZES), ENGINE.collect(assembled.frame)


def shuffled(shuffle, *tasks):
    """What Spark does between the senders and the receiver."""
    sent = [
        piece
        for rows in tasks
        for piece in shuffle.packed(workers.in_runs(rows.to_batches(1000), SIZES.run), ROWS)
    ]
    pieces = pa.Table.from_batches(sent)
    assert max(len(piece) for piece in pieces["data"].to_pylist()) <= SIZES.piece
    return pieces.sort_by([(name, "ascending") for name in pieces.column_names[:-2]])


def folded(shuffle, pieces):
    fold = folding.folding(shuffle.plan, functools.partial(folding.from_pieces, shuffle))
    made = pl.DataFrame(pa.Table.from_batches(fold(pieces.to_batches(50))))
    counts = total_counts(made[folding.ACCOUNT].drop_nulls())
    return made.filter(kind=PAIRS).select(schemas(shuffle.plan)[PAIRS].names), counts


def merged(times):
    data = pl.DataFrame({"t": times, "a": np.arange(len(times)), "b": 0.0})
    shuffle, rows = planned(data, forecasts=["a", "b"], time="t", score="loss", issued="t")  # Never pooled.
    return list(shuffle.merged(shuffle.unpacked(shuffled(shuffle, rows).to_batches(50))))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one huge group in random order", "one round of a million rows"])
def test_rows_arrive_whole_in_time_order_and_in_small_parts(case):
    rows = 1_000_000
    parts = merged(np.random.default_rng(0).permutation(rows) if "group" in case else np.zeros(rows, int))
    arrived = pa.concat_tables(parts)
    assert (np.diff(arrived["t0"].to_numpy()) >= 0).all()
    assert (np.sort(arrived["f0_0"].to_numpy()) == np.arange(rows)).all()
    assert max(map(len, parts)) < rows / 50


def test_packing_holds_on_to_no_rows():
    before = pa.total_allocated_bytes()
    merged(np.arange(200_000))
    assert pa.total_allocated_bytes() - before < 500_000


CROWDED = archive(days=40, copies=60, gaps=0.05)


@pytest.mark.parametrize(
    ("spec", "options"),
    [
        (Spec, {"weight": "w", "where": "chosen", "method": "adaptive"}),
        (Spec, {"forecasts": ["u", "v"], "outcome": "amount", "score": "absolute", "by": [], "lag": 2}),
        (Spec, {"hypothesis": "every_round"}),
        (CalibrationSpec, {}),
    ],
)
def test_rounds_that_one_task_pools_and_another_does_not(spec, options):
    shuffle, rows = planned(CROWDED, spec, **OPTIONS | options)
    is_rare = np.arange(len(rows)) % 150 == 0
    pieces = shuffled(shuffle, rows.filter(~is_rare), rows.filter(is_rare))
    assert set(pieces["kind"].to_pylist()) == {ROWS, POOLED}
    found, counts = folded(shuffle, pieces)
    right = fold_once(route_frame(ENGINE, shuffle.plan, ENGINE.small_frame(pl.DataFrame(rows))))
    assert_same(found, pl.DataFrame(ENGINE.collect(right.tables[PAIRS])))
    # Which rows of a round are sampled for the fit depends on how the round was cut.
    assert counts == replace(right.counts, bytes_made=counts.bytes_made).replacing(counts.summary(FitSums))


def test_pooled_rounds_shuffle_almost_nothing():
    shuffle, rows = planned(archive(days=10, copies=1000), **OPTIONS)
    assert shuffled(shuffle, rows)["data"].nbytes < rows.nbytes / 50


@pytest.mark.parametrize("change", [{"a": 7.0}, {"day": None}])
def test_a_bad_row_is_named_as_if_nothing_were_pooled(change):
    is_bad = pl.int_range(pl.len()).is_in([5000, 5001])
    data = CROWDED.with_columns(
        pl.when(is_bad).then(value).otherwise(name).alias(name) for name, value in change.items()
    )
    with pytest.raises(savi.InputError) as right:
        savi.compare(data, **OPTIONS)
    shuffle, rows = planned(data, **OPTIONS)
    with pytest.raises(savi.InputError) as found:
        folded(shuffle, shuffled(shuffle, rows))
    assert str(found.value) == str(right.value)


def read_in_splits(path, options):
    opened = resolve(Source(ENGINE, path, Spec.of(options)))
    table = decode(opened)
    return table, splits.splits_of(opened, table)


@pytest.fixture
def in_splits(monkeypatch):
    monkeypatch.setattr(splits, "LEAST_SPLIT", 1)


@pytest.mark.parametrize("stored_as", ["one file", "folders", "delta"])
def test_splits_hold_each_row_once_as_the_whole_is_read(stored_as, in_splits, tmp_path):
    data = archive(days=200, gaps=0.05).with_columns(pl.col("day").dt.strftime("%d.%m.%Y"))
    if stored_as == "one file":
        data.write_parquet(tmp_path / "rows.parquet", row_group_size=70)
    for index, part in enumerate(data.iter_slices(60) if stored_as != "one file" else ()):
        if stored_as == "delta":
            part.write_delta(tmp_path, mode="append", delta_write_options={"partition_by": "lead"})
        for (lead,), rows in part.group_by("lead") if stored_as == "folders" else ():
            (tmp_path / f"lead={lead}").mkdir(exist_ok=True)
            rows.drop("lead", *["c"] * (index < 12)).write_parquet(tmp_path / f"lead={lead}/{index}.parquet")
    options = OPTIONS | {
        "filter": "chosen",
        "derive": ["half=a / 2"],
        "forecasts": ["half", "c"],
        "since": "2024-02-01",
    }
    assembled, in_parts = read_in_splits(tmp_path, options)
    assert in_parts.length > 5
    found = pl.DataFrame(pa.Table.from_batches(workers.reading(in_parts, range(in_parts.length))))
    right = pl.DataFrame(ENGINE.collect(assembled.frame))
    assert len(right) > 500
    assert found.sort(pl.all()).equals(right.sort(pl.all()))


@pytest.mark.parametrize("case", ["in order", "out of order", "too many groups"])
def test_tasks_that_read_everything_share_the_groups_or_ask_for_a_shuffle(
    case, in_splits, tmp_path, monkeypatch
):
    data = archive(days=50, sites=list("abcdefgh"))
    (data.reverse() if case == "out of order" else data).write_parquet(
        tmp_path / "rows.parquet", row_group_size=99
    )
    if case == "too many groups":
        monkeypatch.setattr(folding, "MOST_STATE_A_SHARE", 100)
    assembled, in_parts = read_in_splits(tmp_path, OPTIONS)
    shuffle = Shuffle(Plan.of(assembled.canonical), pa.schema([]), 256, SIZES)
    fold = folding.folding(shuffle.plan, functools.partial(folding.from_every_split, shuffle, in_parts, 3))
    made = [
        pl.DataFrame(pa.Table.from_batches(fold([pa.record_batch([[share]], ["id"])]))) for share in range(3)
    ]
    accounts = pl.concat(made)[folding.ACCOUNT].drop_nulls().to_list()
    if case == "in order":
        assert all(total_counts([account]).groups for account in accounts)
        assert (total_counts(accounts).groups, total_counts(accounts).rows) == (16, len(data))
    else:
        assert accounts == [Misfit.OUT_OF_ORDER if case == "out of order" else Misfit.MANY_GROUPS] * 3
