"""How a batch is divided among groups."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined


class Segments(NamedTuple):
    """Where each group's rows or rounds lie in a batch: group `slots[i]` has `starts[i]:stops[i]`."""

    starts: Ints
    stops: Ints
    slots: Ints
    lags: Ints

    @classmethod
    def between(cls, offsets: Ints, slots: Ints, lags: Ints) -> Segments:
        return cls(offsets[:-1], offsets[1:], slots, lags)

    def spread(self) -> tuple[Ints, Ints]:
        """Every position, and the index of its segment."""
        lengths = self.stops - self.starts
        own = np.repeat(np.arange(len(lengths)), lengths)
        return np.arange(len(own)) + (self.stops - np.cumsum(lengths))[own], own


class Rounds(NamedTuple):
    """A pair's rounds in one segment. x is NaN where a round is not usable, and lies within [lo, hi]."""

    x: Floats
    lo: Floats
    hi: Floats


@inlined
def rounds_between(channels: Floats, start: int, stop: int) -> Rounds:
    """x is the first channel. lo and hi are the last two, and mean nothing where there is no range."""
    return Rounds(channels[0, start:stop], channels[-2, start:stop], channels[-1, start:stop])
