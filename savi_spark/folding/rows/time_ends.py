"""The first and last few distinct times of the rows are kept, since a mistyped time shows among them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from savi_spark.folding.columns import EARLIEST
from savi_spark.support.arrays import Ints
from savi_spark.support.compiling import inlined, jit

# So many daily times reach back past a short season, to the break before it.
TIMES_KEPT = 80
_BLOCK = 128
_CACHE_SIZE = 1024
_SCATTER = 0x2545F4914F6CDD1D


class TimeEnds(NamedTuple):
    """Each list holds distinct times in ticks, with the outermost first. In a short archive they overlap."""

    earliest: list[int]
    latest: list[int]

    @classmethod
    def merged(cls, parts: Iterable[TimeEnds]) -> TimeEnds:
        parts = list(parts)
        earliest = sorted({time for part in parts for time in part.earliest})
        latest = sorted({time for part in parts for time in part.latest}, reverse=True)
        return cls(earliest[:TIMES_KEPT], latest[:TIMES_KEPT])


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


class TimeEndsSeen:
    """The ends of the times are gathered here, batch by batch."""

    def __init__(self) -> None:
        self._kept = np.full((2, TIMES_KEPT), EARLIEST)
        self._caches = np.full((2, _CACHE_SIZE), EARLIEST)

    def add(self, times: Ints) -> None:
        # A view that is always read-only needs no copy, and only one compiled kernel.
        times = np.ascontiguousarray(times).view()
        times.flags.writeable = False
        for is_early, kept, cache in zip((True, False), self._kept, self._caches, strict=True):
            _keep_outermost(times, is_early, kept, cache)

    @property
    def ends(self) -> TimeEnds:
        flipped, latest = (kept[kept > EARLIEST] for kept in self._kept)
        return TimeEnds((~flipped).tolist(), latest.tolist())
