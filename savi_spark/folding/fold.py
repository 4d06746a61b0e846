"""The one loop of the fold, which takes Arrow batches and gives Arrow tables."""

from __future__ import annotations

import itertools
import json
import logging
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import NamedTuple, TypeAlias

import pyarrow as pa

from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import Problems
from savi_spark.folding.state.arrays import shapes_for, words_in
from savi_spark.folding.task import fold_task
from savi_spark.folding.task.counts import Counts
from savi_spark.folding.task.counts import total_counts as total_counts
from savi_spark.support.errors import InputError, SaviError, counted

_log = logging.getLogger(__name__)
_PATH_ROWS_A_STEP = 2_000_000


class StoredStates(NamedTuple):
    rows: pa.Table


class FoldResult(NamedTuple):
    tables: dict[str, pa.Table]
    counts: Counts


Input: TypeAlias = pa.Table | pa.RecordBatch | StoredStates


class FoldTask(fold_task.FoldTask):  # TRANSITION
    @property
    def state_bytes(self) -> int:
        return self.accumulator.state.nbytes

    def state_bytes_for(self, groups: int) -> int:
        return 8 * groups * words_in(shapes_for(self.plan, self.accumulator.room))

    def stream(self, inputs: Iterable[Input]) -> Iterator[tuple[str, pa.Table]]:
        accumulator = self.accumulator
        for given in inputs:
            if isinstance(given, StoredStates):
                self.restore(given.rows)
                continue
            rows = pa.table(given) if isinstance(given, pa.RecordBatch) else given
            step = _PATH_ROWS_A_STEP // len(self.plan.question.pairs) if self.plan.spec.paths else len(rows)
            for start in range(0, len(rows), max(step, 1)):
                yield from self.feed(rows[start : start + max(step, 1)])
            _log.info(
                "%s, %s", counted(accumulator.rows_read, "row"), counted(accumulator.groups.count, "group")
            )
        yield from self.finish()

    def collect(self, inputs: Iterable[Input]) -> FoldResult:
        parts: dict[str, list[pa.Table]] = {name: [] for name in self.schemas}
        for name, table in self.stream(inputs):
            parts[name].append(table)
        tables = {
            name: pa.concat_tables(parts[name] or [schema.empty_table()])
            for name, schema in self.schemas.items()
        }
        return FoldResult(tables, total_counts([self.account()]))


def fold_batches(
    plan: Plan, batches: Iterable[pa.Table | pa.RecordBatch], stored: pa.Table | None = None
) -> FoldResult:
    states = [] if stored is None else [StoredStates(stored)]
    return FoldTask(plan).collect(itertools.chain(states, batches))


def merged_account(accounts: Iterable[str]) -> str:
    parts = list(map(json.loads, accounts))
    counts = Counts.total(part["counts"] for part in parts)
    problems = Problems.merged(part["problems"] for part in parts)
    return json.dumps({"counts": asdict(counts), "problems": problems.dump()})


def error_account(error: SaviError) -> str:
    return json.dumps({"error": str(error), "is_input": isinstance(error, InputError)})
