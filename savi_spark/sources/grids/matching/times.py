"""The schedule has every time and lead of the models, however each of them is stored."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.calendars import (
    Times,
    Unit,
    calendar_of,
    has_dates,
    is_cftime,
    plain,
    unit_of,
)
from savi_spark.sources.grids.descriptions.coordinates import exact_positions, positions, shown
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.periods import Period
from savi_spark.sources.grids.descriptions.timing import TimeIs, Timing, own_times
from savi_spark.sources.grids.matching.schedule import Schedule
from savi_spark.support.errors import InputError


def with_time_as(stored: Description, time_is: TimeIs) -> Description:
    return replace(stored, timing=replace(stored.when, time_is=time_is))


def leads_in(stored: Description, unit: Unit | None) -> NDArray[Any]:
    """Give a variable's leads in the schedule's unit."""
    if stored.timing is not None and stored.timing.leads is not None:
        values, stored_unit = stored.timing.leads, stored.timing.unit
    else:
        values, stored_unit = plain(stored.raw(str(stored.axes.lead))), unit_of(stored.array[str(stored.axes.lead)])
    if stored_unit is None or unit is None or stored_unit == unit:
        return values
    if bool(stored_unit.months) != bool(unit.months):
        raise InputError(
            f"The leads of {stored.name} are in {stored_unit.name} ({shown(values)}), and another model's in "
            f"{unit.name}. Months have no fixed length, so give both in one unit."
        )
    return values.astype(np.float64) * stored_unit.size / unit.size


def refuse_other_times(every: Sequence[Description]) -> None:
    """Raise unless all the times are of one kind, and in calendars that can be matched."""
    times = every[0].when.times
    for stored in every:
        theirs = stored.when.times
        calendars = {calendar_of(times), calendar_of(theirs)}
        kinds = {"M" if has_dates(values) else "U" if values.dtype.kind == "U" else "f" for values in (times, theirs)}
        clashes = len(kinds) > 1 or (len(calendars) > 1 and "360_day" in calendars)
        if theirs.size and times.size and clashes:
            raise InputError(
                f"The times of {stored.name} ({shown(theirs)}; {calendar_of(theirs)} calendar) cannot be "
                f"matched with the forecasts' ({shown(times)}; {calendar_of(times)} calendar). Convert "
                "one, as with Dataset.convert_calendar, or name another with --time."
            )


def by_valid_time(stored: Description) -> Iterator[Description]:
    """Describe an outcome by its valid times alone. One that has several leads gives a share for each."""
    timing, valid_name = stored.when, stored.axes.valid_time
    valid = timing.valid
    if (
        timing.leads is None
        and valid_name
        and stored.array[valid_name].dims == stored.array[stored.axes.time].dims
    ):
        valid = own_times(stored.array, valid_name)[:, None]
    if timing.lead_dim is None:
        yield replace(stored, timing=Timing(valid[:, 0], TimeIs.VALID, timing.time_dim))
        return
    for lead in range(stored.array.sizes[timing.lead_dim]):
        period = stored.period
        offsets = (None if hours is None else _column(hours, lead) for hours in (period.before, period.after))
        yield replace(
            stored,
            array=stored.array.isel({timing.lead_dim: lead}),
            timing=Timing(_column(valid, lead)[:, 0], TimeIs.VALID, timing.time_dim),
            period=Period(period.method, period.is_from_grib, *offsets),
            share=f" at lead {lead}",
        )


def _column(matrix: NDArray[Any], lead: int) -> NDArray[Any]:
    return matrix[:, [min(lead, matrix.shape[1] - 1)]]


def by_single_leads(stored: Description) -> Iterator[Description]:
    """Split a variable whose times each have a lead of their own, into a share for each lead."""
    timing = stored.timing
    if timing is None or timing.leads is None or not timing.leads_follow_time:
        yield stored
        return
    for lead in np.unique(timing.leads[timing.leads == timing.leads]):
        single = replace(timing, leads=np.array([lead]), leads_follow_time=False, kept=timing.leads == lead)
        yield replace(stored, timing=single, share=f" at lead {lead}")


def have_one_lead_a_time(models: Sequence[Sequence[Description]]) -> bool:
    """Tell whether all leads follow the times, so that the schedule needs no axis for them."""
    with_leads = [[stored.when for stored in every] for every in models if every[0].has_lead]
    timings = [timing for every in with_leads for timing in every]
    if not all(timing.leads_follow_time for timing in timings) or len({timing.time_is for timing in timings}) != 1:
        return False
    if len({id(stored.part) for every in models for stored in every if stored.has_lead}) == 1:
        return True
    for every in with_leads:
        times = np.concatenate([timing.instants for timing in every])
        if len(np.unique(times)) < len(times):
            return False
    if not timings[0].is_start:
        return True
    pairs = {pair for timing in timings for pair in zip(timing.instants, plain(timing.valid[:, 0]), strict=True)}
    return len(pairs) == len({start for start, _ in pairs})


def _all_times(every: Sequence[Times], *, are_in_one_file: bool) -> Times:
    """Times in one file keep their order and their repeats. Of mixed calendars, ours is taken."""
    if are_in_one_file and all(
        np.array_equal(plain(times), plain(every[0])) or times is every[0] for times in every
    ):
        return every[0]
    if len({calendar_of(times) for times in every if times.size}) > 1 or not all(map(is_cftime, every)):
        every = [plain(times) for times in every]
    joined = np.concatenate(every)
    return np.asarray(joined[np.unique(plain(joined), return_index=True)[1]])


def _all_leads(with_leads: Sequence[Description], unit: Unit | None) -> NDArray[Any]:
    values = leads_in(with_leads[0], unit)
    for stored in with_leads:
        more = leads_in(stored, unit)
        new = more[positions(more, values) < 0] if len(more) else more
        values = np.append(values, new.astype(values.dtype) if (new % 1 == 0).all() else new)
    return values


def _lead_of_each_time(with_leads: Sequence[Description], times: Times, unit: Unit | None) -> NDArray[Any]:
    """Where models differ, the longest lead is taken, which gives the safest lag."""
    if all(np.array_equal(stored.when.instants, plain(times)) for stored in with_leads):
        return np.asarray(np.max([leads_in(stored, unit) for stored in with_leads], axis=0))
    own_times = np.concatenate([stored.when.instants for stored in with_leads])
    own_leads = np.concatenate([leads_in(stored, unit) for stored in with_leads])
    longest_first = np.argsort(-own_leads, kind="stable")
    return np.asarray(own_leads[longest_first][exact_positions(plain(times), own_times[longest_first])])


def schedule_of(every: Sequence[Description], leader: Description, *, by_start: bool, pairs: int) -> Schedule:
    """Make the schedule of the timed forecasts in `every`. The `leader` gives the unit of the leads.

    It goes by start if any model does, or with `by_start`. `pairs` counts the pairs of models.
    """
    with_leads = [leader, *(stored for stored in every if stored.has_lead and stored is not leader)] * leader.has_lead
    has_starts = any(stored.when.is_start for stored in with_leads)
    from_start = has_starts or (by_start and bool(with_leads))
    follow_time = bool(with_leads) and leader.when.leads_follow_time
    if from_start:
        # Two models can be compared only where both have forecasts, so the one by start has all that count.
        adding = [stored for stored in with_leads if stored.when.is_start or pairs > 1 or not has_starts]
        listed = [stored.when.starts.ravel() for stored in adding]
    else:
        adding = [
            stored for stored in every if stored.has_lead or not (with_leads and (follow_time or stored.when.is_start))
        ]
        listed = [stored.when.times for stored in adding]
    is_as_stored = len({id(stored.part) for stored in adding}) == 1 and from_start == has_starts
    times = _all_times(listed, are_in_one_file=is_as_stored and not adding[0].share)
    if not len(times):
        raise InputError(f"The grid is empty: {leader.axes.time!r} has no values.")
    if not with_leads:
        return Schedule(times, False, None, None)
    unit = leader.when.unit
    if follow_time:
        return Schedule(times, from_start, _lead_of_each_time(with_leads, times, unit)[:, None], unit)
    return Schedule(times, from_start, _all_leads(with_leads, unit)[None, :], unit)
