"""The champion is the model in use. Its rivals are the models that it is paired with."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from savi_spark.folding.canonical import Canonical
from savi_spark.scores._probabilities import Winkler
from savi_spark.spec.fold_options import PATIENCE, FoldOptions
from savi_spark.stats._alarms import Settings, Watch
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.errors import InputError, nearest

_LEAST_WATCHED = 8


def check_champion(canonical: Canonical) -> None:
    spec = canonical.spec
    if spec.champion is None:
        if spec.patience is not None:
            raise InputError(
                "--patience has no effect without --champion. Name the model in use, or leave it out."
            )
        return
    if spec.champion not in spec.models:
        raise InputError(
            f"The champion {spec.champion!r} is not one of the models. {nearest(spec.champion, spec.models)}"
        )
    if len(spec.models) < 2:
        raise InputError(
            f"The champion {spec.champion!r} has no rival. Name another model in --forecasts, or watch it "
            "alone with --reference climatology."
        )
    if isinstance(canonical.score, Winkler):
        raise InputError(
            "--champion weighs gains against losses, which Winkler skill has none of. Use brier."
        )


class Rivals(NamedTuple):
    """Each rival has its number among the `models`, its pair with the champion, and a sign.

    The sign is 1 where the champion is the first model of that pair, and else -1.
    """

    champion: int
    models: Ints
    pairs: Ints
    signs: Floats

    @classmethod
    def of(cls, spec: FoldOptions, all_pairs: Ints) -> Rivals:
        champion = spec.models.index(str(spec.champion))
        pairs, place = np.nonzero(all_pairs == champion)
        signs = np.where(place == 0, 1.0, -1.0)
        return cls(champion, all_pairs[pairs, 1 - place], np.ascontiguousarray(pairs), signs)

    def watched(self, groups: int) -> int:
        """Count the groups and rivals that share the patience.

        The count is rounded up to a power of two, so that a new group seldom changes the others' alarms.
        """
        return max(1 << (max(groups * len(self.pairs), 1) - 1).bit_length(), _LEAST_WATCHED)

    def watch(self, canonical: Canonical, groups: int) -> Watch:
        spec = canonical.spec
        threshold = (spec.patience or PATIENCE) * self.watched(groups)
        settings = Settings(float(threshold), float(spec.margin or 0), canonical.score.has_range)
        return Watch(settings, self.pairs, self.signs)
