"""A stray time lies far from all the rest, as one with a mistyped year does."""

from __future__ import annotations

import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import TICKS_A_DAY, from_ticks, is_instant, numbers
from savi_spark.folding.rows.time_ends import TimeEnds
from savi_spark.support.arrays import Floats

_MOST_STRAYS = 3
_LEAST_OTHERS = 5
# The gap before a stray is over this many usual steps, and over this many times any other gap near it.
_USUAL_STEPS, _OTHER_GAPS = 30, 2
_LEAST_DAYS = 300


class Strays(NamedTuple):
    """Each list holds the stray times at one end, in ticks, with the outermost first."""

    early: list[int]
    late: list[int]

    @property
    def times(self) -> list[int]:
        return [*self.early, *self.late]


def _days_of_digits(time: int) -> float:
    """Read a number such as 202401, 20240131 or 2024013118 as a date, or raise ValueError."""
    text = str(time)
    if len(text) not in (6, 8, 10):
        raise ValueError(text)
    day = datetime.date(int(text[:4]), int(text[4:6]), int(text[6:8] or 1))
    return day.toordinal() + int(text[8:] or 0) / 24


def _in_days(times: list[int], kind: pa.DataType) -> Floats | None:
    """Convert times to days, or return None if they are plain numbers."""
    if is_instant(kind):
        return np.array(times, np.float64) / TICKS_A_DAY
    if not pa.types.is_integer(kind):
        return None
    try:
        return np.array([_days_of_digits(time) for time in times])
    except ValueError:
        return None


def _count_strays(end: Floats, other_end: Floats, *, are_days: bool) -> int:
    """Count the times at one end that lie beyond a long gap."""
    steps = np.abs(np.diff(end))
    # The other end may have strays of its own, which say nothing of the usual steps.
    far_side = other_end[:_MOST_STRAYS]
    is_inner = ~np.isin(end[1:], far_side)
    for count in range(_MOST_STRAYS, 0, -1):
        others = steps[count:][is_inner[count:]]
        if len(others) < _LEAST_OTHERS:
            continue
        gap = steps[count - 1]
        is_unusual = gap > _USUAL_STEPS * np.median(others) and gap > _OTHER_GAPS * others.max()
        is_long = gap >= _LEAST_DAYS if are_days else gap > abs(end[count] - far_side[-1])
        if is_unusual and is_long:
            return count
    return 0


def strays_of(ends: TimeEnds, kind: pa.DataType) -> Strays:
    """Find the times, at most three at each end, that lie beyond a gap unlike any near it.

    For dates the gap is 300 days or more, which a break between seasons seldom is. For plain numbers it is
    longer than the span of the other times.
    """
    if not (ends.earliest and ends.latest):
        return Strays([], [])
    times = [*ends.earliest, *ends.latest]
    days = _in_days(times, kind)
    values = numbers(from_ticks(np.array(times), kind)).astype(np.float64) if days is None else days
    earliest, latest = np.split(values, [len(ends.earliest)])
    with np.errstate(over="ignore", invalid="ignore"):
        early = _count_strays(earliest, latest, are_days=days is not None)
        late = _count_strays(latest, earliest, are_days=days is not None)
    return Strays(ends.earliest[:early], ends.latest[:late])
