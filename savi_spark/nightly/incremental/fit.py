"""A night folds too few rounds to check how the forecasts fit, so the sums are kept from run to run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from savi_spark.findings.fit import fit_warnings
from savi_spark.folding.checks.fit import Fit, FitSums
from savi_spark.folding.plan import Plan
from savi_spark.folding.task.counts import Counts
from savi_spark.nightly.state import Record
from savi_spark.sources.archive import FORECASTS

# These are the sums, and the rows that the archive had when they were taken.
_SUMS, _ROWS = "fit", "fit_rows"
# An archive of fewer rows is cheap to read, and its sample may still be too small to show a fault.
_FEW_ROWS = 500


def with_fit(readings: Sequence[dict[str, Any]], counts: Counts) -> list[dict[str, Any]]:
    """Add the sums of a fold of the whole archive to the readings that a run stores."""
    return _with(readings, counts.fit, counts.rows)


def _with(readings: Sequence[dict[str, Any]], sums: FitSums, rows: int | None) -> list[dict[str, Any]]:
    return [readings[FORECASTS] | {_SUMS: sums, _ROWS: rows}, *readings[FORECASTS + 1 :]]


def continued_fit(
    plan: Plan,
    record: Record,
    readings: Sequence[dict[str, Any]],
    counts: Counts,
    measure: Callable[[], Counts],
    *,
    is_corrected: bool,
) -> list[dict[str, Any]]:
    """Put the whole archive's sums into a resumed night's `counts`, and give the readings to store.

    They are taken afresh with `measure` when a small archive has doubled, and when a source that was warned
    of `is_corrected`. A model that has joined since keeps the sums of its best night.
    """
    stored: FitSums = record.readings[FORECASTS].get(_SUMS, {})
    rows: int | None = record.readings[FORECASTS].get(_ROWS)
    has_doubled = rows is not None and rows < _FEW_ROWS and counts.rows >= 2 * rows
    was_warned = is_corrected and any(fit_warnings(plan, stored, checks_earlier=True))
    if plan.samples_fit and (has_doubled or was_warned):
        whole = measure()
        counts.fit = whole.fit
        return with_fit(readings, whole)
    for part, models in stored.items():
        tonight = counts.fit.setdefault(part, {})
        for model, sums in models.items():
            if model not in tonight or Fit(tonight[model]).rows <= Fit(sums).rows:
                tonight[model] = sums
    return _with(readings, counts.fit, rows)
