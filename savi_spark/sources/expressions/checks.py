"""Some expressions are refused, or warned of, for what they would do to the answer.

All of these checks need only the options. A few spellings mean one thing here and another in Spark: they keep
our meaning, and get a warning. A nightly job cannot use the clock or random numbers. And a column that
depends on the outcome must not choose, group, weigh or scale the rows, nor be bet on, since a wrong model
could then win.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from savi_spark.sources.expressions.evaluation import FILTER, Expressions
from savi_spark.sources.expressions.functions import CLOCK, RANDOM
from savi_spark.sources.expressions.tree import NULL, Call, ColumnName, Constant, Node, nodes_in
from savi_spark.spec.options import CounterfactualSpec, Spec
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

_WEEKDAY = "Write weekday(x), which counts from 0 on Monday in both"
_ABOUT_NULLS = ("isnull", "isnotnull", "coalesce", "ifnull", "nvl", "nvl2", "<=>", "is distinct from")
_COMPARING = ("=", "<>", "<=>", "in", "like", "ilike", "rlike")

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


def refuse_bad_sql(spec: Spec) -> None:
    """Parse every expression, which needs no source, so that a bad one is refused before any is opened."""
    Expressions(spec, (), filters=True)


def ambiguity_warnings(expressions: Expressions) -> Iterator[Notice]:
    for step in expressions.steps:
        texts = dict.fromkeys(filter(None, map(_ambiguity, nodes_in(step.tree))))
        yield from (SQL_DIFFERS(f"in {step.label}, {text}") for text in texts)
        if step.name == expressions.spec.outcome and _fills_in_nulls(step.tree):
            yield OUTCOME_FILLED_IN(
                f"{step.label} gives its ELSE value where {listed(step.operands)} is missing, so "
                "an unknown outcome would be scored. Write the condition alone, as in wet=mm > 0.2, or begin "
                "with CASE WHEN mm IS NULL THEN NULL."
            )


def refuse_unrepeatable(expressions: Expressions) -> None:
    """Refuse the clock and random numbers, since a nightly job keeps what earlier nights made of a row."""
    for step in expressions.steps:
        for node in nodes_in(step.tree):
            if isinstance(node, Call) and node.name in (*CLOCK, *RANDOM):
                raise InputError(
                    f"{step.label} uses {node.name}, which differs each night, while the job keeps what "
                    'earlier nights made of each row. For the recent past, use `window`, such as "90d". '
                    "For a sample, choose by a key, as in id % 10 = 0."
                )


def refuse_features_of_members(expressions: Expressions) -> None:
    """Refuse a feature that is made from the members of an ensemble that is being tested.

    Given its members, even a perfect ensemble's rank is not uniform (Siegert et al. 2012).
    """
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


def _ambiguity(node: Node) -> str | None:
    """Say what a node means here, what in Spark, and how to write it plainly, or None if the two agree."""
    match node:
        case Call("dayofweek"):
            return f"dayofweek counts from 0 on Sunday here, and from 1 in Spark. {_WEEKDAY}."
        case Call("date_part" | "datepart", (Constant(text=str(part)), _)) if part.lower() in (
            "dow",
            "dayofweek",
        ):
            return f"{part.upper()} counts from 0 on Sunday here, and from 1 in Spark. {_WEEKDAY}."
        case Call("round", (_,) | (_, Constant())) if not _is_negative(node.arguments[-1]):
            return (
                "round takes a half to the even number here, and away from 0 in Spark. Write bround(x) for "
                "the first, or sign(x) * floor(abs(x) + 0.5) for the second."
            )
        case Call("log", (_, _)):
            return "log takes the base last here, and first in Spark. Write ln(x) / ln(base)."
        case Call("concat"):
            return (
                "concat passes over a null here, and gives null in Spark. Write concat_ws('', a, b) for the "
                "first, or a || b for the second."
            )
        case Call("substr" | "substring", (_, Constant(sql=start), *_)) if start == "0" or start[0] == "-":
            return (
                f"{node.name} from {start} starts before the text here. Spark starts at the first letter for "
                "0, and counts from the end below that. Write left(x, n) or right(x, n)."
            )
        case Call("[]"):
            return "x[1] is the first item here, and the second in Spark. Write element_at(x, 1)."
        case Call("regexp_replace", (_, _, _)):
            return (
                "regexp_replace changes the first match here, and every match in Spark. Add 'g' as a fourth "
                "argument for every match, or '' for the first."
            )
        case Call("regexp_extract", (_, _)):
            return "regexp_extract gives the whole match here, and group 1 in Spark. Add the group's number."
        case Call("ltrim" | "rtrim", (_, _)):
            return (
                f"{node.name} takes the text first here, and last in Spark. Write TRIM(LEADING 'x' FROM s)."
            )
        case Call(name, (ColumnName(), *others)) if name in _COMPARING:
            for other in others:
                if isinstance(other, ColumnName) and other.is_double_quoted and other.name.isidentifier():
                    word = other.name
                    return f"\"{word}\" is a column here, and text in Spark. Write `{word}` or '{word}'."
        case Constant(text=str(text), is_raw=False) if "\\" in text:
            return "a backslash is plain here, and an escape in Spark. Write r'\\d', which is raw in both."
    return None


def _is_negative(node: Node) -> bool:
    return isinstance(node, Constant) and node.sql.startswith("-")


def _fills_in_nulls(tree: Node) -> bool:
    """Tell whether an ELSE takes in the rows with a null, in an expression that never asks about nulls."""
    calls = [node for node in nodes_in(tree) if isinstance(node, Call)]
    otherwise = [call.arguments[-1] for call in calls if call.name in ("case", "if", "iff")]
    has_else = any(isinstance(value, Constant) and value != NULL for value in otherwise)
    return has_else and not any(call.name in _ABOUT_NULLS for call in calls)


class _Use(NamedTuple):
    """An option uses a column, which messages call `label`.

    `harm` ends the warning for a column that shares a source with the outcome, and `refusal` ends the error
    for one that depends on the outcome itself.
    """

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
    """Refuse a column that depends on the outcome, and warn of one that uses only some of its sources.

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
