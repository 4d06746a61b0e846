"""From the running sums of the `average` fold to intervals and e-values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats._boundaries import closed_form_boundary
from savi_spark.stats._mixtures import log_mixture, log_norm, mixture_boundary
from savi_spark.stats._peaks import Sums
from savi_spark.stats._rule import MIXTURE, RANGE, Rule, decision_level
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


class Inference(NamedTuple):
    lower: Floats
    upper: Floats
    log_e_a: Floats
    log_e_b: Floats


@jit
def _infer(
    rule: Rule,
    sums: Sums,
    lags: Ints,
    least_levels: Floats,
    knots: _Knots,
    start: int,
    stop: int,
    out: Inference,
) -> None:
    # Neighbouring rows mostly share their lag and rho, and so what follows from those.
    lag, level = 0, 0.0
    rho, norm = 0.0, 0.0
    for i in range(start, stop):
        if lags[i] != lag:
            lag = lags[i]
            level = decision_level(rule, lag)
        u = 0.0 if rule.method == RANGE else math.nan
        log_e_a = log_e_b = 0.0
        if sums.rho[i] > 0:
            if sums.rho[i] != rho:
                rho = sums.rho[i]
                norm = log_norm(rho, rule.c)
            v = sums.variance[i] / lag
            u = 0.0 if rule.boundary == MIXTURE else closed_form_boundary(rule, v, rho, level)
            if len(least_levels):
                u = max(u, mixture_boundary(v + rho, rule.c, norm, max(level, least_levels[i])))
            else:
                if knots.values.size:
                    u = _interpolated(knots, lag, v)
                elif rule.boundary == MIXTURE:
                    u = mixture_boundary(v + rho, rule.c, norm, level)
                log_e_a = 0.0 if rule.upper_only else log_mixture(sums.sum_a[i] / lag, v + rho, rule.c, norm)
                log_e_b = log_mixture(sums.sum_b[i] / lag, v + rho, rule.c, norm)
        out.lower[i] = math.nan if rule.upper_only else (sums.sum_a[i] - lag * u) / sums.rounds[i]
        out.upper[i] = (lag * u - sums.sum_b[i]) / sums.rounds[i]
        out.log_e_a[i] = log_e_a
        out.log_e_b[i] = log_e_b


def infer(rule: Rule, sums: Sums, lags: Ints, least_levels: Floats | None = None) -> Inference:
    """log e = log m(sum / h, V / h), and the interval is (S -/+ h u) / n where m(u, V / h) = 2k / alpha.

    With `least_levels` only the interval is computed, at a log threshold of at least that level. It
    always rests on the mixture, because e-BY needs an e-value behind it.
    """
    sums = Sums(*(writable(column, np.float64) for column in sums))
    levels = np.empty(0) if least_levels is None else writable(least_levels, np.float64)
    lags = writable(lags, np.int64)
    knots = _knots(rule, sums.variance, lags, least_levels is None and rule.boundary == MIXTURE)
    out = Inference(*np.empty((len(Inference._fields), len(lags))))
    parts = shares(len(lags), 2000)
    in_parallel(lambda part: _infer(rule, sums, lags, levels, knots, part.start, part.stop, out), parts)
    return out
