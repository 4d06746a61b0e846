"""Folds that keep one e-process in each of the h interleaved streams, and average across them.

At lag h a round is forecast before the last h - 1 outcomes are known, so payoffs of neighbouring rounds
cannot be multiplied. Those of every h-th round can. Those rounds form a stream, and a round's stream is its
position among the group's times, usable or not, modulo h. Then

    e = the mean over the streams of their e-values
    p = min(1, k / the mean over the streams of their running maxima)

as in Henzi and Ziegel (2022), Proposition 1, and Choe (2023), equations A.46 to A.48. In `fold_periodwise` a
stream's e-value is a mixture, and in `fold_bets` it is a mean of products of payoffs.
"""

from __future__ import annotations

import math

from savi_spark.stats._average import AVERAGE_WIDTH, average_state, gain_of, tuned_rho
from savi_spark.stats._mixtures import log_mixture, log_norm
from savi_spark.stats._rule import Rule, decision_level
from savi_spark.stats._segments import Segments, rounds_between
from savi_spark.stats._state import TRACE_ROUNDS, TRACE_TOTAL, A, B, BySide, Fields, FoldState
from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import inlined, jit

LARGEST_STAKE = 0.5
# One freak gain would otherwise hold the stake near 0 for good.
_LARGEST_REMEMBERED_GAIN = 4.0
_SMALLEST_PAY = 1e-300


class MergedState(FoldState):
    log_e: BySide  # The log of the mean of the streams' e-values,
    log_peak: BySide  # and of their running maxima.


class Stream(Fields):
    """One stream's e-values and their running maxima, in logs.

    In `fold_bets` the row goes on with each bet's log wealth, and then with its next stake if stakes are
    learnt.
    """

    log_e: BySide
    log_peak: BySide


class MixtureStream(Stream):
    """A stream of `periodwise`, with the S and V of its rounds alone."""

    sums: BySide
    variance: float


class Gains(Fields):
    """The sums of a bet's gains and of their squares, from which its stake is learnt."""

    total: float
    squares: float


# A trace's rows are the rounds, the sum of x, and then a's and b's value of each of these.
TRACE_LOG_E, TRACE_LOG_PEAK, TRACE_ROWS = 2, 4, 6
_MERGED, _MIXTURE_STREAM, _GAINS = MergedState.dtype, MixtureStream.dtype, Gains.dtype
_STREAM, _STREAM_WIDTH = Stream.dtype, Stream.width
# Streams are merged a column at a time.
_LOG_E_COLUMN, _LOG_PEAK_COLUMN = Stream.column("log_e"), Stream.column("log_peak")


@inlined
def log_mean_exp(logs: Floats) -> float:
    if len(logs) == 1:
        return float(logs[0])
    top, total = -math.inf, 0.0
    for i in range(len(logs)):
        top = max(top, logs[i])
    for i in range(len(logs)):
        total += math.exp(logs[i] - top)
    return top + math.log(total / len(logs))


@inlined
def finish_round(
    state: MergedState, streams: Floats, sides: int, level: float, x: float, trace: Floats, i: int
) -> None:
    """Merge the streams after a round, and note the first time that p reaches its level."""
    state.position += 1
    if not math.isnan(x):
        state.rounds += 1
        state.total += x
        for side in range(sides):
            log_e, log_peaks = streams[:, _LOG_E_COLUMN + side], streams[:, _LOG_PEAK_COLUMN + side]
            for stream in range(len(streams)):
                log_peaks[stream] = max(log_peaks[stream], log_e[stream])
            state.log_e[side] = log_mean_exp(log_e)
            state.log_peak[side] = log_mean_exp(log_peaks)
            if state.decided == 0 and state.log_peak[side] >= level:
                state.decided = state.position
    trace[TRACE_ROUNDS, i] = state.rounds
    trace[TRACE_TOTAL, i] = state.total
    for side in (A, B):
        trace[TRACE_LOG_E + side, i] = state.log_e[side]
        trace[TRACE_LOG_PEAK + side, i] = state.log_peak[side]


@jit
def fold_periodwise(
    rule: Rule,
    states: Floats,
    averages: Floats,
    all_streams: Floats,
    values: Floats,
    segments: Segments,
    traces: Floats,
) -> None:
    """Feed rounds to `periodwise`, whose e is the mean over streams of m(S, V), each at v_opt / h.

    `averages` holds the state of the `average` fold, whose gains are dealt out to the streams.
    """
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        level = decision_level(rule, lag)
        for pair in range(len(values)):
            state: MergedState = states[group, pair].view(_MERGED)[0]
            overall = average_state(averages[group, pair])
            means = averages[group, pair, AVERAGE_WIDTH:]
            streams = all_streams[group, pair, :lag]
            given = rounds_between(values[pair], 0, segments.stops[k])
            norm = log_norm(overall.rho / lag, rule.c) if overall.rho > 0 else 0.0
            for i in range(segments.starts[k], segments.stops[k]):
                x = given.x[i]
                if not math.isnan(x):
                    oldest = int(state.rounds) % lag
                    gain = gain_of(rule, overall, x, given.lo[i], given.hi[i], means[oldest])
                    means[oldest] = (state.total + x) / (state.rounds + 1)
                    overall.variance += gain.variance

                    turn = int(state.position) % lag
                    stream: MixtureStream = streams[turn].view(_MIXTURE_STREAM)[0]
                    stream.sums[A] += gain.a
                    stream.sums[B] += gain.b
                    stream.variance += gain.variance

                    rho = tuned_rho(rule, overall, state.rounds + 1, overall.variance)
                    is_retuned = rho != overall.rho
                    if is_retuned:
                        overall.rho = rho
                        norm = log_norm(rho / lag, rule.c)
                    for other in range(lag):
                        if rho > 0 and (is_retuned or other == turn):
                            stream = streams[other].view(_MIXTURE_STREAM)[0]
                            w = stream.variance + rho / lag
                            for side in range(B if rule.upper_only else A, B + 1):
                                stream.log_e[side] = log_mixture(stream.sums[side], w, rule.c, norm)
                finish_round(state, streams, 2, level, x, traces[pair], i)


@inlined
def next_stake(total: float, squares: float) -> float:
    """Give a bet's next stake: lambda = (sum of z) / (1 + sum of z^2), kept within [0, 1/2].

    The sums are of its gains z in the rounds that have been resolved by then.
    """
    return min(max(total / (1 + squares), 0.0), LARGEST_STAKE)


@inlined
def settle_bets(
    learn: bool, x: float, given: Floats, totals: Floats, log_wealth: Floats, stakes: Floats
) -> None:
    """Settle one round of a stream's bets, and set their next stakes.

    Without `learn`, `given` holds the payoffs. With it, `given` holds gains z >= -1, and a bet pays 1 +
    lambda z.
    """
    for bet in range(len(given)):
        pay = given[bet]
        if learn:
            gains: Gains = totals[bet].view(_GAINS)[0]
            if not math.isnan(x):
                remembered = min(pay, _LARGEST_REMEMBERED_GAIN)
                gains.total += remembered
                gains.squares += remembered * remembered
            pay = 1 + stakes[bet] * pay
            stakes[bet] = next_stake(gains.total, gains.squares)
        if not math.isnan(x):
            log_wealth[bet] += math.log(max(pay, _SMALLEST_PAY))


@jit
def fold_bets(
    sides: int,
    learn: bool,
    levels: Floats,
    states: Floats,
    all_gains: Floats,
    all_streams: Floats,
    values: Floats,
    segments: Segments,
    traces: Floats,
) -> None:
    """Multiply each bet's payoffs within a stream; average over a side's bets, then over streams.

    The last channels of `values` are the bets, side by side.
    """
    bets = all_gains.shape[2]
    first_bet, bets_a_side = values.shape[1] - bets, bets // sides
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        for pair in range(len(values)):
            state: MergedState = states[group, pair].view(_MERGED)[0]
            streams = all_streams[group, pair, :lag]
            for i in range(segments.starts[k], segments.stops[k]):
                x = values[pair, 0, i]
                row = streams[int(state.position) % lag]
                stream: Stream = row[:_STREAM_WIDTH].view(_STREAM)[0]
                log_wealth, stakes = row[_STREAM_WIDTH:], row[_STREAM_WIDTH + bets :]
                settle_bets(learn, x, values[pair, first_bet:, i], all_gains[group, pair], log_wealth, stakes)
                for side in range(sides):
                    stream.log_e[side] = log_mean_exp(
                        log_wealth[side * bets_a_side : (side + 1) * bets_a_side]
                    )
                finish_round(state, streams, sides, levels[k], x, traces[pair], i)
