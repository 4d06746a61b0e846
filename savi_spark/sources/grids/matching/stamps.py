"""A value that covers a period may be stamped with any time in it, so stamps are brought into line.

One centre stamps a day's rain with the midnight that begins it, another with noon, and a third with the
midnight that ends it. Where a file has bounds, `stamped` moves its times to a chosen place in their periods.
`match_outcome` chooses that place for the outcomes, or has them matched by day, month or year. It warns where
the metadata leaves the choice in doubt.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from savi_spark.sources.grids.descriptions.calendars import (
    HOURS,
    Times,
    has_dates,
    hours_between,
    later_by,
    period_of,
    place_in_cycle,
    plain,
)
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.timing import POINT, SUM
from savi_spark.sources.grids.matching.schedule import Schedule
from savi_spark.support.notices import Notice, warning

# A stamp lies this far through its period.
BEGINNING, MIDDLE, END = 0.0, 0.5, 1.0
_DAY = 24

FORECAST_PERIOD_UNKNOWN = warning(
    "forecast_period_unknown",
    "The outcomes cover periods and the forecasts do not say theirs, so each was matched with the period "
    "that begins at its valid time.",
    "Give the forecasts time bounds or, for totals, pass `--accumulate`.",
)
MATCHED_BY_DAY = warning(
    "matched_by_day",
    "No forecast is valid at the time of a daily outcome, so each was matched by its calendar day.",
    "Give both time bounds, or give outcomes at the forecasts' valid times.",
)


def is_bounded(stored: Description) -> bool:
    """Tell whether a file has dates, and bounds that say what period each value covers."""
    return stored.period.lengths is not None and has_dates(stored.when.times)


def stamped(stored: Description, at: float | None) -> Description:
    """Move the valid times of a variable that has bounds to one place in their periods."""
    period, timing = stored.period, stored.timing
    if at is None or timing is None or not is_bounded(stored) or (timing.unit and timing.unit.months):
        return stored
    assert period.before is not None and period.lengths is not None
    later = at * period.lengths - period.before
    if not later.any():
        return stored
    if timing.leads is not None and timing.unit is not None:
        leads = timing.leads + (later[:, 0] if timing.leads_follow_time else later[0]) / timing.unit.hours
        timing = replace(timing, leads=leads.astype(np.int64) if (leads % 1 == 0).all() else leads)
    if timing.leads is None or not timing.is_start:
        timing = replace(timing, times=later_by(timing.times, later[:, 0], HOURS))
    moved = period._replace(before=at * period.lengths, after=(1 - at) * period.lengths)
    return replace(stored, timing=timing, period=moved)


def _place_of_stamp(stored: Description) -> float | None:
    """Tell how far through its period a value is stamped, to the nearest half, if that is known."""
    period = stored.period
    if period.before is None or period.lengths is None or not is_bounded(stored):
        return END if period.method == SUM and stored.has_lead else None
    return round(2 * float(period.before.sum() / period.lengths.sum())) / 2


def are_stamped_alike(files: Sequence[Description]) -> bool:
    return len({_place_of_stamp(stored) for stored in files} - {None}) <= 1


def stamps_of(files: Sequence[Description], at: float | None = None) -> Times:
    """List the times of all the files, as they are stored or as if stamped `at` that place."""
    return np.concatenate([stamped(stored, at).when.instants for stored in files])


def rounding_remedy(outcome: Description) -> str:
    """Say how outcomes that were taken at times of their own can be made to meet the forecasts."""
    time = outcome.axes.time
    remedy = "Nothing is interpolated in time, so give the outcomes at the forecasts' valid times."
    if outcome.part.table is None:
        return remedy
    rounded = f"date_trunc('hour', CAST({time} AS TIMESTAMP) + INTERVAL 30 MINUTES)"
    return f'{remedy} To round them to the hour, pass --derive "{time}={rounded}".'


class OutcomeMatch(NamedTuple):
    """The outcomes meet this `schedule`'s rounds once they are stamped `at` that place, if one is given."""

    schedule: Schedule
    at: float | None = None
    doubt: Notice | None = None


def _is_in_months(schedule: Schedule) -> bool:
    return schedule.from_start and schedule.unit is not None and bool(schedule.unit.months)


def _by_bounded_period(schedule: Schedule, outcome: Sequence[Description]) -> Schedule:
    """Match by the day, month or year that the bounds describe, if they describe one."""
    period, beginnings = period_of(stamps_of(outcome, MIDDLE)), stamps_of(outcome, BEGINNING)
    offset = place_in_cycle(beginnings[:1], "hour")[0] if period == "D" else 0.0
    return replace(schedule, period=period, period_offset=float(offset))


def _with_bounds(
    schedule: Schedule, outcome: Sequence[Description], forecasts: Sequence[Description]
) -> OutcomeMatch:
    """Match outcomes whose bounds say what periods they cover.

    Leads in months go by the calendar's periods. Forecasts that have bounds too already meet them. Otherwise
    a valid time that lies inside a period meets that period, and one on the edge between two meets the period
    that ends there, if anything shows that to be meant, or else the one that begins there.
    """
    by_period = _by_bounded_period(schedule, outcome)
    if _is_in_months(schedule) and by_period.period != "D":
        return OutcomeMatch(by_period, MIDDLE)
    meets_stamps = np.isin(schedule.rounds, stamps_of(outcome)).any()
    if all(map(is_bounded, forecasts)) or (schedule.leads is None and meets_stamps):
        return OutcomeMatch(schedule)
    edges = np.append(stamps_of(outcome, BEGINNING), stamps_of(outcome, END))
    are_totals = any(stored.period.method == SUM for stored in (*outcome, *forecasts))
    if not np.isin(schedule.rounds, edges).any():
        is_whole_days = (
            schedule.has_length and not (hours_between(schedule.starts, schedule.rounds) % _DAY).any()
        )
        if are_totals and is_whole_days:  # They end at the valid time, where no outcome's period does.
            return OutcomeMatch(schedule, END)
        return OutcomeMatch(schedule if meets_stamps else by_period, None if meets_stamps else MIDDLE)
    # A forecast of a total ends at its lead, and so does any other aggregate unless there is a lead of 0.
    are_aggregates = any(
        stored.period.method not in (None, POINT) or is_bounded(stored) for stored in forecasts
    )
    end_at_lead = are_totals or (are_aggregates and schedule.lead_values.min() > 0)
    if _place_of_stamp(outcome[0]) == END or (schedule.leads is not None and end_at_lead):
        return OutcomeMatch(schedule, END)
    if meets_stamps and _place_of_stamp(outcome[0]) == MIDDLE:
        return OutcomeMatch(schedule)
    doubt = FORECAST_PERIOD_UNKNOWN(
        "the forecasts do not say what period they cover, so each meets the period of "
        f"{outcome[0].name} that begins at its valid time. If they cover the period that ends then, give "
        "them time bounds or, for totals, pass --accumulate."
    )
    is_plain = schedule.leads is None or by_period.period in ("M", "Y") or schedule.lead_values.min() == 0
    return OutcomeMatch(by_period, MIDDLE if by_period.period else BEGINNING, None if is_plain else doubt)


def _by_stamps(
    schedule: Schedule, outcome: Sequence[Description], forecasts: Sequence[Description]
) -> OutcomeMatch:
    """Match outcomes without bounds.

    They are matched by the instant, unless they are daily, monthly or yearly and either meet no valid time or
    have forecasts whose leads are in months. Then they are matched by that period.
    """
    stamps = stamps_of(outcome)
    period, declared = period_of(stamps), outcome[0].period
    if _is_in_months(schedule) and period != "D":
        return OutcomeMatch(replace(schedule, period=period))
    is_instant = declared.method == POINT and (period == "D" or not declared.is_from_grib)
    if period is None or is_instant or np.isin(schedule.rounds, stamps).any():
        return OutcomeMatch(schedule)
    by_period = replace(schedule, period=period)
    if period != "D":
        return OutcomeMatch(by_period)
    has_mid_day_leads = (
        schedule.from_start and (place_in_cycle(plain(schedule.valid), "hour") == _DAY / 2).all()
    )
    starts_at_midnight = (schedule.starts.astype("datetime64[D]") == schedule.starts).all()
    are_instants = any(stored.period.method == POINT for stored in forecasts)
    if has_mid_day_leads and starts_at_midnight and not are_instants:
        return OutcomeMatch(by_period)
    doubt = MATCHED_BY_DAY(
        f"no forecast is valid at a time of {outcome[0].name}, so each is matched with the outcome "
        "of its calendar day. That is right only if both cover that day. Give them time bounds, or outcomes "
        "at the forecasts' times."
    )
    return OutcomeMatch(by_period, doubt=doubt)


def match_outcome(
    schedule: Schedule, outcome: Sequence[Description], forecasts: Sequence[Description]
) -> OutcomeMatch:
    """Decide how outcomes, described by their valid times, meet the schedule of the timed forecasts."""
    if not has_dates(schedule.times):
        return OutcomeMatch(schedule)
    match = (_with_bounds if all(map(is_bounded, outcome)) else _by_stamps)(schedule, outcome, forecasts)
    as_stored, moved = (match.schedule.period_start(stamps_of(outcome, at)) for at in (None, match.at))
    return match._replace(at=None) if np.array_equal(as_stored, moved) else match
