"""Totals over one length of time are made from totals since the start, or over shorter steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.sources.grids.descriptions.calendars import HOURS, has_dates, length_text, usual_step
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.periods import POINT, SUM
from savi_spark.sources.grids.matching.schedule import Schedule
from savi_spark.sources.grids.matching.stamps import is_bounded, stamps_of
from savi_spark.sources.grids.matching.times import leads_in
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError

SINCE_START, PER_STEP = "since_start", "per_step"
_SECONDS, _DAY = 3600, 24
# Packing makes a total fall a little. A fall of this share of the largest total is a real one.
_REAL_FALL = 0.01


class Step(NamedTuple):
    """A forecast's value is the total between two leads, in whole seconds."""

    begin: int
    end: int


def _seconds(hours: float) -> int:
    return round(float(hours) * _SECONDS)


def _has_hours(stored: Description) -> bool:
    timing = stored.when
    return timing.unit is not None and bool(timing.unit.hours) and has_dates(timing.times)


def falls_with_lead(every: Sequence[Description]) -> bool:
    """Tell from a sample whether amounts that are never negative fall, as no total since the start can."""
    stored = every[0]
    if stored.lead_dim is None or not stored.array.size:
        return False
    by_lead = stored.sample()[np.argsort(leads_in(stored, None))]
    known = by_lead[np.abs(by_lead) < 1e30]
    if not known.size or known.min() < -_REAL_FALL * known.max():
        return False
    return bool((np.diff(by_lead, axis=0) < -_REAL_FALL * known.max()).any())


def is_since_start(every: Sequence[Description]) -> bool:
    """Tell whether the metadata says that a variable holds totals since the start."""
    if not every[0].has_lead or not all(map(_has_hours, every)) or every[0].period.method != SUM:
        return False
    if any(map(is_bounded, every)):
        return all(step.begin == 0 for step in _bounded_steps(every))
    return every[0].period.is_from_grib and not falls_with_lead(every)


def _bounded_steps(every: Sequence[Description]) -> set[Step]:
    steps = set()
    for stored in every:
        period, leads = stored.period, leads_in(stored, HOURS)
        if period.before is not None and period.after is not None:
            edges = np.broadcast_arrays(leads - period.before[0], leads + period.after[0])
            steps |= {Step(_seconds(begin), _seconds(end)) for begin, end in zip(*edges, strict=True)}
    return steps


def steps_of(every: Sequence[Description], stated: str | None, hours: float) -> list[Step]:
    """List the periods that a forecast's leads cover, by its metadata or else by --totals."""
    stored = every[0]
    if not all(map(_has_hours, every)):
        raise InputError(
            f"--accumulate needs dates, and leads of a fixed length, which {stored.name} lacks. Give "
            f"{stored.axes.lead!r} a 'units' of hours or days."
        )
    if any(map(is_bounded, every)):
        return sorted(_bounded_steps(every))
    ends = sorted({_seconds(lead) for in_file in every for lead in leads_in(in_file, HOURS) if lead > 0})
    if is_since_start(every) or stated == SINCE_START or ends == [_seconds(hours)]:
        return [Step(0, end) for end in ends]
    if stated is None:
        raise InputError(
            f"{stored.name} does not say how it holds its totals. Pass --totals since_start if they run from "
            "the start of the forecast, or --totals per_step if each runs from the lead before."
        )
    if len(ends) == 1:
        return [Step(max(ends[0] - _seconds(hours), 0), ends[0])]
    # Steps only lengthen with the lead, so a gap that is longer than a later one has lost a lead.
    lengths = np.minimum.accumulate(np.diff([0, *ends])[::-1])[::-1]
    return [Step(end - int(length), end) for end, length in zip(ends, lengths, strict=True)]


def _terms(steps: Sequence[Step], total: Step) -> dict[int, int] | None:
    """Find the fewest steps that add up to a total, each by its end and with its sign."""
    ways: dict[int, dict[int, int]] = {total.end: {}}
    reached = [total.end]
    for lead in reached:
        for step in steps:
            sign, other = (1, step.begin) if step.end == lead else (-1, step.end)
            if lead in step and other not in ways:
                ways[other] = ways[lead] | {step.end: sign}
                reached.append(other)
        if total.begin in ways:
            return ways[total.begin]
    return None


def lead_signs(steps: Sequence[Step], schedule: Schedule, hours: float) -> Floats:
    """Give, for each of the schedule's leads, the sign of each lead in the total that ends there."""
    assert schedule.leads is not None and schedule.unit is not None
    ends = [_seconds(lead * schedule.unit.hours) for lead in schedule.leads[0].astype(np.float64)]
    signs = np.zeros((len(ends), len(ends)))
    for row, end in enumerate(ends):
        terms = _terms(steps, Step(end - _seconds(hours), end)) or {}
        if terms.keys() <= set(ends):
            signs[row, [ends.index(term) for term in terms]] = list(terms.values())
    return signs


def constant_length(every: Sequence[Description]) -> float | None:
    """Give the hours that every value covers by its bounds, if there is one such number."""
    if not all(map(is_bounded, every)):
        return None
    lengths = np.unique(np.concatenate([np.ravel(stored.period.lengths) for stored in every]))  # type: ignore[arg-type]
    lengths = lengths[lengths > 0]
    return float(lengths[0]) if len(lengths) == 1 else None


def step_of_series(every: Sequence[Description]) -> float | None:
    """Give the hours that each value of a series covers: by its bounds, or else since the one before."""
    if length := constant_length(every):
        return length
    stored = every[0]
    if stored.part.table is None:
        return usual_step(stamps_of(every))
    # Stations may each report at an hour of their own.
    has_value = stored.array.notnull().transpose(stored.time_dim, ...).values
    steps = [usual_step(stored.when.instants[is_reported]) for is_reported in has_value.T]
    known = sorted(filter(None, steps))
    return known[(len(known) - 1) // 2] if known else None


def step_in_totals(every: Sequence[Description], hours: float) -> float:
    """Give the hours that each value of a series is taken to cover, when totals over `hours` are made.

    Values without bounds that are more than a day apart are taken as a selection of such totals.
    """
    step = step_of_series(every) or hours
    return hours if step > hours >= _DAY and not any(map(is_bounded, every)) else step


def lookbacks(every: Sequence[Description], hours: float) -> list[float]:
    """List how many hours before the valid time each term of a series' total ends."""
    stored = every[0]
    if not has_dates(stored.when.times):
        raise InputError(f"--accumulate needs dates, and the times of {stored.name} are not. Give it such.")
    if any(map(is_bounded, every)) and constant_length(every) is None:
        raise InputError(
            f"The periods of {stored.name} differ in length, so they cannot be added up. Give it totals over "
            "one length of time, or leave out --accumulate."
        )
    step = step_in_totals(every, hours)
    if _seconds(hours) % _seconds(step):
        raise InputError(
            f"Each value of {stored.name} covers {length_text(step)}, so they cannot make totals over "
            f"{length_text(hours)}. Pass --accumulate {length_text(step)}, or a multiple of that. If they "
            "cover less than the time between them, give them time bounds."
        )
    if step < hours:
        refuse_unless_totals(stored)
    return [index * step for index in range(round(hours / step))]


def refuse_unless_totals(stored: Description) -> None:
    method = stored.period.method
    if method not in (None, SUM) and not (method == POINT and stored.period.is_from_grib):
        raise InputError(
            f"--accumulate adds up totals, but {stored.name} is marked as a {method} in time. Give it as "
            "totals, with the cell_methods 'time: sum', or leave out --accumulate."
        )
