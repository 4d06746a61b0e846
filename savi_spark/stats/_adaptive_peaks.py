"""The running maximum of the e-value of `adaptive`, exact though that is rarely evaluated.

The fold sets aside the rounds that could be a maximum. A cheap upper bound then rules out most of those.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats._mixtures import log_norm, log_prefactor
from savi_spark.stats._stakes import LOG_BET_WEIGHT, LOG_MIXTURE_WEIGHT, STAKE_GRID, Claim, log_e_at
from savi_spark.stats._state import STAKES, Fields
from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import inlined, jit

# How many rounds can be set aside for a side before they must be looked at.
ROOM = 64
_LOG_2 = math.log(2)
_MANTISSA_BITS, _BITS_OF_ONE = (1 << 52) - 1, 1023 << 52


class Candidate(Fields):
    position: float
    rounds: float
    total: float  # The side's S.
    variance: float


CANDIDATE = Candidate.dtype


class Candidates(NamedTuple):
    """One side's rounds. Each has STAKES values in the flat arrays, where A = rest + log(product)."""

    rounds: Floats
    rests: Floats
    products: Floats
    # Scratch space.
    terms: Floats
    bounds: Floats
    log_wealth: Floats

    @classmethod
    def new(cls) -> Candidates:
        rests, products, terms = np.empty((3, ROOM * STAKES))
        return cls(np.empty(ROOM * Candidate.width), rests, products, terms, np.empty(ROOM), np.empty(STAKES))


class Mixing(NamedTuple):
    """What a comparison's e-values share, once its scale is fixed."""

    largest_stake: float
    rho: float
    lag: int


@inlined
def _exp_above(y: float) -> float:
    """exp(y), up to 6.2% too high: the chord between powers of 2, laid straight into a float's bits."""
    power = min(max(y * (1 / _LOG_2) + 1e-6, -1000.0), 1024.0)
    return float(np.int64(np.int64(np.int32((power + 1023) * 2**20)) << 32).view(np.float64))


@inlined
def _log_above(x: float) -> float:
    """log(x), up to 0.02 too high: a parabola between powers of 2."""
    bits = np.float64(x).view(np.int64)
    mantissa = np.int64(bits & _MANTISSA_BITS | _BITS_OF_ONE).view(np.float64)
    return float((np.int32(bits >> 52) - 1024 + mantissa) * _LOG_2 + 0.307 * (mantissa - 1) * (2 - mantissa))


@inlined
def _bound(candidates: Candidates, count: int, mixing: Mixing, margin: float, base: float) -> None:
    """Upper bounds on e(-n margin) / exp(base)."""
    rounds, terms, share = candidates.rounds.view(CANDIDATE), candidates.terms, 1 / mixing.lag
    for j in range(count * STAKES):
        terms[j] = candidates.rests[j] + _log_above(candidates.products[j])
    for j in range(count * STAKES if margin else 0):
        terms[j] += mixing.largest_stake * STAKE_GRID[j % STAKES] * margin * rounds[j // STAKES].rounds
    for j in range(count * STAKES):
        terms[j] = _exp_above(LOG_BET_WEIGHT - base + terms[j] * share)
    # The prefactor only falls, so the earliest one bounds them all.
    prefactor = log_prefactor(rounds[0].variance * share + mixing.rho, 0.0, log_norm(mixing.rho, 0.0))
    for i in range(count):
        own: Candidate = rounds[i]
        s = max(own.total + margin * own.rounds, 0.0) * share
        log_m = prefactor + s * s / (2 * (own.variance * share + mixing.rho))
        bound = _exp_above(LOG_MIXTURE_WEIGHT - base + log_m)
        for k in range(STAKES):
            bound += terms[i * STAKES + k]
        candidates.bounds[i] = bound


@jit
def _log_e(candidates: Candidates, i: int, mixing: Mixing, margin: float) -> float:
    own: Candidate = candidates.rounds.view(CANDIDATE)[i]
    for k in range(STAKES):
        candidates.log_wealth[k] = candidates.rests[i * STAKES + k] + math.log(
            candidates.products[i * STAKES + k]
        )
    claim = Claim(
        candidates.log_wealth, mixing.largest_stake, own.total, own.variance, mixing.rho, mixing.lag
    )
    return log_e_at(claim, -margin * own.rounds)


@jit
def raise_adaptive_peak(
    candidates: Candidates, count: int, mixing: Mixing, margin: float, before: float, level: float
) -> tuple[float, float]:
    """The running maximum of log e(-n margin), and the first position above `level`, or infinity."""
    _bound(candidates, count, mixing, margin, before)
    bounds = candidates.bounds
    likeliest = 0
    for i in range(count):
        likeliest = i if bounds[i] >= bounds[likeliest] else likeliest
    peak, to_pass = before, 1.0
    # The highest bound goes first, since its e-value rules out the most.
    for step in range(count, -1, -1):
        i = likeliest if step == count else step
        if bounds[i] >= to_pass and step != likeliest:
            peak = max(peak, _log_e(candidates, i, mixing, margin))
            to_pass = math.exp(peak - before)
    if peak > level:
        to_pass = math.exp(level - before)
        for i in range(count):
            if bounds[i] >= to_pass and _log_e(candidates, i, mixing, margin) > level:
                return peak, candidates.rounds.view(CANDIDATE)[i].position
    return peak, math.inf
