"""Betting odds and ensembles, turned into the probabilities that a score takes.

Decimal odds d imply the probability 1 / d. American odds of +a imply 100 / (100 + a), and of -a, a / (100 +
a). The implied probabilities of all outcomes add up to the book, which is above 1 by the bookmaker's margin.
"""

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


def implied_probabilities(odds: Floats, kind: str) -> Floats:
    with np.errstate(divide="ignore"):
        if kind == "decimal":
            return 1 / odds
        return np.asarray(np.where(odds > 0, 100, -odds) / (100 + np.abs(odds)))


def odds_faults(odds: Floats, kind: str) -> Iterator[Fault]:
    """Yield the faults of values that cannot be odds of this kind, or cannot be those of every outcome."""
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
        and (rows := outside(implied_probabilities(odds, kind).sum(axis=1), _LEAST_BOOK, _MOST_BOOK))
        is not None
    ):
        detail = f"a book below {_LEAST_BOOK:.0%} or above {_MOST_BOOK:.0%}"
        yield Fault(
            rows, "does not hold the odds of every outcome", detail, "Give a column for each, the draw too."
        )


def probabilities_of(odds: Floats, kind: str) -> Floats:
    """Turn odds into probabilities. Given those of every outcome, take off the margin in proportion.

    >>> probabilities_of(np.array([[1.5, 3.0, 4.0]]), "decimal").round(3).tolist()
    [[0.533, 0.267, 0.2]]
    """
    implied = implied_probabilities(odds, kind)
    with np.errstate(invalid="ignore"):
        return implied / implied.sum(axis=1, keepdims=True) if odds.ndim == 2 else implied


def exceedance(members: Floats, threshold: float) -> Floats:
    """Give the share of each row's members above the threshold. For one value a row, that is 0 or 1."""
    rows = members.reshape(len(members), -1)
    with np.errstate(invalid="ignore"):
        return np.asarray((rows > threshold).sum(axis=1) / (~np.isnan(rows)).sum(axis=1))
