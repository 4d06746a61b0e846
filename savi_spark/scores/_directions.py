"""Directions, such as that of the wind, are scored by the angle between them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from savi_spark.scores._base import Fault, Metric, outside
from savi_spark.support.arrays import Floats

_TURN = 360.0
# Every convention for directions stays within two turns, and codes such as 999 do not.
_LARGEST = 2 * _TURN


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
        if (rows := outside(forecast, -_LARGEST, _LARGEST)) is not None:
            detail = f"outside [{-_LARGEST:g}, {_LARGEST:g}]"
            remedy = "If that is a code, as for a calm or a variable wind, name it with --missing."
            yield Fault(rows, "is not a direction in degrees", detail, remedy)

    def outcome_faults(self, outcome: Floats) -> Iterator[Fault]:
        return self.forecast_faults(outcome)
