"""A fold is fed an archive's rows within the window, pooled where the source can do that."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Folded, Frame, Splits
from savi_spark.folding.columns import OUTCOME, as_numbers, ticks
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.kept_rows import latest_kept_time
from savi_spark.folding.rows.pooled import OUTCOME_COUNT, SUMS
from savi_spark.folding.rows.time_ends import TIMES_KEPT, TimeEnds
from savi_spark.routing.found_lags import take_wrong_lags, with_found_lags
from savi_spark.routing.splits import splits_of
from savi_spark.sources.archive import FORECASTS, Archive, refuse_empty
from savi_spark.sources.decode import CanonicalTable
from savi_spark.sources.formats.column_types import labels_of
from savi_spark.sources.steps.clashes import comparable
from savi_spark.sources.steps.periods import Window, time_literal, within_limits
from savi_spark.sources.steps.regions import TableRegions

_HAS_OUTCOME = "has_outcome"
_ROWS_GLANCED = 400_000


def refuse_no_rows(archive: Archive, rows: int) -> None:
    """Raise if the fold was given no rows, and name the regions if they may be why."""
    if not rows:
        for key in archive.row_options[FORECASTS].added_keys.values():
            if isinstance(key, TableRegions):
                key.refuse_all_empty()
    refuse_empty(archive, rows)


class FoldInput:
    def __init__(self, archive: Archive, plan: Plan, table: CanonicalTable) -> None:
        engine, spec, pool = archive.engine, plan.spec, table.forecasts.raw.pool
        self._engine, self._plan, self._rows = engine, plan, table.frame
        self._splits = splits_of(archive, table)
        if pool is not None:
            self._plan = replace(plan, takes_pooled_rows=True)
            names = labels_of(archive.columns[FORECASTS])
            self._rows = within_limits(engine, pool(self._plan, names), spec)
            if spec.window or plan.rivals:  # They are first read for the latest period, or for their groups.
                self._rows = engine.keep(self._rows)
        self._unwidened = self._rows if pool is not None else table.forecasts.frame
        self._time_type = plan.canonical.times[0].type
        self.window = Window(spec, self._time_type) if spec.window else None

    @cached_property
    def _marked_rows(self) -> Frame:
        """Give the rows that have a proper time, with a column that says whether each has an outcome."""
        spec, time = self._plan.spec, nw.col("t0")
        rows = self._rows.filter(
            time.is_finite() if pa.types.is_floating(self._time_type) else ~time.is_null()
        )
        if self._plan.takes_pooled_rows:
            has_outcome = nw.col(SUMS).list.get(OUTCOME_COUNT) > 0
        elif spec.outcome:
            rows = rows.with_columns(nw.col(OUTCOME).alias(_HAS_OUTCOME))
            rows = comparable(self._engine, rows, [_HAS_OUTCOME], as_numbers(spec.missing))
            has_outcome = ~nw.col(_HAS_OUTCOME).is_null()
        else:
            has_outcome = nw.lit(True)
        return rows.with_columns(has_outcome.alias(_HAS_OUTCOME))

    @cached_property
    def _times(self) -> Frame:
        """Give each distinct time, and whether it has an outcome. That takes one pass over the rows."""
        times = self._marked_rows.group_by("t0").agg(nw.col(_HAS_OUTCOME).max())
        return self._engine.keep(self._engine.to_local(times))

    def _outermost(self, times: Frame, count: int, *, are_latest: bool) -> list[int]:
        found = self._engine.collect(times.select("t0").sort("t0", descending=are_latest).head(count))
        return list(ticks(found[0]).tolist()) if len(found) else []

    @cached_property
    def time_ends(self) -> TimeEnds:
        """Find the ends of the times of all the rows, in the window or not."""
        earliest, latest = (
            self._outermost(self._times, TIMES_KEPT, are_latest=are_latest) for are_latest in (False, True)
        )
        return TimeEnds(earliest, latest)

    @cached_property
    def latest_period(self) -> int | None:
        """Find the window's period that holds the latest outcome, or None without a window or an outcome.

        The outcome of a row that `bad_rows` will skip does not count.
        """
        if self.window is None:
            return None
        latest = self._outermost(self._times.filter(nw.col(_HAS_OUTCOME)), 1, are_latest=True)
        if latest and self._plan.spec.skips_bad_rows:
            # Only the latest rows need be checked, unless all of them are bad.
            start = self.window.start_of(self.window.period_of(latest[0]))
            latest = [] if start is None else self._latest_kept(nw.col("t0") >= time_literal(start))
            latest = latest or self._latest_kept()
        return self.window.period_of(max(latest)) if latest else None

    def _latest_kept(self, *conditions: nw.Expr) -> list[int]:
        """List the latest time of a sound row with an outcome, for each part of the rows that has one."""
        rows = self._marked_rows.filter(nw.col(_HAS_OUTCOME), *conditions).drop(_HAS_OUTCOME)
        found = self._engine.digest(rows, partial(latest_kept_time, self._plan.canonical))
        return [tick for text in found for tick in json.loads(text)]

    def _count_groups(self, period: int | None) -> int:
        """Count the groups before the fold, from the keys alone. A rare miscount only costs a second fold."""
        if not (keys := self._plan.canonical.keys.names):
            return 1
        if self.window is not None and period is not None:
            rows = self.window.covered(self._rows, period)
        else:  # A long table need not be widened for this.
            rows = self._unwidened if set(keys) <= set(self._unwidened.columns) else self._rows
        rows = rows.select(*keys)
        first = pl.DataFrame(self._engine.collect(rows.head(_ROWS_GLANCED)))
        count = first.n_unique()
        # Rows in time order soon show every group, and then bring no more.
        if len(first) < _ROWS_GLANCED or first.head(_ROWS_GLANCED // 2).n_unique() == count:
            return count
        return self._engine.count(rows.unique())

    def fold(self, period: int | None) -> Folded:
        """Fold the rows. With a window, take only those that it covers when its latest period is `period`."""
        plan = replace(self._plan, groups=self._count_groups(period)) if self._plan.rivals else self._plan
        while True:
            folded = self.fold_onto(None, period, plan)
            wrong = take_wrong_lags(self._engine, folded)
            if wrong is None and plan.suits(folded.counts.groups):
                return folded
            plan = replace(
                plan if wrong is None else with_found_lags(plan, wrong), groups=folded.counts.groups
            )

    def fold_onto(self, stored: Frame | None, period: int | None, plan: Plan) -> Folded:
        """Fold the rows once, onto `stored` states. The caller must check the plan's lags and groups."""
        plan = replace(plan, takes_pooled_rows=self._plan.takes_pooled_rows)
        rows, splits = self._rows, self._splits
        if self.window is None or period is None:
            return self._fold(plan, rows, stored, splits)
        if splits is not None:
            splits = splits._replace(read=partial(_covered, self.window, period, splits.read))
        folded = self._fold(plan, self.window.covered(rows, period), stored, splits)
        folded.counts.time_ends = self.time_ends  # The fold has seen only the window's.
        return folded

    def _fold(self, plan: Plan, rows: Frame, stored: Frame | None, splits: Splits | None) -> Folded:
        # Splits are pooled where they are read. A night on stored states has too few rows to gain.
        may_gain = splits is None and stored is None
        pooled = self._engine.pooled(plan, rows, self._unwidened) if may_gain else None
        if pooled is None:
            return self._engine.fold(plan, rows, stored, splits)
        return self._engine.fold(replace(plan, takes_pooled_rows=True), pooled)


def _covered(window: Window, period: int, read: Callable[[int], Frame], index: int) -> Frame:
    return window.covered(read(index), period)
