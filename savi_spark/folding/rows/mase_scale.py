"""The running scale of MASE is the mean size of the known outcomes' changes over a season."""

from __future__ import annotations

import math

from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.compiling import jit

# A running scale starts once it rests on this many changes.
LEAST_CHANGES = 10
# Its state holds the count of rounds, the sum and count of the changes, and a ring of the latest outcomes.
_ROUNDS, _TOTAL, _CHANGES, _RING = range(4)


def scale_width(season: int, lag: int) -> int:
    return _RING + lag + season


@jit
def running_scales(
    states: Floats, season: int, outcomes: Floats, begins: Bools, rows: Segments, out: Floats
) -> None:
    """Write the scale for each row that begins a round, from the outcomes at least a lag before it.

    The scale is NaN until it rests on enough changes and is above 0.
    """
    for k in range(len(rows.slots)):
        state, length = states[rows.slots[k]], rows.lags[k] + season
        for i in range(rows.starts[k], rows.stops[k]):
            if not begins[i]:
                continue
            count = int(state[_ROUNDS])
            oldest, known = _RING + count % length, _RING + (count + season) % length
            change = abs(state[known] - state[oldest])
            if count >= length and not math.isnan(change):
                state[_TOTAL] += change
                state[_CHANGES] += 1
            is_ready = state[_CHANGES] >= LEAST_CHANGES and state[_TOTAL] > 0
            out[i] = state[_TOTAL] / state[_CHANGES] if is_ready else math.nan
            state[oldest] = outcomes[i]
            state[_ROUNDS] += 1
