"""Scores for a single amount that are not pinball losses, and ready-made losses.

Squared error has a range only where the outcome has limits, since the difference of two squared errors is
linear in the outcome. MAPE, sMAPE and MASE are absolute errors that are made free of units. Directions, such
as that of the wind, are scored by the angle between them. Absolute error itself is in `_quantiles`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from savi_spark.scores._base import Fault, Metric, Score, outside
from savi_spark.scores._quantiles import Absolute
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError

_TURN = 360.0
# Every convention for directions stays within two turns, and codes such as 999 do not.
_LARGEST_ANGLE = 2 * _TURN


class Squared(Score):
    """(forecast - outcome)^2. It has a range only if the outcome's limits are stated."""

    def __init__(self, low: float | None = None, high: float | None = None) -> None:
        stated = low is not None or high is not None
        if stated and (low is None or high is None or not -math.inf < low < high < math.inf):
            raise InputError("State both limits of the outcome, lowest first, as in --score squared:0,100.")
        self.limits = None if low is None or high is None else (float(low), float(high))

    @property
    def has_range(self) -> bool:
        return self.limits is not None

    @property
    def _limits(self) -> tuple[float, float] | None:
        return self.limits

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        return np.square(forecast - outcome)

    def range(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        if self.limits is None:
            return super().range(a, b)
        first, second = (self.loss(b, end) - self.loss(a, end) for end in np.array(self.limits))
        return np.minimum(first, second), np.maximum(first, second)

    def outcome_faults(self, outcome: Floats) -> Iterator[Fault]:
        if self.limits and (rows := outside(outcome, *self.limits)) is not None:
            detail = f"outside [{self.limits[0]:g}, {self.limits[1]:g}]"
            yield Fault(rows, "breaks its stated limits", detail, "Correct the rows, or state wider limits.")


class Loss(Score):
    """The columns already hold losses. No outcome is needed."""

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        return forecast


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


class Angle(Metric):
    """The absolute difference of two directions in degrees, the shorter way round, so at most 180.

    >>> Angle().loss(np.array([350.0, -90.0]), np.array([10.0, 90.0])).tolist()
    [20.0, 180.0]
    """

    bound = _TURN / 2
    _is_circular = True

    def loss(self, forecast: Floats, outcome: Floats) -> Floats:
        one_way = np.abs(forecast - outcome) % _TURN
        return np.minimum(one_way, _TURN - one_way)

    def forecast_faults(self, forecast: Floats) -> Iterator[Fault]:
        if (rows := outside(forecast, -_LARGEST_ANGLE, _LARGEST_ANGLE)) is not None:
            detail = f"outside [{-_LARGEST_ANGLE:g}, {_LARGEST_ANGLE:g}]"
            remedy = "If that is a code, as for a calm or a variable wind, name it with --missing."
            yield Fault(rows, "is not a direction in degrees", detail, remedy)

    def outcome_faults(self, outcome: Floats) -> Iterator[Fault]:
        return self.forecast_faults(outcome)
