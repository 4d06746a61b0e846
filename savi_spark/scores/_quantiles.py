"""Scores that are sums of pinball losses: absolute error, quantiles, intervals and ensembles.

The pinball loss of a point q at the level t is max(t (y - q), (1 - t) (q - y)). Each score here is a multiple
of its mean over a forecast's points, so one kernel serves them all. As a function of the outcome y, the
difference between two forecasts' losses is linear between their points and flat outside them. So it has a
range though y is unbounded, and one sweep over the points finds it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from savi_spark.scores._base import HI, LO, LOSS_A, LOSS_B, CompiledScore, Fault, X
from savi_spark.support.arrays import Floats, Ints, writable
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.errors import InputError


@inlined
def _size(points: Floats) -> int:
    """Count a forecast's points. Ensembles of fewer members than the widest are padded with NaN."""
    size = len(points)
    while size and math.isnan(points[size - 1]):
        size -= 1
    return size


@inlined
def _pinball_mean(points: Floats, size: int, levels: Floats, y: float) -> float:
    """Give the mean pinball loss of the first `size` points at the outcome y.

    If `levels` is empty, the points are an ensemble's sorted members, and member k of m has the level (k +
    1/2) / m.
    """
    total, spacing = 0.0, 1 / size
    for k in range(size):
        level = levels[k] if len(levels) else (k + 0.5) * spacing
        total += max(level * (y - points[k]), (1 - level) * (points[k] - y))
    return total * spacing if size and not math.isnan(y) else math.nan


@jit
def _extremes(a: Floats, b: Floats, levels: Floats) -> tuple[float, float]:
    """The range of b's mean pinball loss minus a's, by one sweep over their sorted points.

    The difference is flat outside the points. Between them its slope is the share of b's points that
    have been passed, minus that of a's.
    """
    m, n = _size(a), _size(b)
    if m == 0 or n == 0:
        return math.nan, math.nan
    y = min(a[0], b[0])
    difference = _pinball_mean(b, n, levels, y) - _pinball_mean(a, m, levels, y)
    lo, hi, i, j, unit = difference, difference, 0, 0, 1 / (m * n)
    for _ in range(m + n):
        next_a, next_b = a[i] if i < m else math.inf, b[j] if j < n else math.inf
        point = min(next_a, next_b)
        difference += (j * m - i * n) * unit * (point - y)
        lo, hi, y = min(lo, difference), max(hi, difference), point
        from_a = int(next_a <= next_b)
        i, j = i + from_a, j + 1 - from_a
    return lo, hi


@jit
def _losses(points: Floats, levels: Floats, scale: float, outcome: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = scale * _pinball_mean(points[i], _size(points[i]), levels, outcome[i])


@jit
def _ranges(a: Floats, b: Floats, levels: Floats, scale: float, lo: Floats, hi: Floats) -> None:
    for i in range(len(lo)):
        if a.shape[1] == 1 and b.shape[1] == 1 and len(levels):
            gap = a[i, 0] - b[i, 0]
            left, right = (levels[0] - 1) * gap, levels[0] * gap
            least, most = min(left, right), max(left, right)
        else:
            least, most = _extremes(a[i], b[i], levels)
        lo[i], hi[i] = scale * least, scale * most


class PinballSum(CompiledScore):
    """`scale` times the mean pinball loss of a forecast's points at `levels`."""

    def __init__(self, levels: Sequence[float], scale: float) -> None:
        do_rise = all(low < high for low, high in pairwise(levels))
        if not (do_rise and all(0 <= level <= 1 for level in levels)):
            raise InputError(f"Quantile levels must rise, and lie between 0 and 1. Got {list(levels)}.")
        self._levels, self._scale = np.array(levels, dtype=np.float64), scale

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        return self._loss(self._points(forecast), outcome)

    def forecast_faults(self, forecast: Floats) -> Iterator[Fault]:
        if forecast.ndim == 2 and len(self._levels):
            remedy = "Give the quantiles from the lowest level to the highest, or sort them where they cross."
            rows = np.asarray((forecast[:, 1:] < forecast[:, :-1]).any(axis=1))
            yield Fault(rows, "has crossing quantiles", "not in rising order", remedy)

    def _points(self, forecast: Floats) -> Floats:
        points = writable(forecast, np.float64).reshape(len(forecast), -1)
        if len(self._levels) not in (0, points.shape[1]):
            raise InputError(f"{self!r} takes {len(self._levels)} values a row, not {points.shape[1]}.")
        return points

    def _loss(self, points: Floats, outcome: Floats) -> Floats:
        out = np.empty(len(points))
        _losses(points, self._levels, self._scale, np.array(np.broadcast_to(outcome, len(out)), float), out)
        return out

    def _fill(self, forecasts: Sequence[Floats], outcome: Floats, pairs: Ints, out: Floats) -> None:
        points = [self._points(forecast) for forecast in forecasts]
        losses = [self._loss(forecast, outcome) for forecast in points]
        for channels, (a, b) in zip(out, pairs, strict=True):
            channels[LOSS_A], channels[LOSS_B] = losses[a], losses[b]
            np.subtract(losses[b], losses[a], out=channels[X])
            if len(channels) > LO:
                _ranges(points[a], points[b], self._levels, self._scale, channels[LO], channels[HI])


class Absolute(PinballSum):
    """abs(forecast - outcome)."""

    _best_share = 0.5

    def __init__(self) -> None:
        super().__init__([0.5], 2.0)


class Pinball(PinballSum):
    """For one quantile q at `level`: max(level (y - q), (1 - level) (q - y)).

    The levels 0 and 1 stand for a least and a greatest value, which are charged only for being passed.

    >>> Pinball(0.75).loss(np.array([1.0, 5.0]), np.array([3.0, 3.0])).tolist()
    [1.5, 0.5]
    """

    def __init__(self, level: float) -> None:
        super().__init__([level], 1.0)
        self.level = level


class Interval(PinballSum):
    """For a central interval (lower, upper) of `coverage`: its width, plus 2 / (1 - coverage) times any miss.

    The interval score of Gneiting and Raftery (2007).
    """

    vector = True

    def __init__(self, coverage: float) -> None:
        if not 0 < coverage < 1:
            raise InputError(f"An interval's coverage must lie between 0 and 1, not {coverage}.")
        super().__init__([(1 - coverage) / 2, (1 + coverage) / 2], 4 / (1 - coverage))
        self.coverage = coverage


class WeightedInterval(PinballSum):
    """For quantiles at rising `levels`: twice their mean pinball loss (Bracher et al. 2021)."""

    vector = True

    def __init__(self, *levels: float) -> None:
        if not levels:
            raise InputError("State the quantile levels, as in --score wis:0.1,0.5,0.9.")
        super().__init__(levels, 2.0)
        self.levels = levels


class CRPS(PinballSum):
    """For an ensemble: mean abs(x_i - y) - mean abs(x_i - x_j) / 2, in m log m time.

    That is twice the mean pinball loss of the sorted members at the levels (k - 1/2) / m.
    """

    vector = True

    def __init__(self) -> None:
        super().__init__([], 2.0)

    def _points(self, forecast: Floats) -> Floats:
        return np.sort(super()._points(forecast), axis=1)


class FairCRPS(CRPS):
    """mean abs(x_i - y) - sum abs(x_i - x_j) / (2 m (m - 1)), which does not favour the larger ensemble.

    It is the CRPS less a term that no outcome changes (Ferro 2014). A single member is scored as it is.

    >>> FairCRPS().loss(np.array([[1.0, 3.0]]), np.array([4.0])).tolist()
    [1.0]
    """

    # The term can move a whole range to one side of 0.
    _best_share = 1e100

    def _surplus(self, forecast: Floats) -> Floats:
        points = self._points(forecast)
        sizes = (~np.isnan(points)).sum(axis=1)
        ranks = 2 * np.arange(points.shape[1]) + 1 - sizes[:, None]
        return np.asarray(
            np.nansum(ranks * (points - points[:, :1]), axis=1) / np.maximum(sizes**2 * (sizes - 1), 1)
        )

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        return super().loss(forecast, outcome) - self._surplus(forecast)

    def _fill(self, forecasts: Sequence[Floats], outcome: Floats, pairs: Ints, out: Floats) -> None:
        super()._fill(forecasts, outcome, pairs, out)
        surplus = [self._surplus(forecast) for forecast in forecasts]
        for channels, (a, b) in zip(out, pairs, strict=True):
            channels[LOSS_A] -= surplus[a]
            channels[LOSS_B] -= surplus[b]
            for channel in (X, LO, HI) if len(channels) > LO else (X,):
                channels[channel] += surplus[a] - surplus[b]
