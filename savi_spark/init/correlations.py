"""These statistics say how columns go together. None of them is a score, and none ranks two forecasts.

A column follows an outcome if their correlation is positive beyond doubt: at least 3.5 standard errors from 0
after Fisher's transformation, and not tiny. The bar is high because many pairs of columns are tried. A
`Relation` also keeps the means' difference and both spreads, which show whether the column is on the
outcome's scale.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from savi_spark.support.arrays import Floats

# A correlation is evidence if it is this many standard errors from 0, and at least this large.
_ERRORS, _LEAST_CORRELATION = 3.5, 0.05
# This share of the values at each end is pulled in, so that a wild cell decides nothing.
_TAIL = 0.01
# Probabilities are calibrated, roughly, if the event's slope on them and their mean are within these limits.
_LEAST_SLOPE, _MOST_SLOPE, _MOST_BIAS = 0.4, 2.5, 0.08


class Relation(NamedTuple):
    """A relation describes a candidate forecast beside an outcome, on the rows that have both."""

    rows: int = 0
    correlation: float = 0.0
    bias: float = math.inf
    spread: float = 0.0
    outcome_spread: float = 0.0

    @property
    def _is_evident(self) -> bool:
        size = min(abs(self.correlation), 1 - 1e-12)
        return size >= _LEAST_CORRELATION and math.atanh(size) * math.sqrt(max(self.rows - 3, 0)) >= _ERRORS

    @property
    def follows(self) -> bool:
        return self._is_evident and self.correlation > 0

    @property
    def opposes(self) -> bool:
        return self._is_evident and self.correlation < 0

    @property
    def slope(self) -> float:
        """Give the change in the outcome that goes with a change of 1 in the candidate."""
        return self.correlation * self.outcome_spread / self.spread if self.spread else 0.0

    @property
    def is_unbiased(self) -> bool:
        """Tell whether a probability's mean is near the event's rate, allowing for chance."""
        chance = 2 * self.outcome_spread / math.sqrt(max(self.rows, 1))
        return abs(self.bias) <= min(_MOST_BIAS, self.outcome_spread / 2) + chance

    @property
    def is_calibrated(self) -> bool:
        """Tell whether an event happens about as often as the candidate says, where it is low and high."""
        return self.follows and self.is_unbiased and _LEAST_SLOPE <= self.slope <= _MOST_SLOPE


def relation(outcome: Floats, candidate: Floats) -> Relation:
    """Relate a candidate to an outcome, on the rows where both are finite."""
    is_shared = np.isfinite(outcome) & np.isfinite(candidate)
    if not is_shared.any():
        return Relation()
    outcome, candidate = outcome[is_shared], candidate[is_shared]
    spread = float(candidate.std()) if np.ptp(candidate) else 0.0
    outcome_spread = float(outcome.std()) if np.ptp(outcome) else 0.0
    covariance = float(np.mean((outcome - outcome.mean()) * (candidate - candidate.mean())))
    correlation = covariance / (spread * outcome_spread) if spread and outcome_spread else 0.0
    bias = float(candidate.mean() - outcome.mean())
    return Relation(len(outcome), correlation, bias, spread, outcome_spread)


def tamed(values: Floats) -> Floats:
    """Pull in the most extreme values, unless they are all that varies."""
    present = values[np.isfinite(values)]
    if not len(present):
        return values
    low = np.quantile(present, _TAIL, method="higher")
    high = np.quantile(present, 1 - _TAIL, method="lower")
    return np.clip(values, low, high) if low < high else values


def share_explained(values: pl.Series, keys: pl.Series) -> float:
    """Give the share of the values' variance that lies between the keys' groups, beyond what chance gives."""
    rows = pl.DataFrame({"value": values, "key": keys}).drop_nulls()
    groups = rows["key"].n_unique()
    total = rows.select(pl.col("value").var()).item()
    if len(rows) <= groups or not total:
        return 0.0
    deviations = pl.col("value") - pl.col("value").mean().over("key")
    within = rows.select((deviations**2).sum()).item() / (len(rows) - groups)
    chance = _ERRORS * math.sqrt(2 * (groups - 1)) / len(rows)
    return max(float(1 - within / total) - chance, 0.0)
