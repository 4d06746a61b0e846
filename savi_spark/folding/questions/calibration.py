"""Calibration is tested by betting against the forecasts, and what the bets find is put into words.

Probabilities, quantiles and ensembles each have their own bets, which a `ForecastKind` defines. A row's gain
lies within [-1, 1], and its mean is at most 0 if the forecast is calibrated. So wealth that grows is evidence
against the forecast, and the bet that has grown most says in which way it is wrong.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.canonical import Canonical
from savi_spark.folding.features import Feature
from savi_spark.folding.questions.question import Question
from savi_spark.scores import CRPS, ProbabilityScore
from savi_spark.scores._amounts import ScaledAbsolute
from savi_spark.scores._base import LOSS_A, LOSS_B, X, missing
from savi_spark.scores._quantiles import PinballSum
from savi_spark.stats._feature_bets import FeatureEvidence, FeatureKernel
from savi_spark.stats._kernels import BettingKernel
from savi_spark.support.arrays import Bools, Floats
from savi_spark.support.errors import InputError

# The first channels hold the bias, and what was stated and observed.
_STATED, _OBSERVED, FIRST_SUMMED = LOSS_A, LOSS_B, LOSS_B + 1
_NO_EVIDENCE = 1e-9  # A log e-value up to this is 0 but for rounding.
_FAIR_SHARE = 0.2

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


@dataclass(frozen=True, eq=False)
class Calibration(Question):
    """The test of calibration turns each row into the gains of bets against one model's forecast.

    After the first three channels come those that are only `summed`: the diagram's, and the part of each bet
    on a numeric feature that is gained where its term is positive. The plain gains and the features' follow.
    A feature's bets are ordered by term, then sign, then way.
    """

    kind: ForecastKind
    features: tuple[Feature, ...]

    @classmethod
    def of(cls, canonical: Canonical) -> Calibration:
        kind, features, alpha = forecast_kind(canonical), canonical.features, canonical.spec.alpha
        bets = tuple(feature.terms * 2 * len(kind.ways) for feature in features)
        kernel = (
            FeatureKernel(alpha, kind.bets, bets) if features else BettingKernel(alpha, 1, kind.bets, True)
        )
        models = np.arange(len(canonical.spec.models))
        question = cls(
            canonical.score, kernel, np.column_stack([models, models]), 0, "betting", kind, features
        )
        return replace(question, channels=FIRST_SUMMED + question.summed + kind.bets + sum(bets))

    @cached_property
    def _is_on_a_number(self) -> Bools:
        """Tell, for each bet on a feature, whether that feature is numeric."""
        is_number = np.array([feature.values is None for feature in self.features], dtype=np.bool_)
        return np.repeat(is_number, [feature.terms * 2 * len(self.kind.ways) for feature in self.features])

    @property
    def summed(self) -> int:
        return self.kind.diagram_channels + int(self._is_on_a_number.sum())

    def fill(self, forecasts: Sequence[Floats], y: Floats, eta: Floats | None, out: Floats) -> None:
        self.fill_with_terms(forecasts, y, np.empty((0, len(y))), out)

    def fill_with_terms(self, forecasts: Sequence[Floats], y: Floats, terms: Floats, out: Floats) -> None:
        positive, negative = np.maximum(terms, 0)[:, None, None], np.maximum(-terms, 0)[:, None, None]
        for forecast, channels in zip(forecasts, out, strict=True):
            errors = self.kind.errors(forecast.reshape(len(y), -1).T, y)
            channels[X] = np.where(missing(forecast) | np.isnan(y), np.nan, errors.stated - errors.observed)
            channels[_STATED], channels[_OBSERVED] = errors.stated, errors.observed
            by_sign = np.stack([errors.too_much, errors.too_little])
            where_positive = (positive * by_sign).reshape(-1, len(y))
            where_negative = (negative * by_sign[::-1]).reshape(-1, len(y))
            lines = (
                errors.diagram,
                where_positive[self._is_on_a_number],
                errors.gains,
                where_positive + where_negative,
            )
            np.concatenate(lines, out=channels[FIRST_SUMMED:])

    def diagrams(self, sums: Floats, rounds: Floats) -> Diagram:
        return self.kind.diagram(sums[:, : self.kind.diagram_channels] / rounds[:, None])

    def directions(self, sums: Floats, evidence: FeatureEvidence) -> pa.Array:
        """Put into words what each feature's richest bet says of the forecast, or null without evidence.

        A sign of the term is mentioned only if its rows gave a fair share of the gains.
        """
        positive = evidence.gains.copy()
        positive[:, self._is_on_a_number] = sums[:, self.kind.diagram_channels :]
        rows, features = np.nonzero(evidence.log_e > _NO_EVIDENCE)
        bets = evidence.richest_bet[rows, features]
        total, positive_gain = evidence.gains[rows, bets], positive[rows, bets]
        phrase = np.select(
            [positive_gain >= (1 - _FAIR_SHARE) * total, positive_gain <= _FAIR_SHARE * total], [0, 1], 2
        )
        chosen = np.full(evidence.log_e.shape, -1)
        chosen[rows, features] = 3 * bets + phrase
        words = pa.array(list(self._words()), pa.large_string())
        return words.take(pa.array(chosen.ravel(), mask=chosen.ravel() < 0))

    def _words(self) -> Iterator[str]:
        """Yield three phrases for each bet: for the rows where its term is positive, negative, and either."""
        for feature in self.features:
            for term, sign, way in itertools.product(range(feature.terms), (1, -1), self.kind.ways):
                first, second = (way.too_much, way.too_little)[::sign]
                positive = f"{first} {feature.where(term, is_positive=True)}"
                negative = f"{second} {feature.where(term, is_positive=False)}"
                yield from (
                    way.subject + phrase for phrase in (positive, negative, f"{positive}, {negative}")
                )
