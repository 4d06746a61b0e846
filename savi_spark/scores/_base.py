"""What every score provides.

A user's score defines `loss`, and perhaps `range`. The fold calls `_fill`, which writes x, both losses and
the range for every pair of models in one go. Its default is built on those two methods, and built-in scores
replace it with a compiled kernel.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.support.arrays import Bools, Floats, Ints

# The channels of a batch of rows, for each pair. lo and hi follow where there is a range.
X, LOSS_A, LOSS_B, LO, HI = range(5)


class Fault(NamedTuple):
    """Rows that a score cannot take: "Column 'p' <complaint>: 3 rows are <detail>. <remedy>"."""

    rows: Bools
    complaint: str
    detail: str
    remedy: str


class Score(ABC):
    """A loss for each row; lower is better.

    A subclass defines `loss`. If it also defines `range`, it gets a finite-sample guarantee. Both take
    float arrays with a row for each forecast, must be pure, and may be called from several threads.

    >>> class Hinge(Score):
    ...     def loss(self, forecast, outcome):
    ...         return np.maximum(outcome - forecast, 0)
    ...
    ...     def range(self, a, b):
    ...         return np.minimum(a - b, 0), np.maximum(a - b, 0)
    >>> Hinge().loss(np.array([1.0]), np.array([3.0])).tolist()
    [2.0]
    """

    #: Whether a forecast is several numbers. It then comes as an array of (rows, values).
    vector: bool = False
    #: Whether the loss has no units, so that v_opt can default to 10.
    unitless: bool = False
    #: The largest size that a difference of two losses can have, if there is one.
    bound: float | None = None
    # The largest share of a range [lo, hi] that can lie on one side of 0. It limits what a round can gain.
    _best_share: float = 1.0
    # Whether forecasts and outcomes are directions in degrees, which must be averaged around the circle.
    _is_circular: bool = False

    @abstractmethod
    def loss(self, forecast: Floats, outcome: Floats) -> Floats: ...

    def range(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """The least and greatest that loss(b, y) - loss(a, y) can be, over all outcomes y."""
        raise NotImplementedError(f"{self!r} has no range.")

    @property
    def has_range(self) -> bool:
        return type(self).range is not Score.range

    @property
    def _limits(self) -> tuple[float, float] | None:
        """The least and the greatest that an amount can be, if they were stated."""
        return None

    def forecast_faults(self, forecast: Floats) -> Iterator[Fault]:
        """Yield the faults of forecasts that this score cannot take. NaN is missing, and must pass."""
        return iter(())

    def outcome_faults(self, outcome: Floats) -> Iterator[Fault]:
        """Yield the faults of outcomes that this score cannot take."""
        return iter(())

    def __repr__(self) -> str:
        """The name and settings. The nightly job refuses to go on when this changes."""
        settings = ", ".join(f"{key}={value!r}" for key, value in vars(self).items() if key[0] != "_")
        return f"{type(self).__name__}({settings})"

    def _fill(self, forecasts: Sequence[Floats], outcome: Floats, pairs: Ints, out: Floats) -> None:
        """Write the channels into `out`: (pairs, 3 or 5, rows). x is NaN where a value is missing."""
        with np.errstate(all="ignore"):
            losses = [
                np.where(missing(forecast) | np.isnan(outcome), np.nan, self.loss(forecast, outcome))
                for forecast in forecasts
            ]
            for channels, (a, b) in zip(out, pairs, strict=True):
                channels[LOSS_A], channels[LOSS_B] = losses[a], losses[b]
                np.subtract(losses[b], losses[a], out=channels[X])
                if len(channels) > LO:
                    channels[LO], channels[HI] = self.range(forecasts[a], forecasts[b])


class Metric(Score):
    """A score whose loss is a distance.

    By the triangle inequality, two forecasts' losses then differ by at most the loss between the forecasts.
    """

    _best_share = 0.5

    def range(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        distance = self.loss(a, b)
        return -distance, distance


class CompiledScore(Score):
    """A built-in score whose `_fill` is a kernel. Its range is read off that kernel."""

    def range(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        forecasts = [np.ascontiguousarray(forecast, dtype=np.float64) for forecast in (a, b)]
        out = np.empty((1, 5, len(a)))
        self._fill(forecasts, np.zeros(len(a)), np.array([[0, 1]]), out)
        return out[0, LO], out[0, HI]


def missing(forecast: Floats) -> Bools:
    """Mark the rows that have no forecast. A forecast of several numbers is missing if its first one is."""
    return np.isnan(forecast if forecast.ndim == 1 else forecast[:, 0])


def outside(values: Floats, low: float, high: float) -> Bools | None:
    """Mark the rows with a value outside [low, high]. In the usual case of none, give None quickly."""
    if not (np.fmin.reduce(values, axis=None) < low or np.fmax.reduce(values, axis=None) > high):
        return None
    return np.asarray(((values < low) | (values > high)).reshape(len(values), -1).any(axis=1))
