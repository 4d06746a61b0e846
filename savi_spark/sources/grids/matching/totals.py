"""Totals over one length of time are made from totals since the start, or over shorter steps.

Rain is forecast as a total since the start or since the lead before, and is observed over hours or days. To
be compared, all must cover the same `hours`, ending at the valid time. There are three ways to get there.

- A variable with leads has a `Step` for each, from one lead to another. A total is a signed sum of steps,
  such as the total to 48 hours less that to 24, and `lead_signs` finds those sums.
- A series without leads is added up over its latest few times, which `lookbacks` lists.
- A series that is one run's running total is differenced along its times. `is_running_total` recognises it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.sources.grids.descriptions.calendars import (
    HOURS,
    has_dates,
    later_by,
    length_text,
    place_in_cycle,
    usual_step,
)
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.places import shown
from savi_spark.sources.grids.descriptions.timing import POINT, SUM
from savi_spark.sources.grids.matching.schedule import Schedule, distinct_leads, leads_in
from savi_spark.sources.grids.matching.stamps import is_bounded, stamps_of
from savi_spark.spec.kinds import hours_in
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.errors import InputError

SINCE_START = "since_start"
_SECONDS_IN_AN_HOUR, _DAY = 3600, 24
# Packing makes a total fall a little. A fall of this share of the largest total is a real one.
_REAL_FALL_WITH_LEAD = 0.01
# This has the files of each forecast, by its column.
Models = Mapping[str, Sequence[Description]]
# Longer periods are months or years, which have no one length.
LONGEST_FIXED_HOURS = 27 * 24
_TIMES_AT_ONCE = 8
# Packing makes a total fall a little. A fall of this share of the values' range is a real one.
_REAL_FALL_IN_TIME = 0.002
# A sampled value beyond this is a fill value that the file does not declare.
_FILL = 1e30


class Step(NamedTuple):
    """A forecast's value is the total between two leads, in whole seconds."""

    begin: int
    end: int


def _seconds(hours: float) -> int:
    return round(float(hours) * _SECONDS_IN_AN_HOUR)


def has_hours(stored: Description) -> bool:
    """Tell whether a file has dates, and leads of a fixed length."""
    timing = stored.when
    return timing.unit is not None and bool(timing.unit.hours) and has_dates(timing.times)


def falls_with_lead(files: Sequence[Description]) -> bool:
    """Tell from a sample whether amounts that are never negative fall, as no total since the start can."""
    stored = files[0]
    if stored.lead_dim is None or not stored.array.size:
        return False
    by_lead = stored.sample()[np.argsort(leads_in(stored, None))]
    known = by_lead[np.abs(by_lead) < _FILL]
    if not known.size or known.min() < -_REAL_FALL_WITH_LEAD * known.max():
        return False
    return bool((np.diff(by_lead, axis=0) < -_REAL_FALL_WITH_LEAD * known.max()).any())


def is_since_start(files: Sequence[Description]) -> bool:
    """Tell whether the metadata says that a variable holds totals since the start."""
    if not files[0].has_lead or not all(map(has_hours, files)) or files[0].period.method != SUM:
        return False
    if any(map(is_bounded, files)):
        return all(step.begin == 0 for step in _bounded_steps(files))
    return files[0].period.is_from_grib and not falls_with_lead(files)


def _bounded_steps(files: Sequence[Description]) -> set[Step]:
    steps = set()
    for stored in files:
        period, leads = stored.period, leads_in(stored, HOURS)
        if period.before is not None and period.after is not None:
            edges = np.broadcast_arrays(leads - period.before[0], leads + period.after[0])
            steps |= {Step(_seconds(begin), _seconds(end)) for begin, end in zip(*edges, strict=True)}
    return steps


def _steps_of(files: Sequence[Description], stated: str | None, hours: float) -> list[Step]:
    """List the periods that a forecast's leads cover, by its metadata or else by --totals."""
    stored = files[0]
    if not all(map(has_hours, files)):
        raise InputError(
            f"--accumulate needs dates, and leads of a fixed length, which {stored.name} lacks. Give "
            f"{stored.axes.lead!r} a 'units' of hours or days."
        )
    if any(map(is_bounded, files)):
        return sorted(_bounded_steps(files))
    ends = sorted({_seconds(lead) for lead in distinct_leads(files, HOURS) if lead > 0})
    if is_since_start(files) or stated == SINCE_START or ends == [_seconds(hours)]:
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
    """Find the fewest steps that add up to a total, each by its end and with its sign.

    This is a breadth-first search from the total's end to its beginning, where a step may be walked either
    way. Give None if there is no way.
    """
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


def lead_signs(files: Sequence[Description], spec: Spec, schedule: Schedule, hours: float) -> Floats:
    """Say how a variable's leads add up to its totals over `hours`. Raise if they make none.

    There is a row for each of the schedule's leads. It has the sign of each lead in the total that ends
    there, and is all zeros if that total cannot be made.
    """
    stored, steps = files[0], _steps_of(files, spec.totals, hours)
    assert schedule.leads is not None and schedule.unit is not None
    ends = [_seconds(lead * schedule.unit.hours) for lead in schedule.leads[0].astype(np.float64)]
    signs = np.zeros((len(ends), len(ends)))
    for row, end in enumerate(ends):
        terms = _terms(steps, Step(end - _seconds(hours), end)) or {}
        if terms.keys() <= set(ends):
            signs[row, [ends.index(term) for term in terms]] = list(terms.values())
    if not signs.any():
        raise InputError(
            f"The leads of {stored.name}, at {shown(distinct_leads(files, HOURS))} hours, make no total over "
            f"{length_text(hours)}. Give --accumulate a length that lies between two of them, or add the "
            "leads that are missing."
        )
    if np.abs(signs).sum(axis=1).max() > 1:
        _refuse_unless_totals(stored)
    return signs


def _bounded_lengths(files: Sequence[Description]) -> set[float] | None:
    """Give the hours that values cover by their bounds, or None unless every file has bounds."""
    if not all(map(is_bounded, files)):
        return None
    return {
        hours for stored in files for hours in np.asarray(stored.period.lengths).ravel().tolist() if hours
    }


def _constant_length(files: Sequence[Description]) -> float | None:
    """Give the hours that every value covers by its bounds, if there is one such number."""
    lengths = _bounded_lengths(files)
    return min(lengths) if lengths and len(lengths) == 1 else None


def step_of_series(files: Sequence[Description]) -> float | None:
    """Give the hours that each value of a series of dates covers: by its bounds, or since the one before."""
    if not files or not has_dates(files[0].when.times):
        return None
    if length := _constant_length(files):
        return length
    stored = files[0]
    if stored.part.table is None:
        return usual_step(stamps_of(files))
    # Stations may each report at an hour of their own.
    has_value = stored.array.notnull().transpose(stored.time_dim, ...).values
    steps = [usual_step(stored.when.instants[is_reported]) for is_reported in has_value.T]
    known = sorted(filter(None, steps))
    return known[(len(known) - 1) // 2] if known else None


def step_in_totals(files: Sequence[Description], hours: float) -> float:
    """Give the hours that each value of a series is taken to cover, when totals over `hours` are made.

    Values without bounds that are more than a day apart are taken as a selection of such totals.
    """
    step = step_of_series(files) or hours
    return hours if step > hours >= _DAY and not any(map(is_bounded, files)) else step


def lookbacks(files: Sequence[Description], hours: float) -> list[float]:
    """List how many hours before the valid time each term of a series' total ends."""
    stored = files[0]
    if not has_dates(stored.when.times):
        raise InputError(f"--accumulate needs dates, and the times of {stored.name} are not. Give it such.")
    if any(map(is_bounded, files)) and _constant_length(files) is None:
        raise InputError(
            f"The periods of {stored.name} differ in length, so they cannot be added up. Give it totals over "
            "one length of time, or leave out --accumulate."
        )
    step = step_in_totals(files, hours)
    if _seconds(hours) % _seconds(step):
        raise InputError(
            f"Each value of {stored.name} covers {length_text(step)}, so they cannot make totals over "
            f"{length_text(hours)}. Pass --accumulate {length_text(step)}, or a multiple of that. If they "
            "cover less than the time between them, give them time bounds."
        )
    if step < hours:
        _refuse_unless_totals(stored)
    return [index * step for index in range(round(hours / step))]


def _refuse_unless_totals(stored: Description) -> None:
    """Raise if a variable is marked as something, such as a mean, that makes no sense to add up."""
    method = stored.period.method
    if method not in (None, SUM) and not (method == POINT and stored.period.is_from_grib):
        raise InputError(
            f"--accumulate adds up totals, but {stored.name} is marked as a {method} in time. Give it as "
            "totals, with the cell_methods 'time: sum', or leave out --accumulate."
        )


def lengths_covered(files: Sequence[Description]) -> set[float] | None:
    """Give the hours that a forecast's values cover, if its metadata says."""
    lengths = _bounded_lengths(files)
    if lengths is None and is_since_start(files):
        return set(distinct_leads(files, HOURS).tolist()) - {0}
    return lengths


def length_of_totals(spec: Spec, models: Models, outcome: Sequence[Description]) -> float | None:
    """Give the hours over which totals are made: as stated, or as the outcome's periods call for.

    `outcome` is by its valid times. It is empty if there is none, or if it is kept like the forecasts.
    """
    if spec.accumulate is not None:
        return hours_in(spec.accumulate)
    if spec.totals is not None:
        if step := step_of_series(outcome):
            return step
        raise InputError(
            "--totals needs the length of time to make totals over. Pass --accumulate, as in 24h."
        )
    length = _constant_length(outcome)
    if length is None or length > LONGEST_FIXED_HOURS:
        return None
    are_totals = [files[0].period.method == SUM for files in models.values()]
    covered = [
        lengths for lengths in map(lengths_covered, models.values()) if lengths and lengths != {length}
    ]
    if not covered or not (any(are_totals) or outcome[0].period.method == SUM):
        return None
    return max([length, *(min(lengths) for lengths in covered if len(lengths) == 1)])


def leads_with_totals(schedule: Schedule, signs: Sequence[Floats], outcome: Sequence[Description]) -> Bools:
    """Choose the leads at which some model has a total, which ends at an hour when outcomes' periods do."""
    has_total = np.asarray(np.any([matrix.any(axis=1) for matrix in signs], axis=0))
    if not outcome:
        return has_total
    hours = place_in_cycle(schedule.rounds, "hour"), place_in_cycle(stamps_of(outcome), "hour")
    verifiable = has_total & np.isin(*hours).any(axis=0)
    return verifiable if verifiable.any() else has_total


class Rise(NamedTuple):
    """A series has not fallen in so many `times`. Its sampled cells `began` and `ended` at these sums."""

    times: int
    began: float
    ended: float


def _cells_as_text(stored: Description) -> str:
    """Spell which cells and members a file has, so that files that differ only in time spell them alike."""
    dims = [*stored.other_dims, *filter(None, [stored.member_dim])]
    return repr([(stored.array.sizes.get(dim), stored.values_along(dim)) for dim in dims])


def _in_time_order(files: Sequence[Description], missing: Sequence[str]) -> Iterator[Floats]:
    """Read a sample of the first file's cells, a few times at once."""
    cells = _cells_as_text(files[0])
    timed = (stored for stored in files if stored.array.size)
    for stored in sorted(timed, key=lambda in_file: np.sort(in_file.when.instants)[0]):
        if _cells_as_text(stored) == cells:
            order = np.argsort(stored.when.instants)
            for first in range(0, len(order), _TIMES_AT_ONCE):
                yield stored.sample(order[first : first + _TIMES_AT_ONCE], missing)


def rise_of(files: Sequence[Description], spec: Spec, *, most_times: float = np.inf) -> Rise | None:
    """Follow a series through time. Give None as soon as it falls, or if it never rises."""
    count, least, most = 0, np.empty(0), np.empty(0)
    for rows in _in_time_order(files, spec.missing):
        values = np.where(np.abs(rows) > _FILL, np.nan, rows)
        if not count:
            least = most = values[0]
        highest = np.fmax(most, np.fmax.accumulate(values))
        least, most = np.fmin(least, np.fmin.reduce(values)), highest[-1]
        if (highest - values > _REAL_FALL_IN_TIME * np.fmax.reduce(most - least)).any():
            return None
        count += len(rows)
        if count >= most_times:
            break
    return Rise(count, float(np.nansum(least)), float(np.nansum(most))) if (most > least).any() else None


def is_bare_series(files: Sequence[Description]) -> bool:
    """Tell whether a variable has numbers at valid dates, and neither leads nor bounds."""
    stored = files[0]
    has_valid_dates = has_dates(stored.when.times) and not stored.when.is_start
    says_more = any(in_file.has_lead or is_bounded(in_file) for in_file in files)
    return has_valid_dates and not says_more and stored.array.dtype.kind in "iuf"


def is_running_total(files: Sequence[Description], spec: Spec, hours: float) -> bool:
    """Tell whether a forecast's totals are its differences along time. Raise if it has none over `hours`."""
    if spec.totals != SINCE_START or not is_bare_series(files) or rise_of(files, spec) is None:
        return False
    _refuse_unless_totals(files[0])
    times = np.unique(stamps_of(files))
    if not np.isin(later_by(times, np.array(-hours), HOURS), times).any():
        raise InputError(
            f"The times of {files[0].name} ({shown(times)}) make no total over {length_text(hours)}. Give "
            "--accumulate a length that lies between two of them."
        )
    return True
