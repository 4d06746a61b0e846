"""Some expressions are refused, or warned of, for what they would do to the answer."""

from __future__ import annotations

from collections.abc import Iterator

from savi_spark.sources.steps.expressions.ambiguities import ambiguities, fills_in_nulls
from savi_spark.sources.steps.expressions.functions import CLOCK, RANDOM
from savi_spark.sources.steps.expressions.steps import Expressions
from savi_spark.sources.steps.expressions.tree import Call, nodes_in
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, listed
from savi_spark.support.notices import Notice, warning

SQL_DIFFERS = warning(
    "sql_differs_from_spark",
    "An expression has a spelling that means one thing here and another in Spark.",
    "Write it in the way that the warning gives, which means the same in both.",
)
OUTCOME_FILLED_IN = warning(
    "outcome_filled_in",
    "A derived outcome takes its ELSE value where its source is missing, so unknown outcomes are scored.",
    "Write the condition alone, or begin with `CASE WHEN x IS NULL THEN NULL`.",
)


def refuse_bad_sql(spec: Spec) -> None:
    """Parse every expression, which needs no source, so that a bad one is refused before any is opened."""
    Expressions(spec, (), filters=True)


def ambiguity_warnings(expressions: Expressions) -> Iterator[Notice]:
    for step in expressions.steps:
        yield from (SQL_DIFFERS(f"in {step.label}, {text}") for text in ambiguities(step.tree))
        if step.name == expressions.spec.outcome and fills_in_nulls(step.tree):
            yield OUTCOME_FILLED_IN(
                f"{step.label} gives its ELSE value where {listed(step.operands)} is missing, so "
                "an unknown outcome would be scored. Write the condition alone, as in wet=mm > 0.2, or begin "
                "with CASE WHEN mm IS NULL THEN NULL."
            )


def refuse_unrepeatable(expressions: Expressions) -> None:
    """A nightly job keeps what earlier nights made of a row, so an expression must give that again."""
    for step in expressions.steps:
        for node in nodes_in(step.tree):
            if isinstance(node, Call) and node.name in (*CLOCK, *RANDOM):
                raise InputError(
                    f"{step.label} uses {node.name}, which differs each night, while the job keeps what "
                    'earlier nights made of each row. For the recent past, use `window`, such as "90d". '
                    "For a sample, choose by a key, as in id % 10 = 0."
                )


def refuse_features_of_members(expressions: Expressions) -> None:
    """Given its members, the rank of a perfect ensemble is not uniform (Siegert et al. 2012)."""
    spec = expressions.spec
    columns = (
        [spec.value, *spec.value_parts]
        if spec.value
        else [column for model in spec.inputs for column in model.columns]
    )
    for name in spec.tested_features:
        if shared := set(expressions.sources_of([name])) & set(expressions.sources_of(columns)):
            raise InputError(
                f"The feature {name!r} comes from {min(shared)!r}, a member of an ensemble that is being "
                "tested, and would expose even a perfect one. Use a forecast from outside the ensemble."
            )
