"""The fold as an executor runs it. Everything here is plain Arrow, and is pickled by reference.

A task gives all the fold's tables as one, whose column `kind` names each row's table, so that Spark runs the
fold once. A last row holds the task's account: its counts and problems, an error, or a misfit.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Misfit, Splits
from savi_spark.engines.spark.shuffling import STORED, Pack, Shuffle, Sizes
from savi_spark.engines.spark.workers import in_runs, narrow, numbers_in, reading
from savi_spark.folding.fold import FoldTask, StoredStates, error_account, merged_account
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.groups import Groups
from savi_spark.folding.rows.rounds import OutOfOrderError
from savi_spark.folding.tables import schemas
from savi_spark.support.errors import SaviError
from savi_spark.support.threads import use_one_thread

KIND, ACCOUNT = "kind", "account"
# A task takes on more buckets until its state has this many bytes. Finishing one has a fixed cost.
_STATE_A_TASK = 8_000_000
# Without a shuffle, a task must hold the states of all its groups at once.
MOST_STATE_A_SHARE = 100_000_000


def output_schema(plan: Plan) -> pa.Schema:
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


class ManyGroupsError(Exception):
    """This stops a fold from within its stream of rows. The engine gives a misfit as the outcome."""


Tables: TypeAlias = Iterator[tuple[str, pa.Table]]


def from_pieces(shuffle: Shuffle, batches: Iterable[pa.RecordBatch], accounts: list[str]) -> Tables:
    """Fold the buckets that a shuffle has brought, as many at a time as make a state of a good size."""

    def inputs(task: FoldTask, buckets: Iterable[Iterable[Pack]]) -> Iterator[pa.Table | StoredStates]:
        for bucket in buckets:
            for is_stored, packs in itertools.groupby(bucket, key=lambda pack: pack.kind == STORED):
                if is_stored:
                    yield StoredStates(pa.Table.from_batches([pack.rows for pack in packs]))
                else:
                    yield from shuffle.merged(packs)
            if task.state_bytes > _STATE_A_TASK:
                return

    by_bucket = itertools.groupby(shuffle.unpacked(batches), key=lambda pack: pack.bucket)
    buckets = (packs for _, packs in by_bucket)
    for first in buckets:
        task = FoldTask(shuffle.plan)
        yield from task.stream(inputs(task, itertools.chain([first], buckets)))
        accounts.append(task.account())


def from_every_split(
    shuffle: Shuffle, splits: Splits, shares: int, batches: Iterable[pa.RecordBatch], accounts: list[str]
) -> Tables:
    """For each number in the batches, read all the rows and fold that share of the groups."""
    for share in numbers_in(batches):
        runs = runs_of(shuffle.plan, splits, shuffle.sizes)
        in_share = (run.filter(shuffle.buckets_of(run) % shares == share) for run in runs)
        task = FoldTask(shuffle.plan)
        yield from task.stream(while_groups_fit(task, in_share))
        accounts.append(task.account())


def runs_of(plan: Plan, splits: Splits, sizes: Sizes) -> Iterator[pa.Table]:
    """Read all the splits in turn, as runs of the canonical table's rows."""
    schema = plan.canonical.schema
    for run in in_runs(reading(splits, range(splits.length)), sizes.run):
        yield run.select(schema.names).cast(schema)


def while_groups_fit(task: FoldTask, runs: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Pass runs on to a task, or raise ManyGroupsError before it makes room for too many groups."""
    groups = Groups(task.plan.canonical.keys)
    for rows in filter(len, runs):
        groups.number(rows, np.empty(len(rows), dtype=np.int64))
        if task.state_bytes_for(groups.count) > MOST_STATE_A_SHARE:
            raise ManyGroupsError
        yield rows


def folding(
    plan: Plan, tables: Callable[[Iterable[pa.RecordBatch], list[str]], Tables]
) -> Callable[[Iterable[pa.RecordBatch]], Iterator[pa.RecordBatch]]:
    """Make the function that Spark maps. `tables` adds to a list the account of each fold that it ends."""

    def fold(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        use_one_thread()
        schema, accounts = output_schema(plan), list[str]()
        try:
            for name, table in tables(batches, accounts):
                yield from _widened(schema, name, table)
            account = merged_account(accounts) if accounts else ""
        except OutOfOrderError:
            account = Misfit.OUT_OF_ORDER.value
        except ManyGroupsError:
            account = Misfit.MANY_GROUPS.value
        except SaviError as error:
            account = error_account(error)
        if account:
            yield from _widened(schema, ACCOUNT, pa.table({ACCOUNT: [account]}))

    return fold
