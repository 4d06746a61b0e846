"""Each claim gets the evidence that counts across groups, and approximate evidence is then guarded.

A comparison can claim that either model is better and, with a margin, that either is no worse. For each claim
the findings need its merit, which is the log e-value that enters the correction, and whether it stands when
taken alone. An approximate method can be fooled by rare large differences, or by an outcome that has hardly
changed. The guard lowers the merit in those cases. It keeps the unguarded columns too, so that the findings
can say what it has held back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from savi_spark.folding.counts import Summary
from savi_spark.folding.monitors.monitor import Monitor, Results, Rounds, Rows
from savi_spark.folding.monitors.outcome_changes import OUTCOME_CHANGES, changes_in, find_enough_changes
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows import rounds
from savi_spark.folding.states import GroupStates, StateArray, StateArrays
from savi_spark.folding.tables import BETTER, NO_WORSE, ClaimKind, claims_of
from savi_spark.stats._average import AverageState, MarginState
from savi_spark.stats._guard import AT_MARGIN, GUARDED_PEAKS, LEAST_CHANGES, PLAIN, TAILS, Tails
from savi_spark.stats._inference import Sums
from savi_spark.stats._kernels import Numbers
from savi_spark.stats._merging import calibrate_log_p
from savi_spark.stats._state import A, B
from savi_spark.stats._streams import MixtureStream
from savi_spark.support.arrays import Bools, Floats, Ints

# For a lasting guard: the position of a group's first round that may count, or 0 while there is none.
_GUARDED_FROM = "guarded_from"


class Evidence(NamedTuple):
    """Each field has a row for each side."""

    merit: Floats
    stands: Bools

    @classmethod
    def of(cls, results: Results, claim: ClaimKind) -> Evidence:
        merit = np.stack([results.columns[claim.merit(side)] for side in "ab"])
        return cls(merit, np.stack([results.columns[claim.alone(side)] for side in "ab"]))

    def columns(self, claim: ClaimKind) -> dict[str, Any]:
        merits = {claim.merit(side): merit for side, merit in zip("ab", self.merit, strict=True)}
        return merits | {claim.alone(side): stands for side, stands in zip("ab", self.stands, strict=True)}


def has_winner(plan: Plan, results: Results) -> Bools:
    """Tell in which comparisons a model is better, if each is taken alone and without the guard."""
    unguarded = Evidence.of(results, BETTER.unguarded if plan.guard else BETTER)
    return np.asarray((results.columns["side"] != 0) | unguarded.stands.any(axis=0))


def _lasting(plan: Plan, log_p: Numbers) -> Evidence:
    """A lasting claim rests on its p-value, which never rises."""
    by_side = np.stack([log_p["log_p_a"], log_p["log_p_b"]])
    merit = np.stack([calibrate_log_p(side) for side in by_side])
    return Evidence(merit, by_side <= math.log(plan.question.kernel.p_level()))


def _lasting_from(plan: Plan, peaks: Floats, lags: Ints) -> Evidence:
    return _lasting(plan, plan.question.kernel.log_p(MarginState.of(peaks)["peaks"], lags))


class Claims(Monitor):
    def columns(self, results: Results) -> dict[str, Any]:
        columns = self._better(results.columns).columns(BETTER)
        if margin := self.plan.spec.margin:
            columns |= self._no_worse(results, margin).columns(NO_WORSE)
        return columns

    def _better(self, numbers: Numbers) -> Evidence:
        if self.plan.spec.lasting:
            return _lasting(self.plan, numbers)
        side = numbers["side"]
        return Evidence(np.stack([numbers["log_e_a"], numbers["log_e_b"]]), np.stack([side > 0, side < 0]))

    def _no_worse(self, results: Results, margin: float) -> Evidence:
        numbers, kernel = results.columns, self.plan.interval_kernel
        if self.plan.spec.lasting:
            return _lasting_from(self.plan, results.of(self.state["margin"]), numbers["lag"])
        assert kernel is not None
        log_e = kernel.log_e(numbers, numbers["lag"], margin)
        return Evidence(log_e, kernel.rejections(numbers, log_e, margin))


@dataclass(frozen=True)
class GuardCounts(Summary):
    weakened: int = 0  # The comparisons in which the guard has lowered the merit of a claim that stood.
    partly_guarded: int = 0  # Those that go on from a stored state whose earlier rounds had no guard.


@dataclass(eq=False)
class GuardedClaims(Monitor):
    """Its notes are in the findings, since what the guard has held back shows only after the correction."""

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return plan.guard is not None

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        assert plan.guard is not None
        arrays = {name: StateArray.by_pair(plan, *shape) for name, shape in plan.guard.shapes(room).items()}
        # A lasting guard counts the rounds that a pair has missed, which a model that joins would lack.
        lasting = plan.guard.lasting
        return arrays | {_GUARDED_FROM: StateArray((int(lasting),), joinable=not lasting)}

    def __post_init__(self) -> None:
        assert self.plan.guard is not None
        self._guard, self.needs_traces = self.plan.guard, self.plan.guard.lasting

    def upgrade(self, states: GroupStates, groups: Ints) -> None:
        """A lasting job may have been stored before it had a guard.

        Its guarded running maxima then start from the plain ones, if the outcome has changed enough.
        """
        if not self._guard.lasting:
            return
        count = AverageState.of(states["main"])["rounds"][groups]
        inherits = (Tails.of(states[TAILS])["rounds"][groups] == 0) & (count > 0)
        if self.plan.spec.outcome:
            inherits &= changes_in(states[OUTCOME_CHANGES][groups][:, None], count) >= LEAST_CHANGES
        row, pairs = np.nonzero(inherits)
        chosen, guarded = (groups[row], pairs), MarginState.of(states[GUARDED_PEAKS])["peaks"]
        guarded[(*chosen, PLAIN)] = AverageState.of(states["main"])["peaks"][chosen]
        if self.plan.spec.margin:
            guarded[(*chosen, AT_MARGIN)] = MarginState.of(states["margin"])["peaks"][chosen]

    def add_rows(self, rows: Rows) -> None:
        state, slots = self.state, rows.segments.slots
        if self._guard.lasting and self.plan.spec.outcome is None:
            state[_GUARDED_FROM][slots] = 1
        elif self._guard.lasting:
            before, begun = state[OUTCOME_CHANGES][slots], state["clock"][:, rounds.BEGUN]
            out = state[_GUARDED_FROM].ravel()
            find_enough_changes(
                before, rows.outcome, rows.outcome_counts, rows.begins, rows.segments, begun, out
            )

    def add_rounds(self, closed: Rounds) -> None:
        first_positions = self.state[_GUARDED_FROM].ravel()
        self._guard.feed(self.state.arrays, closed.values, closed.segments, closed.traces, first_positions)

    def columns(self, results: Results) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for claim in claims_of(self.plan):
            plain = Evidence.of(results, claim)
            if self._guard.lasting:
                peaks = results.of(self.state[GUARDED_PEAKS])[:, AT_MARGIN if claim == NO_WORSE else PLAIN]
                guarded = _lasting_from(self.plan, peaks.copy(), results.columns["lag"])
            else:
                guarded = self._guarded(results, claim, plain)
            guarded = Evidence(np.minimum(guarded.merit, plain.merit), guarded.stands & plain.stands)
            columns |= guarded.columns(claim) | plain.columns(claim.unguarded)
        return columns

    def _sums_behind(self, results: Results, side: int) -> Sums:
        """Give the sums that a side's e-value rests on. Under `periodwise` its strongest stream has them."""
        count, lags = results.columns["rounds"], results.columns["lag"]
        if self.plan.interval_kernel:
            state, total = (
                AverageState.of(results.of(self.state["main"])),
                count * results.columns["advantage"],
            )
            return Sums(count, total, total, -total, state["variance"], state["rho"])
        streams = MixtureStream.of(results.of(self.state["streams"]))
        is_in_use = np.arange(streams.shape[1]) < lags[:, None]
        strongest = np.where(is_in_use, streams["log_e"][..., side], -np.inf).argmax(axis=1)
        stream, rho = (
            streams[np.arange(len(lags)), strongest],
            AverageState.of(results.of(self.state["sums"]))["rho"],
        )
        # The mixture divides S and V by the lag, as it would for all the streams together.
        total = lags * stream["sums"][:, A]
        return Sums(count, total, total, -total, lags * stream["variance"], rho / lags)

    def _guarded(self, results: Results, claim: ClaimKind, evidence: Evidence) -> Evidence:
        plan, lags, tails = self.plan, results.columns["lag"], results.of(self.state[TAILS])
        margin = (plan.spec.margin or 0.0) if claim == NO_WORSE else 0.0
        penalties = np.stack(
            [
                self._guard.penalty(tails, self._sums_behind(results, side), lags, margin, side)
                for side in (A, B)
            ]
        )
        merit = evidence.merit - penalties
        level = plan.question.kernel.levels(lags)
        stands = (penalties == 0) | (merit > level)
        if plan.spec.outcome is None:
            return Evidence(merit, stands)
        changes = changes_in(self.state[OUTCOME_CHANGES][results.pair_groups], results.columns["rounds"])
        has_changed = changes >= LEAST_CHANGES
        # An e-value of at most 1 decides nothing, and leaves an average over the groups finite.
        return Evidence(np.where(has_changed, merit, np.minimum(merit, 0)), stands & has_changed)

    def summarise(self, results: Results) -> GuardCounts:
        is_weakened = np.zeros(len(results.pairs), dtype=np.bool_)
        for claim in claims_of(self.plan):
            plain, guarded = Evidence.of(results, claim.unguarded), Evidence.of(results, claim)
            is_weakened |= (plain.stands & (guarded.merit < plain.merit - 1e-9)).any(axis=0)
        is_partly_guarded = Tails.of(results.of(self.state[TAILS]))["rounds"] < results.columns["rounds"]
        return GuardCounts(int(is_weakened.sum()), int(is_partly_guarded.sum()))
