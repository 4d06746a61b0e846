"""A stray time lies far from all the rest, as one with a mistyped year does.

It matters most with a window, which follows the latest outcome. The fold keeps the first and the last few
distinct times of all its rows, and a stray shows among them as a gap that is unlike any near it. These ends
are not part of any group's state, so a window or a nightly job, whose fold sees only some of the rows,
replaces them with the ends of the whole archive.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import (
    EARLIEST,
    FIRST_TICK,
    LAST_TICK,
    TICKS_A_DAY,
    from_ticks,
    is_instant,
    numbers,
    read_only,
    spelled,
    spelled_time,
    time_at,
)
from savi_spark.folding.counts import Counts, Summary
from savi_spark.folding.monitors.monitor import Context, Monitor
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.batch import Batch
from savi_spark.spec.fold_options import FoldOptions
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.errors import counted, listed
from savi_spark.support.notices import Notice, warning

STRAY_TIMES = warning(
    "stray_times",
    "A few times lie far before or after all the rest, as a mistyped year does.",
    "Correct or remove those rows, or leave them out with `--since` or `--until`.",
)
HELD_WINDOW = warning(
    "stray_time_holds_window",
    "A time far after all the rest has moved the window, so the results leave out rows that belong there.",
    "Correct or remove those rows, or leave them out with `--until`. A nightly job also needs `--rebuild`.",
)

# So many daily times reach back past a short season, to the break before it.
TIMES_KEPT = 80
_BLOCK = 128
_CACHE_SIZE = 1024
_SCATTER = 0x2545F4914F6CDD1D
_MOST_STRAYS = 3
_LEAST_OTHERS = 5
# The gap before a stray is over this many usual steps, and over this many times any other gap near it.
_USUAL_STEPS, _OTHER_GAPS = 30, 2
_LEAST_DAYS = 300


@dataclass(frozen=True)
class TimeEnds(Summary):
    """Each list holds distinct times in ticks, with the outermost first. In a short archive they overlap."""

    earliest: list[int] = field(default_factory=list)
    latest: list[int] = field(default_factory=list)

    def merged(self, other: TimeEnds) -> TimeEnds:
        earliest = sorted({*self.earliest, *other.earliest})
        latest = sorted({*self.latest, *other.latest}, reverse=True)
        return TimeEnds(earliest[:TIMES_KEPT], latest[:TIMES_KEPT])


@inlined
def _insert(time: int, kept: Ints) -> None:
    """Put a time in its place in `kept`, which is in falling order and ends with a lesser one."""
    place = 0
    while kept[place] > time:
        place += 1
    if kept[place] < time:
        for j in range(len(kept) - 1, place, -1):
            kept[j] = kept[j - 1]
        kept[place] = time


@jit
def _keep_outermost(times: Ints, is_early: bool, kept: Ints, cache: Ints) -> None:
    """Merge the latest distinct times into `kept`, which is in falling order.

    For the earliest, the times' bits are flipped, which reverses their order. Rows mostly rise in time, so
    the scan starts at the end that it seeks, and most blocks are then passed over after one quick look. The
    `cache` spares a search for times that were just seen.
    """
    flip = -1 if is_early else 0
    blocks = (len(times) + _BLOCK - 1) // _BLOCK
    for k in range(blocks):
        start = _BLOCK * (k if is_early else blocks - 1 - k)
        block, least, candidates = times[start : start + _BLOCK], kept[-1], 0
        for i in range(len(block)):
            candidates += int((block[i] ^ flip) > least)
        for i in range(len(block) if candidates else 0):
            time = block[i] ^ flip
            slot = ((time * _SCATTER) >> 48) & (_CACHE_SIZE - 1)
            if cache[slot] != time and time > kept[-1]:
                cache[slot] = time
                _insert(time, kept)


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


def _limit_between(stray: int, other: int, kind: pa.DataType) -> str:
    """Spell a value of `since` or `until` that parts a stray time from the nearest of the others."""
    if is_instant(kind):
        # The limit lies beside the stray, so that it leaves the archive room to grow.
        day = stray // TICKS_A_DAY + (1 if stray < other else -1)
        day = min(max(day, FIRST_TICK // TICKS_A_DAY), LAST_TICK // TICKS_A_DAY)
        return spelled_time(day * TICKS_A_DAY, pa.date32())
    middle = time_at(stray, kind) / 2 + time_at(other, kind) / 2
    return spelled(round(middle) if pa.types.is_integer(kind) else middle)


def _words(spec: FoldOptions, kind: pa.DataType, end: list[int], count: int, effect: str = "") -> str:
    """Word the warning for the first `count` times of one end."""
    stray, other = end[count - 1], end[count]
    side, option = ("before", "since") if stray < other else ("after", "until")
    times = listed(spelled_time(tick, kind) for tick in sorted(end[:count]))
    return (
        f"{spec.time[0]!r} has {counted(count, 'time')} far {side} all the rest: {times}.{effect} "
        f"If that is a mistake, correct or remove those rows, or pass --{option} "
        f"{_limit_between(stray, other, kind)}, with --rebuild in a nightly job."
    )


def stray_warnings(
    spec: FoldOptions, kind: pa.DataType, ends: TimeEnds, context: Context
) -> Iterator[Notice]:
    early, late = map(len, strays_of(ends, kind))
    if early:
        yield STRAY_TIMES(_words(spec, kind, ends.earliest, early))
    if late and context.window_has_passed(ends.latest[late]):
        effect = " The window has moved there, so the results leave out rows that they should cover."
        yield HELD_WINDOW(_words(spec, kind, ends.latest, late, effect))
    elif late:
        yield STRAY_TIMES(_words(spec, kind, ends.latest, late))


@dataclass(eq=False)
class StrayTimes(Monitor):
    # Each has a row for the earliest times, and one for the latest.
    _kept: Ints = field(default_factory=lambda: np.full((2, TIMES_KEPT), EARLIEST))
    _caches: Ints = field(default_factory=lambda: np.full((2, _CACHE_SIZE), EARLIEST))

    def add_batch(self, batch: Batch) -> None:
        times = read_only(np.ascontiguousarray(batch.times[0]))
        for is_early, kept, cache in zip((True, False), self._kept, self._caches, strict=True):
            _keep_outermost(times, is_early, kept, cache)

    def summarise_task(self) -> TimeEnds:
        flipped, latest = (kept[kept > EARLIEST] for kept in self._kept)
        return TimeEnds((~flipped).tolist(), latest.tolist())

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        return stray_warnings(plan.spec, plan.canonical.times[0].type, counts.summary(TimeEnds), context)
