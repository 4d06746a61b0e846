"""How rounds are handed to a kernel.

One call serves many groups. Their rounds lie end to end in `values`, whose axes are pair, channel and round.
A channel is one quantity, such as x, lo or hi. `Segments` say which stretch of rounds belongs to which group.
The public functions check a user's arrays and bring them into that form with `stacked`.
"""

from __future__ import annotations

from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined
from savi_spark.support.errors import InputError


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
        """List every position that a segment covers, and beside it the index of that segment."""
        lengths = self.stops - self.starts
        segment = np.repeat(np.arange(len(lengths)), lengths)
        return np.arange(len(segment)) + (self.stops - np.cumsum(lengths))[segment], segment


class Rounds(NamedTuple):
    """A pair's rounds in one segment. x is NaN where a round is not usable, and lies within [lo, hi]."""

    x: Floats
    lo: Floats
    hi: Floats


@inlined
def rounds_between(channels: Floats, start: int, stop: int) -> Rounds:
    """x is the first channel. lo and hi are the last two, and mean nothing where there is no range."""
    return Rounds(channels[0, start:stop], channels[-2, start:stop], channels[-1, start:stop])


def checked_lag(lag: int) -> int:
    if isinstance(lag, bool) or not isinstance(lag, Integral) or lag < 1:
        raise InputError(f"The lag must be a whole number of rounds, at least 1, not {lag!r}.")
    return int(lag)


def refuse(wrong: ArrayLike, complaint: str) -> None:
    """Raise InputError if any element is `wrong`, and name the first."""
    if np.any(wrong):
        raise InputError(f"{complaint}, first at index {np.argwhere(wrong)[0].tolist()}.")


def stacked(*channels: ArrayLike) -> tuple[Floats, tuple[int, ...], Ints]:
    """Lay series out as (1, channels, rounds). Also give the inputs' shape, and where each series starts."""
    arrays = np.broadcast_arrays(*(np.asarray(channel, dtype=np.float64) for channel in channels))
    shape = arrays[0].shape
    if len(shape) not in (1, 2):
        raise InputError("Give one series of rounds, or a 2-D array with a row for each series.")
    refuse(np.isinf(arrays).any(axis=0), "A value is infinite")
    series = shape[0] if len(shape) == 2 else 1
    return np.stack(arrays).reshape(1, len(arrays), -1), shape, np.arange(series + 1) * shape[-1]
