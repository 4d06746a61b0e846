"""When each forecast is made and when it is valid, and the lag that follows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.calendars import (
    Times,
    Unit,
    has_dates,
    is_cftime,
    later_by,
    period_start,
    plain,
)
from savi_spark.spec.fold_options import MOST_LAG
from savi_spark.support.arrays import Bools, Ints


@dataclass(frozen=True, eq=False)
class Schedule:
    """Matrices have a row for each of the forecasts' times, and a column for each lead, or just one."""

    times: Times  # In their own calendar.
    from_start: bool
    leads: NDArray[Any] | None  # A row, or a column if each time has a lead of its own.
    unit: Unit | None
    # The code of the day, month or year by which outcomes are matched, where that is not by the instant.
    period: str | None = None
    # The hours by which that period begins after the calendar's, as with a rain day from 09:00.
    period_offset: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), 1 if self.leads is None else self.leads.shape[1]

    @property
    def leads_follow_time(self) -> bool:
        return self.leads is not None and len(self.leads) > 1

    @property
    def has_length(self) -> bool:
        """Whether a lead is a length of time. Otherwise it counts rounds."""
        return self.leads is not None and (
            self.unit is not None if has_dates(self.times) else self.from_start
        )

    def _moved(self, sign: int) -> Times:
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
        return np.asarray(period_start(times - offset, self.period, ahead) + offset)

    @cached_property
    def rounds(self) -> Times:
        """The valid times, or the start of their period."""
        return self.period_start(plain(self.valid))

    @cached_property
    def lead_values(self) -> NDArray[Any]:
        return np.broadcast_to(np.zeros(1) if self.leads is None else self.leads, self.shape)

    def _continued(self) -> Schedule:
        """With more times at the usual spacing, so that a young archive has the lag that it will keep."""
        assert self.leads is not None
        instants = np.unique(plain(self.times))
        instants = instants[instants == instants]
        gaps = np.sort(np.diff(instants))
        if not len(gaps) or len(self.leads) > 1:
            return self
        gap = gaps[len(gaps) // 2]
        count = math.ceil(min(np.nanmax((self.rounds - self.starts) / gap), MOST_LAG)) + 1
        times = np.append(instants, instants[-1] + gap * np.arange(1, count + 1))
        return replace(self, times=times) if not is_cftime(self.times) or len(instants) <= count else self

    def _lag(self, chosen: Bools) -> int:
        """The most rounds that are forecast, one's own included, before that one's outcome is known."""
        chosen = chosen & (self.rounds == self.rounds)
        if not chosen.any():
            return 1
        order = np.argsort(self.rounds[chosen], kind="stable")
        times, starts = self.rounds[chosen][order], self.starts[chosen][order]
        times, firsts = np.unique(times, return_index=True)
        earliest_still_to_come = np.minimum.accumulate(starts[::-1])[::-1][firsts]
        known = self.period_start(times, ahead=1) if self.from_start else times
        return int((np.searchsorted(earliest_still_to_come, known) - np.arange(len(times))).max())

    def lags(self, *, by_lead: bool) -> dict[float, int]:
        """For each lead, its lag in rounds, which can be 0. Pooled leads all have the same."""
        leads = np.unique(self.lead_values)
        leads = leads[leads == leads].tolist()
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
        """The time of the group's round that is `lags` before each, and where there is one."""
        earlier, exists = self.rounds.copy(), np.zeros(self.shape, dtype=np.bool_)
        groups = self.lead_values if by_lead else np.zeros(self.shape)
        for group in np.unique(groups):
            in_group = groups == group
            times, places = np.unique(self.rounds[in_group], return_inverse=True)
            earlier[in_group], exists[in_group] = times[np.maximum(places - lags[in_group], 0)], places >= lags[in_group]
        return earlier, exists
