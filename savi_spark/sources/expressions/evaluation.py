"""The options `derive` and `filter` become steps, which are evaluated on a batch of rows.

`Expressions` chooses the steps that a table's wanted columns need, and puts the filter as early as it can
go. An `Evaluation` takes those steps on one batch, one operation at a time, and can be sent to a worker.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.engines.types import INSTANT, portable
from savi_spark.sources.expressions import functions
from savi_spark.sources.expressions.operators import conjunction
from savi_spark.sources.expressions.tree import (
    Call,
    ColumnName,
    Constant,
    ExpressionError,
    Node,
    columns_in,
    conjuncts,
    nodes_in,
)
from savi_spark.sources.expressions.values import (
    MismatchError,
    TextColumn,
    Value,
    as_condition,
    constant,
    first_unreadable,
    without_missing,
)
from savi_spark.spec.options import Spec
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
        from savi_spark.sources.expressions.parsing import parse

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
        """Add a source's column. A time loses its zone, UTC, so that it compares with a plain literal."""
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
            case Call(name="current_date"):
                return constant(f"DATE '{self._now.date()}'")
            case Call(name="current_time" | "localtime"):
                return constant(f"TIME '{self._now.time()}'")
            case Call(name=name) if name in functions.CLOCK:
                return constant(f"TIMESTAMP '{self._now.replace(tzinfo=None)}'")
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
        """Take the steps. A trial takes them on one row of nulls, so that it can fail only for the types."""
        given = pl.DataFrame(table).clear(1) if is_trial else pl.DataFrame(table)
        scope = Scope(len(given), self.now)
        for internal, operand in self.operands.items():
            scope.add_operand(operand, given[internal])
        passed = given.select(self.passed)
        for step in self.steps:
            value = _evaluated(step, scope, is_trial=is_trial)
            scope.add_result(step.name, value)
            if step.name == FILTER and not is_trial:
                # A row whose condition rests on bad text stays, so that it can be named.
                mask = scope.values[FILTER].series.fill_null(True)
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


class Expressions:
    """`steps` are those that the `wanted` columns need, in the order in which they are taken."""

    def __init__(self, spec: Spec, wanted: Sequence[str], *, filters: bool) -> None:
        self.spec, self.wanted = spec, list(wanted)
        # Every batch and every worker must see the same time.
        self.now = datetime.datetime.now(datetime.UTC)
        steps = [Step(*derived) for derived in spec.derive]
        if spec.filter and filters:
            steps.append(Step(FILTER, spec.filter))
        # For each result: the source's columns behind it, and the results that it takes, itself among them.
        self._sources: dict[str, list[str]] = {}
        self._takes: dict[str, set[str]] = {}
        for step in steps:
            self._takes[step.name] = {step.name}.union(*map(self.takes, step.operands))
            self._sources[step.name] = self.sources_of(step.operands)
        needed = set[str]().union(*map(self.takes, (*wanted, FILTER)))
        # Rows are dropped as early as can be, so that nothing is derived from them.
        early = needed if self._shadows(steps) else self.takes(FILTER)
        self.steps = [step for step in steps if step.name in needed]
        self.steps.sort(key=lambda step: step.name not in early)

    def _shadows(self, steps: Sequence[Step]) -> bool:
        """Tell whether a result takes the name of a source's column, so that the steps' order matters."""
        return any(step.name in sources for step in steps for sources in self._sources.values())

    def takes(self, name: str) -> set[str]:
        """Give the results that go into a column. A column of the source has none."""
        return self._takes.get(name, set())

    def sources_of(self, names: Iterable[str]) -> list[str]:
        """List the source's columns behind some columns."""
        return list(dict.fromkeys(source for name in names for source in self._sources.get(name, [name])))

    def is_derived(self, name: str) -> bool:
        return name in self._sources

    @property
    def operands(self) -> list[str]:
        return self.sources_of(step.name for step in self.steps)

    @property
    def columns(self) -> list[str]:
        """List what must be read of the source."""
        return self.sources_of([*self.wanted, *(step.name for step in self.steps)])

    @property
    def lists_unreadable(self) -> bool:
        """Tell whether the rows get a column that marks those to be skipped for an operand's bad text."""
        return bool(self.steps) and self.spec.skips_bad_rows

    def time_proxy_of(self, name: str, schema: pa.Schema) -> str | None:
        """Choose the source's column that is likeliest to rise with a derived time, such as a date in it."""
        sources = self.sources_of([name])
        instants = [source for source in sources if pa.types.is_temporal(schema.field(source).type)]
        return next(iter([*instants, *sources]), None)
