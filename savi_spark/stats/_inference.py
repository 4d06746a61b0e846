"""From the running sums of the `average` fold to intervals and e-values."""

from __future__ import annotations

import math

import numpy as np

from savi_spark._compute import Floats, Ints, in_parallel, jit, shares
from savi_spark.stats._boundaries import closed_form_boundary
from savi_spark.stats._mixtures import log_mixture, log_norm, mixture_boundary
from savi_spark.stats._rule import MIXTURE, RANGE, Rule, decision_level


@jit
def _infer(
    rule: Rule,
    sums: tuple[Floats, Floats, Floats, Floats, Floats],
    lags: Ints,
    least_levels: Floats,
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
                if rule.boundary == MIXTURE:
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
    a, b, c, d, e = (np.require(column, np.float64, ["C", "W"]) for column in sums)
    levels = np.empty(0) if least_levels is None else np.require(least_levels, np.float64, ["C", "W"])
    lags = np.require(lags, np.int64, ["C", "W"])
    out = np.empty((4, len(lags)))
    in_parallel(
        lambda part: _infer(rule, (a, b, c, d, e), lags, levels, part.start, part.stop, out),
        shares(len(lags), 2000),
    )
    return out
