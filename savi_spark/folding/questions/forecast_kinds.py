"""Probabilities, quantiles and ensembles each have their own bets against calibration.

A row's gain lies within [-1, 1], and its mean is at most 0 if the forecast is calibrated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from savi_spark.folding.canonical import Canonical
from savi_spark.scores import CRPS, ProbabilityScore
from savi_spark.scores._quantiles import PinballSum
from savi_spark.scores._relative import ScaledAbsolute
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError

_BINS_BET_ON, _BINS_DRAWN = 5, 10
_TENTHS = np.arange(1, 10) / 10


class Way(NamedTuple):
    """A way for a forecast to be wrong has a subject, and words for each of its two directions."""

    subject: str = ""
    too_much: str = "too high"
    too_little: str = "too low"


class Errors(NamedTuple):
    """The errors of some forecasts are held in arrays whose last axis is the row."""

    stated: Floats
    observed: Floats
    too_much: Floats  # The gain of betting on each way to be wrong.
    too_little: Floats  # The gain of betting on each way's opposite.
    gains: Floats  # The gains of the bets that use no feature.
    diagram: Floats


class Diagram(NamedTuple):
    """The points of reliability diagrams lie along the last axis of these arrays."""

    share: Floats
    stated: Floats
    observed: Floats


class ForecastKind(ABC):
    """A kind of forecast defines its bets and its diagram. Its `points` are forecast values by rows."""

    ways: Sequence[Way]
    bets: int
    diagram_channels: int

    @abstractmethod
    def errors(self, points: Floats, y: Floats) -> Errors: ...

    @abstractmethod
    def diagram(self, means: Floats) -> Diagram:
        """Build reliability diagrams from the means of their channels, which lie along the last axis."""


class Probabilities(ForecastKind):
    diagram_channels = 3 * _BINS_DRAWN

    def __init__(self, classes: Sequence[str]) -> None:
        """Set up the bets for each of the `classes`, which are empty for the probability of one event."""
        self._outcomes = np.arange(len(classes))[:, None] if classes else np.ones((1, 1))
        self.ways = [Way(f"the chance of {label} is ") for label in classes] or [Way()]
        self.bets = 2 * (2 + _BINS_BET_ON) * len(self.ways)

    @staticmethod
    def _in_bins(points: Floats, count: int) -> Floats:
        bins = np.minimum(np.floor(points * count), count - 1)
        return np.asarray(bins == np.arange(count)[:, None, None], dtype=np.float64)

    def errors(self, points: Floats, y: Floats) -> Errors:
        hits = (y == self._outcomes) * 1.0
        shortfall = hits - points
        stakes = [np.ones(1), 2 * points - 1, *self._in_bins(points, _BINS_BET_ON)]
        gains = np.concatenate([sign * stake * shortfall for stake in stakes for sign in (1, -1)])
        drawn = self._in_bins(points, _BINS_DRAWN)
        diagram = np.concatenate([drawn, drawn * points, drawn * hits]).mean(axis=1)
        likeliest = points.argmax(axis=0), np.arange(len(y))
        return Errors(points[likeliest], hits[likeliest], -shortfall, shortfall, gains, diagram)

    def diagram(self, means: Floats) -> Diagram:
        share, stated, observed = np.split(means, 3, axis=-1)
        divisor = np.where(share > 0, share, np.nan)
        return Diagram(share, stated / divisor, observed / divisor)


class Quantiles(ForecastKind):
    """A quantile q is right if P(y < q) <= level <= P(y <= q), which allows for ties."""

    def __init__(self, levels: Floats) -> None:
        self._levels = levels
        self.ways = [Way(f"the {level:g} quantile is ") for level in levels]
        self.bets = self.diagram_channels = 2 * len(levels)

    def errors(self, points: Floats, y: Floats) -> Errors:
        levels = self._levels[:, None]
        below, not_above = (y < points) * 1.0, (y <= points) * 1.0
        too_high, too_low = below - levels, levels - not_above
        return Errors(
            stated=np.full(len(y), levels.mean()),
            observed=((below + not_above) / 2).mean(axis=0),
            too_much=too_high,
            too_little=too_low,
            gains=np.concatenate([too_high, too_low]),
            diagram=np.concatenate([below, not_above]),
        )

    def diagram(self, means: Floats) -> Diagram:
        below, not_above = np.split(means, 2, axis=-1)
        return _at_levels(self._levels, np.clip(self._levels, below, not_above))


class Ranks(ForecastKind):
    """An ensemble is right if the outcome is like one more member, so that its rank is uniform.

    With ties broken at random, the rank's share u of the m + 1 places is uniform on [0, 1]. Each gain is a
    mean over that randomness, so nothing is drawn (Czado, Gneiting and Held 2009).
    """

    ways = (Way(), Way("", "too narrow", "too wide"))
    diagram_channels = len(_TENTHS)
    bets = 2 * (len(ways) + len(_TENTHS))

    def errors(self, points: Floats, y: Floats) -> Errors:
        places = np.count_nonzero(~np.isnan(points), axis=0) + 1
        # u is uniform between these.
        least, most = (points < y).sum(axis=0) / places, ((points <= y).sum(axis=0) + 1) / places
        below = np.clip((_TENTHS[:, None] - least) / (most - least), 0, 1)
        start, end = 2 * least - 1, 2 * most - 1
        too_high = -(start + end) / 2
        too_narrow = (end * np.abs(end) - start * np.abs(start)) / (end - start) - 1  # 2 abs(2u - 1) - 1
        too_much = np.stack([too_high, too_narrow])
        one_sided = np.concatenate([too_much, below - _TENTHS[:, None]])
        gains = np.concatenate([one_sided, -one_sided])
        return Errors(np.full(len(y), 0.5), (1 + too_high) / 2, too_much, -too_much, gains, below)

    def diagram(self, means: Floats) -> Diagram:
        return _at_levels(_TENTHS, means)


def _at_levels(levels: Floats, observed: Floats) -> Diagram:
    return Diagram(np.full(observed.shape, np.nan), np.broadcast_to(levels, observed.shape), observed)


def forecast_kind(canonical: Canonical) -> ForecastKind:
    score = canonical.score
    if isinstance(score, ProbabilityScore):
        numbered = [f"class {index}" for index in range(score.classes or 0)]
        return Probabilities((canonical.spec.classes or numbered) if score.vector else ())
    if isinstance(score, CRPS):
        return Ranks()
    if isinstance(score, PinballSum) and not isinstance(score, ScaledAbsolute):
        return Quantiles(score._levels)
    raise InputError(
        "Calibration is tested for probabilities, quantiles and ensembles. Say which quantiles with --score "
        "pinball:LEVEL, interval:COVERAGE or wis:LEVELS, or pass --score crps for an ensemble."
    )
