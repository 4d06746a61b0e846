"""The fold for the `average` hypothesis: rounds in, a small state per group and pair out."""

from __future__ import annotations

import math

from savi_spark._compute import Floats, jit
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
    TRACE_ROUNDS,
    TRACE_SUM,
    Rule,
    Segments,
    decision_level,
)

# The state, all zeros at the start. EVIDENCE, HIGH and PEAK each hold a's value and then b's: the sum
# that counts for the model, the highest that sum has been, and the running maximum of its log e.
# From RING on are the last `lag` running means.
EVIDENCE, VARIANCE, RHO, SEEN, SCALE, HIGH, PEAK, RING = 4, 6, 7, 8, 9, 10, 12, 14
TRACE_EVIDENCE, TRACE_VARIANCE, TRACE_RHO, TRACE_ROWS = 2, 4, 5, 6

_WARM_UP = 5
HORIZON = 1000


@jit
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


@jit
def tuning(rule: Rule, n: float, v: float, seen: float, scale: float) -> float:
    """rho after n rounds, or 0 while there is none and so no evidence."""
    if rule.method == ASYMPTOTIC and (n < rule.min_rounds or v == 0):
        return 0.0
    if rule.v_opt > 0:
        return rule.rho_per_v_opt * rule.v_opt
    if rule.method == ASYMPTOTIC:
        return rule.rho_per_v_opt * HORIZON * v / n
    return rule.rho_per_v_opt * (HORIZON / _WARM_UP) * scale if seen == _WARM_UP else 0.0


@jit
def _accumulate(
    rule: Rule, state: Floats, lag: int, x: Floats, lo: Floats, hi: Floats, trace: Floats
) -> None:
    """Add the rounds to the running sums, and leave the sums after each round in `trace`."""
    n, total, v, rho = state[ROUNDS], state[SUM], state[VARIANCE], state[RHO]
    for_a, for_b, seen, scale = state[EVIDENCE], state[EVIDENCE + 1], state[SEEN], state[SCALE]
    centred = rule.method != RANGE and rule.method != HOEFFDING
    slot = int(n) % lag if centred else 0
    for i in range(len(x)):
        if not math.isnan(x[i]):
            mean = state[RING + slot] if centred else 0.0
            to_a, to_b, to_v, seen, scale = step(rule, x[i], lo[i], hi[i], mean, seen, scale)
            n, total, for_a, for_b, v = n + 1, total + x[i], for_a + to_a, for_b + to_b, v + to_v
            rho = tuning(rule, n, v, seen, scale)
            if centred:
                state[RING + slot] = total / n
                slot = slot + 1 if slot + 1 < lag else 0
        trace[TRACE_ROUNDS, i], trace[TRACE_SUM, i] = n, total
        trace[TRACE_EVIDENCE, i], trace[TRACE_EVIDENCE + 1, i] = for_a, for_b
        trace[TRACE_VARIANCE, i], trace[TRACE_RHO, i] = v, rho
    state[ROUNDS], state[SUM], state[VARIANCE], state[RHO] = n, total, v, rho
    state[EVIDENCE], state[EVIDENCE + 1], state[SEEN], state[SCALE] = for_a, for_b, seen, scale


@jit
def _track(
    rule: Rule, state: Floats, lag: int, side: int, trace: Floats, count: int, rounds: Floats, norm: float
) -> float:
    """Raise one side's running maximum; return the position of its first decision here, or infinity.

    The maximum is exact, yet the mixture is rarely evaluated. m rises in s and falls in v, so at a
    fixed rho only a new high of s can be a new maximum. Those rounds are tried latest first, and a
    cheap upper bound rules out most of them. `rounds` is scratch space for their indices.
    """
    sums, variances, rhos = trace[TRACE_EVIDENCE + side], trace[TRACE_VARIANCE], trace[TRACE_RHO]
    moving = rule.method == ASYMPTOTIC and rule.v_opt == 0
    high, found = state[HIGH + side], 0
    for i in range(count):
        if sums[i] > high and rhos[i] > 0:
            rounds[found] = i
            found += 1
            high = 0.0 if moving else sums[i]
    state[HIGH + side] = high
    if found == 0:
        return math.inf

    first, share = int(rounds[0]), 1 / lag
    if rule.c == 0:
        norm = log_norm(rhos[first], 0.0)
    prefactor = log_prefactor(variances[first] * share + rhos[first], rule.c, norm) + 1e-9
    peak, level, decided = state[PEAK + side], decision_level(rule, lag), math.inf
    undecided = state[DECIDED] == 0
    for j in range(found - 1, -1, -1):
        i = int(rounds[j])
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
    rule: Rule, states: Floats, values: Floats, segments: Segments, traces: Floats, scratch: Floats
) -> None:
    """Feed each segment's rounds to its group's states.

    `states` is (groups, pairs, width). `values` is (pairs, channels, rounds): x first, NaN where a
    round is not usable, and lo and hi last. `traces` is (pairs, TRACE_ROWS, rounds), or has one
    pair and is mere scratch space.
    """
    norm = log_norm(rule.rho_per_v_opt * rule.v_opt, rule.c) if rule.c > 0 else 0.0
    last = values.shape[1] - 1
    for k in range(len(segments.slots)):
        start, stop, lag = segments.offsets[k], segments.offsets[k + 1], segments.lags[k]
        for pair in range(len(values)):
            state, rounds = states[segments.slots[k], pair], values[pair]
            trace = traces[pair, :, start:] if len(traces) == len(values) else traces[0, :, 0:]
            x, lo, hi = rounds[0, start:stop], rounds[last - 1, start:stop], rounds[last, start:stop]
            _accumulate(rule, state, lag, x, lo, hi, trace)
            decided = math.inf
            for side in range(1 if rule.upper_only else 0, 2):
                decided = min(decided, _track(rule, state, lag, side, trace, len(x), scratch, norm))
            if decided < math.inf:
                state[DECIDED] = decided
            state[POSITION] += len(x)
