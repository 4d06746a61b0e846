"""These functions run on the executors, beside the fold. They are plain Arrow, pickled by reference."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Splits
from savi_spark.support.arrays import stretches
from savi_spark.support.threads import use_one_thread

_ROWS_A_BATCH = 100_000


def narrow(schema: pa.Schema) -> pa.Schema:
    """Give a schema the 32-bit offsets that every version of Spark takes."""
    small = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
    small[pa.large_list(pa.float64())] = pa.list_(pa.float64())
    return pa.schema([(field.name, small.get(field.type, field.type)) for field in schema])


def in_runs(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.Table]:
    """Gather batches into tables of about `size` bytes. None is held here once it has been handed on."""
    batches = filter(len, batches)

    def next_run() -> pa.Table | None:
        held, total = [], 0
        for batch in batches:
            held.append(batch)
            total += batch.nbytes
            if total >= size:
                break
        return pa.Table.from_batches(held) if held else None

    return iter(next_run, None)


def mapping(
    function: Callable[[pa.Table], pa.Table], given: pa.Schema, schema: pa.Schema
) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        use_one_thread()
        for table in in_runs(batches, 4_000_000):
            yield from function(table.cast(given)).select(schema.names).cast(schema).to_batches()

    return apply


def generating(
    make: Callable[[int], pa.Table], schema: pa.Schema
) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    def generate(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        use_one_thread()
        for index in numbers_in(batches):
            table = make(index).rename_columns(schema.names).cast(schema)
            yield from table.to_batches(max_chunksize=_ROWS_A_BATCH)

    return generate


def finding(paths: Iterable[str]) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    def find(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in filter(len, batches):
            yield pa.record_batch([pa.array([all(map(os.path.exists, paths))])], ["found"])

    return find


def whole_groups(batches: Iterable[pa.RecordBatch], by: list[str], given: pa.Schema) -> Iterator[pa.Table]:
    """Yield each group's rows as one table, from batches that are sorted by group."""
    from savi_spark.folding.rows.groups import Groups

    groups, current = Groups(pa.schema([given.field(name) for name in by])), 0
    held: list[pa.Table] = []
    for batch in filter(len, batches):
        table, numbers = pa.Table.from_batches([batch]).cast(given), np.empty(len(batch), dtype=np.int64)
        groups.number(table, numbers)
        for start, stop in stretches(numbers):
            if numbers[start] != current:
                yield pa.concat_tables(held)
                held, current = [], numbers[start]
            held.append(table[start:stop])
    if held:
        yield pa.concat_tables(held)


def numbers_in(batches: Iterable[pa.RecordBatch]) -> Iterator[int]:
    for batch in batches:
        yield from batch.column(0).to_pylist()


def reading(splits: Splits, chosen: Iterable[int]) -> Iterator[pa.RecordBatch]:
    from savi_spark.engines.polars.engine import PolarsEngine

    for index in chosen:
        for table in PolarsEngine({}).batches(splits.read(index)):
            yield from table.to_batches()
