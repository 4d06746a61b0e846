"""Every question fills its rows' channels, and finds the rows that cannot be used."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from savi_spark.folding.problems import DERIVED, Check
from savi_spark.scores._base import Score, X, outside
from savi_spark.stats._kernels import Kernel
from savi_spark.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Question(ABC):
    """A question says which numbers (channels) each row gives, and which kernel folds them.

    `pairs` has a row for each result in a group: its two models, or one model twice.
    """

    score: Score
    kernel: Kernel
    pairs: Ints
    channels: int
    method: str

    @abstractmethod
    def fill(self, forecasts: Sequence[Floats], y: Floats, eta: Floats | None, out: Floats) -> None:
        """Write each pair's channels for these rows."""

    def faults(self, out: Floats, models: Sequence[str]) -> Iterator[tuple[Check, Bools, Floats]]:
        """Yield each check, a mask of the rows that fail it and so void the guarantee, and values to show."""
        for (a, b), channels in zip(self.pairs, out, strict=True):
            for detail, remedy, rows in self._faults(channels):
                headline = f"The difference of losses between {models[a]!r} and {models[b]!r} cannot be used"
                yield Check(DERIVED, headline, detail, remedy), rows, channels[X]

    def _faults(self, channels: Floats) -> Iterator[tuple[str, str, Bools]]:
        if not self.score.unitless and (rows := outside(channels[X], -1e150, 1e150)) is not None:
            yield "too large", "Rescale the forecasts and outcomes.", rows
