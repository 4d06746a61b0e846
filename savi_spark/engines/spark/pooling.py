"""For the everyday scores, Spark SQL sums each round's rows, so that only the sums reach Python.

Rows are summed apart by their marks, which say what they lack. No sum then needs a condition, and the marks
decide afterwards for which pairs it counts. A doubtful value is only marked here: the ordinary fold must
then take the rows, since it alone words the refusal.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from savi_spark.engines.spark.arrow_bridge import compares_by_bytes
from savi_spark.folding.arrow_values import is_number
from savi_spark.folding.canonical import OUTCOME, UNREADABLE, WEIGHT, WHERE, forecast_name
from savi_spark.folding.plan import Plan
from savi_spark.folding.pooling import ROWS_SAMPLED
from savi_spark.folding.questions.comparison import Differences
from savi_spark.folding.rows import sample
from savi_spark.folding.rows.batch import ROUNDED_TO_BELOW_ZERO
from savi_spark.folding.rows.pooled import (
    LEAST_ROWS_WORTH_POOLING,
    PROBLEMS,
    SUMS,
    USED_ROWS,
    WEIGHT_SUM,
    PooledSums,
    can_pool,
    pooled_width,
)
from savi_spark.scores import Absolute, Brier, Loss, Score, Squared
from savi_spark.scores._base import HI, LO, LOSS_A, LOSS_B, X

# By default Spark compiles a stage as a whole only up to 100 columns. A pair takes 3 sums, and a model 4.
_MOST_SUMS = 92
# No product of a weight and two such values comes near the fold's own limit.
_LARGEST = 1e70
# The sample keeps one round in so many, so that fewer rows are fetched.
_THINNING = 8
# These are the bits of the marks. One for each model that has no forecast follows.
_DOUBTFUL, _NO_OUTCOME, _NO_WEIGHT, _FIRST_ABSENT = (1 << bit for bit in range(4))
_MARKS, _COUNTED = "marks", "counted"
_COUNT = "CAST(count(*) AS DOUBLE)"


def _number(value: float) -> str:
    return f"{float(value)!r}D"


def _squared(forecast: str, outcome: str) -> str:
    return f"(({forecast} - {outcome}) * ({forecast} - {outcome}))"


class _Range(NamedTuple):
    """A range is given by its middle and half its width. Its ends would take a branch, which is slow."""

    middle: str
    reach: str


class _Formulas(NamedTuple):
    """These give a score in SQL: a forecast's loss at an outcome, and the range of two forecasts."""

    loss: Callable[[str, str], str]
    range: Callable[[str, str], _Range] | None = None
    forecast_limits: tuple[float, float] = (-_LARGEST, _LARGEST)
    outcome_limits: tuple[float, float] = (-_LARGEST, _LARGEST)


def _squared_within(low: float, high: float) -> _Formulas:
    """Give squared error within limits. Its difference (b - a) (a + b - 2 y) is linear in the outcome y."""

    def range_of(a: str, b: str) -> _Range:
        middle = f"({b} - {a}) * ({a} + {b} - {_number(low + high)})"
        return _Range(middle, f"abs({b} - {a}) * {_number(high - low)}")

    return _Formulas(_squared, range_of, outcome_limits=(low, high))


def _formulas(score: Score) -> _Formulas | None:
    """Give the score's formulas if it is an everyday one. A subclass may have changed them."""
    if type(score) is Brier and not score.vector:
        return _squared_within(0, 1)._replace(forecast_limits=(0, 1))
    if type(score) is Squared:
        return _squared_within(*score.limits) if score.limits else _Formulas(_squared)
    if type(score) is Absolute:
        return _Formulas(lambda f, y: f"abs({f} - {y})", lambda a, b: _Range("0D", f"abs({b} - {a})"))
    return _Formulas(lambda f, _: f) if type(score) is Loss else None


def can_pool_in_sql(plan: Plan, rows: DataFrame) -> bool:
    """Tell whether the fold would do nothing to these rows but what the expressions here do."""
    spec, schema = plan.spec, plan.canonical.schema
    if not can_pool(spec) or _formulas(plan.canonical.score) is None:
        return False
    is_recoded = spec.odds or spec.classes or spec.threshold is not None
    is_plain = type(plan.question) is Differences and not plan.references and not is_recoded
    kinds = [schema.field(name).type for name in _value_names(plan)]
    are_numbers = all(is_number(kind) or pa.types.is_boolean(kind) for kind in kinds)
    groups_alike = all(compares_by_bytes(rows.schema[name].dataType) for name in plan.canonical.places.names)
    is_compiled = 3 * len(plan.question.pairs) + 4 * len(spec.inputs) <= _MOST_SUMS
    return is_plain and are_numbers and groups_alike and is_compiled


def rounds_are_large(plan: Plan, rows: DataFrame, rows_a_case: int) -> bool:
    """Tell from the first rows, wide or long, whether pooling makes them far fewer. This runs a small job."""
    places = plan.canonical.places.names
    if not set(places) <= set(rows.columns):
        return False
    hashes = rows.selectExpr(f"xxhash64({', '.join(places)}) AS round")
    found = hashes.where(f"round % {_THINNING} = 0").take(ROWS_SAMPLED // _THINNING)
    # If the sample is empty, the rounds are so few that all of them were thinned out.
    return len(found) / rows_a_case >= LEAST_ROWS_WORTH_POOLING * len(set(found))


def _forecast_names(plan: Plan) -> list[str]:
    return [forecast_name(model) for model in range(len(plan.spec.inputs))]


def _value_names(plan: Plan) -> list[str]:
    others = [name for name in (OUTCOME, WEIGHT, WHERE) if name in plan.canonical.schema.names]
    return [*_forecast_names(plan), *others]


def _cleaned(plan: Plan, rows: DataFrame) -> DataFrame:
    """Make every value a double that is null where it is missing, and add what each row is `_COUNTED` for."""
    values = {OUTCOME: "0D"} | {name: f"nanvl(CAST({name} AS DOUBLE), NULL)" for name in _value_names(plan)}
    counted = " * ".join(values[name] for name in (WEIGHT, WHERE) if name in values) or "1D"
    kept = [name for name in rows.columns if name not in values]
    named = [f"{value} AS {name}" for name, value in (values | {_COUNTED: counted}).items()]
    return rows.selectExpr(*kept, *named)


def _outside(value: str, limits: tuple[float, float]) -> str:
    low, high = max(limits[0], -_LARGEST), min(limits[1], _LARGEST)
    return f"{value} < {_number(low)} OR {value} > {_number(high)}"


def _not_binary(value: str) -> str:
    return f"{value} * ({value} - 1) != 0"


def _doubts(plan: Plan, formulas: _Formulas) -> Iterator[str]:
    """Yield conditions of which every row that the fold would refuse meets one."""
    canonical, question = plan.canonical, plan.question
    for time in canonical.times:
        yield f"{time.name} IS NULL"
        if pa.types.is_floating(time.type):
            yield f"abs({time.name}) >= CAST('Infinity' AS DOUBLE)"  # In Spark, NaN is above infinity.
    yield from (f"{name} IS NOT NULL" for name in UNREADABLE if name in canonical.schema.names)
    yield from (_outside(name, formulas.forecast_limits) for name in _forecast_names(plan))
    yield _not_binary(OUTCOME) if canonical.is_binary else _outside(OUTCOME, formulas.outcome_limits)
    if plan.spec.weight:
        yield f"{WEIGHT} <= {_number(-ROUNDED_TO_BELOW_ZERO)} OR {WEIGHT} > {_number(_LARGEST)}"
    if plan.spec.where:
        yield _not_binary(WHERE)
    assert isinstance(question, Differences)
    if question.rule and question.rule.bound:
        for a, b in question.pairs:
            yield f"abs({_difference(formulas, a, b)}) > {_number(question.rule.bound)}"


def _marks(plan: Plan, formulas: _Formulas) -> str:
    conditions = {
        _DOUBTFUL: " OR ".join(_doubts(plan, formulas)),
        _NO_OUTCOME: f"{OUTCOME} IS NULL",
        _NO_WEIGHT: f"{_COUNTED} IS NULL OR {_COUNTED} <= 0",
    }
    for model, name in enumerate(_forecast_names(plan)):
        conditions[_FIRST_ABSENT << model] = f"{name} IS NULL"
    return " + ".join(f"IF({condition}, {bit}, 0)" for bit, condition in conditions.items())


def _loss(formulas: _Formulas, model: int) -> str:
    return formulas.loss(forecast_name(model), OUTCOME)


def _difference(formulas: _Formulas, a: int, b: int) -> str:
    return f"{_loss(formulas, b)} - {_loss(formulas, a)}"


def _total(plan: Plan, value: str) -> str:
    return f"sum({_COUNTED} * ({value}))" if plan.spec.weight else f"sum({value})"


def _pair_totals(plan: Plan, formulas: _Formulas, a: int, b: int) -> dict[int, str]:
    """Give an aggregate for each place in a pair's sums."""
    values = {X: _difference(formulas, a, b), LOSS_A: _loss(formulas, a), LOSS_B: _loss(formulas, b)}
    totals = {channel: _total(plan, value) for channel, value in values.items()}
    if formulas.range and plan.question.channels > HI:
        middle, reach = (_total(plan, part) for part in formulas.range(forecast_name(a), forecast_name(b)))
        totals |= {LO: f"{middle} - {reach}", HI: f"{middle} + {reach}"}
    return totals | {WEIGHT_SUM: f"sum({_COUNTED})" if plan.spec.weight else _COUNT, USED_ROWS: _COUNT}


def _moments(f: str) -> dict[int, str]:
    y = OUTCOME
    terms = {
        sample.Y: y,
        sample.F: f,
        sample.YY: f"{y} * {y}",
        sample.FF: f"{f} * {f}",
        sample.FY: f"{f} * {y}",
    }
    return {sample.ROWS: _COUNT} | {moment: f"sum({term})" for moment, term in terms.items()}


def _unless(marks: int, total: str) -> str:
    return f"IF({_MARKS} & {marks} = 0, {total}, 0D)"


def _sums(plan: Plan, formulas: _Formulas) -> list[str]:
    """Give an aggregate for each of a pooled row's sums. Spark computes only once what several share."""
    line = np.empty((1, pooled_width(plan)), dtype=object)
    sums = PooledSums.of(plan, line)
    sums.rows[0] = _COUNT
    sums.outcome_total[0] = _unless(_NO_OUTCOME, f"sum({OUTCOME})")
    sums.outcome_count[0] = _unless(_NO_OUTCOME, _COUNT)
    for model, name in enumerate(_forecast_names(plan)):
        is_absent = _FIRST_ABSENT << model
        sums.absent[0, model] = f"{_COUNT} - {_unless(is_absent, _COUNT)}"
        for moment, total in _moments(name).items() if plan.samples_fit else ():
            sums.moments[0, model, moment] = _unless(_NO_OUTCOME | _NO_WEIGHT | is_absent, total)
    for pair, (a, b) in enumerate(plan.question.pairs.tolist()):
        is_unusable = _NO_OUTCOME | _NO_WEIGHT | _FIRST_ABSENT << a | _FIRST_ABSENT << b
        for place, total in _pair_totals(plan, formulas, a, b).items():
            sums.pairs[0, pair, place] = _unless(is_unusable, total)
    return list(line[0])


def pooled_in_sql(plan: Plan, rows: DataFrame) -> DataFrame:
    """Give the pooled rows. Those that hold a doubtful value have a text in `PROBLEMS`, and are of no use."""
    formulas, places = _formulas(plan.canonical.score), plan.canonical.places.names
    assert formulas is not None
    # Once a row is marked, its nulls can go, and the sums need not look out for them.
    values = [f"coalesce({name}, 0D) AS {name}" for name in (*_forecast_names(plan), OUTCOME, _COUNTED)]
    marked = _cleaned(plan, rows).selectExpr(*places, *values, f"{_marks(plan, formulas)} AS {_MARKS}")
    sums = sql.expr(f"array({', '.join(_sums(plan, formulas))})").alias(SUMS)
    doubt = f"IF({_MARKS} & {_DOUBTFUL} = 0, NULL, 'doubtful') AS {PROBLEMS}"
    return marked.groupBy(*places, _MARKS).agg(sums).selectExpr(*places, SUMS, doubt)
