"""A spec with every choice made, in a form that can be sent to a worker."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from savi_spark._compute import Ints
from savi_spark._errors import InputError, flag
from savi_spark._folding import questions
from savi_spark._folding.columns import is_list, key_names, time_names
from savi_spark.scores import Dominance, ProbabilityScore, Score, Winkler, by_name
from savi_spark.scores._quantiles import PinballSum
from savi_spark.spec import Spec
from savi_spark.stats._folds import AverageKernel, BettingKernel, PeriodwiseKernel
from savi_spark.stats._references import Reference
from savi_spark.stats._rule import Rule, make_rule


@dataclass(frozen=True, eq=False)
class Layout:
    """The canonical table, and how its values are scored."""

    spec: Spec
    schema: pa.Schema
    score: Score

    @classmethod
    def of(cls, spec: Spec, schema: pa.Schema, list_length: int | None) -> Layout:
        """`list_length` is that of the first forecast, if it is a list column."""
        first = forecast_columns(schema, 0)
        several = len(first) > 1 or is_list(schema.field(first[0]).type)
        classes = None
        if several and spec.threshold is None:
            classes = len(spec.classes) or list_length or max(len(first), 2)
        score = spec.score if isinstance(spec.score, Score) else by_name(spec.score or "brier", classes)
        # The second source may be a whole DataFrame, which must not travel to the workers.
        layout = cls(replace(spec, outcomes=None), schema, score)
        layout._check()
        return layout

    @property
    def keys(self) -> pa.Schema:
        return pa.schema([self.schema.field(name) for name in key_names(len(self.spec.by))])

    @property
    def times(self) -> pa.Schema:
        return pa.schema([self.schema.field(name) for name in time_names(len(self.spec.time))])

    @property
    def labels(self) -> dict[str, str]:
        """The user's names for the columns that say where a row is."""
        return dict(zip(self.keys.names + self.times.names, self.spec.by + self.spec.time, strict=True))

    @property
    def is_binary(self) -> bool:
        return isinstance(self.score, ProbabilityScore) and not self.score.vector

    @property
    def values_needed(self) -> int | None:
        """How many values each forecast must have, if the score fixes that."""
        if self.spec.threshold is not None:
            return None
        if isinstance(self.score, ProbabilityScore):
            return self.score.classes or 1
        if isinstance(self.score, PinballSum):
            return len(self.score._levels) or None
        return None if self.score.vector else 1

    def _check(self) -> None:
        spec, needed = self.spec, self.values_needed
        for index, forecast in enumerate(spec.inputs):
            columns = forecast_columns(self.schema, index)
            listed = [name for name in columns if is_list(self.schema.field(name).type)]
            if listed and len(columns) > 1:
                raise InputError(f"Give {forecast.name!r} one list column or several plain ones, not both.")
            if needed and not listed and len(columns) != needed:
                raise InputError(
                    f"The score {spec.score_name!r} takes {needed} value(s) a forecast, and "
                    f"{forecast.name!r} has {len(columns)}. Give several columns as name=q1+q2, or choose a "
                    "score that suits them, such as crps for an ensemble or wis:LEVELS for quantiles."
                )
        if spec.threshold is not None and not self.is_binary:
            raise InputError("--threshold makes an event. Choose a score for probabilities, such as brier.")
        if (spec.percent or spec.classes) and not isinstance(self.score, ProbabilityScore):
            raise InputError("--percent and --classes need a score for probabilities, such as brier.")
        if spec.classes and len(spec.classes) != max(needed or 0, 2):
            raise InputError(
                f"--classes names {len(spec.classes)} classes, but the forecasts are for "
                f"{max(needed or 0, 2)}. Give each forecast a probability for every class, as in "
                "name=p1+p2+p3."
            )


def forecast_columns(schema: pa.Schema, model: int) -> list[str]:
    return [name for name in schema.names if name.startswith(f"f{model}_")]


def pairs_of(spec: Spec) -> Ints:
    models = range(len(spec.models))
    if spec.baseline is None:
        pairs = list(itertools.combinations(models, 2))
    else:
        baseline = spec.models.index(spec.baseline)
        pairs = [(model, baseline) for model in models if model != baseline]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    question: questions.Question
    references: tuple[Reference, ...] = ()
    # For the nightly job: how many periods back to keep a checkpoint.
    settle: int | None = None

    @classmethod
    def comparing(cls, layout: Layout) -> Plan:
        spec = layout.spec
        if len(spec.models) < 2:
            raise InputError(
                "A comparison needs two forecasts. With one, add --reference climatology, or test it alone "
                "with `savi calibration`."
            )
        if spec.reference and (layout.score.vector or spec.outcome is None):
            raise InputError(
                "--reference forecasts one probability or amount, so it needs a score for those."
            )
        references = tuple(Reference.named(name, layout.is_binary) for name in spec.reference)
        return cls(
            layout, _bets(layout) if spec.hypothesis == "every_round" else _differences(layout), references
        )

    @classmethod
    def calibrating(cls, layout: Layout) -> Plan:
        score = layout.score
        if not (
            isinstance(score, ProbabilityScore) or (isinstance(score, PinballSum) and len(score._levels))
        ):
            raise InputError(
                "Calibration is tested for probabilities and quantiles. Say which quantiles with --score "
                "pinball:LEVEL, interval:COVERAGE or wis:LEVELS; for an ensemble, pass --threshold."
            )
        bets, models = questions.Calibration.bets(score), np.arange(len(layout.spec.models))
        kernel = BettingKernel(layout.spec.alpha, 1, bets, learn=True)
        return cls(
            layout,
            questions.Calibration(score, kernel, np.column_stack([models, models]), 3 + bets, "betting"),
        )

    @property
    def spec(self) -> Spec:
        return self.layout.spec

    @property
    def is_calibration(self) -> bool:
        return isinstance(self.question, questions.Calibration)

    @property
    def sides(self) -> tuple[str, ...]:
        return ("a",) if self.is_calibration else ("a", "b")

    @property
    def interval_rule(self) -> Rule | None:
        kernel = self.question.kernel
        return kernel.rule if isinstance(kernel, AverageKernel) else None

    @property
    def guarantee(self) -> str:
        return "asymptotic" if self.question.method == "asymptotic" else "finite-sample"


def _refuse_stated(spec: Spec, options: tuple[str, ...], reason: str) -> None:
    for name in options:
        if getattr(spec, name) != getattr(Spec, name):
            raise InputError(f"{flag(name)} has no effect {reason}. Leave it out.")


def _differences(layout: Layout) -> questions.Question:
    spec, score = layout.spec, layout.score
    if isinstance(score, Dominance):
        raise InputError("The score 'dominance' is a claim about every round. Pass --hypothesis every_round.")
    _refuse_stated(spec, ("alternative",), "without --hypothesis every_round")
    if spec.hypothesis == "periodwise":
        _refuse_stated(spec, ("boundary",), "under --hypothesis periodwise, which gives no interval")
    method, bound = spec.method, spec.bound or score.bound
    if method == "auto":
        method = "range" if score.has_range else "bernstein" if bound else "asymptotic"
    if method == "range" and not score.has_range:
        raise InputError(
            f"The method 'range' does not suit the score {spec.score_name!r}, whose differences have no "
            "range. State limits (--score squared:LOW,HIGH) or a --bound, or use --method asymptotic."
        )
    upper_only = isinstance(score, Winkler) and method == "bernstein" and spec.bound is None
    if isinstance(score, Winkler) and method == "hoeffding" and spec.bound is None:
        raise InputError(
            "Winkler skill has no lower limit. Use --method range or bernstein, or state a --bound."
        )
    rule = make_rule(
        method,
        alpha=spec.alpha,
        bound=bound if method in ("bernstein", "hoeffding") else spec.bound,
        v_opt=spec.v_opt or (10.0 if score.unitless and method != "asymptotic" else None),
        boundary=spec.boundary,
        min_rounds=spec.min_rounds,
        upper_only=upper_only,
    )
    kernel = AverageKernel(rule) if spec.hypothesis == "average" else PeriodwiseKernel(rule)
    ranged = method == "range" or (spec.classical and score.has_range)
    return questions.Differences(score, kernel, pairs_of(spec), 5 if ranged else 3, method, rule)


def _bets(layout: Layout) -> questions.Question:
    spec, score = layout.spec, layout.score
    _refuse_stated(
        spec, ("method", "v_opt", "bound", "boundary", "min_rounds"), "under --hypothesis every_round"
    )
    if layout.is_binary:
        weights = () if isinstance(spec.alternative, str) else spec.alternative or (0.75,)
        kernel = BettingKernel(spec.alpha, 2, len(weights) or 1, learn=False)
        return questions.GrowthBets(
            score, kernel, pairs_of(spec), 5 + 2 * kernel.bets, "betting", None, weights
        )
    _refuse_stated(spec, ("alternative",), "unless the forecasts are probabilities of one event")
    if not score.has_range:
        raise InputError(
            f"--hypothesis every_round does not suit the score {spec.score_name!r}, whose differences have "
            "no range. State limits (--score squared:LOW,HIGH), or use --hypothesis average."
        )
    return questions.RangeBets(
        score, BettingKernel(spec.alpha, 2, 1, learn=True), pairs_of(spec), 7, "betting", None
    )
