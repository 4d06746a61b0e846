"""A fold is fed an archive's rows within the window, pooled where the source can do that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Folded, Frame
from savi_spark.folding.columns import OUTCOME, as_numbers, whole
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.pooled import OUTCOME_COUNT, SUMS
from savi_spark.sources.archive import FORECASTS, Archive
from savi_spark.sources.formats.column_types import labels_of
from savi_spark.sources.pipeline import CanonicalTable
from savi_spark.sources.splits import splits_of
from savi_spark.sources.steps.clashes import comparable
from savi_spark.sources.steps.periods import Window, within_limits


class FoldInput:
    def __init__(self, archive: Archive, plan: Plan, table: CanonicalTable) -> None:
        engine, spec, pool = archive.engine, plan.spec, table.forecasts.raw.pool
        self._engine, self._plan, self._rows = engine, plan, table.frame
        self._splits = splits_of(archive, table)
        if pool is not None:
            self._plan = replace(plan, takes_pooled_rows=True)
            names = labels_of(archive.columns[FORECASTS])
            self._rows = within_limits(engine, pool(self._plan, names), spec)
            if spec.window:  # The rows are read twice: to find the latest period, and to fold.
                self._rows = engine.keep(self._rows)
        self.window = Window(spec, plan.canonical.times[0].type) if spec.window else None

    @cached_property
    def latest_period(self) -> int | None:
        """Find the window's period that holds the latest outcome, or None without a window or an outcome."""
        if self.window is None:
            return None
        rows, spec = self._rows, self._plan.spec
        if self._plan.takes_pooled_rows:
            rows = rows.filter(nw.col(SUMS).list.get(OUTCOME_COUNT) > 0)
        elif spec.outcome:
            rows = comparable(self._engine, rows, [OUTCOME], as_numbers(spec.missing)).drop_nulls(OUTCOME)
        latest: pa.Array = whole(self._engine.collect(rows.select(nw.col("t0").max()))[0])
        return None if latest.null_count else self.window.period_of(latest)

    def fold(self, period: int | None, stored: Frame | None = None) -> Folded:
        """Fold the rows. With a window, take only those that it covers when its latest period is `period`."""
        rows, splits = self._rows, self._splits
        if self.window is not None and period is not None:
            rows = self.window.covered(rows, period)
            if splits is not None:
                splits = splits._replace(read=partial(_covered, self.window, period, splits.read))
        return self._engine.fold(self._plan, rows, stored, splits)


def _covered(window: Window, period: int, read: Callable[[int], Frame], index: int) -> Frame:
    return window.covered(read(index), period)
