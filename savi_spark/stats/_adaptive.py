"""The fold of `adaptive`, which is finite-sample and pays only for the variance that occurs.

`range` charges every round its worst case. This method bets on x itself, at each of 16 stakes lambda. For any
g that is known beforehand and keeps the factor positive, exp(lambda (g - E x)) (1 + lambda (x - g)) has a
mean of at most 1 (Mineiro 2022). So each side keeps, for each stake:

    A(lambda) = the sum of lambda g + log(1 + lambda (x - g)),  with g = min(0, lo + 0.8 / lambda)

At lag h, the last h - 1 usable rounds are pending: they count as if x were lo, until later rounds resolve
them. So the evidence rests only on outcomes that were known when the next forecast was made, and needs no
factor k.

Logarithms are slow, so the rounds come in blocks. A block's factors are multiplied, and their logarithm is
taken at its end. `_adaptive_inference` turns A into e-values and intervals.
"""

from __future__ import annotations

import math

from savi_spark.stats import _lanes as lanes
from savi_spark.stats._adaptive_inference import (
    ROOM,
    STAKE_GRID,
    STEP,
    Block,
    Claim,
    Mixing,
    Step,
    least_sum,
    log_e_at,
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
from savi_spark.stats._lanes import Lanes
from savi_spark.stats._rule import Rule, decision_level
from savi_spark.stats._segments import Rounds, Segments, rounds_between
from savi_spark.stats._state import STAKES, TRACE_ROUNDS, TRACE_TOTAL, A, B, BySide, ByStake, Fields
from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import inlined, jit

# g is chosen so that a round's factor 1 + lambda (x - g) is at most this far below 1.
MOST_LOST = 0.8
# With units, the largest stake is this over the root mean of (hi - lo)^2 / 4 in the warm-up.
_LARGEST_SCALED_STAKE = 2.0**4
# A block ends before a product can grow or shrink by more than this.
_MOST_GROWTH = 1e290


class AdaptiveState(AverageState):
    """In the row, a ring of the h - 1 pending rounds follows.

    `sums` and `log_wealth` count those rounds at their worst.
    """

    largest_stake: float
    log_wealth: ByStake  # A(lambda)


class Pending(Fields):
    """A round that still counts at its worst, `lo`, with the `x` that will take its place."""

    x: BySide
    lo: BySide


_DTYPE, _WIDTH = AdaptiveState.dtype, AdaptiveState.width
_PENDING, _PENDING_WIDTH = Pending.dtype, Pending.width
_LOG_WEALTH = AdaptiveState.column("log_wealth")
# The rows of a trace, after the rounds and the sum of x.
TRACE_NUMBERS = ("lower", "upper", "variance", "log_e_a", "log_e_b")
_TRACE_BOUND, _TRACE_VARIANCE, _TRACE_LOG_E = 2, 4, 5


@inlined
def _adaptive_state(row: Floats) -> AdaptiveState:
    state: AdaptiveState = row[:_WIDTH].view(_DTYPE)[0]
    return state


@inlined
def _set_stakes(rule: Rule, state: AdaptiveState, sums: tuple[float, float]) -> None:
    """Fix the grid of stakes once the scale is known. The rounds so far count at their worst, lambda lo."""
    state.largest_stake = rule.largest_stake
    if rule.warms_up:
        state.largest_stake = _LARGEST_SCALED_STAKE / math.sqrt(state.ranges_variance / WARM_UP)
    for side in range(2):
        for k in range(STAKES):
            state.log_wealth[side, k] = state.largest_stake * STAKE_GRID[k] * sums[side]


@inlined
def _shift(stakes: Lanes, lo: float) -> Lanes:
    """Give lambda g."""
    return min(0.0, stakes * lo + MOST_LOST)


@inlined
def _factor(stakes: Lanes, x: float, shift: Lanes) -> Lanes:
    """Give 1 + lambda (x - g). The floor matters only to rounding."""
    return max(1 + stakes * x - shift, 1 - MOST_LOST)


@jit
def _bet(row: Floats, side: int, has_pending: bool, block: Block, length: int, noted: int) -> None:
    """Raise a side's log wealth by the block's steps. Note its wealth after each of the first `noted`."""
    steps, log_wealth = block.steps.view(STEP), _LOG_WEALTH + side * STAKES
    stakes = _adaptive_state(row).largest_stake * lanes.load(STAKE_GRID, 0)
    rests, products = lanes.load(row, log_wealth), lanes.spread(1.0)
    for i in range(length):
        step: Step = steps[i]
        if has_pending:
            x, lo = step.resolved_x[side], step.resolved_lo[side]
            shift = _shift(stakes, lo)
            products = products * (_factor(stakes, x, shift) / _factor(stakes, lo, shift))
        shift = _shift(stakes, step.lo[side])
        rests = rests + shift
        products = products * _factor(stakes, step.x[side], shift)
        if i < noted:
            lanes.store(block.rests, i * STAKES, rests)
            lanes.store(block.products, i * STAKES, products)
    lanes.store(row, log_wealth, rests + lanes.log(products))


@inlined
def _list_candidates(block: Block, length: int, side: int, lag: int, margin: float, highest: Floats) -> int:
    """List the steps that could be a peak of e(-n margin), raise the `highest` sums, and give the count.

    At lag 1 a round adds at most lambda x to A, so only a new high of S can raise e.
    """
    steps, high, count = block.steps.view(STEP), highest[side], 0
    for i in range(length):
        step: Step = steps[i]
        total = step.sums[side] + margin * step.rounds
        block.candidates[count] = i
        count += int((total > high) | (lag > 1))
        high = max(high, total)
    highest[side] = high
    return count


@jit
def _fold_block(rule: Rule, row: Floats, at_margin: Floats, lag: int, block: Block, length: int) -> None:
    """Place the bets of a block's steps, and raise the running maxima over them."""
    state = _adaptive_state(row)
    mixing = Mixing(state.largest_stake, state.rho, lag)
    level = decision_level(rule, lag) if state.decided == 0 else math.inf
    first_decision = math.inf
    for side in range(2):
        count = _list_candidates(block, length, side, lag, 0.0, state.highest_sums)
        last_candidate = block.candidates[count - 1] if count else -1
        _bet(row, side, lag > 1, block, length, length if rule.lasting_margin > 0 else last_candidate + 1)
        peak, position = raise_adaptive_peak(block, count, side, mixing, 0.0, state.peaks[side], level)
        state.peaks[side] = peak
        first_decision = min(first_decision, position)
        if rule.lasting_margin > 0:
            moved: MarginState = at_margin.view(MARGIN_DTYPE)[0]
            margin, before = rule.lasting_margin, moved.peaks[side]
            count = _list_candidates(block, length, side, lag, margin, moved.highest_sums)
            moved.peaks[side], _ = raise_adaptive_peak(block, count, side, mixing, margin, before, math.inf)
    if first_decision < math.inf:
        state.decided = first_decision


@jit
def _note_numbers(rule: Rule, row: Floats, lag: int, trace: Floats) -> None:
    """Write the state's interval, variance and e-values to one column of a trace."""
    state = _adaptive_state(row)
    trace[_TRACE_VARIANCE] = state.variance
    for side in range(2):
        log_wealth = row[_LOG_WEALTH + side * STAKES :]
        claim = Claim(log_wealth, state.largest_stake, state.sums[side], state.variance, state.rho, lag)
        least = least_sum(claim, decision_level(rule, lag)) / state.rounds
        trace[_TRACE_BOUND + side] = least if side == A else -least
        trace[_TRACE_LOG_E + side] = log_e_at(claim, 0.0)


@inlined
def _most_moved(largest_stake: float, reach: float, has_pending: bool) -> float:
    """Bound the factor by which a step can move a product, if its ranges are at most `reach` wide."""
    most = max(1 + largest_stake * reach, 1 / (1 - MOST_LOST))
    return most * most * (1 / (1 - MOST_LOST)) if has_pending else most


@inlined
def _resolve(oldest: Pending, step: Step, side: int) -> float:
    """Count the oldest pending round as it was, and give what that adds to the side's sum.

    The step's own round takes its place, and counts at its worst.
    """
    step.resolved_x[side], step.resolved_lo[side] = oldest.x[side], oldest.lo[side]
    oldest.x[side], oldest.lo[side] = step.x[side], step.lo[side]
    step.x[side] = step.lo[side]
    return float(step.resolved_x[side] - step.resolved_lo[side])


@jit
def _fill_block(
    rule: Rule, row: Floats, lag: int, given: Rounds, start: int, block: Block, most: int
) -> tuple[int, int]:
    """Add rounds from `start` on to the sums, and write a step for each that is bet on.

    At most `most` rounds are taken. Return the place of the next round, and the count of steps.
    """
    state, average, steps, waiting = _adaptive_state(row), average_state(row), block.steps.view(STEP), lag - 1
    ring = row[_WIDTH : _WIDTH + waiting * _PENDING_WIDTH].view(_PENDING)
    oldest = int(state.rounds) % waiting if waiting else 0
    # The loop works on copies, which the compiler can keep in registers.
    rounds, total, variance = state.rounds, state.total, state.variance
    sum_a, sum_b = state.sums[A], state.sums[B]
    place, length, growth = start, 0, 1.0
    while place < min(start + most, len(given.x)):
        x = given.x[place]
        if not math.isnan(x):
            lo, hi = (given.lo[place], given.hi[place]) if rule.has_range else (-rule.bound, rule.bound)
            reach = abs(lo) + abs(hi)
            if waiting:
                reach = max(reach, abs(ring[oldest].lo[A]) + abs(ring[oldest].lo[B]))
            growth *= _most_moved(state.largest_stake, reach, waiting > 0)
            if growth > _MOST_GROWTH and length:
                break
            gain = range_gain(rule, average, x, lo, hi)
            if state.rho == 0:
                state.rho = tuned_rho(rule, average, rounds, variance)
                if state.rho > 0:
                    _set_stakes(rule, state, (sum_a, sum_b))
                growth = _most_moved(state.largest_stake, reach, waiting > 0)
            step: Step = steps[length]
            step.x[A], step.x[B], step.lo[A], step.lo[B] = gain.a, gain.b, lo, -hi
            if waiting and state.rho > 0:
                sum_a += _resolve(ring[oldest], step, A)
                sum_b += _resolve(ring[oldest], step, B)
            oldest = oldest + 1 if oldest + 1 < waiting else 0
            rounds, total, variance = rounds + 1, total + x, variance + gain.variance
            sum_a, sum_b = sum_a + step.x[A], sum_b + step.x[B]
            step.rounds, step.variance, step.sums[A], step.sums[B] = rounds, variance, sum_a, sum_b
            step.position = state.position + (place + 1 - start)
            length += int(state.rho > 0)
        place += 1
    state.position += place - start
    state.rounds, state.total, state.variance = rounds, total, variance
    state.sums[A], state.sums[B] = sum_a, sum_b
    return place, length


@inlined
def _note_sums(state: AdaptiveState, x: Floats, rounds: Floats, totals: Floats) -> None:
    """Note the count and the sum of x after each of the rounds that are to come."""
    count, total = state.rounds, state.total
    for i in range(len(x)):
        if not math.isnan(x[i]):
            count, total = count + 1, total + x[i]
        rounds[i], totals[i] = count, total


@jit
def fold_adaptive(
    rule: Rule,
    states: Floats,
    margins: Floats,
    values: Floats,
    segments: Segments,
    traces: Floats,
    every: int,
    block: Block,
) -> None:
    """Feed each segment's rounds to the states of `adaptive`. The arrays are those of `fold_average`.

    The traces get the numbers of every `every`-th usable round, and nothing if that is 0.
    """
    for segment in range(len(segments.slots)):
        group, lag = segments.slots[segment], segments.lags[segment]
        start, stop = segments.starts[segment], segments.stops[segment]
        for pair in range(len(values)):
            row = states[group, pair]
            state = _adaptive_state(row)
            given = rounds_between(values[pair], start, stop)
            if every:
                trace = traces[pair, :, start:stop]
                _note_sums(state, given.x, trace[TRACE_ROUNDS], trace[TRACE_TOTAL])
            place = 0
            while place < len(given.x):
                # A block ends where numbers may be due. Unusable rounds repeat those of the last.
                past_due = int(state.rounds) % every if every else 0
                most = min(every - past_due if past_due else 1, ROOM) if every else ROOM
                place, length = _fill_block(rule, row, lag, given, place, block, most)
                if length:
                    _fold_block(rule, row, margins[group, pair], lag, block, length)
                if every and state.rounds % every == 0:
                    _note_numbers(rule, row, lag, traces[pair, :, start + place - 1])
