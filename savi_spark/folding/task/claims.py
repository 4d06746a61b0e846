"""Each claim gets the evidence that counts across groups, after the guard on approximate results."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.outcome_changes import changes_in
from savi_spark.folding.state.arrays import OUTCOME_CHANGES, GroupStates
from savi_spark.folding.task.schemas import BETTER, NO_WORSE, ClaimKind
from savi_spark.stats._average import AverageState, MarginState
from savi_spark.stats._guard import AT_MARGIN, GUARDED_PEAKS, LEAST_CHANGES, PLAIN, TAILS, Guard, Tails
from savi_spark.stats._kernels import Numbers
from savi_spark.stats._merging import calibrate_log_p
from savi_spark.stats._peaks import Sums
from savi_spark.stats._state import A, B
from savi_spark.stats._streams import MixtureStream
from savi_spark.support.arrays import Bools, Floats, Ints


class Evidence(NamedTuple):
    """Each field has a row for each side."""

    merit: Floats  # This is the log e-value that counts across groups.
    stands: Bools  # This says whether the claim stands when taken alone.

    def columns(self, claim: ClaimKind) -> dict[str, Any]:
        merits = {claim.merit(side): own for side, own in zip("ab", self.merit, strict=True)}
        return merits | {claim.alone(side): own for side, own in zip("ab", self.stands, strict=True)}


class Claims:
    """These are the claims of some comparisons, each given by its group, its pair and its `numbers`."""

    def __init__(self, plan: Plan, state: GroupStates, groups: Ints, pairs: Ints, numbers: Numbers) -> None:
        self._plan, self._state, self._groups, self._pairs = plan, state, groups, pairs
        self._numbers, self._lags = numbers, numbers["lag"].astype(np.int64)
        self.columns: dict[str, Any] = {}
        # The guard has weakened a claim of these comparisons.
        self.are_weakened = np.zeros(len(groups), dtype=np.bool_)
        better = self._better()
        # A model of these comparisons is better, if each is taken alone and without the guard.
        self.stand_alone = better.stands.any(axis=0)
        self._add(BETTER, better)
        if plan.spec.margin:
            self._add(NO_WORSE, self._no_worse(plan.spec.margin))

    def _rows(self, name: str) -> Floats:
        return self._state[name][self._groups, self._pairs]

    @property
    def lack_guarded_rounds(self) -> Bools:
        """Tell which comparisons go on from a stored state whose earlier rounds had no guard."""
        if self._plan.guard is None:
            return np.zeros(len(self._groups), dtype=np.bool_)
        return np.asarray(Tails.of(self._rows(TAILS))["rounds"] < self._numbers["rounds"])

    def _add(self, claim: ClaimKind, evidence: Evidence) -> None:
        if (guard := self._plan.guard) is None:
            self.columns |= evidence.columns(claim)
            return
        guarded = self._lasting_guarded(claim) if guard.lasting else self._guarded(guard, claim, evidence)
        guarded = Evidence(np.minimum(guarded.merit, evidence.merit), guarded.stands & evidence.stands)
        self.are_weakened |= (evidence.stands & (guarded.merit < evidence.merit - 1e-9)).any(axis=0)
        self.columns |= guarded.columns(claim) | evidence.columns(claim.unguarded)

    def _lasting(self, log_p: Numbers) -> Evidence:
        """A lasting claim rests on its p-value."""
        by_side = np.stack([log_p["log_p_a"], log_p["log_p_b"]])
        merit = np.stack([calibrate_log_p(own) for own in by_side])
        return Evidence(merit, by_side <= math.log(self._plan.question.kernel.p_level()))

    def _lasting_from(self, peaks: Floats) -> Evidence:
        return self._lasting(self._plan.question.kernel.log_p(MarginState.of(peaks)["peaks"], self._lags))

    def _better(self) -> Evidence:
        numbers, side = self._numbers, self._numbers["side"]
        if self._plan.spec.lasting:
            return self._lasting(numbers)
        return Evidence(np.stack([numbers["log_e_a"], numbers["log_e_b"]]), np.stack([side > 0, side < 0]))

    def _no_worse(self, margin: float) -> Evidence:
        if self._plan.spec.lasting:
            return self._lasting_from(self._rows("margin"))
        kernel = self._plan.interval_kernel
        assert kernel is not None
        log_e = kernel.log_e(self._numbers, self._lags, margin)
        return Evidence(log_e, kernel.rejections(self._numbers, log_e, margin))

    def _lasting_guarded(self, claim: ClaimKind) -> Evidence:
        return self._lasting_from(
            self._rows(GUARDED_PEAKS)[:, AT_MARGIN if claim == NO_WORSE else PLAIN].copy()
        )

    def _sums_behind(self, side: int) -> Sums:
        """Give the sums that a side's e-value rests on. Under `periodwise` its strongest stream has them."""
        rounds, lags = self._numbers["rounds"], self._lags
        if self._plan.interval_kernel:
            state, total = AverageState.of(self._rows("main")), rounds * self._numbers["advantage"]
            return Sums(rounds, total, total, -total, state["variance"], state["rho"])
        streams = MixtureStream.of(self._rows("streams"))
        is_in_use = np.arange(streams.shape[1]) < lags[:, None]
        strongest = np.where(is_in_use, streams["log_e"][..., side], -np.inf).argmax(axis=1)
        stream, rho = streams[np.arange(len(lags)), strongest], AverageState.of(self._rows("sums"))["rho"]
        # The mixture divides S and V by the lag, as it would for all the streams together.
        total = lags * stream["sums"][:, A]
        return Sums(rounds, total, total, -total, lags * stream["variance"], rho / lags)

    def _guarded(self, guard: Guard, claim: ClaimKind, evidence: Evidence) -> Evidence:
        plan, rounds, tails = self._plan, self._numbers["rounds"], self._rows(TAILS)
        margin = (plan.spec.margin or 0.0) if claim == NO_WORSE else 0.0
        penalties = np.stack(
            [guard.penalty(tails, self._sums_behind(side), self._lags, margin, side) for side in (A, B)]
        )
        merit = evidence.merit - penalties
        level = plan.question.kernel.log_k(self._lags) - math.log(plan.question.kernel.p_level())
        stands = (penalties == 0) | (merit > level)
        if plan.spec.outcome is None:
            return Evidence(merit, stands)
        has_changed = changes_in(self._state[OUTCOME_CHANGES][self._groups], rounds) >= LEAST_CHANGES
        # An e-value of at most 1 decides nothing, and leaves an average over the groups finite.
        return Evidence(np.where(has_changed, merit, np.minimum(merit, 0)), stands & has_changed)
