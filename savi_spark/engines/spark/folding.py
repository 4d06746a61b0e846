"""The fold on the executors, and its output: all the tables in one, so that it runs once."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Splits
from savi_spark.engines.spark.shuffling import STORED, Shuffle, Sizes
from savi_spark.engines.spark.workers import in_runs, narrow, numbers_in, reading
from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import Problems
from savi_spark.folding.rows.groups import Groups
from savi_spark.folding.rows.rounds import OutOfOrderError
from savi_spark.folding.state.arrays import shapes_for, words_in
from savi_spark.folding.task.counts import Counts
from savi_spark.folding.task.fold_task import FoldTask
from savi_spark.folding.task.schemas import schemas
from savi_spark.support.errors import InputError, SaviError
from savi_spark.support.threads import use_one_thread

KIND, ACCOUNT, NEEDS_SHUFFLE = "kind", "account", "needs a shuffle"
# A task takes on more buckets until its state has this many bytes. Finishing one has a fixed cost.
_STATE_A_TASK = 8_000_000
MOST_STATE_A_SHARE = 100_000_000


def output_schema(plan: Plan) -> pa.Schema:
    """`kind` names a row's table."""
    labels = pa.schema([(KIND, pa.string()), (ACCOUNT, pa.string())])
    return narrow(pa.unify_schemas([labels, *schemas(plan).values()]))


def _widened(schema: pa.Schema, kind: str, table: pa.Table) -> list[pa.RecordBatch]:
    table = table.append_column(KIND, pa.repeat(kind, len(table)))
    columns = [
        table[field.name].cast(field.type)
        if field.name in table.column_names
        else pa.nulls(len(table), field.type)
        for field in schema
    ]
    return list(pa.table(columns, schema=schema).to_batches(max_chunksize=20_000))


class NeedsShuffleError(Exception):
    """A task that reads every row has found them out of time order, or its groups too many."""


Tables: TypeAlias = Iterator[tuple[str, pa.Table]]


def _fed(task: FoldTask, rows: pa.Table) -> Tables:
    step = max(2_000_000 // len(task.plan.question.pairs), 1) if task.plan.spec.paths else len(rows) + 1
    for start in range(0, len(rows), step):
        yield from task.feed(rows[start : start + step])


def _finished(task: FoldTask, accounts: list[dict[str, Any]]) -> Tables:
    yield from task.finish()
    accounts.append(json.loads(task.account()))


def from_pieces(
    shuffle: Shuffle, batches: Iterable[pa.RecordBatch], accounts: list[dict[str, Any]]
) -> Tables:
    buckets = (
        packs for _, packs in itertools.groupby(shuffle.unpacked(batches), key=lambda pack: pack.bucket)
    )
    for first in buckets:
        task = FoldTask(shuffle.plan)
        for bucket in itertools.chain([first], buckets):
            for is_stored, packs in itertools.groupby(bucket, key=lambda pack: pack.kind == STORED):
                if is_stored:
                    task.restore(pa.Table.from_batches([pack.rows for pack in packs]))
                for rows in () if is_stored else shuffle.merged(packs):
                    yield from _fed(task, rows)
            if task.accumulator.state.nbytes > _STATE_A_TASK:
                break
        yield from _finished(task, accounts)


def from_every_split(
    shuffle: Shuffle,
    splits: Splits,
    shares: int,
    batches: Iterable[pa.RecordBatch],
    accounts: list[dict[str, Any]],
) -> Tables:
    """For each number in the batches: read all the rows, and fold that share of the groups."""
    plan = shuffle.plan
    for share in numbers_in(batches):
        runs = (
            run.filter(shuffle.buckets_of(run) % shares == share)
            for run in runs_of(plan, splits, shuffle.sizes)
        )
        yield from in_one_task(plan, runs, accounts)


def runs_of(plan: Plan, splits: Splits, sizes: Sizes) -> Iterator[pa.Table]:
    """Read all the splits in turn, as runs of the canonical table's rows."""
    schema = plan.canonical.schema
    for run in in_runs(reading(splits, range(splits.length)), sizes.run):
        yield run.select(schema.names).cast(schema)


def in_one_task(plan: Plan, runs: Iterable[pa.Table], accounts: list[dict[str, Any]]) -> Tables:
    """Fold rows as they come. Raise NeedsShuffleError if they are out of order, or their groups too many."""
    task, groups = FoldTask(plan), Groups(plan.canonical.keys)
    for rows in runs:
        if len(rows):  # The groups are counted before any room is made for them.
            groups.number(rows, np.empty(len(rows), dtype=np.int64))
        if 8 * groups.count * words_in(shapes_for(plan, task.accumulator.room)) > MOST_STATE_A_SHARE:
            raise NeedsShuffleError
        try:
            yield from _fed(task, rows)
        except OutOfOrderError:
            raise NeedsShuffleError from None
    yield from _finished(task, accounts)


def folding(
    plan: Plan, tables: Callable[[Iterable[pa.RecordBatch], list[dict[str, Any]]], Tables]
) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    """`tables` notes the account of each task that it finishes."""

    def fold(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        use_one_thread()
        schema, accounts, account = output_schema(plan), list[dict[str, Any]](), ""
        try:
            for name, table in tables(batches, accounts):
                yield from _widened(schema, name, table)
        except SaviError as error:
            account = json.dumps({"error": str(error), "is_input": isinstance(error, InputError)})
        except NeedsShuffleError:
            account = NEEDS_SHUFFLE
        if accounts and not account:
            counts = Counts.total(account["counts"] for account in accounts)
            problems = Problems.merged(account["problems"] for account in accounts)
            account = json.dumps({"counts": asdict(counts), "problems": problems.dump()})
        if account:
            yield from _widened(schema, ACCOUNT, pa.table({ACCOUNT: [account]}))

    return fold
