"""The folds that test the `average` hypothesis with a mixture. They keep n, S and V for each group and pair.

The methods differ in the variance V that they charge:

    range       the sum of (hi - lo)^2 / 4, by Hoeffding's lemma on each round's range
    hoeffding   n bound^2 (Choe 2023, Theorem 3.1)
    bernstein   the sum of (x - g)^2, where g is the mean of x up to h usable rounds before (Theorem 3.2)
    asymptotic  the same V, but with the normal mixture, which is approximate (section A.3)
    long_run    an estimate of the variance of S, from overlapping windows of centred differences

`long_run` is the Diebold-Mariano test, made valid under repeated looks. It estimates how much rounds overlap,
where the others assume the worst, and it is approximate too.

A segment takes two passes. The first adds up its rounds, and writes the sums after each to a trace. The
second searches that trace for a new maximum of the e-value. `_inference` turns the sums into e-values and
intervals.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from savi_spark.stats._inference import Best, Search, Sums, note_sums, raise_peak, sums_between
from savi_spark.stats._mixtures import log_norm
from savi_spark.stats._rule import ASYMPTOTIC, HOEFFDING, RANGE, Rule, decision_level
from savi_spark.stats._segments import Rounds, Segments, rounds_between
from savi_spark.stats._state import A, B, BySide, Fields, FoldState
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit

# Where the scale follows from the data, it is learnt from the first so many rounds with hi > lo.
WARM_UP = 5


class AverageState(FoldState):
    """In the row, a ring of the last `lag` running means follows, if the method centres x on them."""

    sums: BySide  # S and -S, except that rounds before rho is fixed count at their worst.
    variance: float  # V
    rho: float  # This is 0 until the mixture has been tuned, and until then there is no evidence.
    ranges_seen: float  # The rounds of the warm-up so far,
    ranges_variance: float  # and the sum of their (hi - lo)^2 / 4.
    highest_sums: BySide  # The running maximum of `sums`.
    peaks: BySide  # The running maximum of log e.


class MarginState(Fields):
    """The running maxima of the claim "no worse", for which the sums are moved by n times the margin."""

    highest_sums: BySide
    peaks: BySide


_DTYPE, AVERAGE_WIDTH = AverageState.dtype, AverageState.width
MARGIN_DTYPE = MarginState.dtype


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
def _range_variance(lo: float, hi: float) -> float:
    return 0.25 * (hi - lo) * (hi - lo)


@inlined
def range_gain(rule: Rule, state: AverageState, x: float, lo: float, hi: float) -> Gain:
    """Give a round's gain where V grows by (hi - lo)^2 / 4, and advance the warm-up.

    Rounds that are seen before the scale is fixed have helped to choose it, so they count at their worst: lo
    for a, -hi for b, and nothing in V.
    """
    variance = _range_variance(lo, hi)
    if rule.warms_up and state.ranges_seen < WARM_UP and variance > 0:
        state.ranges_seen += 1
        state.ranges_variance += variance
        if state.ranges_seen < WARM_UP:
            return Gain(lo, -hi, 0.0)
    return Gain(x, -x, variance)


@inlined
def gain_of(rule: Rule, state: AverageState, x: float, lo: float, hi: float, mean: float) -> Gain:
    """Give a round's gain. `mean` is that of the rounds that were resolved when this one was forecast."""
    if rule.method == RANGE:
        return range_gain(rule, state, x, lo, hi)
    if rule.method == HOEFFDING:
        return Gain(x, -x, rule.bound * rule.bound)
    centre = max(mean, -rule.bound) if rule.upper_only else mean
    return Gain(x, -x, (x - centre) * (x - centre))


@inlined
def tuned_rho(rule: Rule, state: AverageState, rounds: float, variance: float) -> float:
    """Give the mixture's rho, or 0 while too little has been seen to tune it."""
    if rule.method == ASYMPTOTIC and (rounds < rule.min_rounds or variance == 0):
        return 0.0
    if rule.warms_up and state.ranges_seen < WARM_UP:
        return 0.0
    if rule.v_opt > 0:
        return rule.rho_per_v_opt * rule.v_opt
    if rule.method == ASYMPTOTIC:
        return rule.rho_per_v_opt * rule.tuned_for * variance / rounds
    return rule.rho_per_v_opt * (rule.tuned_for / WARM_UP) * state.ranges_variance


@inlined
def _accumulate(
    rule: Rule, state: AverageState, means: Floats, given: Rounds, trace: Sums
) -> tuple[float, float]:
    """Add the rounds to the sums, and note the sums after each in `trace`. Give each side's highest sum.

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
        note_sums(trace, i, rounds, total, sum_a, sum_b, variance, rho)
    state.rounds, state.total = rounds, total
    state.sums[A], state.sums[B] = sum_a, sum_b
    state.variance, state.rho = variance, rho
    return highest_a, highest_b


@inlined
def _accumulate_ranges(state: AverageState, given: Rounds, trace: Sums) -> tuple[float, float]:
    """Do as `_accumulate`, but faster, for the method `range` once its rho is fixed."""
    rounds, total, variance, rho = state.rounds, state.total, state.variance, state.rho
    sum_a, sum_b = state.sums[A], state.sums[B]
    highest_a = highest_b = 0.0
    for i in range(len(given.x)):
        x = given.x[i]
        if not math.isnan(x):
            rounds += 1
            total += x
            sum_a += x
            sum_b -= x
            variance += _range_variance(given.lo[i], given.hi[i])
            highest_a = sum_a if sum_a > highest_a else highest_a
            highest_b = sum_b if sum_b > highest_b else highest_b
        note_sums(trace, i, rounds, total, sum_a, sum_b, variance, rho)
    state.rounds, state.total, state.variance = rounds, total, variance
    state.sums[A], state.sums[B] = sum_a, sum_b
    return highest_a, highest_b


@inlined
def finish_segment(
    rule: Rule,
    state: AverageState,
    at_margin: Floats,
    trace: Sums,
    highest: tuple[float, float],
    search: Search,
) -> None:
    """Raise the running maxima over a segment's trace, and note a first decision.

    `highest` is each side's highest sum in that trace.
    """
    first_decision = math.inf
    for side in range(B if rule.upper_only else A, B + 1):
        if highest[side] > state.highest_sums[side]:
            before = Best(state.highest_sums[side], state.peaks[side], math.inf)
            best = raise_peak(rule, before, trace, side, 0.0, state.decided == 0, search)
            state.highest_sums[side] = best.highest_sum
            state.peaks[side] = best.peak
            first_decision = min(first_decision, best.first_decision)
        if rule.lasting_margin > 0:
            moved: MarginState = at_margin.view(MARGIN_DTYPE)[0]
            before = Best(moved.highest_sums[side], moved.peaks[side], math.inf)
            best = raise_peak(rule, before, trace, side, rule.lasting_margin, False, search)
            moved.highest_sums[side] = best.highest_sum
            moved.peaks[side] = best.peak
    if first_decision < math.inf:
        state.decided = state.position + first_decision + 1
    state.position += len(trace.rounds)


@jit
def fold_average(
    rule: Rule,
    states: Floats,
    margins: Floats,
    values: Floats,
    segments: Segments,
    traces: Floats,
    scratch: Ints,
) -> None:
    """Feed each segment's rounds to its group's states.

    `states` and `margins` are (groups, pairs, width), and `values` is (pairs, channels, rounds). `traces`
    is (pairs, the fields of Sums, rounds), or has one pair and is mere scratch space.
    """
    norm = log_norm(rule.rho_per_v_opt * rule.v_opt, rule.c) if rule.v_opt > 0 else 0.0
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        start, stop = segments.starts[k], segments.stops[k]
        search = Search(lag, norm, decision_level(rule, lag), scratch)
        for pair in range(len(values)):
            state = average_state(states[group, pair])
            means = states[group, pair, AVERAGE_WIDTH : AVERAGE_WIDTH + lag]
            trace = sums_between(traces, pair, start, stop, len(traces) == len(values))
            given = rounds_between(values[pair], start, stop)
            if rule.method == RANGE and state.rho > 0:
                highest = _accumulate_ranges(state, given, trace)
            else:
                highest = _accumulate(rule, state, means, given, trace)
            finish_segment(rule, state, margins[group, pair], trace, highest, search)


class LongRunState(AverageState):
    """In the row, a ring of the last L centred differences follows: z = x - the mean of the earlier x."""

    window: float  # W, the sum of that ring.
    window_squares: float  # The sum of W^2 over all rounds.
    range_squares: float  # The sum of (hi - lo)^2.


_LONG_RUN_DTYPE, _LONG_RUN_WIDTH = LongRunState.dtype, LongRunState.width


@jit
def window_length(lag: int) -> int:
    """Give L, the number of rounds in a window of `long_run`."""
    return max(1, 4 * (lag - 1))


@jit
def first_result(rule: Rule, lag: int) -> int:
    """Give the number of rounds before which `long_run` has no evidence."""
    return max(rule.min_rounds, 2 * window_length(lag))


@inlined
def _accumulate_windows(
    rule: Rule, state: LongRunState, ring: Floats, lag: int, given: Rounds, trace: Sums
) -> tuple[float, float]:
    """Do as `_accumulate`, for `long_run`. With W the sum of z over the last L usable rounds:

        V = (sum of W^2) (L + h - 1) / L^2 (1 + 8 L / n) + 2 h (mean of (hi - lo)^2)

    The factors make up for the covariance that windows cut off, and for short records. The last term stands
    for rare losses that have not been seen yet.
    """
    length = len(ring)
    uncut = (length + lag - 1) / length**2
    earliest = first_result(rule, lag)
    rho_a_variance = rule.rho_per_v_opt * rule.tuned_for
    rounds, total = state.rounds, state.total
    window, window_squares = state.window, state.window_squares
    range_squares = state.range_squares
    variance, rho = state.variance, state.rho
    mean = total / rounds if rounds else 0.0
    highest_a = highest_b = 0.0
    oldest = int(rounds) % length
    for i in range(len(given.x)):
        x = given.x[i]
        if not math.isnan(x):
            z = x - mean
            window += z - ring[oldest]
            ring[oldest] = z
            oldest += 1
            if oldest == length:
                # Summing afresh keeps the rounding of one huge z from outliving it.
                oldest, window = 0, z
                for j in range(length - 1):
                    window += ring[j]
            window_squares += window * window
            if rule.has_range:
                range_squares += (given.hi[i] - given.lo[i]) ** 2
            rounds += 1
            total += x
            per_round = 1 / rounds
            mean = total * per_round
            variance = window_squares * uncut
            variance += (8 * length * variance + 2 * lag * range_squares) * per_round
            rho = rho_a_variance * variance * per_round if rounds >= earliest else 0.0
            highest_a = total if total > highest_a else highest_a
            highest_b = -total if -total > highest_b else highest_b
        note_sums(trace, i, rounds, total, total, -total, variance, rho)
    state.rounds, state.total = rounds, total
    state.sums[A], state.sums[B] = total, -total
    state.window, state.window_squares = window, window_squares
    state.range_squares = range_squares
    state.variance, state.rho = variance, rho
    return highest_a, highest_b


@jit
def fold_long_run(
    rule: Rule,
    states: Floats,
    margins: Floats,
    values: Floats,
    segments: Segments,
    traces: Floats,
    scratch: Ints,
) -> None:
    """Feed each segment's rounds to the states of `long_run`. The arguments are those of `fold_average`."""
    search = Search(1, 0.0, decision_level(rule, 1), scratch)
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        start, stop = segments.starts[k], segments.stops[k]
        for pair in range(len(values)):
            state: LongRunState = states[group, pair, :_LONG_RUN_WIDTH].view(_LONG_RUN_DTYPE)[0]
            ring = states[group, pair, _LONG_RUN_WIDTH : _LONG_RUN_WIDTH + window_length(lag)]
            trace = sums_between(traces, pair, start, stop, len(traces) == len(values))
            highest = _accumulate_windows(
                rule, state, ring, lag, rounds_between(values[pair], start, stop), trace
            )
            finish_segment(
                rule, average_state(states[group, pair]), margins[group, pair], trace, highest, search
            )
