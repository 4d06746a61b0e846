"""The running maximum of the e-value of `adaptive`, exact though that is rarely evaluated.

The fold lists the rounds that could be a maximum. A cheap upper bound then rules out most of those.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats import _lanes as lanes
from savi_spark.stats._lanes import Lanes
from savi_spark.stats._mixtures import log_norm, log_prefactor
from savi_spark.stats._stakes import LOG_BET_WEIGHT, LOG_MIXTURE_WEIGHT, STAKE_GRID, Claim, log_e_at
from savi_spark.stats._state import STAKES, BySide, Fields
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit

# A block has at most this many rounds.
ROOM = 128
_LOG_2 = math.log(2)
# A float's high word grows by this with each doubling, and this is its count of doublings at 1.
_WORD_A_DOUBLING, _DOUBLINGS_AT_ONE = 2.0**20, 1023.0
# This is more than the low word can hold, in doublings.
_SLACK = 3e-6


class Step(Fields):
    """A step is a round that is bet on. It holds the bets, and the state's numbers after them."""

    x: BySide  # What the round counts as for now.
    lo: BySide
    resolved_x: BySide  # With a lag, an earlier round no longer counts at its worst.
    resolved_lo: BySide
    position: float
    rounds: float
    sums: BySide
    variance: float


STEP = Step.dtype


class Block(NamedTuple):
    """A block is scratch space for one comparison's next steps, and for one side's wealth after each.

    A step has STAKES values in `rests` and in `products`, where A = rest + log(product).
    """

    steps: Floats
    rests: Floats
    products: Floats
    candidates: Ints  # These steps could be a peak.
    bounds: Floats  # For each candidate.
    log_wealth: Floats

    @classmethod
    def new(cls) -> Block:
        # Lanes that straddle cache lines are slow to write.
        space = np.empty(2 * ROOM * STAKES + 8)
        start = -space.ctypes.data // 8 % 8
        rests, products = space[start : start + 2 * ROOM * STAKES].reshape(2, -1)
        candidates, bounds = np.empty(ROOM, np.int64), np.empty(ROOM)
        return cls(np.empty(ROOM * Step.width), rests, products, candidates, bounds, np.empty(STAKES))


class Mixing(NamedTuple):
    """What a comparison's e-values share, once its scale is fixed."""

    largest_stake: float
    rho: float
    lag: int


@inlined
def exp_above(y: Lanes) -> Lanes:
    """Give exp(y), up to 0.2% too high: a cubic between powers of 2, laid straight into a float's bits."""
    power = min(max(y * (1 / _LOG_2) + _SLACK, -1000.0), 1024.0)
    part = power - lanes.floor(power)
    sag = (0.3068 + 0.066 * part) * (part * (1 - part))
    return lanes.from_high_word((power - sag + _DOUBLINGS_AT_ONE) * _WORD_A_DOUBLING)


@inlined
def log_above(x: Lanes) -> Lanes:
    """Give log(x), up to 0.004 too high: a cubic between powers of 2, read from a float's bits."""
    chord = lanes.high_word(x) * (1 / _WORD_A_DOUBLING) - _DOUBLINGS_AT_ONE
    part = chord - lanes.floor(chord)
    bulge = (0.4427 - 0.164 * part) * (part * (1 - part))
    return (chord + bulge + _SLACK) * _LOG_2


@inlined
def _bound(block: Block, count: int, side: int, mixing: Mixing, margin: float, base: float) -> None:
    """Find upper bounds on the candidates' e(-n margin) / exp(base)."""
    steps, share = block.steps.view(STEP), 1 / mixing.lag
    # The prefactor only falls, so the earliest one bounds them all.
    least_variance = steps[block.candidates[0]].variance * share + mixing.rho
    prefactor = log_prefactor(least_variance, 0.0, log_norm(mixing.rho, 0.0))
    gains_a_round = mixing.largest_stake * margin * lanes.load(STAKE_GRID, 0)
    for i in range(count):
        place = block.candidates[i]
        step: Step = steps[place]
        products = lanes.load(block.products, place * STAKES)
        log_wealth = lanes.load(block.rests, place * STAKES) + log_above(products)
        bets = exp_above(LOG_BET_WEIGHT - base + (log_wealth + gains_a_round * step.rounds) * share)
        s = max(step.sums[side] + margin * step.rounds, 0.0) * share
        log_m = prefactor + s * s / (2 * (step.variance * share + mixing.rho))
        block.bounds[i] = exp_above(LOG_MIXTURE_WEIGHT - base + log_m) + lanes.total(bets)


@jit
def _log_e(block: Block, place: int, side: int, mixing: Mixing, margin: float) -> float:
    step: Step = block.steps.view(STEP)[place]
    logs = lanes.log(lanes.load(block.products, place * STAKES))
    lanes.store(block.log_wealth, 0, lanes.load(block.rests, place * STAKES) + logs)
    claim = Claim(
        block.log_wealth, mixing.largest_stake, step.sums[side], step.variance, mixing.rho, mixing.lag
    )
    return log_e_at(claim, -margin * step.rounds)


@inlined
def raise_adaptive_peak(
    block: Block, count: int, side: int, mixing: Mixing, margin: float, before: float, level: float
) -> tuple[float, float]:
    """Give the running maximum of log e(-n margin), and the first position above `level`, or infinity."""
    if not count:
        return before, math.inf
    _bound(block, count, side, mixing, margin, before)
    bounds, candidates = block.bounds, block.candidates
    likeliest = 0
    for i in range(count):
        likeliest = i if bounds[i] >= bounds[likeliest] else likeliest
    peak, to_pass = before, 1.0
    # The highest bound goes first, since its e-value rules out the most.
    for turn in range(count, -1, -1):
        i = likeliest if turn == count else turn
        if bounds[i] >= to_pass and turn != likeliest:
            peak = max(peak, _log_e(block, candidates[i], side, mixing, margin))
            to_pass = math.exp(peak - before)
    if peak > level:
        to_pass = math.exp(level - before)
        for i in range(count):
            if bounds[i] >= to_pass and _log_e(block, candidates[i], side, mixing, margin) > level:
                return peak, block.steps.view(STEP)[candidates[i]].position
    return peak, math.inf
