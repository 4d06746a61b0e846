"""The running maximum of a mixture's e-value, exact though the mixture is rarely evaluated."""

from __future__ import annotations

import math
from typing import NamedTuple

from savi_spark.stats._boundaries import closed_form_boundary
from savi_spark.stats._mixtures import (
    exponent_bound,
    log_mixture,
    log_norm,
    log_prefactor,
)
from savi_spark.stats._rule import MIXTURE, STITCHING, Rule
from savi_spark.stats._state import A
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit


class Sums(NamedTuple):
    """The running sums after each of some rounds: the rows of a trace."""

    rounds: Floats
    total: Floats
    sum_a: Floats
    sum_b: Floats
    variance: Floats
    rho: Floats


@inlined
def sums_between(traces: Floats, pair: int, start: int, stop: int, is_kept: bool) -> Sums:
    """Where a segment's sums go. If they are not kept, all segments share one place, which stays in cache."""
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
    """The most that a side has reached."""

    highest_sum: float
    peak: float  # Of log e.
    first_decision: float  # An index into the trace, or infinity.


class Search(NamedTuple):
    streams: int
    norm: float  # The mixture's, at a stated v_opt.
    level: float  # The log e that decides.
    candidates: Ints  # Scratch space.


@jit
def raise_peak(
    rule: Rule, before: Best, trace: Sums, side: int, margin: float, is_undecided: bool, search: Search
) -> Best:
    """m rises in s and falls in v, so at a fixed rho only a new high of the sum can be a new maximum.

    Where rho moves with V / n, the same holds of s / sqrt(w).
    Those rounds are tried latest first, and a cheap upper bound rules out most of them.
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
    # Of a later round that is known not to matter: its w, and s^2 / w.
    later_w, later_ratio = 0.0, -math.inf
    for candidate in range(count - 1, -1, -1):
        i = candidates[candidate]
        s = (sums[i] + margin * trace.rounds[i]) * share
        v = trace.variance[i] * share
        rho = trace.rho[i]
        w = v + rho
        # The normal mixture is then no higher here than there, since log x <= x - 1 and Phi rises.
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
