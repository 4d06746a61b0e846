"""Reference forecasters as a fold over rows, so that they can be resumed like any other state."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.compiling import jit
from savi_spark.support.errors import InputError, nearest

_NAMES = ("constant", "climatology", "persistence", "k29")
_CONSTANT, _CLIMATOLOGY, _PERSISTENCE, _K29 = range(4)
_POINTS = 257


class _Resolved(Fields):
    """Of the rounds whose outcome is known. K29's sums follow, and then a ring of the `lag` open rounds."""

    begun: float
    count: float
    total: float
    latest: float


class _Open(Fields):
    total: float  # Of its outcomes.
    count: float
    forecast: float


_RESOLVED, _GRID = _Resolved.dtype, _Resolved.width
_OPEN, _OPEN_WIDTH = _Open.dtype, _Open.width


@jit
def _root(sums: Floats) -> float:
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
    states: Floats,
    y: Floats,
    begins: Bools,
    segments: Segments,
    out: Floats,
) -> None:
    ring = _GRID + (_POINTS if kind == _K29 else 0)
    for k in range(len(segments.slots)):
        row, lag = states[segments.slots[k]], segments.lags[k]
        state: _Resolved = row[:_GRID].view(_RESOLVED)[0]
        sums = row[_GRID:ring]
        open_rounds = row[ring : ring + _OPEN_WIDTH * lag].view(_OPEN)
        for i in range(segments.starts[k], segments.stops[k]):
            state.begun += begins[i]
            own: _Open = open_rounds[int(state.begun) % lag]
            if begins[i]:
                # The slot still holds the round from `lag` ago, whose outcome has just become known.
                if own.count > 0:
                    state.latest = own.total / own.count
                    state.count += 1
                    state.total += state.latest
                    for point in range(len(sums)):
                        distance = (point / (_POINTS - 1) - own.forecast) / parameter
                        sums[point] += math.exp(-0.5 * distance**2) * (state.latest - own.forecast)
                own.total = own.count = 0.0
                if kind == _CONSTANT:
                    own.forecast = parameter
                elif kind == _K29:
                    own.forecast = _root(sums)
                elif kind == _CLIMATOLOGY and binary:
                    own.forecast = (state.total + 0.5) / (state.count + 1)
                elif state.count == 0:
                    own.forecast = math.nan
                else:
                    own.forecast = state.latest if kind == _PERSISTENCE else state.total / state.count
            if not math.isnan(y[i]):
                own.total += y[i]
                own.count += 1
            out[i] = own.forecast


class Reference(NamedTuple):
    kind: int
    parameter: float
    binary: bool

    @classmethod
    def named(cls, text: str, binary: bool) -> Reference:
        name, _, given = text.lower().partition(":")
        name = "climatology" if name == "laplace" else name
        if name not in _NAMES:
            raise InputError(f"There is no reference forecaster {name!r}. {nearest(name, _NAMES)}")
        if name == "k29" and not binary:
            raise InputError("k29 forecasts probabilities. For amounts, use climatology or persistence.")
        try:
            parameter = float(given or {"constant": 0.5 if binary else math.nan, "k29": 0.1}.get(name, 0))
        except ValueError:
            parameter = math.nan
        if name == "constant" and not (0 <= parameter <= 1 if binary else math.isfinite(parameter)):
            raise InputError(f"Give {text!r} a value that it could forecast, as in constant:0.3.")
        if name == "k29" and not 0.01 <= parameter <= 10:
            raise InputError(f"The bandwidth in {text!r} must lie between 0.01 and 10.")
        if given and name not in ("constant", "k29"):
            raise InputError(f"The reference {name!r} takes no parameter, but got {text!r}.")
        return cls(_NAMES.index(name), parameter, binary)

    def width(self, lag: int) -> int:
        return _GRID + (_POINTS if self.kind == _K29 else 0) + _OPEN_WIDTH * lag

    def forecast(self, states: Floats, y: Floats, begins: Bools, segments: Segments) -> Floats:
        """A forecast for each row. `begins` marks a round's first row; a round counts once, by its mean."""
        out = np.full(len(y), np.nan)
        _forecast(self.kind, self.parameter, self.binary, states, y, begins, segments, out)
        return out
