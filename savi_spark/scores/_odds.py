"""Betting odds as probabilities."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from savi_spark.scores._base import Fault, outside
from savi_spark.support.arrays import Floats

# What the implied probabilities of all outcomes may add up to. The best of several books can be below 1.
_LEAST_BOOK, _MOST_BOOK = 0.87, 1.6
_FAIR_ODDS = {
    "decimal": "1 / p",
    "american": "CASE WHEN p > 0.5 THEN -100 * p / (1 - p) ELSE 100 * (1 - p) / p END",
}


def _implied(odds: Floats, kind: str) -> Floats:
    with np.errstate(divide="ignore"):
        if kind == "decimal":
            return 1 / odds
        return np.asarray(np.where(odds > 0, 100, -odds) / (100 + np.abs(odds)))


def odds_faults(odds: Floats, kind: str) -> Iterator[Fault]:
    least = 1 if kind == "decimal" else 100
    if (rows := outside(odds if kind == "decimal" else np.abs(odds), least, np.inf)) is not None:
        detail = "below 1" if kind == "decimal" else "between -100 and 100"
        remedy = (
            "With --odds every forecast is odds. Turn a probability p into them with "
            f'--derive "p={_FAIR_ODDS[kind]}".'
        )
        yield Fault(rows, f"does not hold {kind} odds", detail, remedy)
    elif (
        odds.ndim == 2
        and (rows := outside(_implied(odds, kind).sum(axis=1), _LEAST_BOOK, _MOST_BOOK)) is not None
    ):
        detail = f"a book below {_LEAST_BOOK:.0%} or above {_MOST_BOOK:.0%}"
        yield Fault(
            rows, "does not hold the odds of every outcome", detail, "Give a column for each, the draw too."
        )


def probabilities_of(odds: Floats, kind: str) -> Floats:
    """With the odds of every outcome, the bookmaker's margin is taken off each in proportion.

    >>> probabilities_of(np.array([[1.5, 3.0, 4.0]]), "decimal").round(3).tolist()
    [[0.533, 0.267, 0.2]]
    """
    implied = _implied(odds, kind)
    with np.errstate(invalid="ignore"):
        return implied / implied.sum(axis=1, keepdims=True) if odds.ndim == 2 else implied
