"""Simple forecasters to compare a single model with, and betting odds as probabilities.

Each takes a series of outcomes, with NaN for a missing one, and gives a forecast for every round. At
lag h the forecast for round i has seen the outcomes up to round i - h and no others. `compare` runs the
same forecasters in every group through its `reference` option.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.scores._conversions import implied_probabilities
from savi_spark.stats._forecasters import Reference
from savi_spark.stats._segments import Segments, checked_lag
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError

__all__ = ["climatology", "constant", "k29", "odds_to_probability", "persistence"]


def _forecast_series(name: str, outcomes: ArrayLike, lag: int, binary: bool) -> Floats:
    y = np.array(outcomes, dtype=np.float64)
    if y.ndim != 1 or np.isinf(y).any():
        raise InputError("Give one series of finite outcomes.")
    if binary and (wrong := np.flatnonzero(np.abs(y * (y - 1)) > 0)).size:
        raise InputError(f"Outcomes must be 0 or 1, but index {wrong[0]} holds {y[wrong[0]]}.")
    reference = Reference.named(name, binary)
    segments = Segments.between(np.array([0, len(y)]), np.array([0]), np.array([checked_lag(lag)]))
    return reference.forecast(np.zeros((1, reference.width(lag))), y, np.ones(len(y), np.bool_), segments)


def constant(outcomes: ArrayLike, value: float = 0.5) -> Floats:
    """The same forecast in every round."""
    return _forecast_series(f"constant:{value}", outcomes, 1, binary=False)


def climatology(outcomes: ArrayLike, *, lag: int = 1, binary: bool = True) -> Floats:
    """The running frequency, (events + 1/2) / (rounds + 1); for amounts, the running mean.

    >>> climatology([1, 1, 0, 0], lag=2).round(2).tolist()
    [0.5, 0.5, 0.75, 0.83]
    """
    return _forecast_series("climatology", outcomes, lag, binary)


def persistence(outcomes: ArrayLike, *, lag: int = 1) -> Floats:
    """The latest known outcome, and NaN until there is one.

    >>> persistence([3, 4, 5]).tolist()
    [nan, 3.0, 4.0]
    """
    return _forecast_series("persistence", outcomes, lag, binary=False)


def k29(outcomes: ArrayLike, *, lag: int = 1, bandwidth: float = 0.1) -> Floats:
    """Defensive forecasting (Vovk, Takemura and Shafer 2005): a root p of sum K(p, p_i) (y_i - p_i).

    K is a Gaussian kernel. The sum is kept at 257 points and is linear between them.
    """
    return _forecast_series(f"k29:{bandwidth}", outcomes, lag, binary=True)


def odds_to_probability(odds: ArrayLike, *others: ArrayLike, kind: str) -> Floats:
    """The probability that "american" or "decimal" odds imply. NaN stays NaN.

    With the odds of the `others` outcomes, the bookmaker's margin is removed by rescaling to sum to 1.

    >>> odds_to_probability([-140], [120], kind="american").round(2).tolist()
    [0.56]
    """
    if kind not in ("american", "decimal"):
        raise InputError(f"kind must be 'american' or 'decimal', not {kind!r}.")
    quoted = np.array(np.broadcast_arrays(odds, *others), dtype=np.float64)
    wrong = np.isinf(quoted) | (quoted <= 1 if kind == "decimal" else np.abs(quoted) < 100)
    if wrong.any():
        rule = "above 1" if kind == "decimal" else "-100 or less, or 100 or more"
        raise InputError(
            f"{kind.capitalize()} odds are {rule}, but index {np.argwhere(wrong)[0, 1:].tolist()} holds "
            f"{quoted[wrong][0]:g}. Check the kind of odds."
        )
    implied = implied_probabilities(quoted, kind)
    return np.asarray(implied[0] / implied.sum(axis=0) if others else implied[0])
