"""Two checks find a column that is not what it was given as: no percentage, or the outcome itself."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from savi_spark.folding.arrow_values import spelled
from savi_spark.folding.counts import Counts, Summary
from savi_spark.folding.monitors.monitor import Context, Monitor, Results, Rows
from savi_spark.folding.monitors.outcome_changes import OutcomeCounts
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.batch import RowValues
from savi_spark.folding.states import StateArray, StateArrays
from savi_spark.support.errors import counted, listed
from savi_spark.support.notices import Notice, warning

NOT_PERCENT = warning(
    "percent_below_one",
    "With `--percent`, no forecast of a model is above 1, so it may be a probability already.",
    "Give all the models as percentages, or all as probabilities.",
)
PERFECT = warning(
    "perfect_forecast",
    "A model has no loss at all while the outcome changes, so it is the outcome or is made from it.",
    "Take it out of `--forecasts`.",
)

_LARGEST = "largest_forecast"
# The log score clips its probabilities, so even a perfect model has about a tenth of this loss.
_NO_UNITLESS_LOSS = 1e-7
# Forecasts of "nothing happens" are perfect for as long as nothing does.
_LEAST_CHANGES_FOR_PERFECT = 10


@dataclass(frozen=True)
class LargestForecasts(Summary):
    """For each input model, these count the groups where it has a forecast above 0, and one above 1%."""

    above_zero: list[int] = field(default_factory=list)
    above_one: list[int] = field(default_factory=list)


class Percentages(Monitor):
    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return plan.spec.percent

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        return {_LARGEST: StateArray.by_input(plan)}

    def add_rows(self, rows: Rows) -> None:
        assert isinstance(rows.values, RowValues)  # Percentages are never pooled.
        largest, slots = self.state[_LARGEST], rows.segments.slots
        for model, forecast in enumerate(rows.values.forecasts):
            by_row = np.fmax.reduce(forecast.reshape(len(forecast), -1), axis=1)
            largest[slots, model] = np.fmax(
                largest[slots, model], np.fmax.reduceat(by_row, rows.segments.starts)
            )

    def summarise(self, results: Results) -> LargestForecasts:
        largest = self.state[_LARGEST][results.groups]
        return LargestForecasts((largest > 0).sum(axis=0).tolist(), (largest > 0.01).sum(axis=0).tolist())

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        largest = counts.summary(LargestForecasts)
        for model, above_zero, above_one in zip(
            plan.spec.models, largest.above_zero, largest.above_one, strict=False
        ):
            if above_zero and not above_one:
                yield not_percent_warning(model)


def not_percent_warning(model: str) -> Notice:
    return NOT_PERCENT(
        f"no forecast of {model} is above 1, yet --percent divides it by 100. If it is a "
        "probability already, give all the models in the same way."
    )


@dataclass(frozen=True)
class Losses(Summary):
    """For each model: the rounds over which it was compared, and the comparisons where it had some loss."""

    judged: list[int] = field(default_factory=list)
    imperfect: list[int] = field(default_factory=list)


class PerfectModels(Monitor):
    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return not plan.is_calibration and plan.spec.outcome is not None

    def summarise(self, results: Results) -> Losses:
        plan, columns, count = self.plan, results.columns, len(self.plan.spec.models)
        no_loss = _NO_UNITLESS_LOSS if plan.canonical.score.unitless else 0
        judged, imperfect = np.zeros((2, count))
        for side, models in zip("ab", plan.question.pairs[results.pairs].T, strict=True):
            judged += np.bincount(models, columns["rounds"], count)
            imperfect += np.bincount(models, abs(columns[f"loss_{side}"]) > no_loss, count)
        return Losses(judged.astype(int).tolist(), imperfect.astype(int).tolist())

    @classmethod
    def notices(cls, plan: Plan, counts: Counts, context: Context) -> Iterator[Notice]:
        losses, changes = counts.summary(Losses), counts.summary(OutcomeCounts).changes
        perfect = [
            spelled(model)
            for model, judged, imperfect in zip(
                plan.spec.models, losses.judged, losses.imperfect, strict=False
            )
            if judged > _LEAST_CHANGES_FOR_PERFECT and not imperfect
        ]
        if perfect and changes >= _LEAST_CHANGES_FOR_PERFECT:
            yield PERFECT(
                f"the loss of {listed(perfect)} is 0 throughout, while the outcome has changed "
                f"{counted(changes, 'time')}. That is the outcome {plan.spec.outcome!r} itself, or is "
                "made from it. Take it out of --forecasts."
            )
