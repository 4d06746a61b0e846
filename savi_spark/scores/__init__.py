"""Losses, and the range that a difference of two losses can take.

A `Score` gives each forecast a loss, and lower is better. A comparison of a with b folds x = loss_b - loss_a.
If the score can also say, before the outcome is known, that x must lie within [lo, hi], the comparison has a
guarantee in finite samples. Otherwise it needs a stated bound, or is approximate. A score also knows which
forecasts and outcomes it cannot take, and reports them as `Fault`s.

`by_name` reads names such as "pinball:0.9". To add a score, subclass `Score` or `ProbabilityScore`.
"""

from savi_spark.scores._amounts import Angle, Loss, Percentage, Squared, SymmetricPercentage
from savi_spark.scores._base import Fault, Score
from savi_spark.scores._names import by_name
from savi_spark.scores._probabilities import (
    Brier,
    Dominance,
    Log,
    ProbabilityScore,
    RankedProbability,
    Spherical,
    Winkler,
    ZeroOne,
)
from savi_spark.scores._quantiles import CRPS, Absolute, FairCRPS, Interval, Pinball, WeightedInterval

__all__ = [
    "CRPS",
    "Absolute",
    "Angle",
    "Brier",
    "Dominance",
    "FairCRPS",
    "Fault",
    "Interval",
    "Log",
    "Loss",
    "Percentage",
    "Pinball",
    "ProbabilityScore",
    "RankedProbability",
    "Score",
    "Spherical",
    "Squared",
    "SymmetricPercentage",
    "WeightedInterval",
    "Winkler",
    "ZeroOne",
    "by_name",
]
