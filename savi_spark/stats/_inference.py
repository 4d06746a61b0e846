"""From the running sums of the `average` fold to intervals and e-values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats._boundaries import closed_form_boundary
from savi_spark.stats._mixtures import log_mixture, log_norm, mixture_boundary
from savi_spark.stats._peaks import Sums
from savi_spark.stats._rule import MIXTURE, RANGE, Rule, decision_level, streams_of
from savi_spark.stats._state import A, B
from savi_spark.support.arrays import Floats, Ints, writable
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.threads import in_parallel, shares

# u(v) is smooth in log(v + rho). Through six knots this far apart it is found to about 1e-14.
_SPACING = 1 / 48


class _Knots(NamedTuple):
    """The mixture's boundary at `rho`, in row `rows[lag]` of `values` for each lag. May be empty."""

    rho: float
    rows: Ints
    values: Floats


@jit
def _fill_knots(rule: Rule, knots: _Knots, lags: Ints) -> None:
    norm = log_norm(knots.rho, rule.c)
    for row in range(len(lags)):
        for k in range(knots.values.shape[1]):
            w = knots.rho * math.exp((k - 2) * _SPACING)
            knots.values[row, k] = mixture_boundary(w, rule.c, norm, decision_level(rule, lags[row]))


@inlined
def _interpolated(knots: _Knots, lag: int, v: float) -> float:
    place = math.log1p(v / knots.rho) / _SPACING
    t, u = place - int(place), knots.values[knots.rows[lag], int(place) :]
    outer, middle, inner = (t + 2) * (t - 3), (t + 1) * (t - 2), t * (t - 1)
    return float(
        middle * inner * (u[5] * (t + 2) - u[0] * (t - 3)) / 120
        + outer * inner * (u[1] * (t - 2) - u[4] * (t + 1)) / 24
        + outer * middle * (u[3] * t - u[2] * (t - 1)) / 12
    )


def _knots(rule: Rule, variances: Floats, lags: Ints, wanted: bool) -> _Knots:
    """Knots pay only where rho is fixed and there are many more rows than knots."""
    rho = rule.rho_per_v_opt * rule.v_opt
    distinct, count = np.flatnonzero(np.bincount(lags)), 0
    if wanted and rho and len(lags):
        count = int(math.log1p(variances.max() / rho) / _SPACING) + 7
    rows = np.zeros(lags.max(initial=0) + 1, dtype=np.int64)
    rows[distinct] = np.arange(len(distinct))
    knots = _Knots(
        rho or 1.0, rows, np.empty((len(distinct), count * (4 * count * len(distinct) < len(lags))))
    )
    _fill_knots(rule, knots, distinct)
    return knots


@jit
def _intervals(
    rule: Rule,
    sums: Sums,
    lags: Ints,
    least_levels: Floats,
    knots: _Knots,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    # Neighbouring rows mostly share their lag and rho, and so what follows from those.
    lag, level = 0, 0.0
    rho, norm = 0.0, 0.0
    for i in range(start, stop):
        if lags[i] != lag:
            lag = lags[i]
            level = decision_level(rule, lag)
        streams = streams_of(rule, lag)
        u = 0.0 if rule.method == RANGE else math.nan
        if sums.rho[i] > 0:
            if sums.rho[i] != rho:
                rho = sums.rho[i]
                norm = log_norm(rho, rule.c)
            v = sums.variance[i] / streams
            u = 0.0 if rule.boundary == MIXTURE else closed_form_boundary(rule, v, rho, level)
            if len(least_levels):
                u = max(u, mixture_boundary(v + rho, rule.c, norm, max(level, least_levels[i])))
            elif knots.values.size:
                u = _interpolated(knots, lag, v)
            elif rule.boundary == MIXTURE:
                u = mixture_boundary(v + rho, rule.c, norm, level)
        out[A, i] = math.nan if rule.upper_only else (sums.sum_a[i] - streams * u) / sums.rounds[i]
        out[B, i] = (streams * u - sums.sum_b[i]) / sums.rounds[i]


@jit
def _log_e(rule: Rule, sums: Sums, lags: Ints, start: int, stop: int, out: Floats) -> None:
    rho, norm = 0.0, 0.0
    for i in range(start, stop):
        out[A, i] = out[B, i] = 0.0
        if sums.rho[i] > 0:
            if sums.rho[i] != rho:
                rho = sums.rho[i]
                norm = log_norm(rho, rule.c)
            streams = streams_of(rule, lags[i])
            w = sums.variance[i] / streams + rho
            if not rule.upper_only:
                out[A, i] = log_mixture(sums.sum_a[i] / streams, w, rule.c, norm)
            out[B, i] = log_mixture(sums.sum_b[i] / streams, w, rule.c, norm)


def _prepared(sums: Sums, lags: Ints) -> tuple[Sums, Ints, Floats]:
    return (
        Sums(*(writable(column, np.float64) for column in sums)),
        writable(lags, np.int64),
        np.empty((2, len(lags))),
    )


def mixture_intervals(rule: Rule, sums: Sums, lags: Ints, least_levels: Floats | None = None) -> Floats:
    """The rows lower and upper: (S -/+ h u) / n, where m(u, V / h) = 2k / alpha.

    With `least_levels` the log threshold is at least that level, and the interval rests on the mixture
    whatever the boundary, because e-BY needs an e-value behind it.
    """
    sums, lags, out = _prepared(sums, lags)
    levels = np.empty(0) if least_levels is None else writable(least_levels, np.float64)
    knots = _knots(rule, sums.variance, lags, least_levels is None and rule.boundary == MIXTURE)
    parts = shares(len(lags), 2000)
    in_parallel(lambda part: _intervals(rule, sums, lags, levels, knots, part.start, part.stop, out), parts)
    return out


def mixture_log_e(rule: Rule, sums: Sums, lags: Ints) -> Floats:
    """A row for each side: log m(its sum / h, V / h)."""
    sums, lags, out = _prepared(sums, lags)
    in_parallel(lambda part: _log_e(rule, sums, lags, part.start, part.stop, out), shares(len(lags), 2000))
    return out
