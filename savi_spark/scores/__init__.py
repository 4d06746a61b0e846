"""Losses, and the range that a difference of two losses can take."""

from savi_spark.scores._base import Fault, Score
from savi_spark.scores._directions import Angle
from savi_spark.scores._names import by_name
from savi_spark.scores._other import Loss, Squared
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
from savi_spark.scores._relative import Percentage, SymmetricPercentage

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
