"""The one loop of the fold, which takes Arrow batches and gives Arrow tables.

It needs a plan and rows of the canonical table, and no source or engine. Each group's rows must come in time
order, or OutOfOrderError is raised. Groups may be mixed, and batches may be cut anywhere.

>>> from savi_spark.folding.canonical import Canonical
>>> from savi_spark.spec.fold_options import FoldOptions
>>> options = FoldOptions.of({"forecasts": ["a", "b"], "outcome": "rain", "time": "day"})
>>> rows = pa.table({"t0": [1, 2], "f0_0": [1.0, 0.0], "f1_0": [0.5, 0.5], "y": [1.0, 0.0]})
>>> plan = Plan.of(Canonical.of(options, rows.schema))
>>> tables, counts = fold_batches(plan, rows.to_batches())
>>> tables["pairs"]["advantage"].to_pylist(), counts.rounds
([0.25], 2)

`monitors.notices_of` turns those counts into notices. An engine that shares out the groups runs a `FoldTask`
for each share. Each task then gives an account of its counts and its bad rows as text, and `total_counts`
joins the accounts, so that the counts and any error are the same however the groups were shared out.
"""

from __future__ import annotations

import itertools
import json
import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from savi_spark.folding.accumulator import Accumulator
from savi_spark.folding.checkpoints import CheckpointingAccumulator
from savi_spark.folding.counts import Counts
from savi_spark.folding.monitors.monitor import Results
from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import Problems
from savi_spark.folding.rows import rounds
from savi_spark.folding.states import words_in
from savi_spark.folding.stored_states import arrays_for
from savi_spark.folding.tables import MARKED, PAIRS, REJECTED, STATE, NamedTable
from savi_spark.stats._state import FoldState
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import DamagedStateError, InputError, SaviError, counted

_log = logging.getLogger(__name__)

_ROWS_A_TABLE = 100_000
# Each row can give a row of `paths` for every pair, so a batch is fed in parts that give at most this many.
_PATH_ROWS_A_PART = 2_000_000


class StoredStates(NamedTuple):
    """Rows of the `state` table, with the columns CHANGED and FOLLOWS. They precede their groups' rows."""

    rows: pa.Table


class FoldResult(NamedTuple):
    tables: dict[str, pa.Table]
    counts: Counts


Input: TypeAlias = pa.Table | pa.RecordBatch | StoredStates


def fold_batches(
    plan: Plan, batches: Iterable[pa.Table | pa.RecordBatch], stored: pa.Table | None = None
) -> FoldResult:
    """Fold all the rows in one task, onto the `stored` states of a nightly job if there are any.

    Two things depend on all the rows, so the caller checks them and folds again if the plan had them wrong:
    lags that follow from issue times, by the table `wrong_lags`, and the alarms' threshold, by `Plan.suits`.
    """
    states = [] if stored is None else [StoredStates(stored)]
    return FoldTask(plan).collect(itertools.chain(states, batches))


class FoldTask:
    """A task folds all the rows of some groups, once."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._accumulator = Accumulator(plan) if plan.settle is None else CheckpointingAccumulator(plan)
        self._counts = Counts(used=[0] * len(plan.question.pairs), absent=[0] * len(plan.spec.inputs))
        self._bytes_made = 0

    @property
    def state_bytes(self) -> int:
        return self._accumulator.state.nbytes

    def state_bytes_for(self, groups: int) -> int:
        """Give the size that the states of this many groups would have, at the longest lag so far."""
        return 8 * groups * words_in(arrays_for(self.plan, self._accumulator.room))

    def stream(self, inputs: Iterable[Input]) -> Iterator[NamedTable]:
        """Fold the inputs, and yield rows of the tables as they are made.

        An input is asked for only when the one before has been folded, so whatever gives them may go by
        `state_bytes`. Bad rows raise nothing here: they stop the results, and are told in the `account`.
        """
        for table in itertools.chain(self._feed(inputs), self._finish()):
            self._bytes_made += table.rows.get_total_buffer_size()
            yield table

    def collect(self, inputs: Iterable[Input]) -> FoldResult:
        """Fold the inputs into whole tables, or raise the first problem in their rows."""
        schemas = self._accumulator.maker.schemas
        parts: dict[str, list[pa.Table]] = {name: [] for name in schemas}
        for name, rows in self.stream(inputs):
            parts[name].append(rows)
        counts = total_counts([self.account()])
        return FoldResult(
            {name: pa.concat_tables(parts[name] or [schemas[name].empty_table()]) for name in parts}, counts
        )

    def account(self) -> str:
        """Give the task's counts and problems as JSON, once its stream has ended."""
        counts = replace(self._counts, rows_read=self._accumulator.rows_read, bytes_made=self._bytes_made)
        return _account(counts, self._accumulator.problems)

    def _feed(self, inputs: Iterable[Input]) -> Iterator[NamedTable]:
        accumulator = self._accumulator
        for given in inputs:
            if isinstance(given, StoredStates):
                assert isinstance(accumulator, CheckpointingAccumulator)
                accumulator.restore(given.rows)
                continue
            rows = pa.Table.from_batches([given]) if isinstance(given, pa.RecordBatch) else given
            step = max(
                _PATH_ROWS_A_PART // len(self.plan.question.pairs) if self.plan.spec.paths else len(rows), 1
            )
            for start in range(0, len(rows), step):
                accumulator.feed(rows[start : start + step])
                yield from self._held_tables(is_last=False)
            _log.info(
                "%s, %s", counted(accumulator.rows_read, "row"), counted(accumulator.groups.count, "group")
            )

    def _held_tables(self, *, is_last: bool) -> Iterator[NamedTable]:
        accumulator = self._accumulator
        rejected, accumulator.rejected = accumulator.rejected, []
        for rows in rejected:
            yield NamedTable(REJECTED, rows.cast(accumulator.maker.schemas[REJECTED]))
        if not accumulator.problems.found:
            for monitor in accumulator.monitors:
                yield from monitor.held_tables(is_last=is_last)

    def _finish(self) -> Iterator[NamedTable]:
        """Close every round, and give the results in key order, some groups at a time."""
        accumulator = self._accumulator
        if accumulator.problems.found:
            return
        accumulator.close()
        yield from self._held_tables(is_last=True)
        self._counts = self._counts.replacing(*(monitor.summarise_task() for monitor in accumulator.monitors))
        groups = accumulator.groups.in_key_order()
        groups = groups[accumulator.state["clock"][groups, rounds.BEGUN] > 0]
        size = max(1, _ROWS_A_TABLE // len(self.plan.question.pairs))
        for start in range(0, len(groups), size):
            results = self._results(groups[start : start + size])
            yield accumulator.maker.table(PAIRS, results.pair_groups, results.columns)
            for monitor in accumulator.monitors:
                yield from monitor.tables(results)
            if isinstance(accumulator, CheckpointingAccumulator):
                yield from (NamedTable(STATE, rows) for rows in accumulator.stored(results.groups))
            self._counts = self._counts.merged(self._count(results))

    def _results(self, groups: Ints) -> Results:
        accumulator, state = self._accumulator, self._accumulator.state
        present = FoldState.of(state["main"])["rounds"][groups] > 0
        row, pairs = np.nonzero(present)
        pair_groups = groups[row]
        main, tally, marks = (state[name][pair_groups, pairs] for name in ("main", "tally", "marks"))
        folded = FoldState.of(main)
        count, lags = folded["rounds"], accumulator.lags[pair_groups]
        columns: dict[str, Any] = self.plan.question.kernel.report(main, lags) | {
            "pair": pairs,
            "rounds": count,
            "rows": tally[:, rounds.USED],
            "skipped": state["clock"][pair_groups, rounds.ROWS] - tally[:, rounds.USED],
            "lag": lags,
            "loss_a": tally[:, rounds.TOTAL_A] / count,
            "loss_b": tally[:, rounds.TOTAL_B] / count,
            "advantage": folded["total"] / count,
        }
        for stem, mark in MARKED.items():
            absent = folded["decided"] == 0 if stem == "decided" else None
            columns |= accumulator.maker.times(marks[:, mark].T, stem, absent)
        results = Results(groups, present, pair_groups, pairs, accumulator.is_carried(pair_groups), columns)
        for monitor in accumulator.monitors:
            columns.update(monitor.columns(results))
        return results

    def _count(self, results: Results) -> Counts:
        accumulator, state, groups = self._accumulator, self._accumulator.state, results.groups
        return Counts(
            rows=int(state["clock"][groups, rounds.ROWS].sum()),
            rounds=int(state["clock"][groups, rounds.BEGUN].sum()),
            periods=int(state["clock"][groups, rounds.PERIODS].sum()),
            groups=len(groups),
            empty=int((~results.present).sum()),
            used=state["tally"][groups, :, rounds.USED].sum(axis=0).astype(int).tolist(),
            absent=state["absent"][groups].sum(axis=0).tolist(),
            lags=np.unique(accumulator.lags[groups]).tolist(),
            moved_ends=accumulator.earliest_moved_end(groups)
            if isinstance(accumulator, CheckpointingAccumulator)
            else [],
        ).replacing(*(monitor.summarise(results) for monitor in accumulator.monitors))


def _account(counts: Counts, problems: Problems) -> str:
    return json.dumps({"counts": counts, "problems": problems.dump()}, default=vars)


def error_account(error: SaviError) -> str:
    """Give the account of a task that has raised an error, so that `total_counts` raises it again."""
    return json.dumps({"error": str(error), "is_input": isinstance(error, InputError)})


def _merged(accounts: Iterable[str]) -> tuple[Counts, Problems]:
    parts = list(map(json.loads, accounts))
    for part in parts:
        if "error" in part:
            raise (InputError if part["is_input"] else DamagedStateError)(part["error"])
    counts = [Counts.from_json(part["counts"]) for part in parts]
    return reduce(Counts.merged, counts or [Counts()]), Problems.merged(part["problems"] for part in parts)


def merged_account(accounts: Iterable[str]) -> str:
    """Join the accounts of tasks that ran to their end, so that a worker need send only one."""
    return _account(*_merged(accounts))


def total_counts(accounts: Iterable[str]) -> Counts:
    """Merge the counts in the tasks' accounts, or raise the first error or problem that they report."""
    counts, problems = _merged(accounts)
    problems.raise_first()
    return counts
