"""Forecasts that do not fit their outcomes are a sign of a wrong time, unit or column.

A bounded sample of the rounds is kept, and is boiled down to sums that tasks can add up. Two faults show in
them. Forecasts may lie at another level than the outcome, as with kelvins against degrees Celsius. Or they
may fit the outcome of another round better than their own, as when the time is that of their start.

The sample is not part of any group's state, so the nightly job keeps the sums in its record.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from savi_spark.folding.arrow_values import cells, spelled
from savi_spark.folding.canonical import FIELD_PERSISTENCE, key_name
from savi_spark.folding.counts import Counts, Summary
from savi_spark.folding.monitors.monitor import Context, Monitor, Rows
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.batch import RowValues
from savi_spark.folding.rows.sample import FF, FY, MOMENTS, ROWS, YY, F, Y, add_moments, as_points
from savi_spark.scores import Pinball, ProbabilityScore
from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.compiling import jit
from savi_spark.support.notices import Notice, warning

FAR_FROM_OUTCOME = warning(
    "forecasts_far_from_outcome",
    "Some forecasts are far from the outcome in level or size, as with other units or the wrong column.",
    "Name the right columns, or convert them with `--derive`.",
)
FITS_ANOTHER_TIME = warning(
    "forecasts_fit_another_time",
    "Some forecasts fit the outcome of another time better than their own.",
    "Put each forecast beside the outcome of the time that it is for, and not of its start.",
)

# Groups with different values of a key of this name have different units, so their fit is judged apart.
_VARIABLE = "variable"
_MOST_SPREADS = 3.0
_MODELS_SHOWN = 5
_ROUNDS_A_GROUP = 256
_MOST_GROUPS, _MOST_SERIES = 128, 1024
# The first groups are all taken. After those, each doubling of their number adds a few.
_FIRST_GROUPS, _GROUPS_A_DOUBLING = 32, 8
_LEAST_ROWS = 30
# Forecasts are smoother than outcomes, so a factor of 100 between units can show as rather less.
_LARGEST_FACTOR = 30
_LEAST_CORRELATION = 0.3
# Another outcome must be the nearer one more often than chance allows, by this many standard deviations.
_LEAST_SIGNIFICANCE = 4


@jit
def _take_rounds(
    points: Floats,
    outcome: Floats,
    weights: Floats,
    begins: Bools,
    rows: Segments,
    begun: Ints,
    places: Ints,
    firsts: Ints,
    out: Floats,
) -> None:
    """Add rows to one model's sample. Without an `outcome`, the `points` are moments already.

    `begun` counts each group's rounds, with these. `places` has each group's place in the sample, or -1, and
    `firsts` the round that each place starts with.
    """
    for k in range(len(rows.slots)):
        group, start, stop = rows.slots[k], rows.starts[k], rows.stops[k]
        if group >= len(places) or places[group] < 0:
            continue
        place, position = places[group], begun[group]
        for i in range(start + 1, stop):
            position -= int(begins[i])
        while start < stop and not (firsts[place] and position - firsts[place] >= _ROUNDS_A_GROUP):
            end = start + 1
            while end < stop and not begins[end]:
                end += 1
            sums = out[place, position - firsts[place] if firsts[place] else 0]
            if len(outcome):
                add_moments(points, outcome, weights, start, end, sums)
            else:
                for i in range(start, end):
                    for moment in range(MOMENTS):
                        sums[moment] += points[i, moment]
            if sums[ROWS] and not firsts[place]:
                firsts[place] = position
            start, position = end, position + 1


class Shift(NamedTuple):
    """Forecasts are held against the outcomes of later or earlier rounds: the next, or one lag away."""

    is_later: bool
    is_by_lag: bool


SHIFTS = tuple(Shift(is_later, is_by_lag) for is_later in (True, False) for is_by_lag in (False, True))


class ShiftedErrors(NamedTuple):
    """These are sums over the rounds that have both their own outcome and the shifted one."""

    rounds: float
    unshifted: float  # These two sum squared errors.
    shifted: float
    nearer: float  # These two count the rounds where the shifted outcome is the nearer, or the further one.
    further: float

    @property
    def fit_better(self) -> bool:
        lead, decided = self.nearer - self.further, self.nearer + self.further
        return self.shifted < self.unshifted / 2 and lead > _LEAST_SIGNIFICANCE * math.sqrt(decided)

    @property
    def are_copies(self) -> bool:
        """Tell whether the forecasts are the shifted outcomes themselves, but for rounding."""
        return self.shifted <= 1e-4 * self.unshifted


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
    def is_of_another_size(self) -> bool:
        """A forecast of something that is mostly noise is rightly small, but it does not then follow it."""
        follows = self._covariance > _LEAST_CORRELATION * self._forecast_spread * self.outcome_spread > 0
        is_small = follows and self.outcome_size > _LARGEST_FACTOR * self.forecast_size
        return is_small or self.forecast_size > _LARGEST_FACTOR * self.outcome_size


def _spread(mean: float, mean_square: float) -> float:
    """Give a standard deviation, or 0 if it is lost in the rounding."""
    variance = mean_square - mean * mean
    return math.sqrt(variance) if variance > 1e-12 * mean_square else 0.0


def _shifted_errors(forecast: Floats, outcome: Floats, distance: int) -> Floats:
    """Give ShiftedErrors for each model and group, against the outcome `distance` rounds later."""
    early, late = slice(None, -abs(distance)), slice(abs(distance), None)
    here, there = (early, late) if distance > 0 else (late, early)
    unshifted, shifted = ((forecast[..., here] - outcome[..., span]) ** 2 for span in (here, there))
    has_both = ~np.isnan(unshifted + shifted)
    terms = has_both, unshifted, shifted, shifted < unshifted, shifted > unshifted
    return np.stack([np.sum(term, axis=-1, where=has_both) for term in terms], axis=-1)


def _sums_by_group(moments: Floats, lags: Ints) -> Floats:
    """Boil a sample down to a row for each model and group. `lags` has an entry for each sampled group."""
    errors = np.zeros((*moments.shape[:2], len(SHIFTS), len(ShiftedErrors._fields)))
    with np.errstate(invalid="ignore", over="ignore"):
        forecast, outcome = (moments[..., moment] / moments[..., ROWS] for moment in (F, Y))
        for index, shift in enumerate(SHIFTS):
            distances = np.where(lags > 1, lags, 0) if shift.is_by_lag else np.ones_like(lags)
            for distance in np.unique(distances[distances > 0]).tolist():
                chosen = distances == distance
                later = distance if shift.is_later else -distance
                errors[:, chosen, index] = _shifted_errors(forecast[:, chosen], outcome[:, chosen], later)
    sums = np.concatenate([moments.sum(axis=2), errors.reshape(*errors.shape[:2], -1)], axis=-1)
    sums[~np.isfinite(sums).all(axis=-1)] = 0
    return sums


@dataclass(frozen=True)
class FitSums(Summary):
    """For each variable and model, `sums` has the moments and then the ShiftedErrors of each shift.

    An archive without variables has one, whose name is empty.
    """

    sums: dict[str, dict[str, list[float]]] = field(default_factory=dict)


def _most_spreads(plan: Plan) -> float:
    """Give how far a forecast's mean may lie from the outcome's. Cantelli's bound limits a far quantile."""
    score = plan.canonical.score
    if not isinstance(score, Pinball):
        return _MOST_SPREADS
    tail = min(score.level, 1 - score.level)
    return max(_MOST_SPREADS, math.sqrt((1 - tail) / tail)) if tail else math.inf


def _level_fault(plan: Plan, fit: Fit) -> str | None:
    has_level = not isinstance(plan.canonical.score, ProbabilityScore) and plan.spec.score_name != "angle"
    if not (has_level and fit.rows >= _LEAST_ROWS and fit.outcome_spread > 0):
        return None
    if abs(fit.forecast_mean - fit.outcome_mean) > _most_spreads(plan) * fit.outcome_spread:
        return (
            f"has a mean of {fit.forecast_mean:.4g}, against {fit.outcome_mean:.4g} with a standard "
            f"deviation of {fit.outcome_spread:.3g}"
        )
    if fit.is_of_another_size:
        return f"has a typical size of {fit.forecast_size:.3g}, against {fit.outcome_size:.3g}"
    return None


def _timing_fault(fit: Fit, *, checks_earlier: bool) -> str | None:
    def is_suspect(shift: Shift) -> bool:
        errors = fit.errors[shift]
        return errors.fit_better and (shift.is_later or (checks_earlier and not errors.are_copies))

    suspects = list(filter(is_suspect, fit.errors))
    if not suspects:
        return None
    shift = min(suspects, key=lambda suspect: fit.errors[suspect].shifted / fit.errors[suspect].unshifted)
    errors = fit.errors[shift]
    when = f"one {'lag' if shift.is_by_lag else 'round'} {'later' if shift.is_later else 'earlier'}"
    return (
        f"has a mean squared error of {errors.shifted / errors.rounds:.3g} against the outcome {when}, and "
        f"of {errors.unshifted / errors.rounds:.3g} against its own"
    )


def _sentences(faults: dict[str, str | None]) -> str:
    found = [f"{subject} {fault}" for subject, fault in faults.items() if fault]
    more = f"; and {len(found) - _MODELS_SHOWN:,} more" * (len(found) > _MODELS_SHOWN)
    return "; ".join(found[:_MODELS_SHOWN]) + more


@dataclass(eq=False)
class FitCheck(Monitor):
    """The sample holds the moments of each model's first rounds, in some of the groups."""

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return plan.samples_fit

    def __post_init__(self) -> None:
        models = len(self.plan.spec.inputs)
        room = min(_MOST_GROUPS, max(_MOST_SERIES // models, 1))
        first = min(_FIRST_GROUPS, room)
        later = first * 2 ** (np.arange(room - first) / _GROUPS_A_DOUBLING)
        self._sampled = np.append(np.arange(first), later).astype(np.int64)
        self._places = np.full(self._sampled[-1] + 1, -1, dtype=np.int8)
        self._places[self._sampled] = np.arange(room)
        self._moments = np.zeros((models, room, _ROUNDS_A_GROUP, MOMENTS))
        self._firsts = np.zeros((models, room), dtype=np.int64)

    def add_rows(self, rows: Rows) -> None:
        given, begun = rows.values, self.state["clock"][:, rounds.BEGUN]
        if isinstance(given, RowValues):
            by_model, outcome, weights = given.forecasts, given.outcome, given.weights
        else:
            by_model, outcome, weights = list(given.moments.transpose(1, 0, 2)), np.empty(0), np.empty(0)
        for model, points in enumerate(by_model):
            kept = self._places, self._firsts[model], self._moments[model]
            _take_rounds(as_points(points), outcome, weights, rows.begins, rows.segments, begun, *kept)

    def summarise_task(self) -> FitSums:
        spec, groups = self.plan.spec, self._sampled[self._sampled < self.groups.count]
        if not len(groups):
            return FitSums()
        variables = [""] * len(groups)
        for index, name in enumerate(spec.by):
            if name.lower() == _VARIABLE:
                variables = list(map(spelled, cells(self.groups.keys(groups)[key_name(index)])))
        by_group, models = (
            _sums_by_group(self._moments[:, : len(groups)], self.lags[groups]),
            [model.name for model in spec.inputs],
        )
        sums = {}
        for variable in sorted(set(variables)):
            by_model = by_group[:, np.equal(variables, variable)].sum(axis=1)
            sums[variable] = dict(zip(models, by_model.tolist(), strict=True))
        return FitSums(sums)

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        # A grid's persistence is the outcome itself, at an earlier time.
        checked = [model.name for model in plan.spec.inputs if FIELD_PERSISTENCE not in model.columns]
        fits = {
            spelled(model) + f" for {variable}" * bool(variable): Fit(models[model])
            for variable, models in sorted(counts.summary(FitSums).sums.items())
            for model in checked
            if model in models
        }
        outcome = "the outcome" if context.has_variables else f"the outcome {plan.spec.outcome!r}"
        if levels := _sentences({subject: _level_fault(plan, fit) for subject, fit in fits.items()}):
            yield FAR_FROM_OUTCOME(
                f"some forecasts are far from {outcome}: in a sample, {levels}. They may be in other "
                "units, or anomalies against full values, or the wrong column. Name the right columns, or "
                "convert with --derive."
            )
        # In a table a naive model rightly follows earlier outcomes. And a sound probability is nearer to an
        # outcome that it has seen than to one that is left to chance.
        earlier = context.checks_earlier_outcomes and not isinstance(plan.canonical.score, ProbabilityScore)
        timings = {subject: _timing_fault(fit, checks_earlier=earlier) for subject, fit in fits.items()}
        if found := _sentences(timings):
            yield FITS_ANOTHER_TIME(
                f"some forecasts fit {outcome} of another time better than their own: in a sample, "
                f"{found}. Each forecast must stand beside the outcome of the time that it is for, and not "
                "of its start. Check which of those the time holds, and the period that a total covers."
            )
