"""The fold of `long_run`: the Diebold-Mariano test, made valid under repeated looks.

V is a running estimate of the variance of S, from the sums of overlapping windows of centred differences.
"""

from __future__ import annotations

import math

from savi_spark.stats._average import AverageState, average_state, finish_segment
from savi_spark.stats._peaks import Search, Sums, note_sums, sums_between
from savi_spark.stats._rule import Rule, decision_level
from savi_spark.stats._segments import Rounds, Segments, rounds_between
from savi_spark.stats._state import A, B
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit


class LongRunState(AverageState):
    """After these comes a ring of the last L centred differences z."""

    window: float  # W, their sum.
    window_squares: float  # The sum of W^2 over all rounds.
    range_squares: float  # The sum of (hi - lo)^2.


_DTYPE, _WIDTH = LongRunState.dtype, LongRunState.width


@jit
def window_length(lag: int) -> int:
    """L."""
    return max(1, 4 * (lag - 1))


@jit
def first_result(rule: Rule, lag: int) -> int:
    """The rounds before which there is no evidence."""
    return max(rule.min_rounds, 2 * window_length(lag))


@inlined
def _accumulate(
    rule: Rule, state: LongRunState, ring: Floats, lag: int, given: Rounds, trace: Sums
) -> tuple[float, float]:
    """V = (sum of W^2) (L + h - 1) / L^2 (1 + 8 L / n) + 2 h (mean of (hi - lo)^2).

    The factors make up for the covariance that windows cut off, and for short records. The last term
    stands for rare losses that have not been seen yet. Returns each side's highest sum.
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
    """The arguments are those of `fold_average`."""
    search = Search(1, 0.0, decision_level(rule, 1), scratch)
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        start, stop = segments.starts[k], segments.stops[k]
        for pair in range(len(values)):
            state: LongRunState = states[group, pair, :_WIDTH].view(_DTYPE)[0]
            ring = states[group, pair, _WIDTH : _WIDTH + window_length(lag)]
            trace = sums_between(traces, pair, start, stop, len(traces) == len(values))
            highest = _accumulate(rule, state, ring, lag, rounds_between(values[pair], start, stop), trace)
            finish_segment(
                rule, average_state(states[group, pair]), margins[group, pair], trace, highest, search
            )
