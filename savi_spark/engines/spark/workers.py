"""What runs on Spark's executors: packing rows for the shuffle, and folding what arrives.

Shuffling and sorting single rows would cost more than all the rest. So each task sorts its rows in runs,
by bucket of groups and by time, and ships them as packs. Spark orders a bucket's packs by their first
time, which lets the receiver merge them as they stream in, like the last pass of an external sort.
"""

from __future__ import annotations

import itertools
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import ticks, time_names
from savi_spark.folding.counts import Counts
from savi_spark.folding.plan import Plan
from savi_spark.folding.pooled import rows_schema
from savi_spark.folding.problems import Problems
from savi_spark.folding.schemas import schemas
from savi_spark.folding.task import FoldTask
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import InputError, SaviError
from savi_spark.support.threads import use_one_thread

BUCKET, KIND, ACCOUNT = "bucket", "kind", "account"
STORED, ROWS = range(2)
_ROWS_A_BATCH = 100_000


class Sizes(NamedTuple):
    """In bytes. Spark 3.5 limits an Arrow batch by rows alone, so packs travel in small pieces."""

    run: int = 48_000_000
    pack: int = 200_000
    piece: int = 8_000


def piece_schema(times: int) -> pa.Schema:
    """The columns before `data` are the sort key."""
    names = [BUCKET, KIND, *time_names(times), "writer", "pack", "piece"]
    return pa.schema([*((name, pa.int64()) for name in names), ("data", pa.binary())])


def narrow(schema: pa.Schema) -> pa.Schema:
    """With the 32-bit offsets that every version of Spark takes."""
    small = {pa.large_string(): pa.string(), pa.large_binary(): pa.binary()}
    small[pa.large_list(pa.float64())] = pa.list_(pa.float64())
    return pa.schema([(field.name, small.get(field.type, field.type)) for field in schema])


def output_schema(plan: Plan) -> pa.Schema:
    """All the tables in one, so that the fold runs once. `kind` names a row's table."""
    own = pa.schema([(KIND, pa.string()), (ACCOUNT, pa.string())])
    return narrow(pa.unify_schemas([own, *schemas(plan).values()]))


def in_runs(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.Table]:
    held: list[pa.RecordBatch] = []
    total = 0
    for batch in filter(len, batches):
        held.append(batch)
        total += batch.nbytes
        if total >= size:
            yield pa.Table.from_batches(held)
            held, total = [], 0
    if held:
        yield pa.Table.from_batches(held)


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
        for batch in batches:
            for index in batch.column(0).to_pylist():
                table = make(index).rename_columns(schema.names).cast(schema)
                yield from table.to_batches(max_chunksize=_ROWS_A_BATCH)

    return generate


def finding(paths: Iterable[str]) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    def find(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in filter(len, batches):
            yield pa.record_batch([pa.array([all(map(os.path.exists, paths))])], ["found"])

    return find


def whole_groups(batches: Iterable[pa.RecordBatch], by: list[str], given: pa.Schema) -> Iterator[pa.Table]:
    """The groups of batches that are sorted by group."""
    from savi_spark.folding.groups import Groups

    groups, current = Groups(pa.schema([given.field(name) for name in by])), 0
    held: list[pa.Table] = []
    for batch in filter(len, batches):
        table, numbers = pa.Table.from_batches([batch]).cast(given), np.empty(len(batch), dtype=np.int64)
        groups.number(table, numbers)
        for start, stop in _stretches(numbers):
            if numbers[start] != current:
                yield pa.concat_tables(held)
                held, current = [], numbers[start]
            held.append(table[start:stop])
    if held:
        yield pa.concat_tables(held)


def _stretches(values: Ints) -> Iterator[tuple[int, int]]:
    return itertools.pairwise([0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)])


def _time_order(times: list[Ints]) -> Ints:
    if len(times) == 1 and (times[0][1:] >= times[0][:-1]).all():
        return np.arange(len(times[0]))
    return np.asarray(np.lexsort(times[::-1]), dtype=np.int64)


def packing(
    kind: int, schema: pa.Schema, times: int, sizes: Sizes
) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        writer, serial = uuid.uuid4().int >> 65, itertools.count()
        for run in in_runs(batches, sizes.run):
            clock = [
                ticks(run[name]) if kind == ROWS else np.zeros(len(run), int) for name in time_names(times)
            ]
            buckets, order = run[BUCKET].to_numpy().astype(np.uint16), _time_order(clock)
            order = order[np.argsort(buckets[order], kind="stable")]
            rows = run.select(schema.names).cast(schema).combine_chunks().take(order).to_batches()[0]
            step = max(len(rows) * sizes.pack // rows.nbytes, 1)
            heads, counts, pieces = [], [], []
            for start, stop in _stretches(buckets[order]):
                for first in range(start, stop, step):
                    # Bytes, because pyarrow never lets go of a memoryview that it has made an array from.
                    data = rows[first : min(first + step, stop)].serialize().to_pybytes()
                    own = [data[at : at + sizes.piece] for at in range(0, len(data), sizes.piece)]
                    row = order[first]
                    heads.append([buckets[row], kind, *(time[row] for time in clock), writer, next(serial)])
                    counts.append(len(own))
                    pieces += own
            keys = np.repeat(np.array(heads, dtype=np.int64).T, counts, axis=1)
            columns = [*keys, np.arange(len(pieces)), pa.array(pieces, pa.binary())]
            yield pa.record_batch(columns, schema=piece_schema(times))

    return pack


class _Pack(NamedTuple):
    bucket: int
    kind: int
    first_time: tuple[int, ...]
    rows: pa.RecordBatch


def _unpacked(batches: Iterable[pa.RecordBatch], schemas: dict[int, pa.Schema]) -> Iterator[_Pack]:
    def pieces() -> Iterator[tuple[tuple[int, ...], bytes]]:
        for batch in batches:
            keys = zip(*(column.to_numpy().tolist() for column in batch.columns[:-2]), strict=True)
            yield from zip(keys, (piece.as_py() for piece in batch.columns[-1]), strict=True)

    for key, own in itertools.groupby(pieces(), key=lambda piece: piece[0]):
        data = pa.py_buffer(b"".join(piece for _, piece in own))
        yield _Pack(key[0], key[1], key[2:-2], pa.ipc.read_record_batch(data, schemas[key[1]]))


def _merged(packs: Iterable[_Pack], times: list[str], size: int) -> Iterator[pa.Table]:
    """Rows in time order. No row still to come is earlier than the first time of the next pack."""

    def split(held: list[pa.RecordBatch], limit: tuple[int, ...]) -> tuple[pa.Table, pa.Table]:
        table = pa.Table.from_batches(held).combine_chunks()
        clock = [ticks(table[name]) for name in times]
        ready = np.ones(len(table), dtype=np.bool_)
        for time, value in zip(clock[::-1], limit[::-1], strict=False):
            ready = (time < value) | ((time == value) & ready)
        order = _time_order(clock)
        return table.take(order[: ready.sum()]), table.take(order[ready.sum() :])

    held: list[pa.RecordBatch] = []
    fresh = waiting = 0
    for pack in packs:
        if fresh >= max(size, waiting):
            ready, rest = split(held, pack.first_time)
            held, fresh, waiting = rest.to_batches(), 0, rest.nbytes
            yield ready
        held.append(pack.rows)
        fresh += pack.rows.nbytes
    if held:
        yield split(held, ())[0]


def folding(
    plan: Plan, stored: pa.Schema, sizes: Sizes
) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    schema = output_schema(plan)

    def widened(kind: str, table: pa.Table) -> list[pa.RecordBatch]:
        table = table.append_column(KIND, pa.repeat(kind, len(table)))
        columns = [
            table[field.name].cast(field.type)
            if field.name in table.column_names
            else pa.nulls(len(table), field.type)
            for field in schema
        ]
        return list(pa.table(columns, schema=schema).to_batches(max_chunksize=20_000))

    def bucket_tables(task: FoldTask, packs: Iterable[_Pack]) -> Iterator[tuple[str, pa.Table]]:
        for kind, own in itertools.groupby(packs, key=lambda pack: pack.kind):
            if kind == STORED:
                task.restore(pa.Table.from_batches([pack.rows for pack in own]))
                continue
            for rows in _merged(own, plan.canonical.times.names, sizes.run // 2):
                step = max(2_000_000 // len(plan.question.pairs), 1) if plan.spec.paths else len(rows) + 1
                for start in range(0, len(rows), step):
                    yield from task.feed(rows[start : start + step])
        yield from task.finish()

    def fold(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        use_one_thread()
        counts, problems, account = [], [], dict[str, Any]()
        packs = _unpacked(batches, {STORED: stored, ROWS: rows_schema(plan)})
        try:
            for _, own in itertools.groupby(packs, key=lambda pack: pack.bucket):
                task = FoldTask(plan)
                for name, table in bucket_tables(task, own):
                    yield from widened(name, table)
                own_account = json.loads(task.account())
                counts.append(own_account["counts"])
                problems.append(own_account["problems"])
        except SaviError as error:
            account = {"error": str(error), "is_input": isinstance(error, InputError)}
        if counts and not account:
            account = {"counts": asdict(Counts.total(counts)), "problems": Problems.merged(problems).dump()}
        if account:
            yield from widened(ACCOUNT, pa.table({ACCOUNT: [json.dumps(account)]}))

    return fold
