"""How often a group's outcome changes from one round to the next.

Many forecasts of one event share one outcome, and would be taken for separate evidence.
"""

from __future__ import annotations

import math

from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.compiling import jit

# Rounds whose mean outcomes differ by less than this share are the same but for the order of summing.
_ROUNDING = 1e-9


class OutcomeChanges(Fields):
    """Of the rounds that have an outcome, but for the latest, whose rows are still being summed."""

    rounds: float
    changes: float
    zeros: float
    ones: float
    previous: float
    open_total: float
    open_count: float


_DTYPE = OutcomeChanges.dtype


@jit
def count_changes(states: Floats, outcome: Floats, counts: Floats, begins: Bools, rows: Segments) -> None:
    """Unless `counts` is empty, each outcome is the sum of that many."""
    for k in range(len(rows.slots)):
        state: OutcomeChanges = states[rows.slots[k]].view(_DTYPE)[0]
        # The loop works on copies, which the compiler can keep in registers.
        total, count = state.open_total, state.open_count
        previous, has_previous = state.previous, state.rounds > 0
        rounds = changes = zeros = ones = 0
        for i in range(rows.starts[k], rows.stops[k]):
            if begins[i] and count > 0:
                mean = total / count
                rounds += 1
                changes += has_previous & (abs(mean - previous) > _ROUNDING * abs(mean))
                zeros += mean == 0
                ones += mean == 1
                previous, has_previous = mean, True
                total = count = 0.0
            if not math.isnan(outcome[i]):
                total += outcome[i]
                count += counts[i] if len(counts) else 1
        state.open_total, state.open_count = total, count
        state.previous = previous
        state.rounds += rounds
        state.changes += changes
        state.zeros += zeros
        state.ones += ones
