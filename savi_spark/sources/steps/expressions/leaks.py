"""A column that follows the outcome must not choose, group, weigh or scale the rows, nor be bet on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from savi_spark.sources.steps.expressions.evaluation import FILTER
from savi_spark.sources.steps.expressions.steps import Expressions
from savi_spark.spec.options import CounterfactualSpec, Spec
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice, warning

FEATURE_FOLLOWS_OUTCOME = warning(
    "feature_follows_outcome",
    "A feature of `counterfactual` depends on the outcome, so the estimates can be biased.",
    "Use columns that are known when the forecast is made.",
)
SHARES_OUTCOME_SOURCE = warning(
    "shares_outcome_source",
    "A filter, key, weight, scale, alternative or feature uses a column from which the outcome is derived.",
    "Check that this column is known when the forecast is made, or use another.",
)
TIME_FOLLOWS_OUTCOME = warning(
    "time_follows_outcome",
    "The time depends on the outcome. If that decides the order of the rounds, a wrong model can win.",
    "Use a time that is known when the forecast is made.",
)

_KNOWN = "Use columns that are known when the forecast is made."
_WRONG_WINNER = "a wrong model can win"


class _Use(NamedTuple):
    """A use of a column has a label, and the harm of its following the outcome in part, and in whole."""

    column: str
    label: str
    harm: str
    refusal: str | None  # Without one, the result may still be right, and there is only a warning.


def _uses(spec: Spec, scale: str | None) -> Iterator[_Use]:
    by_choosing = (
        f"and choosing rows by that would make a wrong model win. {_KNOWN} Rows without an outcome are "
        "skipped anyway."
    )
    yield _Use(FILTER, "--filter", _WRONG_WINNER, by_choosing)
    masks = [region.mask for region in spec.regions]
    for name in filter(None, (*spec.groupers, *masks, spec.where, spec.weight)):
        yield _Use(name, repr(name), _WRONG_WINNER, by_choosing)
    for name in spec.tested_features:
        refusal = f"so it would expose any forecaster. {_KNOWN}"
        yield _Use(name, f"the feature {name!r}", "any forecaster can be exposed", refusal)
    if scale:
        refusal = (
            "and dividing by it would make a wrong model win. Give a scale that is known when the forecast "
            "is made, or pass --score mase to take one from earlier outcomes."
        )
        yield _Use(scale, f"the scale {scale!r}", _WRONG_WINNER, refusal)
    if isinstance(spec.alternative, str):
        refusal = f"and betting on it would make any model win. {_KNOWN}"
        yield _Use(spec.alternative, f"the alternative {spec.alternative!r}", _WRONG_WINNER, refusal)
    if isinstance(spec, CounterfactualSpec):
        for name in spec.features:
            yield _Use(name, repr(name), "the estimates can be biased", None)


def outcome_warnings(
    expressions: Expressions, outcome: str, scale: str | None, is_same: Callable[[str, str], bool]
) -> Iterator[Notice]:
    """Warn where a column is used that rests on a part of what makes the outcome, and raise if on all of it.

    `scale` is the column of mase. `is_same` tells whether two names stand for one column of the source.
    """
    behind = expressions.sources_of([outcome])
    for use in _uses(expressions.spec, scale):
        sources = expressions.sources_of([use.column])
        shared = [source for source in behind if any(is_same(source, other) for other in sources)]
        is_whole = outcome in expressions.takes(use.column) or (bool(shared) and shared == behind)
        if is_whole and use.refusal:
            subject = use.label[0].upper() + use.label[1:]
            raise InputError(f"{subject} depends on the outcome {outcome!r}, {use.refusal}")
        if is_whole:
            yield FEATURE_FOLLOWS_OUTCOME(
                f"{use.label} depends on the outcome {outcome!r}, so {use.harm}. {_KNOWN}"
            )
        elif shared:
            yield SHARES_OUTCOME_SOURCE(
                f"{use.label} uses {min(shared)!r}, from which {outcome!r} is derived. Unless that "
                f"is known when the forecast is made, {use.harm}."
            )
    # An outcome may well be made from the time, as a delay is. Only the other way round is doubtful.
    for name in expressions.spec.time:
        if outcome in (*expressions.takes(name), *expressions.sources_of([name])):
            yield TIME_FOLLOWS_OUTCOME(
                f"the time {name!r} depends on the outcome {outcome!r}. If that decides the order "
                f"of the rounds, {_WRONG_WINNER}. {_KNOWN}"
            )
