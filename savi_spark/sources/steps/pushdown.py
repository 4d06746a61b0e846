"""The simple parts of `filter`, `since` and `until` are tested in the scan, where they spare reading.

A comparison of a stored column with constants becomes a `Condition`, by which an engine can skip files and
drop rows early. The rows that remain still go through the filter, unless the scan has tested all of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.conditions import Condition, fitted
from savi_spark.engines.types import INSTANT
from savi_spark.folding.arrow_values import is_text
from savi_spark.sources.expressions.evaluation import FILTER, Expressions, Scope
from savi_spark.sources.expressions.tree import Call, ColumnName, Node, conjuncts
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.steps.periods import limits_of
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "=": "=", "<>": "<>"}
_MOST_VALUES = 200


def simple_conditions(expressions: Expressions, *, limits_times: bool) -> list[Condition]:
    """List the conditions on the source's own columns that every row of the archive meets."""
    spec, conditions = expressions.spec, list[Condition]()
    scope = Scope(1, expressions.now)
    for step in expressions.steps:
        for node in conjuncts(step.tree) if step.name == FILTER else ():
            conditions += _conditions(node, scope)
    if limits_times and spec.time and spec.time[0] in expressions.wanted:
        conditions += _time_conditions(spec)
    return [condition for condition in conditions if not expressions.is_derived(condition.column)]


def _time_conditions(spec: Spec) -> list[Condition]:
    """Turn `since` and `until` into conditions, in the finest type, as the time's type is not known yet."""
    are_dates = isinstance(spec.since, str) or isinstance(spec.until, str)
    try:
        limits = limits_of(spec, INSTANT if are_dates else pa.float64())
    except InputError:  # The same refusal comes again once the type is known.
        return []
    signs = {">=": limits.first, "<=": limits.last}
    return [
        Condition(spec.time[0], sign, (value,), True) for sign, value in signs.items() if value is not None
    ]


def _conditions(node: Node, scope: Scope) -> list[Condition]:
    match node:
        case ColumnName(name):
            return [Condition(name, "in", (True,))]
        case Call("not", (ColumnName(name),)):
            return [Condition(name, "in", (False,))]
        case Call("between", (ColumnName(name), low, high)):
            return _on(name, ">=", [low], scope) + _on(name, "<=", [high], scope)
        case Call("in", (ColumnName(name), *choices)):
            return _on(name, "=", choices, scope)
        case Call(sign, (ColumnName(name), other)) if sign in _MIRRORED:
            return _on(name, sign, [other], scope)
        case Call(sign, (other, ColumnName(name))) if sign in _MIRRORED:
            return _on(name, _MIRRORED[sign], [other], scope)
        case Call("or", alternatives):
            return _any_of([_conditions(alternative, scope) for alternative in alternatives])
    return []


def _on(name: str, sign: str, constants: Sequence[Node], scope: Scope) -> list[Condition]:
    if len(constants) > _MOST_VALUES:
        return []
    values = tuple(scope.constant_value(node) for node in constants)
    return [] if None in values else [Condition(name, "in" if sign == "=" else sign, values)]


def _any_of(alternatives: Sequence[list[Condition]]) -> list[Condition]:
    """Join tests of one column for different values into one."""
    if any(len(tests) != 1 or tests[0].sign != "in" for tests in alternatives):
        return []
    tests = [test for (test,) in alternatives]
    values = tuple(value for test in tests for value in test.values)
    if len({test.column for test in tests}) > 1 or len(values) > _MOST_VALUES:
        return []
    return [tests[0]._replace(values=values)]


def narrow_scan(engine: Engine, raw: RawTable, conditions: Sequence[Condition]) -> RawTable:
    """Have the engine test the conditions on the columns that are stored with their types."""
    on_typed = [condition for condition in conditions if condition.column not in raw.untyped]
    usable = fitted(on_typed, engine.native_schema(raw.native)) if on_typed else []
    return replace(raw, native=engine.narrow(raw.native, usable)) if usable else raw


def scan_is_the_filter(engine: Engine, raw: RawTable, expressions: Expressions) -> bool:
    """Tell whether the only step is a filter, and the scan keeps just the rows that the filter does."""
    if [step.name for step in expressions.steps] != [FILTER]:
        return False
    if expressions.spec.missing:  # The scan takes a code for a number, where the filter sees a null.
        return False
    schema, scope = engine.native_schema(raw.native), Scope(1, expressions.now)
    for node in conjuncts(expressions.steps[0].tree):
        tests = fitted(_conditions(node, scope), schema)
        needed = 2 if isinstance(node, Call) and node.name == "between" else 1
        if len(tests) < needed or not all(_is_exact(test, raw, schema) for test in tests):
            return False
    return True


def _is_exact(condition: Condition, raw: RawTable, schema: pa.Schema) -> bool:
    """Tell whether the scan keeps just the rows that meet a condition.

    It may keep more where a value can be NaN, or where text can stand for a date.
    """
    kind = schema.field(condition.column).type
    if condition.column in raw.untyped:
        return False
    if is_text(kind):
        return condition.sign == "in" and not condition.is_on_dates_in_text
    return bool(pa.types.is_integer(kind) or pa.types.is_date(kind) or pa.types.is_boolean(kind))
