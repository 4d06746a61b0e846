"""A decoded table is offered to the fold in every form that its source allows, and within its window.

Some things must be known before the fold, and each takes a look at the rows: the window's latest period, and
for a champion the number of groups. They are found only when they are asked for, and only once.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Cluster, Engine, Frame
from savi_spark.folding.arrow_values import ticks
from savi_spark.folding.canonical import OUTCOME
from savi_spark.folding.monitors.stray_times import TIMES_KEPT, TimeEnds
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.batch import latest_kept_time
from savi_spark.folding.rows.pooled import OUTCOME_COUNT, SUMS
from savi_spark.routing.choice import is_grid_worth_summing
from savi_spark.routing.grid_sums import cells_a_round, grid_sums
from savi_spark.routing.running import Offer, Routed, route_offer
from savi_spark.routing.splits import splits_of
from savi_spark.sources.archive import FORECASTS, Archive, refuse_empty
from savi_spark.sources.decode import CanonicalTable
from savi_spark.sources.steps.added_keys import TableRegions
from savi_spark.sources.steps.periods import Window, time_literal

_HAS_OUTCOME = "has_outcome"
_ROWS_GLANCED = 400_000


def route(archive: Archive, table: CanonicalTable) -> Routed:
    """Take the third stage: plan the fold, find the window, and choose the way that the rows will take."""
    rows = FoldInput(archive, Plan.of(table.canonical), table)
    return rows.routed(rows.latest_period)


def refuse_no_rows(archive: Archive, rows: int) -> None:
    """Raise if the fold was given no rows, and name the regions if they may be why."""
    if not rows:
        for key in archive.row_options[FORECASTS].added_keys.values():
            if isinstance(key, TableRegions):
                key.refuse_all_empty()
    refuse_empty(archive, rows)


def _outermost(engine: Engine, times: Frame, count: int, *, are_latest: bool) -> list[int]:
    found = engine.collect(times.select("t0").sort("t0", descending=are_latest).head(count))
    return list(ticks(found[0]).tolist()) if len(found) else []


def ends_of(engine: Engine, times: Frame) -> TimeEnds:
    """Find the first and the last few of some distinct times, where no fold has seen them all."""
    earliest = _outermost(engine, times, TIMES_KEPT, are_latest=False)
    return TimeEnds(earliest, _outermost(engine, times, TIMES_KEPT, are_latest=True))


class FoldInput:
    """A night asks for the window's period, or the ends of the times, before it knows what to fold."""

    def __init__(self, archive: Archive, plan: Plan, table: CanonicalTable) -> None:
        self._archive, self._engine, self._plan, self._table = archive, archive.engine, plan, table
        self._time_type = plan.canonical.times[0].type
        self.window = Window(archive.spec, self._time_type) if archive.spec.window else None
        self._cells_a_round = cells_a_round(archive.spec, table.forecasts.raw)
        self._looks_at_sums = is_grid_worth_summing(self._cells_a_round)

    @cached_property
    def _grid_sums(self) -> Frame:
        # Sums that are first read for the latest period, or for their groups, must not read the grid again.
        is_read_twice = bool(self.window or self._plan.rivals)
        return grid_sums(self._archive, self._plan, self._table.forecasts.raw, keep=is_read_twice)

    @property
    def _rows(self) -> Frame:
        """Give the rows in the form that is cheapest to look at. Either has the same keys and times."""
        return self._grid_sums if self._looks_at_sums else self._table.frame

    @cached_property
    def _marked_rows(self) -> Frame:
        """Give the rows that have a proper time, with a column that says whether each has an outcome."""
        spec, time = self._plan.spec, nw.col("t0")
        rows = self._rows.filter(
            time.is_finite() if pa.types.is_floating(self._time_type) else ~time.is_null()
        )
        if self._looks_at_sums:
            has_outcome = nw.col(SUMS).list.get(OUTCOME_COUNT) > 0
        elif spec.outcome:
            is_float = pa.types.is_floating(self._plan.canonical.schema.field(OUTCOME).type)
            has_outcome = ~(nw.col(OUTCOME).fill_nan(None) if is_float else nw.col(OUTCOME)).is_null()
        else:
            has_outcome = nw.lit(True)
        return rows.with_columns(has_outcome.alias(_HAS_OUTCOME))

    @cached_property
    def _times(self) -> Frame:
        """Give each distinct time, and whether it has an outcome. That takes one pass over the rows."""
        times = self._marked_rows.group_by("t0").agg(nw.col(_HAS_OUTCOME).max())
        return self._engine.keep(self._engine.to_local(times))

    @cached_property
    def time_ends(self) -> TimeEnds:
        """Find the ends of the times of all the rows, in the window or not."""
        return ends_of(self._engine, self._times)

    @cached_property
    def latest_period(self) -> int | None:
        """Find the window's period that holds the latest outcome, or None without a window or an outcome.

        The outcome of a row that `bad_rows` will skip does not count.
        """
        if self.window is None:
            return None
        latest = _outermost(self._engine, self._times.filter(nw.col(_HAS_OUTCOME)), 1, are_latest=True)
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
        rows, as_read = self._within_window(self._rows, period), self._table.forecasts.frame
        if period is None and not self._looks_at_sums and set(keys) <= set(as_read.columns):
            rows = as_read  # A long table need not be widened for this.
        rows = rows.select(*keys)
        first = pl.DataFrame(self._engine.collect(rows.head(_ROWS_GLANCED)))
        count = first.n_unique()
        # Rows in time order soon show every group, and then bring no more.
        if len(first) < _ROWS_GLANCED or first.head(_ROWS_GLANCED // 2).n_unique() == count:
            return count
        return self._engine.count(rows.unique())

    def _within_window(self, rows: Frame, period: int | None) -> Frame:
        return rows if self.window is None or period is None else self.window.covered(rows, period)

    def _offer(self, period: int | None) -> Offer:
        spec, table = self._archive.spec, self._table
        splits = splits_of(self._archive, table) if isinstance(self._engine, Cluster) else None
        if splits is not None and self.window is not None and period is not None:
            splits = splits._replace(read=partial(_covered, self.window, period, splits.read))
        is_long = spec.model is not None
        return Offer(
            self._within_window(table.frame, period),
            splits,
            grid_sums=lambda: self._within_window(self._grid_sums, period),
            cells_a_round=self._cells_a_round,
            # Without `ids`, a long table has one case in each round.
            as_read=None if is_long and not spec.ids else table.forecasts.frame,
            rows_a_case=len(self._plan.spec.inputs) if is_long else 1,
        )

    def routed(self, period: int | None) -> Routed:
        """Route the rows for a fold from their start. A window covers them by its latest `period`."""
        plan = replace(self._plan, groups=self._count_groups(period)) if self._plan.rivals else self._plan
        return self.routed_onto(None, period, plan)

    def routed_onto(self, stored: Frame | None, period: int | None, plan: Plan) -> Routed:
        """Route the rows for a fold onto `stored` states, by a plan that has the stored number of groups."""
        routed = route_offer(self._engine, plan, self._offer(period), stored)
        if self.window is None or period is None:
            return routed
        return replace(routed, period=period, time_ends=self.time_ends)


def _covered(window: Window, period: int, read: Callable[[int], Frame], index: int) -> Frame:
    return window.covered(read(index), period)
