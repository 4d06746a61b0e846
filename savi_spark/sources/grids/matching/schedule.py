"""The schedule says when each forecast is made and when it is valid, and gives the lags that follow.

It has the times and leads of all the models together, however each of them is stored. Its times are starts if
any model goes by start, and otherwise valid times. A round is all that is valid at one time, or within one
day, month or year where the outcomes cover such periods.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.calendars import (
    Times,
    Unit,
    calendar_of,
    distinct,
    has_dates,
    is_cftime,
    later_by,
    plain,
    unit_of,
)
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.places import exact_indices_in, indices_in, shown
from savi_spark.sources.lag_counting import count_lag
from savi_spark.spec.fold_options import MOST_LAG
from savi_spark.support.arrays import Bools, Ints
from savi_spark.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Schedule:
    """A schedule's matrices have a row for each of its `times`, and a column for each lead, or just one."""

    times: Times  # They are in their own calendar.
    from_start: bool  # This is true if the times are starts.
    leads: NDArray[Any] | None  # They make a row, or a column if each time has a lead of its own.
    unit: Unit | None
    # This is NumPy's code for the day, month or year by which outcomes are matched, if not by the instant.
    period: str | None = None
    # That period begins this many hours after the calendar's, as with a rain day from 09:00.
    period_offset: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), 1 if self.leads is None else self.leads.shape[1]

    @property
    def leads_follow_time(self) -> bool:
        return self.leads is not None and len(self.leads) > 1

    @property
    def has_length(self) -> bool:
        """Tell whether a lead is a length of time. Otherwise it counts rounds."""
        return self.leads is not None and (
            self.unit is not None if has_dates(self.times) else self.from_start
        )

    def _moved(self, sign: int) -> Times:
        """Add the leads to the times, or with a `sign` of -1 subtract them, or with 0 do neither."""
        times = self.times[:, None]
        if sign and self.leads is not None and self.has_length:
            times = later_by(times, sign * self.leads, self.unit)
        return np.broadcast_to(times, self.shape)

    @cached_property
    def starts(self) -> Times:
        return plain(self._moved(0 if self.from_start else -1))

    @cached_property
    def valid(self) -> Times:
        """Give the valid times, in their own calendar."""
        return self._moved(1 if self.from_start else 0)

    def period_start(self, times: Times, ahead: int = 0) -> Times:
        """Give the start of each time's period, or of a later one. Without periods, give the times."""
        if self.period is None:
            return times
        offset = np.timedelta64(round(self.period_offset * 3600), "s")
        periods = (times - offset).astype(f"datetime64[{self.period}]") + ahead
        return np.asarray(periods.astype("datetime64[us]") + offset)

    @cached_property
    def rounds(self) -> Times:
        """Give the time of each forecast's round: its valid time, or the start of the period around that."""
        return self.period_start(plain(self.valid))

    @cached_property
    def lead_values(self) -> NDArray[Any]:
        return np.broadcast_to(np.zeros(1) if self.leads is None else self.leads, self.shape)

    def _continued(self) -> Schedule:
        """Add more times at the usual spacing, so that a young archive has the lag that it will keep."""
        assert self.leads is not None
        instants = distinct(plain(self.times))
        gaps = np.sort(np.diff(instants))
        if not len(gaps) or len(self.leads) > 1:
            return self
        gap = gaps[len(gaps) // 2]
        count = math.ceil(min(np.nanmax((self.rounds - self.starts) / gap), MOST_LAG)) + 1
        times = np.append(instants, instants[-1] + gap * np.arange(1, count + 1))
        return replace(self, times=times) if not is_cftime(self.times) or len(instants) <= count else self

    def _lag(self, chosen: Bools) -> int:
        """Count the lag of the chosen forecasts. An outcome over a period is known when that has ended."""
        chosen = chosen & (self.rounds == self.rounds) & (self.starts == self.starts)
        rounds = self.rounds[chosen]
        known = self.period_start(rounds, ahead=1) if self.from_start else rounds
        return count_lag(rounds, issued=self.starts[chosen], known=known) if len(rounds) else 1

    def lags(self, *, by_lead: bool) -> dict[float, int]:
        """Give each lead's lag in rounds, which can be 0. Unless groups are `by_lead`, all have the same."""
        leads = distinct(self.lead_values).tolist()
        # A lead without a unit counts rounds, unless that would be fewer than really overlap.
        lags = {lead: 0 if self.unit and has_dates(self.times) else math.ceil(lead) for lead in leads}
        if self.has_length:
            longer = self._continued()
            pooled = None if by_lead else longer._lag(np.ones(longer.shape, dtype=np.bool_))
            for lead in leads:
                counted = longer._lag(longer.lead_values == lead) if pooled is None else pooled
                lags[lead] = max(lags[lead], counted)
        return lags if by_lead else dict.fromkeys(lags, max(lags.values()))

    def earlier_rounds(self, lags: Ints, *, by_lead: bool) -> tuple[Times, Bools]:
        """Give the time of the group's round that is `lags` before each, and say where there is one."""
        earlier, exists = self.rounds.copy(), np.zeros(self.shape, dtype=np.bool_)
        groups = self.lead_values if by_lead else np.zeros(self.shape)
        for group in np.unique(groups):
            in_group = groups == group
            times, places = np.unique(self.rounds[in_group], return_inverse=True)
            earlier[in_group], exists[in_group] = (
                times[np.maximum(places - lags[in_group], 0)],
                places >= lags[in_group],
            )
        return earlier, exists


def leads_in(stored: Description, unit: Unit | None) -> NDArray[Any]:
    """Give a variable's leads in the schedule's unit."""
    if stored.timing is not None and stored.timing.leads is not None:
        values, stored_unit = stored.timing.leads, stored.timing.unit
    else:
        name = str(stored.axes.lead)  # A climatology has no timing, and may still be by lead.
        values, stored_unit = plain(stored.raw(name)), unit_of(stored.array[name])
    if stored_unit is None or unit is None or stored_unit == unit:
        return values
    if bool(stored_unit.months) != bool(unit.months):
        raise InputError(
            f"The leads of {stored.name} are in {stored_unit.name} ({shown(values)}), and another model's in "
            f"{unit.name}. Months have no fixed length, so give both in one unit."
        )
    return values.astype(np.float64) * stored_unit.size / unit.size


def distinct_leads(files: Sequence[Description], unit: Unit | None) -> NDArray[Any]:
    return np.unique(np.concatenate([leads_in(stored, unit) for stored in files]))


def refuse_other_times(files: Sequence[Description]) -> None:
    """Raise unless all the times are of one kind, and in calendars that can be matched."""
    times = files[0].when.times
    for stored in files:
        theirs = stored.when.times
        calendars = {calendar_of(times), calendar_of(theirs)}
        kinds = {
            "M" if has_dates(values) else "U" if values.dtype.kind == "U" else "f"
            for values in (times, theirs)
        }
        clashes = len(kinds) > 1 or (len(calendars) > 1 and "360_day" in calendars)
        if theirs.size and times.size and clashes:
            raise InputError(
                f"The times of {stored.name} ({shown(theirs)}; {calendar_of(theirs)} calendar) cannot be "
                f"matched with the forecasts' ({shown(times)}; {calendar_of(times)} calendar). Convert "
                "one, as with Dataset.convert_calendar, or name another with --time."
            )


def split_by_lead(files: Sequence[Description]) -> list[Description]:
    """Split each file whose times have a lead apiece into a share for each lead. Others stay as they are."""
    shares = []
    for stored in files:
        timing = stored.timing
        if timing is None or timing.leads is None or not timing.leads_follow_time:
            shares.append(stored)
            continue
        for lead in distinct(timing.leads):
            kept = timing.leads == lead
            single = replace(timing, leads=np.array([lead]), leads_follow_time=False, kept=kept)
            shares.append(replace(stored, timing=single, share=f" at lead {lead}"))
    return shares


def have_one_lead_a_time(models: Sequence[Sequence[Description]]) -> bool:
    """Tell whether all leads follow the times, so that the schedule needs no axis for them."""
    with_leads = [[stored.when for stored in files] for files in models if files[0].has_lead]
    timings = [timing for files in with_leads for timing in files]
    if (
        not all(timing.leads_follow_time for timing in timings)
        or len({timing.time_is for timing in timings}) != 1
    ):
        return False
    if len({stored.part for files in models for stored in files if stored.has_lead}) == 1:
        return True
    for files in with_leads:
        times = np.concatenate([timing.instants for timing in files])
        if len(np.unique(times)) < len(times):
            return False
    if not timings[0].is_start:
        return True
    pairs = {
        pair for timing in timings for pair in zip(timing.instants, plain(timing.valid[:, 0]), strict=True)
    }
    return len(pairs) == len({start for start, _ in pairs})


def _all_times(of_files: Sequence[Times], *, are_in_one_file: bool) -> Times:
    """Join the files' times, sorted and distinct. Those of a single file keep their order and their repeats.

    If the calendars are mixed, the result is in ours.
    """
    if are_in_one_file and all(
        np.array_equal(plain(times), plain(of_files[0])) or times is of_files[0] for times in of_files
    ):
        return of_files[0]
    if len({calendar_of(times) for times in of_files if times.size}) > 1 or not all(map(is_cftime, of_files)):
        of_files = [plain(times) for times in of_files]
    joined = np.concatenate(of_files)
    return np.asarray(joined[np.unique(plain(joined), return_index=True)[1]])


def _all_leads(with_leads: Sequence[Description], unit: Unit | None) -> NDArray[Any]:
    """List the distinct leads, in the order in which the files first have them."""
    values = leads_in(with_leads[0], unit)
    for stored in with_leads:
        more = leads_in(stored, unit)
        new = more[indices_in(more, values) < 0] if len(more) else more
        values = np.append(values, new.astype(values.dtype) if (new % 1 == 0).all() else new)
    return values


def _lead_of_each_time(with_leads: Sequence[Description], times: Times, unit: Unit | None) -> NDArray[Any]:
    """Give each time's one lead. Where models differ, the longest is taken, which gives the safest lag."""
    if all(np.array_equal(stored.when.instants, plain(times)) for stored in with_leads):
        return np.asarray(np.max([leads_in(stored, unit) for stored in with_leads], axis=0))
    instants = np.concatenate([stored.when.instants for stored in with_leads])
    leads = np.concatenate([leads_in(stored, unit) for stored in with_leads])
    longest_first = np.argsort(-leads, kind="stable")
    return np.asarray(leads[longest_first][exact_indices_in(plain(times), instants[longest_first])])


def schedule_of(files: Sequence[Description], leader: Description, *, by_start: bool, pairs: int) -> Schedule:
    """Make the schedule of the timed forecasts in `files`. The `leader` gives the unit of the leads.

    It goes by start if any model does, or with `by_start`. `pairs` counts the pairs of models.
    """
    followers = (stored for stored in files if stored.has_lead and stored is not leader)
    with_leads = [leader, *followers] if leader.has_lead else []
    has_starts = any(stored.when.is_start for stored in with_leads)
    from_start = has_starts or (by_start and bool(with_leads))
    follow_time = bool(with_leads) and leader.when.leads_follow_time
    if from_start:
        # Two models can be compared only where both have forecasts, so the one by start has all that count.
        adding = [stored for stored in with_leads if stored.when.is_start or pairs > 1 or not has_starts]
        listed = [stored.when.starts.ravel() for stored in adding]
    else:
        adding = [
            stored
            for stored in files
            if stored.has_lead or not (with_leads and (follow_time or stored.when.is_start))
        ]
        listed = [stored.when.times for stored in adding]
    is_as_stored = len({stored.part for stored in adding}) == 1 and from_start == has_starts
    times = _all_times(listed, are_in_one_file=is_as_stored and not adding[0].share)
    if not len(times):
        raise InputError(f"The grid is empty: {leader.axes.time!r} has no values.")
    if not with_leads:
        return Schedule(times, False, None, None)
    unit = leader.when.unit
    if follow_time:
        return Schedule(times, from_start, _lead_of_each_time(with_leads, times, unit)[:, None], unit)
    return Schedule(times, from_start, _all_leads(with_leads, unit)[None, :], unit)
