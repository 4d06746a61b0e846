"""The reference `blend` is the mean of the run's forecasts, where all of them are present."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.folding.canonical import Canonical
from savi_spark.folding.columns import FIELD_PERSISTENCE
from savi_spark.scores import CRPS
from savi_spark.scores._base import missing
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError

BLEND = "blend"


def is_blend(reference: str) -> bool:
    return reference.lower() == BLEND


class Blend(NamedTuple):
    """`models` numbers the inputs that go into the blend."""

    models: tuple[int, ...]
    pools_members: bool
    averages_directions: bool

    @classmethod
    def of(cls, canonical: Canonical) -> Blend:
        inputs = enumerate(canonical.spec.inputs)
        models = tuple(index for index, forecast in inputs if FIELD_PERSISTENCE not in forecast.columns)
        if len(models) < 2:
            raise InputError(
                "blend is the mean of two forecasts or more. With one, use --reference climatology."
            )
        return cls(models, isinstance(canonical.score, CRPS), canonical.score._is_circular)

    def width(self, lag: int) -> int:
        """Give the size of the state, of which a blend has none."""
        return 0

    def of_rows(self, forecasts: Sequence[Floats]) -> Floats:
        parts = [forecasts[model] for model in self.models]
        if self.pools_members:
            members = np.concatenate(parts, axis=1)
            members[np.any([missing(forecast) for forecast in parts], axis=0)] = np.nan
            return members
        if len({forecast.shape for forecast in parts}) > 1:
            raise InputError(
                "blend averages point by point, so every forecast needs as many values as the others."
            )
        if self.averages_directions:
            return np.asarray(np.degrees(np.angle(np.exp(1j * np.radians(parts)).sum(axis=0))))
        return np.asarray(sum(parts[1:], parts[0]) / len(parts))
