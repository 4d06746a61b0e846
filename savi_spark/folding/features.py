"""Calibration is tested against features, as terms within [-1, 1] that use nothing of the future.

A bet on a feature is an ordinary bet against the forecast, multiplied by a term. Text has a term for each of
its values, which is 1 in the rows that hold it. A number has two, for being high and for being far from the
usual, which are measured against the group's earlier rounds only, so that the bets stay fair.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.stats._segments import Segments
from savi_spark.stats._state import Fields
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.compiling import jit

MOST_FEATURE_VALUES = 50


class Feature(NamedTuple):
    """A feature is a column of text or numbers that calibration is tested against.

    For text, `values` lists the texts, and a row holds its position among them. For numbers it is None.
    """

    name: str
    values: tuple[str, ...] | None

    @property
    def terms(self) -> int:
        return 2 if self.values is None else len(self.values)

    def where(self, term: int, *, is_positive: bool) -> str:
        """Describe in words the rows in which a term is positive, or those in which it is negative."""
        if self.values is not None:
            return f"where {self.name} is {self.values[term]}"
        above, below = (("high", "low"), ("far from its mean", "near its mean"))[term]
        return f"where {self.name} is {above if is_positive else below}"


class Moments(Fields):
    count: float
    mean: float
    squares: float  # The sum of the squared distances from the mean.
    # These date from the start of the latest round, so that the order of a round's rows does not matter.
    earlier_count: float
    earlier_mean: float
    earlier_deviation: float


_MOMENTS = Moments.dtype


@jit
def _number_terms(
    moments: Floats, feature: int, values: Floats, weights: Floats, begins: Bools, rows: Segments, out: Floats
) -> None:
    """Write the two terms of a numeric feature, u and 2 abs(u) - 1, and update its moments.

    u is the tanh of a value's distance from the earlier rounds' mean, in their standard deviations.
    """
    for k in range(len(rows.slots)):
        state: Moments = moments[rows.slots[k], feature].view(_MOMENTS)[0]
        for i in range(rows.starts[k], rows.stops[k]):
            if begins[i]:
                state.earlier_count = state.count
                state.earlier_mean = state.mean
                state.earlier_deviation = math.sqrt(state.squares / max(state.count, 1.0))
            value = values[i]
            if math.isnan(value) or not weights[i] > 0:
                continue
            if state.earlier_count > 0:
                distance = value - state.earlier_mean
                u = math.tanh(distance / state.earlier_deviation) if distance != 0 else 0.0
                out[0, i] = u
                out[1, i] = 2 * abs(u) - 1
            step = value - state.mean
            state.count += 1
            state.mean += step / state.count
            state.squares += step * (value - state.mean)


def terms_of(
    features: Sequence[Feature],
    columns: Sequence[Floats],
    weights: Floats,
    moments: Floats,
    begins: Bools,
    rows: Segments,
) -> Floats:
    """Compute each term of each feature, as an array of terms by rows. A missing value gives 0."""
    terms = np.zeros((sum(feature.terms for feature in features), len(weights)))
    first = 0
    for index, (feature, values) in enumerate(zip(features, columns, strict=True)):
        feature_terms = terms[first : first + feature.terms]
        if feature.values is None:
            _number_terms(moments, index, values, weights, begins, rows, feature_terms)
        else:
            feature_terms[:] = values == np.arange(feature.terms)[:, None]
        first += feature.terms
    return terms
