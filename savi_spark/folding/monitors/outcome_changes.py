"""The fold counts how often a group's outcome changes from one round to the next.

Many forecasts of one event share one outcome, and would be taken for separate evidence. So an outcome that
hardly ever changes gets a warning. The guard, and the check for perfect models, read the same counts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from savi_spark.folding.counts import Counts, Summary
from savi_spark.folding.monitors.monitor import Context, Monitor, Results, Rows
from savi_spark.folding.plan import Plan, is_lag_unexamined
from savi_spark.folding.states import StateArray, StateArrays
from savi_spark.stats._guard import LEAST_CHANGES
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.compiling import inlined, jit
from savi_spark.support.errors import counted
from savi_spark.support.notices import Notice, warning

HARDLY_CHANGES = warning(
    "outcome_hardly_changes",
    "The outcome hardly ever changes within a group, as when many rounds forecast one event.",
    "Give `--time` the time of the event, or give `--lag` the number of rounds that share an outcome.",
)

OUTCOME_CHANGES = "outcome_changes"
# The outcome "hardly ever" changes below this share of the changes that unrelated outcomes would show,
# and only where those would be this many.
_FEW_CHANGES, _ENOUGH_EXPECTED = 0.05, 20
# Rounds whose mean outcomes differ by less than this share are the same but for the order of summing.
_ROUNDING = 1e-9


class OutcomeChanges(Fields):
    """The counts cover the rounds that have an outcome, except the latest, which is still being summed."""

    rounds: float
    changes: float
    zeros: float
    ones: float
    previous: float
    open_total: float
    open_count: float


_DTYPE = OutcomeChanges.dtype


@inlined
def _differ(mean: float, previous: float) -> bool:
    return abs(mean - previous) > _ROUNDING * abs(mean)


@inlined
def _are_whole_rounds(outcome: Floats, begins: Bools) -> bool:
    whole = 0
    for i in range(len(outcome)):
        whole += begins[i] & (not math.isnan(outcome[i]))
    return whole == len(outcome)


@inlined
def _count_rows(state: OutcomeChanges, outcome: Floats, counts: Floats, begins: Bools) -> None:
    for i in range(len(outcome)):
        if begins[i] and state.open_count > 0:
            mean = state.open_total / state.open_count
            state.changes += (state.rounds > 0) & _differ(mean, state.previous)
            state.rounds += 1
            state.zeros += mean == 0
            state.ones += mean == 1
            state.previous = mean
            state.open_total = state.open_count = 0.0
        if not math.isnan(outcome[i]):
            state.open_total += outcome[i]
            state.open_count += counts[i] if len(counts) else 1


@inlined
def _count_whole_rounds(state: OutcomeChanges, outcome: Floats) -> None:
    """Do as `_count_rows` where each row is a round, in a loop that vectorises.

    The first round has been counted already, and the last stays open.
    """
    changes = zeros = ones = 0
    before, closed = outcome[:-2], outcome[1:-1]
    for i in range(len(closed)):
        changes += _differ(closed[i], before[i])
        zeros += closed[i] == 0
        ones += closed[i] == 1
    state.rounds += len(closed)
    state.changes += changes
    state.zeros += zeros
    state.ones += ones
    state.previous, state.open_total = outcome[-2], outcome[-1]


@jit
def _count_changes(states: Floats, outcome: Floats, counts: Floats, begins: Bools, rows: Segments) -> None:
    """Add rows to their groups' OutcomeChanges. Unless `counts` is empty, each outcome sums that many."""
    for k in range(len(rows.slots)):
        state: OutcomeChanges = states[rows.slots[k]].view(_DTYPE)[0]
        start, stop = rows.starts[k], rows.stops[k]
        is_plain = (
            not len(counts)
            and stop - start > 2
            and _are_whole_rounds(outcome[start:stop], begins[start:stop])
        )
        singly = slice(start, start + 2 if is_plain else stop)
        _count_rows(state, outcome[singly], counts[singly], begins[singly])
        if is_plain:
            _count_whole_rounds(state, outcome[start:stop])


@jit
def find_enough_changes(
    states: Floats, outcome: Floats, counts: Floats, begins: Bools, rows: Segments, begun: Ints, out: Floats
) -> None:
    """Note in `out` the position of the first round that starts after the guard's least number of changes.

    `states` is a copy of the segments' states before these rows. `begun` counts the groups' rounds with them.
    """
    for k in range(len(rows.slots)):
        state: OutcomeChanges = states[k].view(_DTYPE)[0]
        group, i = rows.slots[k], rows.starts[k]
        while not out[group] and i < rows.stops[k]:
            _count_rows(state, outcome[i : i + 1], counts[i : i + 1], begins[i : i + 1])
            i += 1
            if state.changes >= LEAST_CHANGES:
                out[group] = begun[group]
                for later in range(i, rows.stops[k]):
                    out[group] -= begins[later]


def changes_in(states: Floats, length: Floats) -> Floats:
    """Count the changes of outcome, with the latest round's, in records of at least this `length`.

    Where a stored state has not counted them from its start, the rest are estimated at the rate seen since.
    """
    counts = OutcomeChanges.of(states)
    is_open = counts["open_count"] > 0
    latest = counts["open_total"] / np.where(is_open, counts["open_count"], 1)
    has_changed = (
        is_open & (counts["rounds"] > 0) & (abs(latest - counts["previous"]) > _ROUNDING * abs(latest))
    )
    changes, seen = counts["changes"] + has_changed, counts["rounds"] + is_open
    return np.asarray(changes + np.maximum(length - seen, 0) * (changes + 1) / np.maximum(seen, 1))


@dataclass(frozen=True)
class OutcomeCounts(Summary):
    """These count the rounds with an outcome, and those in which it is 0, is 1, or has changed."""

    rounds: int = 0
    zeros: int = 0
    ones: int = 0
    changes: int = 0
    steps: int = 0  # How often it could have changed, if one outcome may last for as many rounds as the lag.

    @property
    def hardly_changes(self) -> bool:
        if not self.changes:
            return self.steps >= _ENOUGH_EXPECTED
        # A rare event seldom changes either, so the measure is the chance that two outcomes differ.
        differ = 1 - (self.zeros / self.rounds) ** 2 - (self.ones / self.rounds) ** 2
        return self.changes < _FEW_CHANGES * differ * self.steps


class ChangingOutcome(Monitor):
    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        return {OUTCOME_CHANGES: StateArray((OutcomeChanges.width,))}

    def add_rows(self, rows: Rows) -> None:
        _count_changes(
            self.state[OUTCOME_CHANGES], rows.outcome, rows.outcome_counts, rows.begins, rows.segments
        )

    def summarise(self, results: Results) -> OutcomeCounts:
        states = OutcomeChanges.of(self.state[OUTCOME_CHANGES])[results.groups]
        totals = {name: int(states[name].sum()) for name in ("rounds", "zeros", "ones", "changes")}
        steps = np.maximum(states["rounds"] - 1, 0) // self.lags[results.groups]
        return OutcomeCounts(**totals, steps=int(steps.sum()))

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        spec, outcomes = plan.spec, counts.summary(OutcomeCounts)
        # A pooled round's mean can stay the same while its rows change, as when each has one winner.
        is_excused = counts.rows > counts.rounds and not is_lag_unexamined(spec)
        if spec.outcome is not None and not is_excused and outcomes.hardly_changes:
            yield HARDLY_CHANGES(
                f"the outcome {spec.outcome!r} hardly ever changes within a group: "
                f"{counted(outcomes.changes, 'time')} in {counted(outcomes.rounds, 'round')}. Many "
                "forecasts of one event are one piece of evidence. Give --time the time of the event, and "
                "take the events out of --by; or give --lag the number of rounds that share an outcome. If "
                "instead the rows are sorted by their outcome, the time depends on the results, which voids "
                "the guarantee: give --time their true order, or shuffle the rows and number them afresh."
            )
