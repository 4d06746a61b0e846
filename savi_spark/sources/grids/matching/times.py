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


def timing(stored: Description) -> Timing:
    assert stored.timing is not None
    return stored.timing


def with_time_as(stored: Description, time_is: TimeIs) -> Description:
    return replace(stored, timing=replace(timing(stored), time_is=time_is))


def leads_in(stored: Description, unit: Unit | None) -> NDArray[Any]:
    """Give a variable's leads in the schedule's unit."""
    if stored.timing is not None and stored.timing.leads is not None:
        values, own = stored.timing.leads, stored.timing.unit
    else:
        values, own = plain(stored.raw(str(stored.axes.lead))), unit_of(stored.array[str(stored.axes.lead)])
    if own is None or unit is None or own == unit:
        return values
    if bool(own.months) != bool(unit.months):
        raise InputError(
            f"The leads of {stored.name} are in {own.name} ({shown(values)}), and another model's in "
            f"{unit.name}. Months have no fixed length, so give both in one unit."
        )
    return values.astype(np.float64) * own.size / unit.size


def refuse_other_times(every: Sequence[Description]) -> None:
    """Raise unless all the times are of one kind, and in calendars that can be matched."""
    times = timing(every[0]).times
    for stored in every:
        theirs = timing(stored).times
        calendars = {calendar_of(times), calendar_of(theirs)}
        kinds = {"M" if has_dates(own) else "U" if own.dtype.kind == "U" else "f" for own in (times, theirs)}
        clashes = len(kinds) > 1 or (len(calendars) > 1 and "360_day" in calendars)
        if theirs.size and times.size and clashes:
            raise InputError(
                f"The times of {stored.name} ({shown(theirs)}; {calendar_of(theirs)} calendar) cannot be "
                f"matched with the forecasts' ({shown(times)}; {calendar_of(times)} calendar). Convert "
                "one, as with Dataset.convert_calendar, or name another with --time."
            )


def by_valid_time(stored: Description) -> Iterator[Description]:
    """Describe an outcome by its valid times alone. One that has several leads gives a share for each."""
    own, valid_name = timing(stored), stored.axes.valid_time
    valid = own.valid
    if (
        own.leads is None
        and valid_name
        and stored.array[valid_name].dims == stored.array[stored.axes.time].dims
    ):
        valid = own_times(stored.array, valid_name)[:, None]
    if own.lead_dim is None:
        yield replace(stored, timing=Timing(valid[:, 0], TimeIs.VALID, own.time_dim))
        return
    for lead in range(stored.array.sizes[own.lead_dim]):
        period = stored.period
        offsets = (None if hours is None else _column(hours, lead) for hours in (period.before, period.after))
        yield replace(
            stored,
            array=stored.array.isel({own.lead_dim: lead}),
            timing=Timing(_column(valid, lead)[:, 0], TimeIs.VALID, own.time_dim),
            period=Period(period.method, period.is_from_grib, *offsets),
            share=f" at lead {lead}",
        )


def _column(matrix: NDArray[Any], lead: int) -> NDArray[Any]:
    return matrix[:, [min(lead, matrix.shape[1] - 1)]]


def by_single_leads(stored: Description) -> Iterator[Description]:
    """Split a variable whose times each have a lead of their own, into a share for each lead."""
    own = stored.timing
    if own is None or own.leads is None or not own.leads_follow_time:
        yield stored
        return
    for lead in np.unique(own.leads[own.leads == own.leads]):
        single = replace(own, leads=np.array([lead]), leads_follow_time=False, kept=own.leads == lead)
        yield replace(stored, timing=single, share=f" at lead {lead}")


def have_one_lead_a_time(models: Sequence[Sequence[Description]]) -> bool:
    """Tell whether all leads follow the times, so that the schedule needs no axis for them."""
    with_leads = [[timing(own) for own in every] for every in models if every[0].has_lead]
    timings = [own for every in with_leads for own in every]
    if not all(own.leads_follow_time for own in timings) or len({own.time_is for own in timings}) != 1:
        return False
    if len({id(own.part) for every in models for own in every if own.has_lead}) == 1:
        return True
    for every in with_leads:
        times = np.concatenate([own.instants for own in every])
        if len(np.unique(times)) < len(times):
            return False
    if not timings[0].is_start:
        return True
    pairs = {pair for own in timings for pair in zip(own.instants, plain(own.valid[:, 0]), strict=True)}
    return len(pairs) == len({start for start, _ in pairs})


def _all_times(every: Sequence[Times], *, are_in_one_file: bool) -> Times:
    """Times in one file keep their order and their repeats. Of mixed calendars, ours is taken."""
    if are_in_one_file and all(
        np.array_equal(plain(own), plain(every[0])) or own is every[0] for own in every
    ):
        return every[0]
    if len({calendar_of(own) for own in every if own.size}) > 1 or not all(map(is_cftime, every)):
        every = [plain(own) for own in every]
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
    if all(np.array_equal(timing(own).instants, plain(times)) for own in with_leads):
        return np.asarray(np.max([leads_in(own, unit) for own in with_leads], axis=0))
    own_times = np.concatenate([timing(own).instants for own in with_leads])
    own_leads = np.concatenate([leads_in(own, unit) for own in with_leads])
    longest_first = np.argsort(-own_leads, kind="stable")
    return np.asarray(own_leads[longest_first][exact_positions(plain(times), own_times[longest_first])])


def schedule_of(every: Sequence[Description], leader: Description, *, by_start: bool, pairs: int) -> Schedule:
    """Make the schedule of the timed forecasts in `every`. The `leader` gives the unit of the leads.

    It goes by start if any model does, or with `by_start`. `pairs` counts the pairs of models.
    """
    with_leads = [leader, *(own for own in every if own.has_lead and own is not leader)] * leader.has_lead
    has_starts = any(timing(own).is_start for own in with_leads)
    from_start = has_starts or (by_start and bool(with_leads))
    follow_time = bool(with_leads) and timing(leader).leads_follow_time
    if from_start:
        # Two models can be compared only where both have forecasts, so the one by start has all that count.
        adding = [own for own in with_leads if timing(own).is_start or pairs > 1 or not has_starts]
        listed = [timing(own).starts.ravel() for own in adding]
    else:
        adding = [
            own for own in every if own.has_lead or not (with_leads and (follow_time or timing(own).is_start))
        ]
        listed = [timing(own).times for own in adding]
    is_as_stored = len({id(own.part) for own in adding}) == 1 and from_start == has_starts
    times = _all_times(listed, are_in_one_file=is_as_stored and not adding[0].share)
    if not len(times):
        raise InputError(f"The grid is empty: {leader.axes.time!r} has no values.")
    if not with_leads:
        return Schedule(times, False, None, None)
    unit = timing(leader).unit
    if follow_time:
        return Schedule(times, from_start, _lead_of_each_time(with_leads, times, unit)[:, None], unit)
    return Schedule(times, from_start, _all_leads(with_leads, unit)[None, :], unit)
