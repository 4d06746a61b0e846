"""Operators and conditionals check their operands' types, and pass on only the bad text that they use."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce

import polars as pl

from savi_spark.folding.arrow_values import as_numbers
from savi_spark.sources.expressions.values import (
    A_NUMBER,
    MismatchError,
    Value,
    as_condition,
    as_instant,
    as_number,
    as_plain_text,
    by_polars,
    by_sql,
    constant,
    first_unreadable,
    for_choosing,
    for_comparing,
    marked,
    placeholders,
    required_text,
    tidied,
    where,
)
from savi_spark.sources.formats.column_types import ReadAs

_LARGEST_INTEGER = 2.0**63
_NUMERIC_TYPES = ("INT", "DOUBLE", "REAL", "DECIMAL")


def without_wrapping(template: str, *arguments: Value) -> Value:
    """Evaluate arithmetic. Whole numbers are widened to 64 bits, and a result beyond those is refused."""
    if not all(argument.is_whole for argument in arguments):
        return by_sql(template, *arguments)
    rough = by_sql(template, *(by_sql("CAST({0} AS DOUBLE)", argument) for argument in arguments))
    if (rough.series.abs() >= _LARGEST_INTEGER).any():
        raise MismatchError("a whole number is too large for 64 bits. Cast it to DOUBLE first")
    return by_sql(template, *(by_sql("CAST({0} AS BIGINT)", argument) for argument in arguments))


def add_days(instant: Value, days: Value) -> Value:
    return by_polars(lambda start, count: start + pl.duration(days=count), instant, days)


def _arithmetic(sign: str, left: Value, right: Value) -> Value:
    template = f"{{0}} {sign} {{1}}"
    if left.dtype.is_temporal() or right.dtype.is_temporal():
        if sign == "+" and left.is_whole and right.is_instant:
            return add_days(right, left)
        if sign in "+-" and left.is_instant and right.is_whole:
            return add_days(left, without_wrapping(f"{sign} {{0}}", right))
        convert = as_instant if sign in "+-" else as_number
        return by_sql(template, convert(left), convert(right))
    has_numbers = any(side.origin and side.origin.has_numbers for side in (left, right))
    if sign == "+" and left.is_text and right.is_text and not has_numbers:  # Words are joined.
        return by_sql(template, left, right)
    evaluate = without_wrapping if sign in "+-*" else by_sql
    return evaluate(template, as_number(left), as_number(right))


def arithmetic(sign: str, *operands: Value) -> Value:
    return reduce(lambda left, right: _arithmetic(sign, left, right), operands)


def infix(sign: str, *operands: Value) -> Value:
    return reduce(lambda left, right: by_sql(f"{{0}} {sign} {{1}}", left, right), operands)


def _is_absent_word(value: Value, word: Value) -> bool:
    """Tell whether a word is sought in a text file's column that happens to hold only numbers."""
    return (
        value.is_number and value.origin is not None and word.is_text and not as_numbers([str(word.literal)])
    )


def compare(sign: str, left: Value, right: Value) -> Value:
    if sign in ("=", "<>") and right.sql is not None and _is_absent_word(left, right):
        left = by_sql("CAST({0} AS TEXT)", left)
    return infix(sign, *for_comparing([left, right], is_ordering=sign in ("<", "<=", ">", ">=")))


def between(value: Value, low: Value, high: Value) -> Value:
    return conjunction(compare(">=", value, low), compare("<=", value, high))


def is_in(value: Value, *choices: Value) -> Value:
    if any(choice.sql is not None and _is_absent_word(value, choice) for choice in choices):
        return disjunction(*(compare("=", value, choice) for choice in choices))
    value, *converted = for_comparing([value, *choices], is_ordering=False)
    if any(choice.sql is None for choice in converted) or value.is_instant:
        return disjunction(*(infix("=", value, choice) for choice in converted))
    places = placeholders(len(converted), first=1)
    return by_sql(f"{{0}} IN ({places})", value, *converted)


def _connected(connect: Callable[[pl.Expr, pl.Expr], pl.Expr], operands: tuple[Value, ...]) -> Value:
    """Join conditions by AND or OR. Bad text counts as null, and is marked only if the answer is null."""
    found = reduce(lambda left, right: by_polars(connect, left, right), map(as_condition, operands))
    return replace(found, unreadable=where(found.series.is_null(), found.unreadable))


def conjunction(*operands: Value) -> Value:
    return _connected(operator.and_, operands)


def disjunction(*operands: Value) -> Value:
    return _connected(operator.or_, operands)


def negation(value: Value) -> Value:
    return by_polars(operator.invert, as_condition(value))


def case(*arguments: Value) -> Value:
    """Evaluate CASE, from each condition and its value, and then the value for all other rows."""
    conditions = [as_condition(condition) for condition in arguments[:-1:2]]
    *values, found = for_choosing([*arguments[1:-1:2], arguments[-1]])
    for condition, value in zip(reversed(conditions), reversed(values), strict=True):
        holds = condition.series.fill_null(False)
        marks = [condition.unreadable, where(holds, value.unreadable), where(~holds, found.unreadable)]
        chosen = by_sql("CASE WHEN {0} THEN {1} ELSE {2} END", condition, value, found)
        found = replace(chosen, unreadable=first_unreadable(marks))
    return found


def coalesce(*arguments: Value) -> Value:
    found, *others = for_choosing(arguments)
    for value in others:
        marks = [found.unreadable, where(found.series.is_null(), value.unreadable)]
        found = replace(by_sql("COALESCE({0}, {1})", found, value), unreadable=first_unreadable(marks))
    return found


def null_if(value: Value, other: Value) -> Value:
    return case(compare("=", value, other), constant("NULL"), value)


def extreme(name: str, *arguments: Value) -> Value:
    places = placeholders(len(arguments))
    return by_sql(f"{name}({places})", *for_comparing(arguments, is_ordering=True))


def cast(value: Value, target: Value) -> Value:
    """Evaluate CAST. Text that does not fit the type is marked, so that its row is named."""
    kind = required_text(target, "a type")
    if value.is_text and kind in ("DATE", "TIMESTAMP"):
        value = as_instant(value)
    elif value.is_text and kind == "DOUBLE":
        value = as_number(value)
    elif value.is_text and any(word in kind for word in _NUMERIC_TYPES):
        return marked(value, tidied(value, ReadAs.NUMBER), try_cast(value, target).series, A_NUMBER)
    return as_plain_text(by_sql(f"CAST({{0}} AS {kind})", value))


def try_cast(value: Value, target: Value) -> Value:
    kind = required_text(target, "a type")
    if value.is_text and (kind in ("DATE", "TIMESTAMP") or (kind == "DOUBLE" and value.origin)):
        return replace(cast(value, target), unreadable=value.unreadable)
    return as_plain_text(by_sql(f"TRY_CAST({{0}} AS {kind})", value))
