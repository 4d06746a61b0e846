"""Absolute errors that are made free of units: MAPE, sMAPE and MASE."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from savi_spark.scores._base import Fault, Score
from savi_spark.scores._quantiles import Absolute
from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.compiling import jit

# A running scale starts once it rests on this many changes.
LEAST_CHANGES = 10
# Its state: the count of rounds, the sum and count of the changes, and then a ring of the latest outcomes.
_ROUNDS, _TOTAL, _CHANGES, _RING = range(4)


class Percentage(Score):
    """abs(forecast - outcome) / abs(outcome), as a fraction. It has no range.

    >>> Percentage().loss(np.array([3.0]), np.array([4.0])).tolist()
    [0.25]
    """

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        return np.abs((forecast - outcome) / outcome)

    def outcome_faults(self, outcome: Floats) -> Iterator[Fault]:
        remedy = "Leaving those rows out would favour high forecasts. Use --score smape or mase."
        yield Fault(outcome == 0, "has outcomes at which mape is infinite", "0", remedy)


class SymmetricPercentage(Score):
    """2 abs(forecast - outcome) / (abs(forecast) + abs(outcome)), from 0 to 2. It is 0 where both are.

    It is a metric, so two forecasts' losses differ by at most the loss between them.
    """

    bound = 2.0
    _best_share = 0.5

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        size = np.abs(forecast) + np.abs(outcome)
        return np.asarray(2 * np.abs(forecast - outcome) / np.where(size == 0, 1, size))

    def range(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        distance = self.loss(a, b)
        return -distance, distance


class ScaledAbsolute(Absolute):
    """MASE. `loss` is the absolute error, which the fold divides by a scale that was known at issue.

    The scale is a `column`, or else the mean size of the known outcomes' changes over a `season` of rounds.
    """

    def __init__(self, column: str | None = None, season: int = 1) -> None:
        super().__init__()
        self.column, self.season = column, season

    def state_width(self, lag: int) -> int:
        return _RING + lag + self.season


@jit
def running_scales(
    states: Floats, season: int, outcomes: Floats, begins: Bools, rows: Segments, out: Floats
) -> None:
    """For each row that begins a round, from the outcomes at least a lag before it. NaN at first."""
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
