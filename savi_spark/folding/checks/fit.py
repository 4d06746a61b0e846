"""The sample is boiled down to sums that tasks can add up, and that say how well a model fits."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from savi_spark.folding.checks.sample import FF, FY, MOMENTS, ROWS, YY, F, Sample, Y
from savi_spark.support.arrays import Floats, Ints

# For each part of the archive and each model: the moments, and then the fields of each shift.
FitSums: TypeAlias = dict[str, dict[str, list[float]]]

_LEAST_ROWS = 30
# Forecasts are smoother than outcomes, so a factor of 100 between units can show as rather less.
_LARGEST_FACTOR = 30
_LEAST_CORRELATION = 0.3
# Another outcome must be the nearer one more often than chance allows, by this many standard deviations.
_LEAST_SIGNIFICANCE = 4


class Shift(NamedTuple):
    """Forecasts are held against the outcomes of later or earlier rounds: the next, or one lag away."""

    is_later: bool
    is_by_lag: bool


SHIFTS = tuple(Shift(is_later, is_by_lag) for is_later in (True, False) for is_by_lag in (False, True))


class ShiftedErrors(NamedTuple):
    """These are sums over the rounds that have both their own outcome and the shifted one."""

    rounds: float
    own: float  # These two sum squared errors.
    shifted: float
    nearer: float  # These two count the rounds where the shifted outcome is the nearer, or the further one.
    further: float

    @property
    def fit_better(self) -> bool:
        lead, decided = self.nearer - self.further, self.nearer + self.further
        return self.shifted < self.own / 2 and lead > _LEAST_SIGNIFICANCE * math.sqrt(decided)

    @property
    def are_copies(self) -> bool:
        """Tell whether the forecasts are the shifted outcomes themselves, but for rounding."""
        return self.shifted <= 1e-4 * self.own


class Fit:
    """A fit reads one model's sums."""

    def __init__(self, sums: Sequence[float]) -> None:
        self.rows = sums[ROWS]
        means = [total / (self.rows or 1) for total in sums[:MOMENTS]]
        self.outcome_mean, self.forecast_mean = means[Y], means[F]
        self.outcome_size, self.forecast_size = math.sqrt(means[YY]), math.sqrt(means[FF])
        self.outcome_spread = _spread(means[Y], means[YY])
        self._covariance = means[FY] - means[F] * means[Y]
        self._forecast_spread = _spread(means[F], means[FF])
        fields = np.reshape(sums[MOMENTS:], (len(SHIFTS), -1)).tolist()
        self.errors = {shift: ShiftedErrors(*values) for shift, values in zip(SHIFTS, fields, strict=True)}

    @property
    def _can_be_judged(self) -> bool:
        return self.rows >= _LEAST_ROWS and self.outcome_spread > 0

    def is_offset(self, most_spreads: float) -> bool:
        distance = abs(self.forecast_mean - self.outcome_mean)
        return self._can_be_judged and distance > most_spreads * self.outcome_spread

    @property
    def is_of_another_size(self) -> bool:
        """A forecast of something that is mostly noise is rightly small, but it does not then follow it."""
        follows = self._covariance > _LEAST_CORRELATION * self._forecast_spread * self.outcome_spread > 0
        is_small = follows and self.outcome_size > _LARGEST_FACTOR * self.forecast_size
        return self._can_be_judged and (is_small or self.forecast_size > _LARGEST_FACTOR * self.outcome_size)


def _spread(mean: float, mean_square: float) -> float:
    """Give a standard deviation, or 0 if it is lost in the rounding."""
    variance = mean_square - mean * mean
    return math.sqrt(variance) if variance > 1e-12 * mean_square else 0.0


def _shifted_errors(forecast: Floats, outcome: Floats, rounds: int) -> Floats:
    """Give ShiftedErrors for each model and group, against the outcome so many `rounds` later."""
    early, late = slice(None, -abs(rounds)), slice(abs(rounds), None)
    here, there = (early, late) if rounds > 0 else (late, early)
    own, shifted = ((forecast[..., here] - outcome[..., span]) ** 2 for span in (here, there))
    has_both = ~np.isnan(own + shifted)
    terms = ShiftedErrors(has_both, own, shifted, shifted < own, shifted > own)  # type: ignore[arg-type]
    return np.stack([np.sum(term, axis=-1, where=has_both) for term in terms], axis=-1)


def fit_sums(sample: Sample, lags: Ints, parts: Sequence[str], models: Sequence[str]) -> FitSums:
    """Boil a sample down. `lags` and `parts` have an entry for each group that it holds."""
    moments = sample.moments[:, : len(lags)]
    errors = np.zeros((*moments.shape[:2], len(SHIFTS), len(ShiftedErrors._fields)))
    with np.errstate(invalid="ignore", over="ignore"):
        forecast, outcome = (moments[..., moment] / moments[..., ROWS] for moment in (F, Y))
        for index, shift in enumerate(SHIFTS):
            distances = np.where(lags > 1, lags, 0) if shift.is_by_lag else np.ones_like(lags)
            for distance in np.unique(distances[distances > 0]).tolist():
                chosen = distances == distance
                rounds = distance if shift.is_later else -distance
                errors[:, chosen, index] = _shifted_errors(forecast[:, chosen], outcome[:, chosen], rounds)
    sums = np.concatenate([moments.sum(axis=2), errors.reshape(*errors.shape[:2], -1)], axis=-1)
    sums[~np.isfinite(sums).all(axis=-1)] = 0
    return {
        part: dict(zip(models, sums[:, np.equal(parts, part)].sum(axis=1).tolist(), strict=True))
        for part in sorted(set(parts))
    }


def total_fit(parts: Iterable[Mapping[str, Mapping[str, Sequence[float]]]]) -> FitSums:
    """Add up the sums of several tasks."""
    total: FitSums = {}
    for own in parts:
        for part, models in own.items():
            for model, sums in models.items():
                so_far = total.setdefault(part, {}).get(model, 0.0)
                total[part][model] = np.add(so_far, sums).tolist()
    return total
