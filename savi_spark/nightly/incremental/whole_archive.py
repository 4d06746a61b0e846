"""Two of the fold's checks are about the whole archive, of which a night folds only the latest rows.

Most monitors keep what they need in each group's stored state. The sums that show how the forecasts fit, and
the ends of the archive's times, belong to no group. So they are kept from run to run among the record's
readings, and take the place of tonight's summaries before the notices are made. Where they may be out of
date, they are measured again from the source.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from savi_spark.folding.counts import Counts
from savi_spark.folding.monitors.fit import Fit, FitCheck, FitSums
from savi_spark.folding.monitors.monitor import Context
from savi_spark.folding.monitors.stray_times import TimeEnds, strays_of
from savi_spark.folding.plan import Plan
from savi_spark.nightly.state import Record
from savi_spark.sources.archive import FORECASTS

# These keys hold the sums, the rows that the archive had when the sums were taken, and the ends of the times.
_SUMS, _ROWS, _ENDS = "fit", "fit_rows", "time_ends"
# An archive of fewer rows is cheap to read, and its sample may still be too small to show a fault.
_FEW_ROWS = 500


def _with(readings: Sequence[dict[str, Any]], items: dict[str, Any]) -> list[dict[str, Any]]:
    return [readings[FORECASTS] | items, *readings[FORECASTS + 1 :]]


def with_fit(readings: Sequence[dict[str, Any]], counts: Counts) -> list[dict[str, Any]]:
    """Add the sums of a fold of the whole archive to the readings that a run stores."""
    return _with(readings, {_SUMS: counts.summary(FitSums).sums, _ROWS: counts.rows})


def with_archive_fit(
    plan: Plan,
    record: Record,
    readings: Sequence[dict[str, Any]],
    counts: Counts,
    measure: Callable[[], Counts],
    *,
    is_corrected: bool,
) -> tuple[Counts, list[dict[str, Any]]]:
    """Give a resumed night's `counts` with the whole archive's sums in them, and the readings to store.

    The sums are taken afresh with `measure` when a small archive has doubled, and when a source that was
    warned of `is_corrected`. A model that has joined since keeps the sums of its best night.
    """
    stored = FitSums(record.readings[FORECASTS].get(_SUMS, {}))
    rows: int | None = record.readings[FORECASTS].get(_ROWS)
    has_doubled = rows is not None and rows < _FEW_ROWS and counts.rows >= 2 * rows
    context = Context(checks_earlier_outcomes=True)
    was_warned = is_corrected and any(FitCheck.notices(plan, counts.replacing(stored), context))
    if plan.samples_fit and (has_doubled or was_warned):
        whole = measure()
        return counts.replacing(whole.summary(FitSums)), with_fit(readings, whole)
    best = {variable: dict(models) for variable, models in counts.summary(FitSums).sums.items()}
    for variable, models in stored.sums.items():
        tonight = best.setdefault(variable, {})
        for model, sums in models.items():
            if model not in tonight or Fit(tonight[model]).rows <= Fit(sums).rows:
                tonight[model] = sums
    return counts.replacing(FitSums(best)), _with(readings, {_SUMS: best, _ROWS: rows})


def stored_ends(readings: Sequence[Mapping[str, Any]]) -> TimeEnds:
    """Read the ends that a run stored. They are empty if it stored none."""
    return TimeEnds(*readings[FORECASTS].get(_ENDS, ([], [])))


def with_ends(readings: Sequence[dict[str, Any]], ends: TimeEnds) -> list[dict[str, Any]]:
    return _with(readings, {_ENDS: [ends.earliest, ends.latest]})


def continued_ends(
    stored: TimeEnds,
    seen: TimeEnds,
    kind: pa.DataType,
    *,
    first_change: int | None,
    read_from: int | None,
    measure: Callable[[], TimeEnds],
) -> TimeEnds:
    """Join the stored ends with those `seen` tonight, when every row was read from `read_from` on.

    An older stored time may have lost its rows. So where a stray time is new or may have gone, the ends are
    taken from `measure`, which reads the whole source.
    """
    if first_change is None:
        return stored
    both_ends = stored.earliest, stored.latest
    unread = TimeEnds(*([time for time in end if read_from is None or time < read_from] for end in both_ends))
    # A change before the window is not folded, but its time may be a stray.
    ends = unread.merged(seen).merged(TimeEnds([first_change], []))
    strays = strays_of(ends, kind)
    unseen = set(strays.times) - {*seen.earliest, *seen.latest}
    is_new = bool(strays.times) and strays != strays_of(stored, kind)
    if is_new or any(time >= first_change for time in unseen):
        return measure()
    return ends
