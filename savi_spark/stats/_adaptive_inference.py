"""The e-value of `adaptive`, its interval and its running maximum.

The e-value mixes the bets at a grid of stakes lambda, whose log wealth is A(lambda) (Mineiro 2022), with the
mixture of `range`, which covers for a grid that is off:

    e(s) = 3/4 the mean over lambda of exp((A(lambda) - lambda s) / h) + 1/4 m((S - s) / h, V / h)

It tests that the expected differences sum to at most s. So e(0) is a side's evidence, and the s at which e(s)
is 2 / alpha, divided by n, is the end of the interval.

The running maximum is exact, though e is rarely evaluated. The fold lists the rounds of a block that could be
a maximum, and a cheap upper bound, from a quick exp and log that err only upwards, rules out most of those.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats import _lanes as lanes
from savi_spark.stats._lanes import Lanes
from savi_spark.stats._mixtures import log_mixture, log_norm, log_prefactor, mixture_slope
from savi_spark.stats._state import STAKES, BySide, Fields
from savi_spark.support.arrays import Floats, Ints, writable
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.threads import in_parallel, shares

LOG_BET_WEIGHT, LOG_MIXTURE_WEIGHT = math.log(0.75 / STAKES), math.log(0.25)
# Each stake as a share of the largest.
STAKE_GRID = 0.5 ** np.arange(STAKES)
# A term this far below the largest, in logs, is lost in rounding.
NEGLIGIBLE = 40.0
# A block has at most this many rounds.
ROOM = 128
_LOG_2 = math.log(2)
# The upper 32 bits of a float, as a whole number, grow by 2^20 with each doubling and are 1023 * 2^20 at 1.
_WORD_A_DOUBLING, _DOUBLINGS_AT_ONE = 2.0**20, 1023.0
# The lower 32 bits are ignored. They are worth less than this share of a doubling.
_SLACK = 3e-6


class Claim(NamedTuple):
    """The numbers from which e(s) is found, for one side of one comparison."""

    log_wealth: Floats
    largest_stake: float
    total: float  # S
    variance: float
    rho: float
    lag: int


@jit
def log_e_and_slope(claim: Claim, s: float) -> tuple[float, float]:
    """Give log e(s), and its derivative in s."""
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
    """Give log e(s), which is 0 until the scale has been fixed."""
    return log_e_and_slope(claim, s)[0] if claim.rho > 0 else 0.0


@jit
def least_sum(claim: Claim, level: float) -> float:
    """Find the s at which log e(s) = `level`, by Newton's method, since log e falls and is convex."""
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
    """The fields of `Claim` as arrays, for one side of many comparisons."""

    log_wealth: Floats
    largest_stake: Floats
    total: Floats
    variance: Floats
    rho: Floats
    lag: Ints


@jit
def _each(claims: Claims, given: Floats, solves: bool, start: int, stop: int, out: Floats) -> None:
    """Find each claim's `least_sum` at the `given` level if it `solves`, or else its log e at that s."""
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


class Step(Fields):
    """A step is a round that is bet on. It holds the bets, and the state's numbers after them."""

    x: BySide  # What the round counts as for now: its x, or with a lag its lo.
    lo: BySide
    resolved_x: BySide  # With a lag, the true x of the earlier round that this one resolves.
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
    bounds: Floats  # An upper bound on each candidate's e-value.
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
    """Give the exact log e(-n margin) after one step of a block."""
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
    """Raise the running maximum of log e(-n margin) from `before`, over a block's `count` candidates.

    Give the new maximum, and the position of the first round above `level`, or infinity.
    """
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
