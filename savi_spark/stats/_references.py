"""Reference forecasters as a fold over rows, so that they can be resumed like any other state."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark._compute import Bools, Floats, jit
from savi_spark._errors import InputError, nearest
from savi_spark.stats._rule import Segments

_NAMES = ("constant", "climatology", "persistence", "k29")
_CONSTANT, _CLIMATOLOGY, _PERSISTENCE, _K29 = range(4)
# The state: rounds begun; the resolved rounds' count, sum and latest value; K29's sums; and for each
# of the last `lag` rounds its outcomes' sum and count, and its forecast.
_BEGUN, _COUNT, _TOTAL, _LATEST, _GRID = range(5)
_POINTS = 257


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
        state, lag = states[segments.slots[k]], segments.lags[k]
        for i in range(segments.starts[k], segments.stops[k]):
            state[_BEGUN] += begins[i]
            own = state[ring + 3 * (int(state[_BEGUN]) % lag) :]
            if begins[i]:
                # The slot still holds the round from `lag` ago, whose outcome has just become known.
                if own[1] > 0:
                    state[_LATEST] = own[0] / own[1]
                    state[_COUNT] += 1
                    state[_TOTAL] += state[_LATEST]
                    for point in range(ring - _GRID):
                        distance = (point / (_POINTS - 1) - own[2]) / parameter
                        state[_GRID + point] += math.exp(-0.5 * distance**2) * (state[_LATEST] - own[2])
                own[0] = own[1] = 0.0
                if kind == _CONSTANT:
                    own[2] = parameter
                elif kind == _K29:
                    own[2] = _root(state[_GRID:ring])
                elif kind == _CLIMATOLOGY and binary:
                    own[2] = (state[_TOTAL] + 0.5) / (state[_COUNT] + 1)
                elif state[_COUNT] == 0:
                    own[2] = math.nan
                else:
                    own[2] = state[_LATEST] if kind == _PERSISTENCE else state[_TOTAL] / state[_COUNT]
            if not math.isnan(y[i]):
                own[0] += y[i]
                own[1] += 1
            out[i] = own[2]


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
        return _GRID + (_POINTS if self.kind == _K29 else 0) + 3 * lag

    def forecast(self, states: Floats, y: Floats, begins: Bools, segments: Segments) -> Floats:
        """A forecast for each row. `begins` marks a round's first row; a round counts once, by its mean."""
        out = np.full(len(y), np.nan)
        _forecast(self.kind, self.parameter, self.binary, states, y, begins, segments, out)
        return out
