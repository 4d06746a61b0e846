"""The fold for the `average` hypothesis: rounds in, a small state per group and pair out."""

from __future__ import annotations

import math
from typing import TypeAlias

from savi_spark._compute import Floats, Ints, inlined, jit
from savi_spark.stats._boundaries import closed_form_boundary
from savi_spark.stats._mixtures import exponent_bound, log_mixture, log_norm, log_prefactor
from savi_spark.stats._rule import (
    ASYMPTOTIC,
    DECIDED,
    HOEFFDING,
    MIXTURE,
    POSITION,
    RANGE,
    ROUNDS,
    SUM,
    Rule,
    Segments,
    decision_level,
)

# The state, all zeros at the start. EVIDENCE, HIGH and PEAK each hold a's value and then b's: the sum
# that counts for the model, the highest that sum has been, and the running maximum of its log e.
# From RING on are the last `lag` running means.
EVIDENCE, VARIANCE, RHO, SEEN, SCALE, HIGH, PEAK, RING = 4, 6, 7, 8, 9, 10, 12, 14
# A trace's rows are the rounds, the sum, a's and b's evidence, V and rho.
TRACE_EVIDENCE, TRACE_ROWS = 2, 6

Rounds: TypeAlias = tuple[Floats, Floats, Floats]
Trace: TypeAlias = tuple[Floats, Floats, Floats, Floats, Floats, Floats]

_WARM_UP = 5
HORIZON = 1000


@inlined
def step(
    rule: Rule, x: float, lo: float, hi: float, mean: float, seen: float, scale: float
) -> tuple[float, float, float, float, float]:
    """What one round adds to a's sum, b's sum and V; then the new `seen` and `scale`.

    `mean` is that of the rounds already resolved. Where v_opt is learnt from the first ranges,
    `seen` counts them and `scale` sums their variances. Rounds before rho is fixed count at their worst.
    """
    if rule.method == RANGE:
        spread = 0.25 * (hi - lo) * (hi - lo)
        if rule.v_opt == 0 and seen < _WARM_UP and spread > 0:
            seen += 1
            scale += spread
            if seen < _WARM_UP:
                return lo, -hi, 0.0, seen, scale
        return x, -x, spread, seen, scale
    if rule.method == HOEFFDING:
        return x, -x, rule.bound * rule.bound, seen, scale
    centre = max(mean, -rule.bound) if rule.upper_only else mean
    return x, -x, (x - centre) * (x - centre), seen, scale


@inlined
def tuning(rule: Rule, n: float, v: float, seen: float, scale: float) -> float:
    """rho after n rounds, or 0 while there is none and so no evidence."""
    if rule.method == ASYMPTOTIC and (n < rule.min_rounds or v == 0):
        return 0.0
    if rule.v_opt > 0:
        return rule.rho_per_v_opt * rule.v_opt
    if rule.method == ASYMPTOTIC:
        return rule.rho_per_v_opt * HORIZON * v / n
    return rule.rho_per_v_opt * (HORIZON / _WARM_UP) * scale if seen == _WARM_UP else 0.0


@inlined
def _accumulate(rule: Rule, state: Floats, lag: int, rounds: Rounds, trace: Trace) -> tuple[float, float]:
    """Add the rounds to the running sums, leave the sums after each in `trace`, and return their highs."""
    x, lo, hi = rounds
    n, total, v, rho = state[ROUNDS], state[SUM], state[VARIANCE], state[RHO]
    for_a, for_b, seen, scale = state[EVIDENCE], state[EVIDENCE + 1], state[SEEN], state[SCALE]
    centred = rule.method != RANGE and rule.method != HOEFFDING
    slot, high_a, high_b = int(n) % lag if centred else 0, 0.0, 0.0
    for i in range(len(x)):
        if not math.isnan(x[i]):
            mean = state[RING + slot] if centred else 0.0
            to_a, to_b, to_v, seen, scale = step(rule, x[i], lo[i], hi[i], mean, seen, scale)
            n, total, for_a, for_b, v = n + 1, total + x[i], for_a + to_a, for_b + to_b, v + to_v
            high_a, high_b = for_a if for_a > high_a else high_a, for_b if for_b > high_b else high_b
            if rho == 0 or rule.method == ASYMPTOTIC:
                rho = tuning(rule, n, v, seen, scale)
            if centred:
                state[RING + slot] = total / n
                slot = slot + 1 if slot + 1 < lag else 0
        trace[0][i], trace[1][i], trace[2][i], trace[3][i], trace[4][i], trace[5][i] = (
            n,
            total,
            for_a,
            for_b,
            v,
            rho,
        )
    state[ROUNDS], state[SUM], state[VARIANCE], state[RHO] = n, total, v, rho
    state[EVIDENCE], state[EVIDENCE + 1], state[SEEN], state[SCALE] = for_a, for_b, seen, scale
    return high_a, high_b


@inlined
def _track(
    rule: Rule,
    state: Floats,
    lag: int,
    side: int,
    trace: Trace,
    count: int,
    rounds: Ints,
    norm: float,
    level: float,
) -> float:
    """Raise one side's running maximum; return the position of its first decision here, or infinity.

    The maximum is exact, yet the mixture is rarely evaluated. m rises in s and falls in v, so at a
    fixed rho only a new high of s can be a new maximum. Those rounds are tried latest first, and a
    cheap upper bound rules out most of them. `rounds` is scratch space for their indices.
    """
    sums, variances, rhos = trace[3] if side else trace[2], trace[4], trace[5]
    moving = rule.method == ASYMPTOTIC and rule.v_opt == 0
    high, found = state[HIGH + side], 0
    for i in range(count):
        s = sums[i] if rhos[i] > 0 else 0.0
        rounds[found] = i
        found += int(s > high)
        high = s if s > high and not moving else high
    state[HIGH + side] = high
    if found == 0:
        return math.inf

    first, share = rounds[0], 1 / lag
    if rule.v_opt == 0:
        norm = log_norm(rhos[first], 0.0)
    prefactor = log_prefactor(variances[first] * share + rhos[first], rule.c, norm) + 1e-9
    peak, decided, undecided = state[PEAK + side], math.inf, state[DECIDED] == 0
    for j in range(found - 1, -1, -1):
        i = rounds[j]
        s, w = sums[i] * share, variances[i] * share + rhos[i]
        wanted = min(peak, level) if undecided and rule.boundary == MIXTURE else peak
        log_e = -math.inf
        if prefactor + exponent_bound(s, w, rule.c) > wanted:
            log_e = log_mixture(s, w, rule.c, log_norm(rhos[i], 0.0) if moving else norm)
            peak = max(peak, log_e)
        if undecided and (
            log_e > level
            if rule.boundary == MIXTURE
            else s > closed_form_boundary(rule, variances[i] * share, rhos[i], level)
        ):
            decided = state[POSITION] + i + 1
    state[PEAK + side] = peak
    return decided


@jit
def fold_average(
    rule: Rule, states: Floats, values: Floats, segments: Segments, traces: Floats, scratch: Ints
) -> None:
    """Feed each segment's rounds to its group's states.

    `states` is (groups, pairs, width). `values` is (pairs, channels, rounds): x first, NaN where a
    round is not usable, and lo and hi last. `traces` is (pairs, TRACE_ROWS, rounds), or has one
    pair and is mere scratch space.
    """
    norm = log_norm(rule.rho_per_v_opt * rule.v_opt, rule.c) if rule.v_opt > 0 else 0.0
    last = values.shape[1] - 1
    for k in range(len(segments.slots)):
        start, stop, lag = segments.starts[k], segments.stops[k], segments.lags[k]
        level = decision_level(rule, lag)
        for pair in range(len(values)):
            state, rounds = states[segments.slots[k], pair], values[pair]
            own, at = (traces[pair], start) if len(traces) == len(values) else (traces[0], 0)
            trace = own[0, at:], own[1, at:], own[2, at:], own[3, at:], own[4, at:], own[5, at:]
            x, lo, hi = rounds[0, start:stop], rounds[last - 1, start:stop], rounds[last, start:stop]
            highs = _accumulate(rule, state, lag, (x, lo, hi), trace)
            decided = math.inf
            for side in range(1 if rule.upper_only else 0, 2):
                if highs[side] > state[HIGH + side]:
                    decided = min(
                        decided, _track(rule, state, lag, side, trace, len(x), scratch, norm, level)
                    )
            if decided < math.inf:
                state[DECIDED] = decided
            state[POSITION] += len(x)
