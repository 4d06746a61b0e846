"""Calibration is tested by betting against the forecasts, and what the bets find is put into words."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from savi_spark.folding.canonical import Canonical
from savi_spark.folding.features import Feature
from savi_spark.folding.questions.forecast_kinds import Diagram, ForecastKind, forecast_kind
from savi_spark.folding.questions.question import Question
from savi_spark.scores._base import LOSS_A, LOSS_B, X, missing
from savi_spark.stats._feature_bets import FeatureEvidence, FeatureKernel
from savi_spark.stats._kernels import BettingKernel
from savi_spark.support.arrays import Bools, Floats

# The first channels hold the bias, and what was stated and observed.
_STATED, _OBSERVED, FIRST_SUMMED = LOSS_A, LOSS_B, LOSS_B + 1
_NO_EVIDENCE = 1e-9  # A log e-value up to this is 0 but for rounding.
_FAIR_SHARE = 0.2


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
