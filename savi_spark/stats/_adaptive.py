"""The fold of `adaptive`, which is finite-sample and pays only for the variance that occurs.

With g = min(0, lo + 0.8 / lambda), a round adds lambda g + log(1 + lambda (x - g)) to A(lambda). The
factors are multiplied, and their logarithm is taken only now and then.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats._adaptive_peaks import (
    CANDIDATE,
    ROOM,
    Candidate,
    Candidates,
    Mixing,
    raise_adaptive_peak,
)
from savi_spark.stats._average import (
    MARGIN_DTYPE,
    WARM_UP,
    AverageState,
    MarginState,
    average_state,
    range_gain,
    tuned_rho,
)
from savi_spark.stats._rule import Rule, decision_level
from savi_spark.stats._segments import Segments, rounds_between
from savi_spark.stats._stakes import STAKE_GRID, Claim, least_sum, log_e_at
from savi_spark.stats._state import STAKES, TRACE_ROUNDS, TRACE_TOTAL, A, B, BySide, ByStake, Fields
from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import inlined, jit

# The most that a bet can lose of the factor 1 + lambda (x - g).
MOST_LOST = 0.8
# With units, the largest stake is this over the root mean of (hi - lo)^2 / 4 in the warm-up.
_LARGEST_SCALED_STAKE = 2.0**4
# Products are moved into the logs before they can grow or shrink by more than this.
_MOST_GROWTH = 1e290


class AdaptiveState(AverageState):
    """`sums` and `log_wealth` count the last h - 1 usable rounds at their worst. A ring of those follows."""

    largest_stake: float
    log_wealth: ByStake  # A


class Pending(Fields):
    x: BySide
    lo: BySide


_DTYPE, _WIDTH = AdaptiveState.dtype, AdaptiveState.width
_PENDING, _PENDING_WIDTH = Pending.dtype, Pending.width
# The rows of a trace, after the rounds and the sum of x.
TRACE_NUMBERS = ("lower", "upper", "variance", "log_e_a", "log_e_b")
_TRACE_BOUND, _TRACE_VARIANCE, _TRACE_LOG_E = 2, 4, 5


class Bets(NamedTuple):
    """Scratch space: a's stakes and then b's, for each of which A = rest + log(product)."""

    stakes: Floats
    rests: Floats
    products: Floats

    @classmethod
    def new(cls) -> Bets:
        # Vectors that straddle cache lines are slow to write and read back.
        space = np.empty(3 * 2 * STAKES + 8)
        start = -space.ctypes.data // 8 % 8
        return cls(*space[start : start + 3 * 2 * STAKES].reshape(3, -1))


class _Outcome(NamedTuple):
    """What a round counts as for each side, and the least that it could have."""

    x_a: float
    x_b: float
    lo_a: float
    lo_b: float


@inlined
def _adaptive_state(row: Floats) -> AdaptiveState:
    state: AdaptiveState = row[:_WIDTH].view(_DTYPE)[0]
    return state


@inlined
def _open(state: AdaptiveState, bets: Bets) -> None:
    for side in range(2):
        for k in range(STAKES):
            bets.stakes[side * STAKES + k] = state.largest_stake * STAKE_GRID[k]
            bets.rests[side * STAKES + k] = state.log_wealth[side, k]
            bets.products[side * STAKES + k] = 1.0


@jit
def _take_logs(state: AdaptiveState, bets: Bets) -> None:
    for k in range(len(bets.stakes)):
        bets.rests[k] += math.log(bets.products[k])
        bets.products[k] = 1.0
        state.log_wealth[k // STAKES, k % STAKES] = bets.rests[k]


@jit
def _set_stakes(rule: Rule, state: AdaptiveState, bets: Bets) -> None:
    """Rounds before this count at their worst: lambda lo."""
    state.largest_stake = rule.largest_stake
    if rule.warms_up:
        state.largest_stake = _LARGEST_SCALED_STAKE / math.sqrt(state.ranges_variance / WARM_UP)
    for side in range(2):
        for k in range(STAKES):
            state.log_wealth[side, k] = state.largest_stake * STAKE_GRID[k] * state.sums[side]
    _open(state, bets)


@inlined
def _shift(stake: float, lo: float) -> float:
    """lambda g."""
    return min(0.0, stake * lo + MOST_LOST)


@inlined
def _factor(stake: float, x: float, shift: float) -> float:
    """1 + lambda (x - g). The floor matters only to rounding."""
    return max(1 + stake * x - shift, 1 - MOST_LOST)


@inlined
def _bet(state: AdaptiveState, bets: Bets, new: _Outcome) -> None:
    state.sums[A] += new.x_a
    state.sums[B] += new.x_b
    for k in range(len(bets.stakes)):
        x, lo = (new.x_a, new.lo_a) if k < STAKES else (new.x_b, new.lo_b)
        stake = bets.stakes[k]
        shift = _shift(stake, lo)
        bets.rests[k] += shift
        bets.products[k] *= _factor(stake, x, shift)


@inlined
def _resolve(state: AdaptiveState, bets: Bets, oldest: Pending, new: _Outcome) -> None:
    """The oldest pending round now counts as it was, and the new one takes its place."""
    old = _Outcome(oldest.x[A], oldest.x[B], oldest.lo[A], oldest.lo[B])
    oldest.x[A], oldest.x[B] = new.x_a, new.x_b
    oldest.lo[A], oldest.lo[B] = new.lo_a, new.lo_b
    state.sums[A] += old.x_a - old.lo_a
    state.sums[B] += old.x_b - old.lo_b
    for k in range(len(bets.stakes)):
        x, lo = (old.x_a, old.lo_a) if k < STAKES else (old.x_b, old.lo_b)
        stake = bets.stakes[k]
        shift = _shift(stake, lo)
        bets.products[k] *= _factor(stake, x, shift) / _factor(stake, lo, shift)


@inlined
def _could_be_a_peak(rule: Rule, state: AdaptiveState, at_margin: Floats, side: int, lag: int) -> bool:
    """At lag 1 a round adds at most lambda x to A, so only a new high of S can raise e."""
    is_high = state.sums[side] > state.highest_sums[side]
    state.highest_sums[side] = max(state.highest_sums[side], state.sums[side])
    if rule.lasting_margin > 0:
        moved: MarginState = at_margin.view(MARGIN_DTYPE)[0]
        total = state.sums[side] + rule.lasting_margin * state.rounds
        is_high |= total > moved.highest_sums[side]
        moved.highest_sums[side] = max(moved.highest_sums[side], total)
    return bool(is_high) or lag > 1


@inlined
def _set_aside(state: AdaptiveState, bets: Bets, side: int, candidates: Candidates, place: int) -> None:
    own: Candidate = candidates.rounds.view(CANDIDATE)[place]
    own.position = state.position
    own.rounds = state.rounds
    own.total = state.sums[side]
    own.variance = state.variance
    rests, products = candidates.rests[place * STAKES :], candidates.products[place * STAKES :]
    for k in range(STAKES):
        rests[k] = bets.rests[side * STAKES + k]
        products[k] = bets.products[side * STAKES + k]


@jit
def _raise_peaks(
    rule: Rule,
    state: AdaptiveState,
    at_margin: Floats,
    lag: int,
    candidates: tuple[Candidates, Candidates],
    counts: tuple[int, int],
) -> None:
    mixing = Mixing(state.largest_stake, state.rho, lag)
    level = decision_level(rule, lag) if state.decided == 0 else math.inf
    first_decision = math.inf
    for side in range(2):
        if not counts[side]:
            continue
        own = candidates[side]
        peak, position = raise_adaptive_peak(own, counts[side], mixing, 0.0, state.peaks[side], level)
        state.peaks[side] = peak
        first_decision = min(first_decision, position)
        if rule.lasting_margin > 0:
            moved: MarginState = at_margin.view(MARGIN_DTYPE)[0]
            margin, before = rule.lasting_margin, moved.peaks[side]
            moved.peaks[side], _ = raise_adaptive_peak(own, counts[side], mixing, margin, before, math.inf)
    if first_decision < math.inf:
        state.decided = first_decision


@jit
def _note_numbers(rule: Rule, state: AdaptiveState, bets: Bets, lag: int, trace: Floats) -> None:
    _take_logs(state, bets)
    trace[_TRACE_VARIANCE] = state.variance
    for side in range(2):
        log_wealth = bets.rests[side * STAKES :]
        claim = Claim(log_wealth, state.largest_stake, state.sums[side], state.variance, state.rho, lag)
        least = least_sum(claim, decision_level(rule, lag)) / state.rounds
        trace[_TRACE_BOUND + side] = least if side == A else -least
        trace[_TRACE_LOG_E + side] = log_e_at(claim, 0.0)


@inlined
def _add_round(
    rule: Rule, row: Floats, lag: int, bets: Bets, x: float, lo: float, hi: float, growth: float
) -> float:
    """`growth` bounds how far the products have moved from 1. Returns the new bound."""
    state, ring = _adaptive_state(row), row[_WIDTH : _WIDTH + (lag - 1) * _PENDING_WIDTH]
    gain = range_gain(rule, average_state(row), x, lo, hi)
    if state.rho == 0:
        state.rho = tuned_rho(rule, average_state(row), state.rounds, state.variance)
        if state.rho > 0:
            _set_stakes(rule, state, bets)
    new, waiting = _Outcome(gain.a, gain.b, lo, -hi), lag - 1
    reach = abs(lo) + abs(hi)
    if state.rho > 0 and waiting:
        oldest: Pending = ring.view(_PENDING)[int(state.rounds) % waiting]
        reach = max(reach, abs(oldest.lo[A]) + abs(oldest.lo[B]))
    most_moved = max(1 + state.largest_stake * reach, 1 / (1 - MOST_LOST))
    most_moved *= most_moved / (1 - MOST_LOST) if waiting else 1.0
    growth *= most_moved
    if growth > _MOST_GROWTH:
        _take_logs(state, bets)
        growth = most_moved

    if state.rho > 0 and waiting:
        _resolve(state, bets, ring.view(_PENDING)[int(state.rounds) % waiting], new)
        new = _Outcome(lo, -hi, lo, -hi)
    _bet(state, bets, new)
    state.rounds += 1
    state.total += x
    state.variance += gain.variance
    return growth


@jit
def fold_adaptive(
    rule: Rule,
    states: Floats,
    margins: Floats,
    values: Floats,
    segments: Segments,
    traces: Floats,
    every: int,
    bets: Bets,
    candidates: tuple[Candidates, Candidates],
) -> None:
    """As `fold_average`. The traces get the numbers of every `every`-th round, and nothing if that is 0."""
    for segment in range(len(segments.slots)):
        group, lag = segments.slots[segment], segments.lags[segment]
        start, stop = segments.starts[segment], segments.stops[segment]
        for pair in range(len(values)):
            row = states[group, pair]
            state = _adaptive_state(row)
            at_margin = margins[group, pair]
            given = rounds_between(values[pair], start, stop)
            _open(state, bets)
            growth = 1.0
            count_a = count_b = 0
            for i in range(len(given.x)):
                state.position += 1
                if not math.isnan(given.x[i]):
                    lo, hi = (given.lo[i], given.hi[i]) if rule.has_range else (-rule.bound, rule.bound)
                    growth = _add_round(rule, row, lag, bets, given.x[i], lo, hi, growth)
                    if state.rho > 0 and _could_be_a_peak(rule, state, at_margin, A, lag):
                        _set_aside(state, bets, A, candidates[A], count_a)
                        count_a += 1
                    if state.rho > 0 and _could_be_a_peak(rule, state, at_margin, B, lag):
                        _set_aside(state, bets, B, candidates[B], count_b)
                        count_b += 1
                    if max(count_a, count_b) == ROOM:
                        _raise_peaks(rule, state, at_margin, lag, candidates, (count_a, count_b))
                        count_a = count_b = 0
                if every:
                    traces[pair, TRACE_ROUNDS, start + i] = state.rounds
                    traces[pair, TRACE_TOTAL, start + i] = state.total
                    if state.rounds % every == 0:
                        _note_numbers(rule, state, bets, lag, traces[pair, :, start + i])
            _take_logs(state, bets)
            _raise_peaks(rule, state, at_margin, lag, candidates, (count_a, count_b))
