"""A lasting job may have been stored before its discoveries had a guard."""

from __future__ import annotations

import numpy as np

from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.outcome_changes import changes_in
from savi_spark.folding.state.arrays import OUTCOME_CHANGES, GroupStates
from savi_spark.stats._average import AverageState, MarginState
from savi_spark.stats._guard import AT_MARGIN, GUARDED_PEAKS, LEAST_CHANGES, PLAIN, TAILS, Tails
from savi_spark.support.arrays import Ints


def inherit_peaks(plan: Plan, states: GroupStates, groups: Ints) -> None:
    """Start the guarded running maxima of such states from their own, if the outcome has changed enough."""
    if plan.guard is None or not plan.guard.lasting:
        return
    rounds = AverageState.of(states["main"])["rounds"][groups]
    inherits = (Tails.of(states[TAILS])["rounds"][groups] == 0) & (rounds > 0)
    if plan.spec.outcome:
        inherits &= changes_in(states[OUTCOME_CHANGES][groups][:, None], rounds) >= LEAST_CHANGES
    row, pairs = np.nonzero(inherits)
    chosen, guarded = (groups[row], pairs), MarginState.of(states[GUARDED_PEAKS])["peaks"]
    guarded[(*chosen, PLAIN)] = AverageState.of(states["main"])["peaks"][chosen]
    if plan.spec.margin:
        guarded[(*chosen, AT_MARGIN)] = MarginState.of(states["margin"])["peaks"][chosen]
