"""What a fold is fed: an archive's rows, pooled where the source can do that, and within the window."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Folded, Frame
from savi_spark.folding.batch import as_numbers
from savi_spark.folding.columns import OUTCOME, whole
from savi_spark.folding.plan import Plan
from savi_spark.folding.pooled import OUTCOME_COUNT, SUMS
from savi_spark.sources.archive import Archive, Assembled
from savi_spark.sources.periods import Window, within_limits
from savi_spark.sources.reshaping import comparable


class Feed:
    def __init__(self, archive: Archive, plan: Plan, assembled: Assembled) -> None:
        engine, spec, pool = archive.engine, plan.spec, assembled.parts[0].raw.pool
        self._engine, self._plan, self._rows = engine, plan, assembled.frame
        self._portions = assembled.portions
        if pool is not None:
            self._plan = replace(plan, takes_pooled_rows=True)
            names = {key: want.name for key, want in archive.wants[0].items()}
            self._rows = within_limits(engine, pool(self._plan, names), spec)
            if spec.window:  # They are read twice.
                self._rows = engine.keep(self._rows)
        self.window = Window(spec, plan.canonical.times[0].type) if spec.window else None

    @cached_property
    def latest_period(self) -> int | None:
        """Of the window: the period of the latest outcome among these rows."""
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
        """`period` is the window's latest."""
        rows, portions = self._rows, self._portions
        if self.window is not None and period is not None:
            rows = self.window.covered(rows, period)
            portions = portions and portions._replace(
                read=partial(_covered, self.window, period, portions.read)
            )
        return self._engine.fold(self._plan, rows, stored, portions)


def _covered(window: Window, period: int, read: Callable[[int], Frame], index: int) -> Frame:
    return window.covered(read(index), period)
