"""The options of a comparison decide its pairs, its method and its kernel."""

from __future__ import annotations

import itertools

import numpy as np

from savi_spark.folding.canonical import Canonical
from savi_spark.folding.questions.blend import is_blend
from savi_spark.folding.questions.comparing import Differences, GrowthBets, RangeBets
from savi_spark.folding.questions.question import Question
from savi_spark.scores._base import Score
from savi_spark.scores._probabilities import Dominance, Winkler
from savi_spark.scores._quantiles import PinballSum
from savi_spark.spec.fold_options import FoldOptions
from savi_spark.stats._average_kernels import kernel_for
from savi_spark.stats._kernels import BettingKernel
from savi_spark.stats._rule import APPROXIMATE, UNITLESS_V_OPT, make_rule
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import InputError, flag


def pairs_of(spec: FoldOptions) -> Ints:
    models = range(len(spec.models))
    if spec.baseline is None:
        pairs = list(itertools.combinations(models, 2))
    else:
        baseline = spec.models.index(spec.baseline)
        pairs = [(model, baseline) for model in models if model != baseline]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


def comparison_of(canonical: Canonical) -> Question:
    """Choose how the models are compared, and refuse the options that would have no effect on it."""
    spec = canonical.spec
    takes_points = not canonical.score.vector or isinstance(canonical.score, PinballSum)
    if len(spec.models) < 2:
        remedy = "Name another in --forecasts"
        if spec.outcome is not None:
            remedy = "With one, add --reference climatology" if takes_points else remedy
            remedy += ", or test it alone with `savi calibration`"
        raise InputError(f"A comparison needs two forecasts. {remedy}.")
    if spec.reference and spec.outcome is None:
        raise InputError("--reference forecasts the outcome, so it needs a score other than loss.")
    if not (takes_points or all(map(is_blend, spec.reference))):
        raise InputError("--reference forecasts one probability or amount, so it needs a score for those.")
    if isinstance(canonical.score, Winkler):
        _refuse_stated(spec, ("skill",), "with the score 'winkler', whose advantage is a skill already")
    return _bets(canonical) if spec.hypothesis == "every_round" else _differences(canonical)


def _refuse_stated(spec: FoldOptions, options: tuple[str, ...], reason: str) -> None:
    for name in options:
        if getattr(spec, name) != getattr(FoldOptions, name):
            raise InputError(f"{flag(name)} has no effect {reason}. Leave it out.")


def _method(spec: FoldOptions, score: Score) -> str:
    if spec.method == "auto":
        if score.has_range:
            return "range"
        return "bernstein" if spec.bound or score.bound else "asymptotic"
    is_unbounded = spec.method == "adaptive" and not (spec.bound or score.bound)
    if not score.has_range and (spec.method == "range" or is_unbounded):
        raise InputError(
            f"The method {spec.method!r} does not suit the score {spec.score_name!r}, whose differences have "
            "no range. State limits (--score squared:LOW,HIGH), or a --bound with --method adaptive, or use "
            "--method long_run."
        )
    if isinstance(score, Winkler) and spec.method == "hoeffding" and spec.bound is None:
        raise InputError(
            "Winkler skill has no lower limit. Use --method range or bernstein, or state a --bound."
        )
    return spec.method


def _differences(canonical: Canonical) -> Question:
    spec, score = canonical.spec, canonical.score
    if isinstance(score, Dominance):
        raise InputError("The score 'dominance' is a claim about every round. Pass --hypothesis every_round.")
    _refuse_stated(spec, ("alternative",), "without --hypothesis every_round")
    if spec.hypothesis == "periodwise":
        _refuse_stated(spec, ("boundary", "margin"), "under --hypothesis periodwise, which gives no interval")
    method = _method(spec, score)
    uses_range = score.has_range and method in ("range", "adaptive", "long_run")
    uses_bound = not uses_range and method not in APPROXIMATE
    bound = spec.bound or (score.bound if uses_bound else None)
    unit_without_bound = 1.0 if score.unitless else None
    rule = make_rule(
        method,
        alpha=spec.alpha,
        bound=bound,
        v_opt=spec.v_opt or (UNITLESS_V_OPT if score.unitless and method not in APPROXIMATE else None),
        boundary=spec.boundary,
        min_rounds=spec.min_rounds,
        upper_only=isinstance(score, Winkler) and method == "bernstein" and spec.bound is None,
        tuned_for=spec.tuned_for,
        unit=bound if uses_bound else unit_without_bound,
        has_range=uses_range,
        lasting_margin=spec.margin if spec.lasting else None,
    )
    channels = 5 if uses_range or ((spec.classical or spec.champion) and score.has_range) else 3
    return Differences(score, kernel_for(rule, spec.hypothesis), pairs_of(spec), channels, method, rule)


def _bets(canonical: Canonical) -> Question:
    spec, score = canonical.spec, canonical.score
    _refuse_stated(
        spec,
        ("method", "v_opt", "bound", "boundary", "min_rounds", "tuned_for", "margin"),
        "under --hypothesis every_round",
    )
    if canonical.is_binary:
        weights = () if isinstance(spec.alternative, str) else spec.alternative or (0.75,)
        kernel = BettingKernel(spec.alpha, 2, len(weights) or 1, learn=False)
        return GrowthBets(score, kernel, pairs_of(spec), 5 + 2 * kernel.bets, "betting", None, weights)
    _refuse_stated(spec, ("alternative",), "unless the forecasts are probabilities of one event")
    if not score.has_range:
        raise InputError(
            f"--hypothesis every_round does not suit the score {spec.score_name!r}, whose differences have "
            "no range. State limits (--score squared:LOW,HIGH), or use --hypothesis average."
        )
    return RangeBets(score, BettingKernel(spec.alpha, 2, 1, learn=True), pairs_of(spec), 7, "betting", None)
