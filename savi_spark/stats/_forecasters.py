"""Reference forecasters as a fold over rows, so that they can be resumed like any other state.

At lag h a round's outcome may be used only h rounds later. So a state has a ring of the h open rounds, and a
round enters the sums when its place in the ring is needed again. From those sums:

    constant      a stated value
    climatology   the mean of the known outcomes; for an event, (events + 1/2) / (rounds + 1)
    persistence   the latest known outcome
    k29           a root p of the sum of K(p, p_i) (y_i - p_i), with a Gaussian kernel K

`savi_spark.references` offers them on plain arrays.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.errors import InputError, nearest

_NAMES = ("constant", "climatology", "persistence", "k29")
_CONSTANT, _CLIMATOLOGY, _PERSISTENCE, _K29 = range(4)
# k29 keeps its kernel sum at this many probabilities from 0 to 1.
_POINTS = 257


class _Resolved(Fields):
    """The count, sum and latest of the outcomes that are known.

    In the row, any sums that k29 or directions need follow, and then a ring of the `lag` open rounds.
    """

    begun: float  # This counts all rounds, the open ones too.
    count: float
    total: float
    latest: float


class _Open(Fields):
    """A round whose outcome may not be used yet."""

    total: float  # The sum of its rows' outcomes.
    count: float
    forecast: float


class _Directions(Fields):
    """Directions are averaged as unit vectors: over the rows of the latest round, and over known rounds."""

    round_east: float
    round_north: float
    east: float
    north: float


_RESOLVED, _GRID = _Resolved.dtype, _Resolved.width
_OPEN, _OPEN_WIDTH = _Open.dtype, _Open.width
_DIRECTIONS = _Directions.dtype


@inlined
def _bearing(east: float, north: float) -> float:
    return math.degrees(math.atan2(east, north))


@jit
def _root(sums: Floats) -> float:
    """Find a probability at which k29's sums cross 0, or else give 0 or 1. Between points they are linear."""
    low, high = 0, len(sums) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if sums[middle] == 0:
            return middle / (len(sums) - 1)
        low, high = (middle, high) if sums[middle] > 0 else (low, middle)
    if sums[high] >= 0 or sums[low] <= 0:
        return (high if sums[high] >= 0 else low) / (len(sums) - 1)
    return float(low + sums[low] / (sums[low] - sums[high])) / (len(sums) - 1)


@jit
def _forecast(
    kind: int,
    parameter: float,
    binary: bool,
    ring: int,
    states: Floats,
    y: Floats,
    begins: Bools,
    segments: Segments,
    out: Floats,
) -> None:
    for k in range(len(segments.slots)):
        row, lag = states[segments.slots[k]], segments.lags[k]
        state: _Resolved = row[:_GRID].view(_RESOLVED)[0]
        sums = row[_GRID:ring]
        open_rounds = row[ring : ring + _OPEN_WIDTH * lag].view(_OPEN)
        for i in range(segments.starts[k], segments.stops[k]):
            state.begun += begins[i]
            current: _Open = open_rounds[int(state.begun) % lag]
            if begins[i]:
                # The slot still holds the round from `lag` ago, whose outcome has just become known.
                if current.count > 0:
                    state.latest = current.total / current.count
                    state.count += 1
                    state.total += state.latest
                    for point in range(len(sums)):
                        distance = (point / (_POINTS - 1) - current.forecast) / parameter
                        sums[point] += math.exp(-0.5 * distance**2) * (state.latest - current.forecast)
                current.total = current.count = 0.0
                if kind == _CONSTANT:
                    current.forecast = parameter
                elif kind == _K29:
                    current.forecast = _root(sums)
                elif kind == _CLIMATOLOGY and binary:
                    current.forecast = (state.total + 0.5) / (state.count + 1)
                elif state.count == 0:
                    current.forecast = math.nan
                else:
                    current.forecast = state.latest if kind == _PERSISTENCE else state.total / state.count
            if not math.isnan(y[i]):
                current.total += y[i]
                current.count += 1
            out[i] = current.forecast


@jit
def _forecast_directions(
    kind: int, ring: int, states: Floats, y: Floats, begins: Bools, segments: Segments, out: Floats
) -> None:
    """Forecast climatology or persistence in degrees.

    Here an open round's `total` is its mean direction so far.
    """
    for k in range(len(segments.slots)):
        row, lag = states[segments.slots[k]], segments.lags[k]
        state: _Resolved = row[:_GRID].view(_RESOLVED)[0]
        sums: _Directions = row[_GRID:ring].view(_DIRECTIONS)[0]
        open_rounds = row[ring : ring + _OPEN_WIDTH * lag].view(_OPEN)
        for i in range(segments.starts[k], segments.stops[k]):
            state.begun += begins[i]
            current: _Open = open_rounds[int(state.begun) % lag]
            if begins[i]:
                if current.count > 0:
                    state.latest = current.total
                    state.count += 1
                    sums.east += math.sin(math.radians(state.latest))
                    sums.north += math.cos(math.radians(state.latest))
                current.count = sums.round_east = sums.round_north = 0.0
                known = state.latest if kind == _PERSISTENCE else _bearing(sums.east, sums.north)
                current.forecast = known if state.count > 0 else math.nan
            if not math.isnan(y[i]):
                sums.round_east += math.sin(math.radians(y[i]))
                sums.round_north += math.cos(math.radians(y[i]))
                current.total = _bearing(sums.round_east, sums.round_north)
                current.count += 1
            out[i] = current.forecast


class Reference(NamedTuple):
    """One reference forecaster. Its `parameter` is the value of `constant`, or the bandwidth of `k29`."""

    kind: int
    parameter: float
    binary: bool
    averages_directions: bool = False

    @classmethod
    def named(
        cls, text: str, binary: bool, limits: tuple[float, float] | None = None, is_circular: bool = False
    ) -> Reference:
        """Read a reference's name. `limits` are an amount's, and `constant` lies midway between them."""
        limits = (0.0, 1.0) if binary else limits
        name, _, given = text.lower().partition(":")
        name = "climatology" if name == "laplace" else name
        if name not in _NAMES:
            raise InputError(
                f"There is no reference forecaster {name!r}. {nearest(name, (*_NAMES, 'blend'))}"
            )
        if name == "k29" and limits != (0, 1):
            raise InputError("k29 forecasts probabilities. For amounts, use climatology or persistence.")
        middle = sum(limits) / 2 if limits else math.nan
        try:
            parameter = float(given or {"constant": middle, "k29": 0.1}.get(name, 0))
        except ValueError:
            parameter = math.nan
        if name == "constant" and not (0 <= parameter <= 1 if binary else math.isfinite(parameter)):
            raise InputError(f"Give {text!r} a value that it could forecast, as in constant:0.3.")
        if name == "k29" and not 0.01 <= parameter <= 10:
            raise InputError(f"The bandwidth in {text!r} must lie between 0.01 and 10.")
        if given and name not in ("constant", "k29"):
            raise InputError(f"The reference {name!r} takes no parameter, but got {text!r}.")
        return cls(_NAMES.index(name), parameter, binary, is_circular and name != "constant")

    @property
    def _ring(self) -> int:
        """Where the open rounds start in the state."""
        if self.averages_directions:
            return _GRID + _Directions.width
        return _GRID + (_POINTS if self.kind == _K29 else 0)

    def width(self, lag: int) -> int:
        return self._ring + _OPEN_WIDTH * lag

    def forecast(self, states: Floats, y: Floats, begins: Bools, segments: Segments) -> Floats:
        """Give a forecast for each row. `begins` marks a round's first row.

        A round counts once, by the mean of its outcomes.
        """
        out = np.full(len(y), np.nan)
        if self.averages_directions:
            _forecast_directions(self.kind, self._ring, states, y, begins, segments, out)
        else:
            _forecast(self.kind, self.parameter, self.binary, self._ring, states, y, begins, segments, out)
        return out
