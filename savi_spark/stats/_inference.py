"""From the running sums of the `average` fold to intervals and e-values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark._compute import Floats, Ints, in_parallel, inlined, jit, shares, writable
from savi_spark.stats._boundaries import closed_form_boundary
from savi_spark.stats._mixtures import log_mixture, log_norm, mixture_boundary
from savi_spark.stats._rule import MIXTURE, RANGE, Rule, decision_level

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
def _infer(
    rule: Rule,
    sums: tuple[Floats, Floats, Floats, Floats, Floats],
    lags: Ints,
    least_levels: Floats,
    knots: _Knots,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    rounds, for_a, for_b, variances, rhos = sums
    rho, norm, lag, own_level = 0.0, 0.0, 0, 0.0
    for i in range(start, stop):
        if lags[i] != lag:
            lag = lags[i]
            own_level = decision_level(rule, lag)
        u = 0.0 if rule.method == RANGE else math.nan
        log_e_a = log_e_b = 0.0
        if rhos[i] > 0:
            if rhos[i] != rho:
                rho = rhos[i]
                norm = log_norm(rho, rule.c)
            v = variances[i] / lag
            u = 0.0 if rule.boundary == MIXTURE else closed_form_boundary(rule, v, rho, own_level)
            if len(least_levels):
                u = max(u, mixture_boundary(v + rho, rule.c, norm, max(own_level, least_levels[i])))
            else:
                if knots.values.size:
                    u = _interpolated(knots, lag, v)
                elif rule.boundary == MIXTURE:
                    u = mixture_boundary(v + rho, rule.c, norm, own_level)
                log_e_a = 0.0 if rule.upper_only else log_mixture(for_a[i] / lag, v + rho, rule.c, norm)
                log_e_b = log_mixture(for_b[i] / lag, v + rho, rule.c, norm)
        out[0, i] = math.nan if rule.upper_only else (for_a[i] - lag * u) / rounds[i]
        out[1, i] = (lag * u - for_b[i]) / rounds[i]
        out[2, i], out[3, i] = log_e_a, log_e_b


def infer(rule: Rule, sums: list[Floats], lags: Ints, least_levels: Floats | None = None) -> Floats:
    """The rows lower, upper, log_e_a and log_e_b, from rounds, a's sum, b's sum, V and rho.

    With h the lag: log e = log m(sum / h, V / h), and the interval is (S -/+ h u) / n where
    m(u, V / h) = 2k / alpha. With `least_levels` only the interval is computed, at a log threshold
    of at least that level. It always rests on the mixture, because e-BY needs an e-value behind it.
    """
    rounds, for_a, for_b, variances, rhos = (writable(column, np.float64) for column in sums)
    levels = np.empty(0) if least_levels is None else writable(least_levels, np.float64)
    lags, out = writable(lags, np.int64), np.empty((4, len(lags)))
    knots = _knots(rule, variances, lags, least_levels is None and rule.boundary == MIXTURE)
    columns = rounds, for_a, for_b, variances, rhos
    parts = shares(len(lags), 2000)
    in_parallel(lambda part: _infer(rule, columns, lags, levels, knots, part.start, part.stop, out), parts)
    return out
