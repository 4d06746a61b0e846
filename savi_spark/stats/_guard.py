"""The guard weakens an approximate e-value where the sample cannot vouch for it.

That is so in two cases. While the outcome has hardly changed, no moment of the sample can see a rare event,
and the caller caps the e-value at 1. And where the long tail of the differences lies on the side that would
undo the result, S overstates the evidence. This module measures that tail. With W the deviations whose
squares make up V, and L the number of rounds over which they hang together:

    against = -sign(S) sqrt(L) (the sum of W^3) / (the sum of W^2)^1.5        t = abs(S) / sqrt(h V)

Where `against` is above 0.1, S becomes 2 S / (1 + sqrt(1 + 8 against t / 3)). h is 1 for `long_run`. Only the
e-value that counts across groups is guarded, and the guard is itself approximate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from savi_spark.stats._average import MARGIN_DTYPE, MarginState, average_state, window_length
from savi_spark.stats._inference import Best, Search, Sums, mixture_log_e, note_sums, raise_peak, sums_between
from savi_spark.stats._kernels import Shapes, State
from savi_spark.stats._mixtures import log_norm
from savi_spark.stats._rule import ASYMPTOTIC, LONG_RUN, Rule, streams_of
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import A, B, Fields
from savi_spark.support.arrays import Floats, Ints, writable
from savi_spark.support.compiling import inlined, jit

# Until the outcome has changed this many times, an approximate e-value counts as at most 1.
LEAST_CHANGES = 20
# A skewness against the result is ignored up to this size.
_MOST_AGAINST = 0.1
# A stored state may have had no guard for its earlier rounds. It needs this many more to judge a tail.
_LEAST_ROUNDS_SEEN = 50

TAILS, GUARDED_PEAKS = "tails", "guarded_peaks"
# The rows of the guarded peaks are for the claims "better" and "no worse".
PLAIN, AT_MARGIN = range(2)


class Tails(Fields):
    """The moments of the deviations W whose squares make up V. `window` is the latest W.

    In the row a ring follows: of running means for `asymptotic`, and of centred differences z for `long_run`.
    """

    rounds: float
    total: float
    window: float
    squares: float
    cubes: float


_DTYPE, _WIDTH = Tails.dtype, Tails.width


@jit
def _reach(rule: Rule, lag: int) -> int:
    """Give L, the number of rounds over which deviations hang together."""
    return window_length(lag) if rule.method == LONG_RUN else lag


@inlined
def _add_round(rule: Rule, tails: Tails, ring: Floats, place: int, x: float) -> None:
    if rule.method == LONG_RUN:
        z = x - (tails.total / tails.rounds if tails.rounds else 0.0)
        tails.window += z - ring[place]
        ring[place] = z
        if place == len(ring) - 1:  # Summing afresh keeps the rounding of one huge z from outliving it.
            tails.window = 0.0
            for deviation in ring:
                tails.window += deviation
    else:
        tails.window = x - ring[place]
        ring[place] = (tails.total + x) / (tails.rounds + 1)
    tails.rounds += 1
    tails.total += x
    tails.squares += tails.window**2
    tails.cubes += tails.window**3


@inlined
def _skew(tails: Tails, reach: int, rounds: float) -> float:
    """Give the skewness of the sum of `rounds` rounds: sqrt(L) (sum of W^3) / (sum of W^2)^1.5."""
    if tails.rounds < min(rounds, _LEAST_ROUNDS_SEEN) or not tails.squares > 0:
        return 0.0
    return tails.cubes / tails.squares * math.sqrt(reach * tails.rounds / (rounds * tails.squares))


@inlined
def _shrunk(s: float, variance: float, against: float) -> float:
    """Give 2 s / (1 + sqrt(1 + 8 against t / 3)) if the tail is against s. t is s / sqrt(variance)."""
    if not (against > _MOST_AGAINST and s > 0 and variance > 0):
        return s
    return 2 * s / (1 + math.sqrt(1 + 8 * against * s / math.sqrt(variance) / 3))


@inlined
def _note_guarded(rule: Rule, trace: Sums, i: int, skew: float, lag: int, margin: float, out: Sums) -> None:
    """Copy place `i` of a trace, with each side's sum moved by the margin and then guarded."""
    rounds, total, variance = trace.rounds[i], trace.total[i], trace.variance[i]
    spread = variance * streams_of(rule, lag)
    for_a = _shrunk(margin * rounds + total, spread, -skew)
    for_b = _shrunk(margin * rounds - total, spread, skew)
    note_sums(out, i, rounds, total, for_a, for_b, variance, trace.rho[i])


@jit
def _guard_sums(rule: Rule, rows: Floats, sums: Sums, lags: Ints, margin: float, out: Sums) -> None:
    for i in range(len(lags)):
        skew = _skew(rows[i, :_WIDTH].view(_DTYPE)[0], _reach(rule, lags[i]), sums.rounds[i])
        _note_guarded(rule, sums, i, skew, lags[i], margin, out)


@jit
def _fold_tails(
    rule: Rule, states: Floats, values: Floats, segments: Segments, traces: Floats, skews: Floats
) -> None:
    """Add the rounds to the tails. Unless `skews` is empty, note there the skewness after each."""
    for k in range(len(segments.slots)):
        group, reach = segments.slots[k], _reach(rule, segments.lags[k])
        for pair in range(len(values)):
            tails: Tails = states[group, pair, :_WIDTH].view(_DTYPE)[0]
            ring = states[group, pair, _WIDTH : _WIDTH + reach]
            place = int(tails.rounds) % reach
            for i in range(segments.starts[k], segments.stops[k]):
                if not math.isnan(values[pair, 0, i]):
                    _add_round(rule, tails, ring, place, values[pair, 0, i])
                    place = place + 1 if place + 1 < reach else 0
                if len(skews):
                    skews[pair, i] = _skew(tails, reach, traces[pair, 0, i])


@jit
def _raise_guarded_peaks(
    rule: Rule,
    states: Floats,
    all_peaks: Floats,
    first_positions: Floats,
    segments: Segments,
    traces: Floats,
    skews: Floats,
    scratch: tuple[Floats, Ints],
) -> None:
    """Raise the running maxima of the guarded e-values, over the rounds that `states` have just taken."""
    lines, candidates = scratch
    norm = log_norm(rule.rho_per_v_opt * rule.v_opt, 0.0) if rule.v_opt > 0 else 0.0
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        start, stop = segments.starts[k], segments.stops[k]
        search = Search(streams_of(rule, lag), norm, math.inf, candidates)
        for pair in range(len(traces) if first_positions[group] else 0):
            rounds_that_count = int(average_state(states[group, pair]).position - first_positions[group]) + 1
            first = min(max(start, stop - rounds_that_count), stop)
            trace = sums_between(traces, pair, first, stop, True)
            guarded = sums_between(lines, 0, first, stop, False)
            for claim in range(all_peaks.shape[2]):
                margin = rule.lasting_margin if claim == AT_MARGIN else 0.0
                for i in range(stop - first):
                    _note_guarded(rule, trace, i, skews[pair, first + i], lag, margin, guarded)
                kept: MarginState = all_peaks[group, pair, claim].view(MARGIN_DTYPE)[0]
                for side in (A, B):
                    before = Best(kept.highest_sums[side], kept.peaks[side], math.inf)
                    best = raise_peak(rule, before, guarded, side, 0.0, False, search)
                    kept.highest_sums[side], kept.peaks[side] = best.highest_sum, best.peak


def needs_guard(rule: Rule) -> bool:
    return rule.method == ASYMPTOTIC or (rule.method == LONG_RUN and not rule.has_range)


@dataclass(frozen=True)
class Guard:
    """A guard that is `lasting` also keeps the running maxima of its e-values."""

    rule: Rule
    lasting: bool

    def shapes(self, lag: int) -> Shapes:
        """Give the state of one group and pair, with room for lags up to `lag`."""
        claims = 2 if self.rule.lasting_margin else 1
        peaks = {GUARDED_PEAKS: (claims, MarginState.width)} if self.lasting else {}
        return {TAILS: (Tails.width + _reach(self.rule, lag),), **peaks}

    def feed(
        self, state: State, values: Floats, segments: Segments, traces: Floats, first_positions: Floats
    ) -> None:
        """Take the rounds that the method's own fold has just taken.

        A lasting guard needs that fold's trace for every pair, and for each group the position of the first
        round that may count, or 0 while there is none.
        """
        length = values.shape[2]
        skews = np.empty((len(values) if self.lasting else 0, length))
        _fold_tails(self.rule, state[TAILS], values, segments, traces, skews)
        if self.lasting:
            scratch = np.empty((1, len(Sums._fields), length)), np.empty(length, np.int64)
            arrays = state["main"], state[GUARDED_PEAKS], first_positions
            _raise_guarded_peaks(self.rule, *arrays, segments, traces, skews, scratch)

    def penalty(self, tails: Floats, sums: Sums, lags: Ints, margin: float, side: int) -> Floats:
        """Give what the tail takes off the log e of a side's claim to an advantage above -margin."""
        sums = Sums(*(writable(column, np.float64) for column in sums))
        guarded = Sums(*np.empty((len(sums), len(lags))))
        _guard_sums(self.rule, tails, sums, writable(lags, np.int64), float(margin), guarded)
        moved = margin * sums.rounds
        plain = sums._replace(sum_a=moved + sums.total, sum_b=moved - sums.total)
        whole, shrunk = (variant.sum_a if side == A else variant.sum_b for variant in (plain, guarded))
        # A compiled sum may round otherwise, and must not pass for a guarded one.
        acts = (whole > 0) & (shrunk < whole * (1 - 1e-9))
        before, after = (
            mixture_log_e(self.rule, Sums(*(column[acts] for column in variant)), lags[acts])[side]
            for variant in (plain, guarded)
        )
        penalty = np.zeros(len(lags))
        penalty[acts] = before - after
        return penalty
