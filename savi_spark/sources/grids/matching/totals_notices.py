"""Forecasts and outcomes must cover the same length of time, and these notices say whether they do.

If totals are made, `totals_notices` says how, and warns where the values contradict the options. If none are,
`period_warnings` and `mixed_totals_warning` look for variables that seem to cover different periods. In the
argument `outcome`, the files are by valid time. It is empty if the outcome is kept by lead, or is absent.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from savi_spark.sources.grids.descriptions.calendars import HOURS, length_text
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.timing import POINT, SUM
from savi_spark.sources.grids.matching.schedule import distinct_leads
from savi_spark.sources.grids.matching.stamps import is_bounded
from savi_spark.sources.grids.matching.totals import (
    LONGEST_FIXED_HOURS,
    SINCE_START,
    Models,
    falls_with_lead,
    has_hours,
    is_bare_series,
    is_since_start,
    lengths_covered,
    rise_of,
    step_in_totals,
    step_of_series,
)
from savi_spark.spec.options import Spec
from savi_spark.support.notices import Notice, note, warning

# A series is suspect once it has not fallen for the first number of times. No more than the second are read.
_LEAST_TIMES, _ENOUGH_TIMES = 8, 64

TOTALS_MADE = note("totals_made", "Totals over one length of time were made, and the note says how.")
PERIODS_DIFFER = warning(
    "periods_differ",
    "Gridded values that are compared seem to cover different lengths of time.",
    "Pass `--accumulate` for totals, or give them all over the same period.",
)
TOTALS_FALL = warning(
    "totals_fall",
    "`--totals since_start` was given, but a forecast falls as its lead grows.",
    "If each value runs from the lead before, pass `--totals per_step`.",
)
SPARSE_TOTALS = warning(
    "sparse_totals",
    "The outcomes lie further apart than `--accumulate`, and each was taken as a total over that length.",
    "If each covers all the time since the one before, pass that length to `--accumulate`.",
)
NOT_A_RUNNING_TOTAL = warning(
    "not_a_running_total",
    "`--totals since_start` was not applied to a forecast that has no lead and does not keep rising.",
    "Give it time bounds or, if it holds several runs, give each run a file with its start time.",
)
RUNNING_TOTAL = warning(
    "running_total",
    "A forecast without a lead only ever rises, like a total since the start, but was not taken as one.",
    "If it is one, pass `--totals since_start` and `--accumulate`.",
)


def _lead_step(files: Sequence[Description]) -> float | None:
    """Give the least number of hours between a forecast's leads, if they have a fixed length."""
    gaps = np.diff(distinct_leads(files, HOURS)) if has_hours(files[0]) else ()
    return min(gaps, default=None)


def period_warnings(models: Models, outcome: Sequence[Description]) -> Iterator[Notice]:
    """Warn where no totals are made, and a forecast covers another period than an outcome by valid time."""
    declared, step = outcome[0].period, step_of_series(outcome)
    if step is None or step > LONGEST_FIXED_HOURS:
        return
    theirs = f"each value of {outcome[0].name} {'covers' if is_bounded(outcome[0]) else 'seems to cover'}"
    theirs += f" {length_text(step)}"
    accumulate = f"--accumulate {length_text(step)}"
    for files in models.values():
        stored, lengths, lead_step = files[0], lengths_covered(files), _lead_step(files)
        is_total = SUM in (stored.period.method, declared.method)
        is_finer = lead_step is not None and lead_step < step
        is_instant = stored.period.method == POINT and (is_finer or not stored.period.is_from_grib)
        if lengths and lengths != {step} and (is_total or is_bounded(outcome[0])):
            ours = (
                "totals since the start"
                if is_since_start(files)
                else f"periods of {length_text(min(lengths))}"
            )
            remedy = f"Pass {accumulate}" if is_total else "Give both over the same period"
            yield PERIODS_DIFFER(f"{stored.name} holds {ours}, but {theirs}. {remedy}.")
        elif not lengths and is_total and is_finer and lead_step:
            yield PERIODS_DIFFER(
                f"the leads of {stored.name} are {length_text(lead_step)} apart, but {theirs}. "
                f"Unless each lead holds a total over that length already, pass {accumulate} and --totals."
            )
        elif is_instant and declared.method not in (None, POINT):
            yield PERIODS_DIFFER(
                f"{stored.name} holds instants, but {outcome[0].name} holds a {declared.method} "
                "over a period. Give both over the same period."
            )


def mixed_totals_warning(variables: Sequence[Sequence[Description]]) -> Iterator[Notice]:
    """Warn if, of variables that are matched lead by lead, only some run from the start."""
    totals = [files for files in variables if files[0].has_lead and files[0].period.method == SUM]
    since_start = [files for files in totals if is_since_start(files)]
    others = [files for files in totals if is_bounded(files[0]) and not is_since_start(files)]
    if since_start and others:
        yield PERIODS_DIFFER(
            f"{since_start[0][0].name} holds totals since the start, and {others[0][0].name} does "
            "not. Pass --accumulate, as in 24h."
        )


def _how_made(
    files: Sequence[Description], spec: Spec, hours: float, *, is_running: bool
) -> Iterator[Notice]:
    """Say how a forecast's totals are made, wherever that is not simply as the options state."""
    stored = files[0]
    if stored.timing is None:
        yield TOTALS_MADE(
            f"{stored.name} has no times to add up, so it is taken as totals over {length_text(hours)}."
        )
    elif is_running:
        yield TOTALS_MADE(
            f"{stored.name} has no lead, so it is taken as one run, and its totals are differences in time."
        )
    elif spec.totals is not None and (is_bounded(stored) or is_since_start(files)):
        if is_since_start(files) != (spec.totals == SINCE_START):
            yield TOTALS_MADE(
                f"--totals {spec.totals} does not apply to {stored.name}, which says what its values cover."
            )
    elif spec.totals == SINCE_START and not stored.has_lead:
        yield NOT_A_RUNNING_TOTAL(
            f"--totals since_start does not apply to {stored.name}, which has no lead and does not rise as "
            "one run's total does. Each value is taken as the total since the time before. If that is right, "
            "give it time bounds. If it holds several runs, give each a file, with its start as the "
            "coordinate forecast_reference_time."
        )


def totals_notices(
    spec: Spec, models: Models, outcome: Sequence[Description], hours: float, running: Collection[str]
) -> Iterator[Notice]:
    """Say how totals over `hours` are made, and warn where the values contradict that.

    `running` names the models whose totals are differences in time.
    """
    length = length_text(hours)
    yield TOTALS_MADE(f"Forecasts and outcomes are totals over the {length} that end at the valid time.")
    for name, files in models.items():
        yield from _how_made(files, spec, hours, is_running=name in running)
    for files in models.values():
        is_stated = spec.totals == SINCE_START and files[0].has_lead and not is_bounded(files[0])
        if is_stated and falls_with_lead(files):
            yield TOTALS_FALL(
                f"{files[0].name} falls as the lead grows, so it does not seem to hold totals since the "
                "start. If each value runs from the lead before, pass --totals per_step."
            )
    step = step_of_series(outcome)
    if step and step != step_in_totals(outcome, hours):
        yield SPARSE_TOTALS(
            f"the values of {outcome[0].name} are {length_text(step)} apart, and each is taken as a total "
            f"over {length}. If they cover all that time, pass --accumulate {length_text(step)}."
        )


def rising_warnings(spec: Spec, models: Models, outcome: Sequence[Description]) -> Iterator[Notice]:
    """Warn of a forecast without a lead that grows like a running total, while its outcome does not."""
    if spec.totals == SINCE_START or not outcome:
        return
    for files in filter(is_bare_series, models.values()):
        rise = rise_of(files, spec, most_times=_ENOUGH_TIMES)
        if rise is None or rise.times < _LEAST_TIMES or abs(rise.began) > rise.ended / 2:
            continue
        if outcome[0].array.dtype.kind in "iuf" and rise_of(outcome, spec, most_times=_ENOUGH_TIMES) is None:
            yield RUNNING_TOTAL(
                f"{files[0].name} only ever rises, as a total since the start of a run does, but "
                "is not taken as one. If it is, pass --totals since_start, and --accumulate with the length "
                "of the totals to compare, as in 24h."
            )
