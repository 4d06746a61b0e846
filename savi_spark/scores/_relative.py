"""Absolute errors that are made free of units: MAPE, sMAPE and MASE."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from savi_spark.scores._base import Fault, Metric, Score
from savi_spark.scores._quantiles import Absolute
from savi_spark.support.arrays import Floats


class Percentage(Score):
    """abs(forecast - outcome) / abs(outcome), as a fraction. It has no range.

    >>> Percentage().loss(np.array([3.0]), np.array([4.0])).tolist()
    [0.25]
    """

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        return np.abs((forecast - outcome) / outcome)

    def outcome_faults(self, outcome: Floats) -> Iterator[Fault]:
        remedy = (
            "Leaving those rows out would favour high forecasts. Use --score smape or, in `compare`, mase."
        )
        yield Fault(outcome == 0, "has outcomes at which mape is infinite", "0", remedy)


class SymmetricPercentage(Metric):
    """2 abs(forecast - outcome) / (abs(forecast) + abs(outcome)), from 0 to 2. It is 0 where both are."""

    bound = 2.0

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        size = np.abs(forecast) + np.abs(outcome)
        return np.asarray(2 * np.abs(forecast - outcome) / np.where(size == 0, 1, size))


class ScaledAbsolute(Absolute):
    """MASE. `loss` is the absolute error, which the fold divides by a scale that was known at issue.

    The scale is a `column`, or else the mean size of the known outcomes' changes over a `season` of rounds.
    """

    def __init__(self, column: str | None = None, season: int = 1) -> None:
        super().__init__()
        self.column, self.season = column, season
