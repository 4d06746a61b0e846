"""The fold counts how often a group's outcome changes from one round to the next.

Many forecasts of one event share one outcome, and would be taken for separate evidence.
"""

from __future__ import annotations

import math

import numpy as np

from savi_spark.stats._guard import LEAST_CHANGES
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.compiling import inlined, jit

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
def count_changes(states: Floats, outcome: Floats, counts: Floats, begins: Bools, rows: Segments) -> None:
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


def changes_in(states: Floats, rounds: Floats) -> Floats:
    """Count the changes of outcome, with the latest round's, in records of at least so many `rounds`.

    Where a stored state has not counted them from its start, the rest are estimated at the rate seen since.
    """
    counts = OutcomeChanges.of(states)
    is_open = counts["open_count"] > 0
    latest = counts["open_total"] / np.where(is_open, counts["open_count"], 1)
    has_changed = (
        is_open & (counts["rounds"] > 0) & (abs(latest - counts["previous"]) > _ROUNDING * abs(latest))
    )
    changes, counted = counts["changes"] + has_changed, counts["rounds"] + is_open
    return np.asarray(changes + np.maximum(rounds - counted, 0) * (changes + 1) / np.maximum(counted, 1))
