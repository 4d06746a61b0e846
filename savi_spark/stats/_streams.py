"""Folds that keep one e-process in each of the h interleaved streams, and average across them."""

from __future__ import annotations

import math

from savi_spark._compute import Floats, inlined, jit
from savi_spark.stats import _fold
from savi_spark.stats._mixtures import log_mixture, log_norm
from savi_spark.stats._rule import (
    DECIDED,
    POSITION,
    ROUNDS,
    SUM,
    TRACE_ROUNDS,
    TRACE_SUM,
    Rule,
    Segments,
    decision_level,
)

# After the common fields, a's and b's merged log e, then the same for the running maxima.
LOG_E, LOG_PEAK, WIDTH = 4, 6, 8
TRACE_LOG_E, TRACE_LOG_PEAK, TRACE_ROWS = 2, 4, 6
# A stream starts with its own two log e and their maxima.
OWN_LOG_E, OWN_PEAK, OWN = 0, 2, 4

_LARGEST_STAKE = 0.5
# One freak gain would otherwise hold the stake near 0 for good.
_LARGEST_REMEMBERED_GAIN = 4.0
_SMALLEST_PAY = 1e-300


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
def _finish_round(
    state: Floats, streams: Floats, sides: int, level: float, x: float, trace: Floats, i: int
) -> None:
    """Merge the streams after a round, and note the first time that p reaches its level."""
    state[POSITION] += 1
    if not math.isnan(x):
        state[ROUNDS] += 1
        state[SUM] += x
        for side in range(sides):
            for k in range(len(streams)):
                streams[k, OWN_PEAK + side] = max(streams[k, OWN_PEAK + side], streams[k, OWN_LOG_E + side])
            state[LOG_E + side] = log_mean_exp(streams[:, OWN_LOG_E + side])
            state[LOG_PEAK + side] = log_mean_exp(streams[:, OWN_PEAK + side])
            if state[DECIDED] == 0 and state[LOG_PEAK + side] >= level:
                state[DECIDED] = state[POSITION]
    trace[TRACE_ROUNDS, i], trace[TRACE_SUM, i] = state[ROUNDS], state[SUM]
    for field in range(4):
        trace[TRACE_LOG_E + field, i] = state[LOG_E + field]


@jit
def fold_periodwise(
    rule: Rule,
    states: Floats,
    sums: Floats,
    all_streams: Floats,
    values: Floats,
    segments: Segments,
    traces: Floats,
) -> None:
    """e = the mean over streams of m(S_stream, V_stream), each at v_opt / h.

    `sums` holds the state of the `average` fold, whose increments are dealt out to the streams.
    """
    last = values.shape[1] - 1
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        level = decision_level(rule, lag)
        for pair in range(len(values)):
            state, total, streams = states[group, pair], sums[group, pair], all_streams[group, pair, :lag]
            norm = log_norm(total[_fold.RHO] / lag, rule.c) if total[_fold.RHO] > 0 else 0.0
            for i in range(segments.starts[k], segments.stops[k]):
                x, lo, hi = values[pair, 0, i], values[pair, last - 1, i], values[pair, last, i]
                if not math.isnan(x):
                    own, slot = int(state[POSITION]) % lag, _fold.RING + int(state[ROUNDS]) % lag
                    to_a, to_b, to_v, seen, scale = _fold.step(
                        rule, x, lo, hi, total[slot], total[_fold.SEEN], total[_fold.SCALE]
                    )
                    total[_fold.SEEN], total[_fold.SCALE] = seen, scale
                    total[_fold.VARIANCE] += to_v
                    total[slot] = (state[SUM] + x) / (state[ROUNDS] + 1)
                    streams[own, OWN] += to_a
                    streams[own, OWN + 1] += to_b
                    streams[own, OWN + 2] += to_v
                    rho = _fold.tuning(rule, state[ROUNDS] + 1, total[_fold.VARIANCE], seen, scale)
                    retuned = rho != total[_fold.RHO]
                    if retuned:
                        total[_fold.RHO], norm = rho, log_norm(rho / lag, rule.c)
                    for j in range(lag):
                        if rho > 0 and (retuned or j == own):
                            w = streams[j, OWN + 2] + rho / lag
                            for side in range(1 if rule.upper_only else 0, 2):
                                s = streams[j, OWN + side]
                                streams[j, OWN_LOG_E + side] = log_mixture(s, w, rule.c, norm)
                _finish_round(state, streams, 2, level, x, traces[pair], i)


@jit
def fold_bets(
    sides: int,
    learn: bool,
    levels: Floats,
    states: Floats,
    all_totals: Floats,
    all_streams: Floats,
    values: Floats,
    segments: Segments,
    traces: Floats,
) -> None:
    """Multiply each bet's payoffs within a stream; average over a side's bets, then over streams.

    The last channels of `values` are the bets, side by side. Without `learn` they are payoffs.
    With it they are gains z >= -1, and a round pays 1 + lambda z, where lambda is
    sum z / (1 + sum z^2) over the rounds resolved by then, kept within [0, 1/2]. A stream holds each
    bet's log wealth and, when learning, the stake for its next round.
    """
    bets = all_totals.shape[2]
    first, each = values.shape[1] - bets, bets // sides
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        for pair in range(len(values)):
            state, totals = states[group, pair], all_totals[group, pair]
            streams = all_streams[group, pair, :lag]
            for i in range(segments.starts[k], segments.stops[k]):
                x, own = values[pair, 0, i], streams[int(state[POSITION]) % lag]
                for bet in range(bets):
                    if not math.isnan(x):
                        pay = values[pair, first + bet, i]
                        if learn:
                            gain = min(pay, _LARGEST_REMEMBERED_GAIN)
                            totals[bet, 0] += gain
                            totals[bet, 1] += gain * gain
                            pay = 1 + own[OWN + bets + bet] * pay
                        own[OWN + bet] += math.log(max(pay, _SMALLEST_PAY))
                    if learn:
                        stake = totals[bet, 0] / (1 + totals[bet, 1])
                        own[OWN + bets + bet] = min(max(stake, 0.0), _LARGEST_STAKE)
                for side in range(sides):
                    own[OWN_LOG_E + side] = log_mean_exp(own[OWN + side * each : OWN + (side + 1) * each])
                _finish_round(state, streams, sides, levels[k], x, traces[pair], i)
