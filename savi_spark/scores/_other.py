"""Squared error, ready-made losses, and events defined by a threshold."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from savi_spark.scores._base import Fault, Score, outside
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError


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


def exceedance(members: Floats, threshold: float) -> Floats:
    """The share of each row's members above the threshold; for one value a row, 0 or 1."""
    rows = members.reshape(len(members), -1)
    with np.errstate(invalid="ignore"):
        return np.asarray((rows > threshold).sum(axis=1) / (~np.isnan(rows)).sum(axis=1))
