"""The fold for the `average` hypothesis: rounds in, a small state for each group and pair out."""

from __future__ import annotations

import math
from typing import NamedTuple

from savi_spark.stats._mixtures import log_norm
from savi_spark.stats._peaks import Best, Sums, raise_peak, sums_between
from savi_spark.stats._rule import ASYMPTOTIC, HOEFFDING, RANGE, Rule, decision_level
from savi_spark.stats._segments import Rounds, Segments, rounds_between
from savi_spark.stats._state import A, B, BySide, FoldState
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit

# Where v_opt follows from the data, `range` learns it from this many rounds, and aims at this many.
WARM_UP, HORIZON = 5, 1000


class AverageState(FoldState):
    """After these come the last `lag` running means, if the method centres x on them."""

    sums: BySide  # S and -S, except that rounds before rho is fixed count at their worst.
    variance: float  # V
    rho: float  # 0 while there is none, and so no evidence.
    ranges_seen: float  # The rounds of the warm-up so far,
    ranges_variance: float  # and the sum of their (hi - lo)^2 / 4.
    highest_sums: BySide
    peaks: BySide  # The running maximum of log e.


_DTYPE, AVERAGE_WIDTH = AverageState.dtype, AverageState.width


@inlined
def average_state(row: Floats) -> AverageState:
    state: AverageState = row[:AVERAGE_WIDTH].view(_DTYPE)[0]
    return state


class Gain(NamedTuple):
    """What a round adds to each side's sum, and to V."""

    a: float
    b: float
    variance: float


@inlined
def gain_of(rule: Rule, state: AverageState, x: float, lo: float, hi: float, mean: float) -> Gain:
    """`mean` is that of the rounds that were resolved when this one was forecast."""
    if rule.method == RANGE:
        variance = 0.25 * (hi - lo) * (hi - lo)
        if rule.v_opt == 0 and state.ranges_seen < WARM_UP and variance > 0:
            state.ranges_seen += 1
            state.ranges_variance += variance
            if state.ranges_seen < WARM_UP:
                return Gain(lo, -hi, 0.0)
        return Gain(x, -x, variance)
    if rule.method == HOEFFDING:
        return Gain(x, -x, rule.bound * rule.bound)
    centre = max(mean, -rule.bound) if rule.upper_only else mean
    return Gain(x, -x, (x - centre) * (x - centre))


@inlined
def tuned_rho(rule: Rule, state: AverageState, rounds: float, variance: float) -> float:
    if rule.method == ASYMPTOTIC and (rounds < rule.min_rounds or variance == 0):
        return 0.0
    if rule.v_opt > 0:
        return rule.rho_per_v_opt * rule.v_opt
    if rule.method == ASYMPTOTIC:
        return rule.rho_per_v_opt * HORIZON * variance / rounds
    if state.ranges_seen < WARM_UP:
        return 0.0
    return rule.rho_per_v_opt * (HORIZON / WARM_UP) * state.ranges_variance


@inlined
def _accumulate(
    rule: Rule, state: AverageState, means: Floats, given: Rounds, trace: Sums
) -> tuple[float, float]:
    """Add the rounds to the sums, and note those after each in `trace`. Returns each side's highest sum.

    `means` is a ring of the last `lag` running means, and is empty if the method has no use for them.
    """
    # The loop works on copies, which the compiler can keep in registers.
    rounds, total = state.rounds, state.total
    sum_a, sum_b = state.sums[A], state.sums[B]
    variance, rho = state.variance, state.rho
    highest_a = highest_b = 0.0
    oldest = int(rounds) % len(means) if len(means) else 0
    for i in range(len(given.x)):
        x = given.x[i]
        if not math.isnan(x):
            gain = gain_of(rule, state, x, given.lo[i], given.hi[i], means[oldest] if len(means) else 0.0)
            rounds += 1
            total += x
            sum_a += gain.a
            sum_b += gain.b
            variance += gain.variance
            highest_a = sum_a if sum_a > highest_a else highest_a
            highest_b = sum_b if sum_b > highest_b else highest_b
            if rho == 0 or rule.method == ASYMPTOTIC:
                rho = tuned_rho(rule, state, rounds, variance)
            if len(means):
                means[oldest] = total / rounds
                oldest = oldest + 1 if oldest + 1 < len(means) else 0
        trace.rounds[i] = rounds
        trace.total[i] = total
        trace.sum_a[i] = sum_a
        trace.sum_b[i] = sum_b
        trace.variance[i] = variance
        trace.rho[i] = rho
    state.rounds, state.total = rounds, total
    state.sums[A], state.sums[B] = sum_a, sum_b
    state.variance, state.rho = variance, rho
    return highest_a, highest_b


@jit
def fold_average(
    rule: Rule, states: Floats, values: Floats, segments: Segments, traces: Floats, scratch: Ints
) -> None:
    """Feed each segment's rounds to its group's states.

    `states` is (groups, pairs, width) and `values` is (pairs, channels, rounds). `traces` is (pairs, the
    fields of Sums, rounds), or has one pair and is mere scratch space.
    """
    norm = log_norm(rule.rho_per_v_opt * rule.v_opt, rule.c) if rule.v_opt > 0 else 0.0
    for k in range(len(segments.slots)):
        start, stop = segments.starts[k], segments.stops[k]
        lag = segments.lags[k]
        level = decision_level(rule, lag)
        for pair in range(len(values)):
            row = states[segments.slots[k], pair]
            state = average_state(row)
            trace = sums_between(traces, pair, start, stop, len(traces) == len(values))
            means = row[AVERAGE_WIDTH : AVERAGE_WIDTH + lag]
            highest = _accumulate(rule, state, means, rounds_between(values[pair], start, stop), trace)

            first_decision = math.inf
            for side in range(B if rule.upper_only else A, B + 1):
                if highest[side] > state.highest_sums[side]:
                    before = Best(state.highest_sums[side], state.peaks[side], math.inf)
                    best = raise_peak(
                        rule, before, trace, side, lag, norm, level, state.decided == 0, scratch
                    )
                    state.highest_sums[side] = best.highest_sum
                    state.peaks[side] = best.peak
                    first_decision = min(first_decision, best.first_decision)
            if first_decision < math.inf:
                state.decided = state.position + first_decision + 1
            state.position += stop - start
