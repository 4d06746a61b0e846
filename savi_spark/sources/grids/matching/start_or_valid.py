"""Each file's time is settled as either the start of a forecast or its valid time.

Taking one for the other shifts every forecast by its lead, so a guess is made only where it is safe. A file's
own names and attributes decide first. Where they do not, the file is called open, and --time-is decides. If
that is not given either, the time is taken as the valid time where the outcome shares it or has leads too,
and otherwise the user is asked.

Outcomes are then described by their valid times alone, however they were stored. A doubt that comes up
travels with the description that it concerns, and `with_time_doubts` collects them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.calendars import has_dates, plain
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.places import indices_in, shown
from savi_spark.sources.grids.descriptions.timing import (
    AFTER_THE_START,
    Period,
    TimeIs,
    Timing,
    declared_time,
    has_other_valid_times,
    not_a_lead,
    stored_times,
)
from savi_spark.sources.grids.matching.schedule import distinct_leads, leads_in
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice, note, warning

TIME_IS_OVERRULES = warning(
    "time_is_overrules",
    "`--time-is` contradicts the name or the attributes of a grid's time, and was followed.",
    "Leave out `--time-is`, unless the file is wrong.",
)
VALID_TIME_ASSUMED = note(
    "valid_time_assumed",
    "Nothing says what a grid's time stands for. The outcome shares it, so it was taken as the valid time.",
    "If it is the start of the forecast, pass `--time-is init`.",
)
TIME_MAY_BE_START = warning(
    "time_may_be_start",
    "A grid's time was taken as the valid time, though beside a lead of that name it is usually the start.",
    "Pass `--time-is init` or `--time-is valid`.",
)
FORECAST_WITHOUT_LEAD = warning(
    "forecast_without_lead",
    "A gridded forecast without a lead lies along the start times, and was read at the valid time.",
    "If it belongs to the start, give it a lead.",
)
VALID_TIME_DISAGREES = warning(
    "valid_time_disagrees",
    "A grid's start plus its lead is not the valid time that it stores. The start and the lead were used.",
    "Correct the coordinate that is wrong.",
)
UNKNOWN_LEAD_UNIT = warning(
    "unknown_lead_unit",
    "The unit of a grid's lead is not understood, so the lead was taken to count rounds.",
    "Give the lead a unit such as hours or days, or pass `--lag-step`.",
)
OUTCOME_AT_START = warning(
    "outcome_at_start",
    "An outcome shares the forecasts' start time and single lead, and was taken as valid at the start.",
    "If it is what happened one lead later, keep the lead as a dimension.",
)


def with_time_doubts(notices: Sequence[Notice], files: Iterable[Description]) -> list[Notice]:
    """Add the files' doubts to the notices. One example of valid times that disagree stands for all."""
    firsts: dict[Notice | str, Notice] = {}
    for notice in (*notices, *(doubt for stored in files for doubt in stored.doubts)):
        firsts.setdefault(notice.code if notice.code == VALID_TIME_DISAGREES.name else notice, notice)
    return list(firsts.values())


def _by_valid_time(stored: Description) -> Iterator[Description]:
    """Describe an outcome by its valid times alone. One that has several leads gives a share for each."""
    timing, valid_name = stored.when, stored.axes.valid_time
    valid = timing.valid
    if (
        timing.leads is None
        and valid_name
        and stored.array[valid_name].dims == stored.array[stored.axes.time].dims
    ):
        valid = stored_times(stored.array, valid_name)[:, None]
    if timing.lead_dim is None:
        yield replace(stored, timing=Timing(valid[:, 0], TimeIs.VALID, timing.time_dim))
        return
    for lead in range(stored.array.sizes[timing.lead_dim]):
        period = stored.period
        offsets = (
            None if hours is None else _at_lead(hours, lead) for hours in (period.before, period.after)
        )
        yield replace(
            stored,
            array=stored.array.isel({timing.lead_dim: lead}),
            timing=Timing(_at_lead(valid, lead)[:, 0], TimeIs.VALID, timing.time_dim),
            period=Period(period.method, period.is_from_grib, *offsets),
            share=f" at lead {lead}",
        )


def _at_lead(matrix: NDArray[Any], lead: int) -> NDArray[Any]:
    """Take one lead's column of a matrix, which may have a single column for all leads."""
    return matrix[:, [min(lead, matrix.shape[1] - 1)]]


def has_several_leads(files: Sequence[Description]) -> bool:
    """Tell whether a variable is kept by lead: along a dimension, or in a file for each."""
    timings = [stored.when for stored in files if stored.has_lead and not stored.when.leads_follow_time]
    return any(timing.lead_dim for timing in timings) or len({str(timing.leads) for timing in timings}) > 1


def _is_open(stored: Description) -> bool:
    """Tell whether --time-is is meant for this variable, because its own marks do not settle the matter."""
    if stored.has_lead:
        return declared_time(stored.axes, trusts_lead_name=False) is TimeIs.UNSAID
    return stored.when.time_is is not TimeIs.VALID and stored.axes.time not in stored.axes.starts


def _by_run(files: list[Description]) -> list[Description]:
    """Mark outcomes that have a file for each run as shares, if the runs overlap and so repeat times."""
    starts = [next(filter(stored.is_scalar, stored.axes.starts), None) for stored in files]
    if len(files) < 2 or not all(
        stored.time_dim and start for stored, start in zip(files, starts, strict=True)
    ):
        return files
    runs = [f" from {stored.array[start].values}" for stored, start in zip(files, starts, strict=True)]
    times = np.concatenate([stored.when.instants for stored in files])
    if len(set(runs)) < len(runs) or len(np.unique(times)) == len(times):
        return files
    return [replace(stored, share=run) for stored, run in zip(files, runs, strict=True)]


def shares_time(stored: Description, others: Sequence[Description]) -> bool:
    """Tell whether a variable lies in the same file as any of the others, along the same time dimension."""
    return any(other.part is stored.part and other.time_dim == stored.time_dim for other in others)


class TimeConvention:
    """A convention says, for all the variables of a comparison, what their times stand for."""

    def __init__(self, spec: Spec, forecasts: Sequence[Description], outcome: Sequence[Description]) -> None:
        self._spec, self._outcome = spec, outcome
        self._stated = None if spec.time_is is None else TimeIs(spec.time_is)
        by_lead = [stored for stored in forecasts if stored.has_lead]
        by_lead += outcome if has_several_leads(outcome) else ()
        # A model shares the outcome's time if any of its files does.
        self._beside_outcome = {stored.array.name for stored in forecasts if shares_time(stored, outcome)}
        meanings = {stored.when.time_is for stored in by_lead}
        # If every file is marked, and in the opposite way, the option can only be meant to overrule them.
        opposite = {TimeIs.START, TimeIs.VALID} - {self._stated}
        self._overrules = meanings == opposite and not any(map(_is_open, by_lead))
        self.notices: Sequence[Notice] = ()
        if self._stated is None:
            unsaid = [stored for stored in by_lead if stored.when.time_is is TimeIs.UNSAID]
            assumed = (self._assume_valid(stored, has_starts=TimeIs.START in meanings) for stored in unsaid)
            self.notices = tuple(filter(None, assumed))
        elif self._overrules:
            self.notices = (
                TIME_IS_OVERRULES(
                    f"--time-is {self._stated} overrules the name or attributes of {by_lead[0].axes.time!r} "
                    f"in {by_lead[0].part.name}. Leave it out, unless those are wrong."
                ),
            )

    def _assume_valid(self, stored: Description, *, has_starts: bool) -> Notice | None:
        """Say that an unmarked time beside a lead is taken as the valid time. Raise if that is not safe.

        There is nothing to say if the outcome has leads too, since the same values meet either way.
        """
        outcome, time = self._outcome, stored.axes.time
        is_aligned = not outcome or has_several_leads(outcome)
        if has_starts or not (is_aligned or stored.array.name in self._beside_outcome):
            raise InputError(
                f"{time!r} may be when the forecasts were made or when they are valid, for {stored.name}. "
                "Pass --time-is init or --time-is valid."
            )
        if is_aligned:
            return None
        if stored.axes.lead == AFTER_THE_START:
            return TIME_MAY_BE_START(
                f"{time!r} is taken as the valid time, since the outcome shares it, but beside "
                f"{AFTER_THE_START!r} it is usually the start. Pass --time-is init or --time-is valid."
            )
        return VALID_TIME_ASSUMED(
            f"{time!r} is taken as the valid time. If it is the start, pass --time-is init."
        )

    def settled(self, stored: Description) -> Description:
        """Give a variable whose time is either the start or the valid time."""
        if stored.timing is None:
            return stored
        if self._stated and (_is_open(stored) or (self._overrules and stored.has_lead)):
            return stored.with_time_as(self._stated)
        return stored.with_time_as(TimeIs.VALID) if stored.timing.time_is is TimeIs.UNSAID else stored

    def of_forecast(self, stored: Description) -> Description:
        """Settle what a forecast's time stands for, and check that its valid times can be worked out."""
        stored = self.settled(stored)
        if stored.timing is None:
            return stored
        if stored.has_lead:
            return self._with_checked_lead(stored)
        is_start_by_option = stored.timing.is_start and _is_open(stored)
        if (
            not is_start_by_option
            or has_several_leads(self._outcome)
            or not shares_time(stored, self._outcome)
        ):
            return stored
        return stored.with_time_as(TimeIs.VALID).with_doubt(
            FORECAST_WITHOUT_LEAD(
                f"{stored.name} has no lead, so it is read at the valid time, as the outcome is. If it "
                "belongs to the start, give it a lead."
            )
        )

    def _with_checked_lead(self, stored: Description) -> Description:
        """Raise if the lead cannot be added to the start, and add any doubt about it."""
        spec, timing, name = self._spec, stored.when, str(stored.axes.lead)
        if timing.is_start and name not in stored.array.coords:
            raise not_a_lead(name, stored.name)
        if timing.unit is None and has_dates(timing.times):
            units = stored.array[name].attrs.get("units")
            unknown = f"the unit {units!r}, which is unknown" if units else "no unit"
            if timing.is_start:
                raise InputError(
                    f"{name!r} ({shown(leads_in(stored, None))}) has {unknown}, so the valid times of "
                    f"{stored.name} are unknown. Give it a 'units' of hours, days, weeks, months or years."
                )
            if units and spec.lag_step is None and not isinstance(spec.lag, float):
                return stored.with_doubt(
                    UNKNOWN_LEAD_UNIT(
                        f"{name!r} has {unknown}, so it is taken to count rounds. Pass --lag-step."
                    )
                )
        if timing.is_start and has_other_valid_times(stored.array, stored.axes):
            return stored.with_doubt(
                VALID_TIME_DISAGREES(
                    f"{stored.name} is taken as valid at its start plus {name!r}, but "
                    f"{stored.axes.valid_time!r} says otherwise. Correct the one that is wrong."
                )
            )
        return stored

    def at_valid_times(
        self, files: Sequence[Description], forecasts: Sequence[Description]
    ) -> list[Description]:
        """Describe an outcome, or what is kept with it, by its valid times alone."""
        if has_several_leads(files):
            return [share for stored in files for share in _by_valid_time(self.of_forecast(stored))]
        shares = [share for stored in files for share in _by_valid_time(self._as_analysis(stored, forecasts))]
        return _by_run(shares)

    def _as_analysis(self, stored: Description, forecasts: Sequence[Description]) -> Description:
        """Drop a single lead that an outcome may have only because xarray attaches a scalar to everything."""
        timing = stored.when
        if timing.leads is None or (timing.leads_follow_time and self.settled(stored).when.is_start):
            return self.settled(stored)
        is_doubtful = timing.is_start and timing.time_dim is not None and shares_time(stored, forecasts)
        if is_doubtful and timing.leads.any():
            stored = stored.with_doubt(
                OUTCOME_AT_START(
                    f"{stored.name} shares the forecasts' start time, and is taken as what happened at that "
                    "time. If it is what happened one lead later, keep the lead as a dimension."
                )
            )
        return stored.with_time_as(TimeIs.VALID) if is_doubtful or _is_open(stored) else stored

    def is_kept_like_forecasts(self, forecasts: Sequence[Description]) -> bool:
        """Tell whether the outcome has the forecasts' own starts and leads, and so is matched by those."""
        outcome, by_lead = self._outcome, [stored for stored in forecasts if stored.has_lead]
        if not by_lead or not has_several_leads(outcome):
            return False
        if {stored.part for stored in outcome} & {stored.part for stored in by_lead}:
            return True
        ours, theirs = (distinct_leads(files, by_lead[0].when.unit) for files in (by_lead, outcome))
        our_starts, their_starts = (
            np.concatenate([plain(self.of_forecast(stored).when.starts).ravel() for stored in files])
            for files in (by_lead, outcome)
        )
        return bool((indices_in(ours, theirs) >= 0).all() and np.isin(our_starts, their_starts).any())
