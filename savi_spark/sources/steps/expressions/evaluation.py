"""The steps of `filter` and `derive` are evaluated on a batch of rows, one operation at a time."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.engines.types import INSTANT, portable
from savi_spark.sources.steps.expressions import functions
from savi_spark.sources.steps.expressions.conversions import as_condition, without_missing
from savi_spark.sources.steps.expressions.operators import conjunction
from savi_spark.sources.steps.expressions.tree import (
    Call,
    ColumnName,
    Constant,
    ExpressionError,
    Node,
    columns_in,
    conjuncts,
    nodes_in,
)
from savi_spark.sources.steps.expressions.values import (
    MismatchError,
    TextColumn,
    Value,
    constant,
    first_unreadable,
)
from savi_spark.support.errors import InputError, listed
from savi_spark.support.failures import brief

# The name of the step that drops rows.
FILTER = "savi_filter"
# Polars raises Python's own errors for some arguments, and a panic derives from BaseException.
_FAILURES = (
    MismatchError,
    pl.exceptions.PolarsError,
    pl.exceptions.PanicException,
    ArithmeticError,
    TypeError,
    ValueError,
)


class Step(NamedTuple):
    """A step holds its text and not its tree, which a worker parses again."""

    name: str
    sql: str

    @property
    def label(self) -> str:
        shown = self.sql if len(self.sql) <= 200 else f"{self.sql[:197]}..."
        return f"--filter {shown!r}" if self.name == FILTER else f"--derive {self.name}={shown!r}"

    @property
    def tree(self) -> Node:
        # Only a run that has expressions waits for the parser to load.
        from savi_spark.sources.steps.expressions.parsing import parse

        try:
            return parse(self.sql)
        except ExpressionError as error:
            raise InputError(f"{self.label} {error}") from None

    @property
    def operands(self) -> list[str]:
        return columns_in(self.tree)


class Operand(NamedTuple):
    """An operand is a column of the source that some step uses."""

    name: str
    # The stored values that stand for a missing number. A key or a time has none.
    codes: Sequence[float] = ()
    text: TextColumn | None = None


class Scope:
    """A scope holds the values that a step can name: the operands, and the results of earlier steps."""

    def __init__(self, length: int, now: datetime.datetime) -> None:
        self.length, self._now = length, now
        self.values: dict[str, Value] = {}
        self._as_stored: dict[str, pl.Series] = {}

    def add_operand(self, operand: Operand, series: pl.Series) -> None:
        """A time loses its zone, which is UTC, so that it can be compared with a plain literal."""
        self._as_stored[operand.name] = series
        if series.dtype == pl.Datetime:
            series = series.dt.replace_time_zone(None)
        elif series.dtype.is_numeric() or series.dtype == pl.List:
            series = without_missing(series, operand.codes)
        self.values[operand.name] = Value(series, origin=operand.text)

    def add_result(self, name: str, value: Value) -> None:
        self._as_stored.pop(name, None)
        self.values[name] = self.for_each_row(value)

    def for_each_row(self, value: Value) -> Value:
        def repeated(series: pl.Series) -> pl.Series:
            return series if len(series) == self.length else series.new_from_index(0, self.length)

        marks = None if value.unreadable is None else repeated(value.unreadable)
        return Value(repeated(value.series), None, value.origin, marks)

    def keep(self, mask: pl.Series) -> None:
        self.length = int(mask.sum())
        self._as_stored = {name: stored.filter(mask) for name, stored in self._as_stored.items()}
        for name, value in self.values.items():
            marks = None if value.unreadable is None else value.unreadable.filter(mask)
            self.values[name] = replace(value, series=value.series.filter(mask), unreadable=marks)

    def evaluate(self, node: Node) -> Value:
        match node:
            case ColumnName():
                return self.values[node.name]
            case Constant():
                return constant(node.sql)
            case Call(name=name) if name in functions.CLOCK:
                return self._clock(name)
            case Call(name=name) if name in functions.RANDOM:
                return Value(pl.Series(np.random.default_rng().random(self.length)))
            case Call(name="isnan", arguments=(argument,)):
                return self._is_nan(argument)
        return functions.apply(node.name, [self.evaluate(argument) for argument in node.arguments])

    def constant_value(self, node: Node) -> Any:
        """Give the value of a part that is the same for every row, and None for any other part."""
        is_random = any(isinstance(part, Call) and part.name in functions.RANDOM for part in nodes_in(node))
        if is_random or columns_in(node):
            return None
        try:
            return self.evaluate(node).series.item()
        except _FAILURES:  # The evaluation of the whole will say what is wrong.
            return None

    def _clock(self, name: str) -> Value:
        if name == "current_date":
            return constant(f"DATE '{self._now.date()}'")
        if name in ("current_time", "localtime"):
            return constant(f"TIME '{self._now.time()}'")
        return constant(f"TIMESTAMP '{self._now.replace(tzinfo=None)}'")

    def _is_nan(self, argument: Node) -> Value:
        stored = self._as_stored.get(argument.name) if isinstance(argument, ColumnName) else None
        if stored is None or not stored.dtype.is_numeric():
            raise MismatchError(
                "isnan takes a source's column of numbers. Elsewhere NaN is null: use IS NULL"
            )
        return Value(stored.cast(pl.Float64).is_nan().fill_null(False))


class Evaluated(NamedTuple):
    """`unreadable` marks the rows that rest on bad text. It is None if no step converts text."""

    rows: pl.DataFrame
    unreadable: pl.Series | None


@dataclass(frozen=True)
class Evaluation:
    """An evaluation takes and gives tables with internal names, and can be sent to a worker.

    `operands` and `results` are by those names. The `passed` columns go through as they are. `marks` is
    where the name of a row's unreadable column goes, if such rows are to be skipped.
    """

    steps: Sequence[Step]
    operands: Mapping[str, Operand]
    passed: Sequence[str]
    results: Mapping[str, str]
    marks: str | None
    now: datetime.datetime

    def __call__(self, table: pa.Table) -> pa.Table:
        rows, unreadable = self.evaluate(table)
        if self.marks is not None:
            names = pl.lit(None, pl.String) if unreadable is None else unreadable.struct.field("column")
            rows = rows.with_columns(names.alias(self.marks))
        return as_portable(rows)

    def evaluate(self, table: pa.Table, *, is_trial: bool = False) -> Evaluated:
        """A trial is on a row of nulls, which is never dropped, so a failure is one of types."""
        given = pl.DataFrame(table).clear(1) if is_trial else pl.DataFrame(table)
        scope = Scope(len(given), self.now)
        for internal, operand in self.operands.items():
            scope.add_operand(operand, given[internal])
        passed = given.select(self.passed)
        for step in self.steps:
            value = _evaluated(step, scope, is_trial=is_trial)
            scope.add_result(step.name, value)
            if step.name == FILTER and not is_trial:
                mask = _kept(scope.values[FILTER])
                scope.keep(mask)
                passed = passed.filter(mask) if self.passed else passed
        results = {internal: scope.values[name].series for internal, name in self.results.items()}
        used = [scope.values[name] for name in (FILTER, *self.results.values()) if name in scope.values]
        rows = pl.DataFrame(passed.to_dict() | results)
        return Evaluated(rows, first_unreadable(value.unreadable for value in used))


def _evaluated(step: Step, scope: Scope, *, is_trial: bool) -> Value:
    tree = step.tree
    try:
        return _passes(tree, scope) if step.name == FILTER else scope.evaluate(tree)
    except _FAILURES as error:
        reason = brief(error).rstrip(".")
    if not is_trial:
        raise InputError(f"{step.label} fails on some rows: {reason}.\nCorrect them, or use TRY_CAST.")
    types = listed(f"{name} is {scope.values[name].dtype}" for name in step.operands)
    raise InputError(f"{step.label} does not suit its columns ({types or 'it has none'}): {reason}.")


def _passes(tree: Node, scope: Scope) -> Value:
    """Evaluate a filter. A condition that is null fails the row, whatever bad text the others meet."""
    conditions = []
    for node in conjuncts(tree):
        value = scope.for_each_row(as_condition(scope.evaluate(node)))
        holds = value.series.fill_null(False)
        if value.unreadable is not None:
            holds = holds.set(value.unreadable.is_not_null(), None)
        conditions.append(replace(value, series=holds))
    return conjunction(*conditions)


def _kept(condition: Value) -> pl.Series:
    """A row whose condition rests on bad text stays, so that it can be named."""
    return condition.series.fill_null(True)


def as_portable(rows: pl.DataFrame) -> pa.Table:
    found = rows.to_arrow()
    kinds = (INSTANT if pa.types.is_timestamp(field.type) else portable(field.type) for field in found.schema)
    try:
        return found.cast(pa.schema(zip(found.column_names, kinds, strict=True)))
    except pa.ArrowException as error:
        raise InputError(
            f"--derive gives a list that does not hold numbers: {brief(error)}.\nTake one item of it, as in "
            "element_at(split(x, ','), 1)."
        ) from None
