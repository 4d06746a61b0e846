"""What a source leaves unsaid of its time is taken from --time-is, where that is safe, or else asked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from savi_spark.sources.grids.descriptions.calendars import has_dates, plain
from savi_spark.sources.grids.descriptions.coordinates import positions
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.timing import (
    AFTER_THE_START,
    TimeIs,
    check_valid_times,
    declared_time,
    has_other_valid_times,
    unknown_unit,
)
from savi_spark.sources.grids.matching.times import by_valid_time, leads_in, with_time_as
from savi_spark.spec.options import Spec
from savi_spark.support.errors import WARNING, InputError


def has_several_leads(every: Sequence[Description]) -> bool:
    """Tell whether a variable is kept by lead: along a dimension, or in a file for each."""
    timings = [stored.when for stored in every if stored.has_lead and not stored.when.leads_follow_time]
    return any(timing.lead_dim for timing in timings) or len({str(timing.leads) for timing in timings}) > 1


def _is_open(stored: Description) -> bool:
    """Tell whether --time-is is meant for this variable, because its own marks do not settle the matter."""
    if stored.has_lead:
        return declared_time(stored.axes, trusts_lead_name=False) is TimeIs.UNSAID
    return stored.when.time_is is not TimeIs.VALID and stored.axes.time not in stored.axes.starts


def _by_run(every: list[Description]) -> list[Description]:
    """Mark outcomes that have a file for each run as shares, if the runs overlap and so repeat times."""
    starts = [next(filter(stored.is_scalar, stored.axes.starts), None) for stored in every]
    if len(every) < 2 or not all(stored.time_dim and start for stored, start in zip(every, starts, strict=True)):
        return every
    runs = [f" from {stored.array[start].values}" for stored, start in zip(every, starts, strict=True)]
    times = np.concatenate([stored.when.instants for stored in every])
    if len(set(runs)) < len(runs) or len(np.unique(times)) == len(times):
        return every
    return [replace(stored, share=run) for stored, run in zip(every, runs, strict=True)]


def shares_time(stored: Description, outcome: Sequence[Description]) -> bool:
    return any(other.part is stored.part and other.time_dim == stored.time_dim for other in outcome)


class TimeConvention:
    """A convention says, for all the variables of a comparison, what their times stand for."""

    def __init__(
        self,
        spec: Spec,
        forecasts: Sequence[Description],
        outcome: Sequence[Description],
        notes: list[str],
    ) -> None:
        self._spec, self._outcome, self._notes = spec, outcome, notes
        self._has_doubted_a_lead = False
        self._stated = None if spec.time_is is None else TimeIs(spec.time_is)
        by_lead = [stored for stored in forecasts if stored.has_lead] + list(outcome) * has_several_leads(outcome)
        # A model shares the outcome's time if any of its files does.
        self._beside = {stored.array.name for stored in forecasts if shares_time(stored, outcome)}
        meanings = {stored.when.time_is for stored in by_lead}
        # With nothing left open, the option can only be meant to overrule the marks.
        self._overrules = not any(map(_is_open, by_lead)) and meanings == {*TimeIs} - {
            TimeIs.UNSAID,
            self._stated,
        }
        if self._stated and self._overrules:
            notes.append(
                f"{WARNING} --time-is {self._stated} overrules the name or attributes of "
                f"{by_lead[0].axes.time!r} in {by_lead[0].part.name}. Leave it out, unless those are wrong."
            )
        for stored in by_lead:
            if self._stated is None and stored.when.time_is is TimeIs.UNSAID:
                self._check_unsaid(stored, has_starts=TimeIs.START in meanings)

    def _check_unsaid(self, stored: Description, *, has_starts: bool) -> None:
        """Raise unless an unmarked time beside a lead can be taken as the valid time."""
        outcome, time = self._outcome, stored.axes.time
        is_aligned = not outcome or has_several_leads(outcome)
        if has_starts or not (is_aligned or stored.array.name in self._beside):
            raise InputError(
                f"{time!r} may be when the forecasts were made or when they are valid, for {stored.name}. "
                "Pass --time-is init or --time-is valid."
            )
        if not is_aligned and stored.axes.lead == AFTER_THE_START:
            self._notes.append(
                f"{WARNING} {time!r} is taken as the valid time, since the outcome shares it, but beside "
                f"{AFTER_THE_START!r} it is usually the start. Pass --time-is init or --time-is valid."
            )
        elif not is_aligned:
            self._notes.append(
                f"{time!r} is taken as the valid time. If it is the start, pass --time-is init."
            )

    def settled(self, stored: Description) -> Description:
        """Give a variable whose time is either the start or the valid time."""
        if stored.timing is None:
            return stored
        if self._stated and (_is_open(stored) or (self._overrules and stored.has_lead)):
            return with_time_as(stored, self._stated)
        return with_time_as(stored, TimeIs.VALID) if stored.timing.time_is is TimeIs.UNSAID else stored

    def of_forecast(self, stored: Description) -> Description:
        stored = self.settled(stored)
        if stored.timing is None:
            return stored
        check_valid_times(stored.array, stored.axes, stored.timing, stored.name)
        self._check_unit(stored)
        self._check_valid_time(stored)
        if stored.has_lead or not stored.timing.is_start or not _is_open(stored):
            return stored
        if has_several_leads(self._outcome) or not shares_time(stored, self._outcome):
            return stored
        self._notes.append(
            f"{WARNING} {stored.name} has no lead, so it is read at the valid time, as the outcome is. If it "
            "belongs to the start, give it a lead."
        )
        return with_time_as(stored, TimeIs.VALID)

    def _check_valid_time(self, stored: Description) -> None:
        if self._has_doubted_a_lead or not (stored.has_lead and stored.when.is_start):
            return
        if has_other_valid_times(stored.array, stored.axes):
            self._has_doubted_a_lead = True
            self._notes.append(
                f"{WARNING} {stored.name} is taken as valid at its start plus {stored.axes.lead!r}, but "
                f"{stored.axes.valid_time!r} says otherwise. Correct the one that is wrong."
            )

    def _check_unit(self, stored: Description) -> None:
        spec, timing = self._spec, stored.when
        if timing.leads is None or timing.unit or not has_dates(timing.times):
            return
        lead = stored.array[stored.axes.lead]
        if lead.attrs.get("units") and spec.lag_step is None and not isinstance(spec.lag, float):
            self._notes.append(
                f"{WARNING} {lead.name!r} has {unknown_unit(lead)}, so it is taken to count rounds. "
                "Pass --lag-step."
            )

    def at_valid_times(
        self, every: Sequence[Description], forecasts: Sequence[Description]
    ) -> list[Description]:
        """Describe an outcome, or what is kept with it, by its valid times alone."""
        if has_several_leads(every):
            return [share for stored in every for share in by_valid_time(self.of_forecast(stored))]
        shares = [share for stored in every for share in by_valid_time(self._as_analysis(stored, forecasts))]
        return _by_run(shares)

    def _as_analysis(self, stored: Description, forecasts: Sequence[Description]) -> Description:
        """Drop a single lead that an outcome may have only because xarray attaches a scalar to everything."""
        timing = stored.when
        if timing.leads is None or (timing.leads_follow_time and self.settled(stored).when.is_start):
            return self.settled(stored)
        is_doubtful = timing.is_start and timing.time_dim is not None and shares_time(stored, forecasts)
        if is_doubtful and timing.leads.any():
            self._notes.append(
                f"{WARNING} {stored.name} shares the forecasts' start time, and is taken as what happened at "
                "that time. If it is what happened one lead later, keep the lead as a dimension."
            )
        if is_doubtful or _is_open(stored):
            return replace(stored, timing=replace(timing, time_is=TimeIs.VALID))
        return stored

    def is_kept_like_forecasts(self, forecasts: Sequence[Description]) -> bool:
        """Tell whether the outcome has the forecasts' own starts and leads, and so is matched by those."""
        outcome, by_lead = self._outcome, [stored for stored in forecasts if stored.has_lead]
        if not by_lead or not has_several_leads(outcome):
            return False
        if {id(stored.part) for stored in outcome} & {id(stored.part) for stored in by_lead}:
            return True
        unit = by_lead[0].when.unit
        ours, theirs = (
            np.unique(np.concatenate([leads_in(stored, unit) for stored in each])) for each in (by_lead, outcome)
        )
        our_starts, their_starts = (
            np.concatenate([plain(self.of_forecast(stored).when.starts).ravel() for stored in each])
            for each in (by_lead, outcome)
        )
        return bool((positions(ours, theirs) >= 0).all() and np.isin(our_starts, their_starts).any())
