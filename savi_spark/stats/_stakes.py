"""The e-value of `adaptive`, which mixes bets at a grid of stakes lambda with the mixture of `range`.

e(s) = 3/4 mean over lambda of exp((A(lambda) - lambda s) / h) + 1/4 m((S - s) / h, V / h) tests that the
expected differences sum to at most s. A(lambda) is the log wealth of a bet (Mineiro 2022).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats._mixtures import log_mixture, log_norm, log_prefactor, mixture_slope
from savi_spark.stats._state import STAKES
from savi_spark.support.arrays import Floats, Ints, writable
from savi_spark.support.compiling import jit
from savi_spark.support.threads import in_parallel, shares

LOG_BET_WEIGHT, LOG_MIXTURE_WEIGHT = math.log(0.75 / STAKES), math.log(0.25)
# Each stake over the largest.
STAKE_GRID = 0.5 ** np.arange(STAKES)
# A term this far below the largest, in logs, is lost in rounding.
NEGLIGIBLE = 40.0


class Claim(NamedTuple):
    """One side of one comparison."""

    log_wealth: Floats
    largest_stake: float
    total: float  # S
    variance: float
    rho: float
    lag: int


@jit
def log_e_and_slope(claim: Claim, s: float) -> tuple[float, float]:
    """log e(s), and its derivative in s."""
    share = 1 / claim.lag
    w = claim.variance * share + claim.rho
    norm = log_norm(claim.rho, 0.0)
    excess = (claim.total - s) * share
    log_m = log_mixture(excess, w, 0.0, norm)
    top = LOG_MIXTURE_WEIGHT + log_m
    for k in range(STAKES):
        top = max(
            top, LOG_BET_WEIGHT + (claim.log_wealth[k] - claim.largest_stake * STAKE_GRID[k] * s) * share
        )

    total = math.exp(LOG_MIXTURE_WEIGHT + log_m - top)
    fall = total * mixture_slope(excess, w, norm, log_m)
    for k in range(STAKES):
        stake = claim.largest_stake * STAKE_GRID[k]
        term = LOG_BET_WEIGHT + (claim.log_wealth[k] - stake * s) * share - top
        if term > -NEGLIGIBLE:
            weight = math.exp(term)
            total += weight
            fall += weight * stake
    return top + math.log(total), -share * fall / total


@jit
def log_e_at(claim: Claim, s: float) -> float:
    return log_e_and_slope(claim, s)[0] if claim.rho > 0 else 0.0


@jit
def least_sum(claim: Claim, level: float) -> float:
    """The s at which log e(s) = level. It falls and is convex, so Newton's method finds it."""
    if claim.rho == 0:
        return claim.total
    # Start where the first single term reaches the level.
    w = claim.variance / claim.lag + claim.rho
    room = level - LOG_MIXTURE_WEIGHT - log_prefactor(w, 0.0, log_norm(claim.rho, 0.0))
    s = claim.total - claim.lag * math.sqrt(2 * w * room)
    for k in range(STAKES):
        spare = claim.log_wealth[k] - claim.lag * (level - LOG_BET_WEIGHT)
        s = max(s, spare / (claim.largest_stake * STAKE_GRID[k]))
    for _ in range(100):
        log_e, slope = log_e_and_slope(claim, s)
        s -= (log_e - level) / slope
        if abs(log_e - level) < 1e-6:
            break
    return s


class Claims(NamedTuple):
    """One side of many comparisons."""

    log_wealth: Floats
    largest_stake: Floats
    total: Floats
    variance: Floats
    rho: Floats
    lag: Ints


@jit
def _each(claims: Claims, given: Floats, solves: bool, start: int, stop: int, out: Floats) -> None:
    for i in range(start, stop):
        claim = Claim(
            claims.log_wealth[i],
            claims.largest_stake[i],
            claims.total[i],
            claims.variance[i],
            claims.rho[i],
            claims.lag[i],
        )
        out[i] = least_sum(claim, given[i]) if solves else log_e_at(claim, given[i])


def _on_arrays(claims: Claims, given: Floats, solves: bool) -> Floats:
    given, out = writable(given, np.float64), np.empty(len(given))
    in_parallel(lambda part: _each(claims, given, solves, part.start, part.stop, out), shares(len(out), 2000))
    return out


def least_sums(claims: Claims, levels: Floats) -> Floats:
    return _on_arrays(claims, levels, solves=True)


def log_e_values(claims: Claims, s: Floats) -> Floats:
    return _on_arrays(claims, s, solves=False)
