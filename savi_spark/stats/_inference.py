"""From the running sums of an `average` fold to e-values, intervals and the running maximum of the e-value.

    e_a = m(S / h, V / h)          e_b = m(-S / h, V / h)
    lower, upper = (S -/+ h u) / n,  where m(u, V / h) = 2k / alpha
    p_a = min(1, k / the highest e_a so far)

At lag h = 1 these are Theorems 3.1 to 3.3 of Choe (2023), and docs/methods.md shows why they hold beyond it.

Evaluating m costs far more than adding a round to the sums, so two shortcuts avoid it. `raise_peak` finds the
exact running maximum while it evaluates only the few rounds that could be one. And where many intervals share
one rho, u is solved at a few knots and interpolated between them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from savi_spark.stats._mixtures import (
    closed_form_boundary,
    exponent_bound,
    log_mixture,
    log_norm,
    log_prefactor,
    mixture_boundary,
)
from savi_spark.stats._rule import MIXTURE, RANGE, STITCHING, Rule, decision_level, streams_of
from savi_spark.stats._state import A, B
from savi_spark.support.arrays import Floats, Ints, writable
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.threads import in_parallel, shares

# u(v) is smooth in log(v + rho). Through six knots this far apart it is found to about 1e-14.
_SPACING = 1 / 48


class Sums(NamedTuple):
    """The running sums after each of some rounds, which are the rows of a trace.

    `total` is S. `sum_a` and `sum_b` are S and -S, except that rounds before rho is fixed count at their
    worst.
    """

    rounds: Floats
    total: Floats
    sum_a: Floats
    sum_b: Floats
    variance: Floats
    rho: Floats


@inlined
def sums_between(traces: Floats, pair: int, start: int, stop: int, is_kept: bool) -> Sums:
    """Give the part of `traces` to which a segment's sums are written.

    If the sums are not kept, all segments share one place, which stays in the processor's cache.
    """
    rows, span = (traces[pair], slice(start, stop)) if is_kept else (traces[0], slice(0, stop - start))
    return Sums(rows[0, span], rows[1, span], rows[2, span], rows[3, span], rows[4, span], rows[5, span])


@inlined
def note_sums(
    trace: Sums, i: int, rounds: float, total: float, sum_a: float, sum_b: float, variance: float, rho: float
) -> None:
    trace.rounds[i] = rounds
    trace.total[i] = total
    trace.sum_a[i] = sum_a
    trace.sum_b[i] = sum_b
    trace.variance[i] = variance
    trace.rho[i] = rho


class Best(NamedTuple):
    """A side's running maxima: the highest sum and the highest e-value that it has had in any round."""

    highest_sum: float
    peak: float  # The highest log e.
    first_decision: float  # The index in the trace of the first round that decides, or infinity.


class Search(NamedTuple):
    """What `raise_peak` needs beside the rule, and is the same for all the pairs of a group."""

    streams: int  # h, by which S and V are divided.
    norm: float  # The mixture's `log_norm`. It is used only where v_opt is stated.
    level: float  # The log e that decides.
    candidates: Ints  # Scratch space.


@jit
def raise_peak(
    rule: Rule, before: Best, trace: Sums, side: int, margin: float, is_undecided: bool, search: Search
) -> Best:
    """Raise a side's running maxima over a trace, and find the first round that decides, if it is undecided.

    Each sum is first moved by n times `margin`. m rises in s and falls in v, and V only grows, so at a fixed
    rho only a new high of the sum can be a new maximum. Where rho moves with V / n, the same holds of s /
    sqrt(w). Those rounds are the candidates. They are tried latest first, and a cheap upper bound on m rules
    out most of them.
    """
    streams, norm, level, candidates = search
    sums = trace.sum_a if side == A else trace.sum_b
    rho_moves = rule.v_opt == 0 and not rule.warms_up
    is_fixed_normal = rule.c == 0 and rule.boundary == MIXTURE and not rho_moves
    share = 1 / streams
    highest, count = before.highest_sum, 0
    if rho_moves:
        highest_ratio = 0.0
        for i in range(len(sums)):
            s = sums[i] + margin * trace.rounds[i]
            ratio = s * abs(s) / (trace.variance[i] * share + trace.rho[i]) if trace.rho[i] > 0 else 0.0
            candidates[count] = i
            count += int(ratio > highest_ratio)
            # The stitched boundary does not grow as sqrt(w) does, so there any round may decide.
            highest_ratio = ratio if ratio > highest_ratio and rule.boundary != STITCHING else highest_ratio
    else:
        for i in range(len(sums)):
            s = sums[i] + margin * trace.rounds[i] if trace.rho[i] > 0 else 0.0
            candidates[count] = i
            count += int(s > highest)
            highest = s if s > highest else highest
    if count == 0:
        return before

    earliest = candidates[0]
    if rule.v_opt == 0:
        norm = log_norm(trace.rho[earliest], 0.0)
    # The prefactor only falls, so the earliest one bounds them all.
    prefactor = log_prefactor(trace.variance[earliest] * share + trace.rho[earliest], rule.c, norm) + 1e-9
    peak, first_decision = before.peak, math.inf
    # These are w and s^2 / w of a later round whose e-value is in `peak` already, and gave no first decision.
    # An earlier round with no higher an e-value cannot matter, and is skipped.
    later_w, later_ratio = 0.0, -math.inf
    for candidate in range(count - 1, -1, -1):
        i = candidates[candidate]
        s = (sums[i] + margin * trace.rounds[i]) * share
        v = trace.variance[i] * share
        rho = trace.rho[i]
        w = v + rho
        # If this holds, the normal m is no higher than in that round, since log x <= x - 1 and Phi rises.
        if s * s + (later_w - w) <= later_ratio * w:
            continue
        matters_above = min(peak, level) if is_undecided and rule.boundary == MIXTURE else peak
        log_e = -math.inf
        if prefactor + exponent_bound(s, w, rule.c) > matters_above:
            log_e = log_mixture(s, w, rule.c, log_norm(rho, 0.0) if rho_moves else norm)
            peak = max(peak, log_e)
            if is_fixed_normal and (log_e <= level or not is_undecided):
                later_w, later_ratio = w, s * s / w
        if is_undecided and (
            log_e > level if rule.boundary == MIXTURE else s > closed_form_boundary(rule, v, rho, level)
        ):
            first_decision = i
    return Best(highest, peak, first_decision)


class _Knots(NamedTuple):
    """The mixture's boundary at `rho`, solved at even steps of log(v + rho).

    Row `rows[lag]` of `values` is for that lag. `values` is empty where interpolating does not pay.
    """

    rho: float
    rows: Ints
    values: Floats


@jit
def _fill_knots(rule: Rule, knots: _Knots, lags: Ints) -> None:
    norm = log_norm(knots.rho, rule.c)
    for row in range(len(lags)):
        for k in range(knots.values.shape[1]):
            w = knots.rho * math.exp((k - 2) * _SPACING)
            knots.values[row, k] = mixture_boundary(w, rule.c, norm, decision_level(rule, lags[row]))


@inlined
def _interpolated(knots: _Knots, lag: int, v: float) -> float:
    """Give the boundary at v, by Lagrange's polynomial through the six nearest knots."""
    place = math.log1p(v / knots.rho) / _SPACING
    t, u = place - int(place), knots.values[knots.rows[lag], int(place) :]
    outer, middle, inner = (t + 2) * (t - 3), (t + 1) * (t - 2), t * (t - 1)
    return float(
        middle * inner * (u[5] * (t + 2) - u[0] * (t - 3)) / 120
        + outer * inner * (u[1] * (t - 2) - u[4] * (t + 1)) / 24
        + outer * middle * (u[3] * t - u[2] * (t - 1)) / 12
    )


def _knots(rule: Rule, variances: Floats, lags: Ints, wanted: bool) -> _Knots:
    """Solve the boundary at knots, if that pays: where rho is fixed, and rows far outnumber knots."""
    rho = rule.rho_per_v_opt * rule.v_opt
    distinct, count = np.flatnonzero(np.bincount(lags)), 0
    if wanted and rho and len(lags):
        count = int(math.log1p(variances.max() / rho) / _SPACING) + 7
    rows = np.zeros(lags.max(initial=0) + 1, dtype=np.int64)
    rows[distinct] = np.arange(len(distinct))
    knots = _Knots(
        rho or 1.0, rows, np.empty((len(distinct), count * (4 * count * len(distinct) < len(lags))))
    )
    _fill_knots(rule, knots, distinct)
    return knots


@jit
def _intervals(
    rule: Rule,
    sums: Sums,
    lags: Ints,
    least_levels: Floats,
    knots: _Knots,
    start: int,
    stop: int,
    out: Floats,
) -> None:
    # Neighbouring rows mostly share their lag and rho, and so what follows from those.
    lag, level = 0, 0.0
    rho, norm = 0.0, 0.0
    for i in range(start, stop):
        if lags[i] != lag:
            lag = lags[i]
            level = decision_level(rule, lag)
        streams = streams_of(rule, lag)
        u = 0.0 if rule.method == RANGE else math.nan
        if sums.rho[i] > 0:
            if sums.rho[i] != rho:
                rho = sums.rho[i]
                norm = log_norm(rho, rule.c)
            v = sums.variance[i] / streams
            u = 0.0 if rule.boundary == MIXTURE else closed_form_boundary(rule, v, rho, level)
            if len(least_levels):
                u = max(u, mixture_boundary(v + rho, rule.c, norm, max(level, least_levels[i])))
            elif knots.values.size:
                u = _interpolated(knots, lag, v)
            elif rule.boundary == MIXTURE:
                u = mixture_boundary(v + rho, rule.c, norm, level)
        out[A, i] = math.nan if rule.upper_only else (sums.sum_a[i] - streams * u) / sums.rounds[i]
        out[B, i] = (streams * u - sums.sum_b[i]) / sums.rounds[i]


@jit
def _log_e(rule: Rule, sums: Sums, lags: Ints, start: int, stop: int, out: Floats) -> None:
    rho, norm = 0.0, 0.0
    for i in range(start, stop):
        out[A, i] = out[B, i] = 0.0
        if sums.rho[i] > 0:
            if sums.rho[i] != rho:
                rho = sums.rho[i]
                norm = log_norm(rho, rule.c)
            streams = streams_of(rule, lags[i])
            w = sums.variance[i] / streams + rho
            if not rule.upper_only:
                out[A, i] = log_mixture(sums.sum_a[i] / streams, w, rule.c, norm)
            out[B, i] = log_mixture(sums.sum_b[i] / streams, w, rule.c, norm)


def _prepared(sums: Sums, lags: Ints) -> tuple[Sums, Ints, Floats]:
    """Give the arguments in the types that the kernels take, and an array for their two rows of results."""
    return (
        Sums(*(writable(column, np.float64) for column in sums)),
        writable(lags, np.int64),
        np.empty((2, len(lags))),
    )


def mixture_intervals(rule: Rule, sums: Sums, lags: Ints, least_levels: Floats | None = None) -> Floats:
    """Give the rows lower and upper: (S -/+ h u) / n, where m(u, V / h) = 2k / alpha.

    With `least_levels` the log threshold is at least that level, and the interval rests on the mixture
    whatever the boundary, because the adjustment for many comparisons (e-BY) needs an e-value behind it.
    """
    sums, lags, out = _prepared(sums, lags)
    levels = np.empty(0) if least_levels is None else writable(least_levels, np.float64)
    knots = _knots(rule, sums.variance, lags, least_levels is None and rule.boundary == MIXTURE)
    parts = shares(len(lags), 2000)
    in_parallel(lambda part: _intervals(rule, sums, lags, levels, knots, part.start, part.stop, out), parts)
    return out


def mixture_log_e(rule: Rule, sums: Sums, lags: Ints) -> Floats:
    """Give a row for each side, with log m(that side's sum / h, V / h)."""
    sums, lags, out = _prepared(sums, lags)
    in_parallel(lambda part: _log_e(rule, sums, lags, part.start, part.stop, out), shares(len(lags), 2000))
    return out
