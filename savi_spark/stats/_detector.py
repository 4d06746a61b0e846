"""The detector behind alarms, on plain arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from savi_spark.stats._alarms import ACCOUNTS, Settings, Watch
from savi_spark.stats._segments import Segments
from savi_spark.stats._series import checked_lag, refuse, stacked
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import InputError

_INPUTS = "inputs"


@dataclass(frozen=True, eq=False)
class Alarms:
    """Each alarm has its `series`, from 0, and the inputs at which it was `raised` and `began`, from 1."""

    series: Ints
    raised: Ints
    began: Ints


class Detector:
    """Raise alarms when x = the rival's loss - the champion's has lately been below -`margin`.

    In each series, false alarms come on average at most once in `patience` usable rounds, at any lag. With
    `has_range` each round needs `hi`, the most that x could have been. Without it, that promise is about x
    clipped to a few times its recent size. `state` is a dictionary of plain arrays: store it, and pass it
    back with the same settings to resume.

    >>> detector = Detector(patience=1000)
    >>> alarms = detector.update([0.1] * 500 + [-0.4] * 20, hi=0.5)
    >>> alarms.raised.tolist(), alarms.began.tolist()
    ([511], [501])
    """

    def __init__(
        self,
        *,
        patience: float,
        lag: int = 1,
        margin: float = 0.0,
        has_range: bool = True,
        state: dict[str, NDArray[Any]] | None = None,
    ) -> None:
        if not (0 < patience < math.inf and 0 <= margin < math.inf):
            raise InputError(f"patience must be above 0, and margin at least 0, not {patience} and {margin}.")
        self._lag = checked_lag(lag)
        self._watch = Watch(
            Settings(float(patience), float(margin), has_range), np.zeros(1, np.int64), np.ones(1)
        )
        self.state = {name: np.array(array) for name, array in (state or {}).items()}

    def update(self, x: ArrayLike, hi: ArrayLike | None = None) -> Alarms:
        """Take more rounds: one series, or a row for each. NaN marks a round that is not usable."""
        if self._watch.settings.has_range != (hi is not None):
            raise InputError(
                "Give hi for each round, or make the detector with has_range=False and give none."
            )
        x = np.asarray(x, dtype=np.float64)
        if hi is not None:
            hi = np.asarray(hi, dtype=np.float64)
            refuse(~((x <= hi + 1e-9 * np.abs(hi)) | np.isnan(x)), "x is above hi")
        values, shape, offsets = stacked(x, 0.0, 0.0, 0.0, 0.0 if hi is None else hi)
        count = len(offsets) - 1
        self._prepare(count)
        inputs = np.tile(self.state[_INPUTS] + 1 + np.arange(shape[-1]), count)
        self.state[_INPUTS] += shape[-1]
        segments = Segments.between(offsets, np.arange(count), np.full(count, self._lag))
        raised = self._watch.feed(self.state, values, inputs[None], segments)
        return Alarms(raised.groups, raised.times[0], raised.began[0])

    def _prepare(self, series: int) -> None:
        shapes = {name: (series, *own) for name, own in self._watch.shapes(self._lag, 1).items()} | {
            _INPUTS: (1,)
        }
        self.state = self.state or {
            name: np.zeros(shape, np.float64 if name == ACCOUNTS else np.int64)
            for name, shape in shapes.items()
        }
        if {name: array.shape for name, array in self.state.items()} != shapes:
            raise InputError("The state comes from other settings or another number of series.")
