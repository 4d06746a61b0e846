"""The first stage, `resolve`, opens a source and decides how it is to be read. No row is typed yet.

A layout opens the source as tables, and states the options that follow from its kind. The options are then
checked against each other. They decide which columns are read from each table, and each such column gets an
internal name, a way to be read and a role. The result is an `Archive`, which no later stage changes.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from savi_spark.engines.computing import Engine
from savi_spark.engines.conditions import Condition
from savi_spark.folding.canonical import (
    ALTERNATIVE,
    FEATURE,
    ISSUED,
    MEMBER,
    MODEL,
    OUTCOME,
    SCALE,
    UNREADABLE,
    VALUE,
    WEIGHT,
    WHERE,
    forecast_name,
    key_name,
    time_names,
)
from savi_spark.scores._amounts import ScaledAbsolute
from savi_spark.scores._names import by_name
from savi_spark.sources.expressions.checks import (
    ambiguity_warnings,
    outcome_warnings,
    refuse_bad_sql,
    refuse_features_of_members,
    refuse_unrepeatable,
)
from savi_spark.sources.expressions.evaluation import Expressions
from savi_spark.sources.expressions.on_table import UNREADABLE_OPERAND
from savi_spark.sources.formats.column_types import Columns, InputColumn, ReadAs, Role
from savi_spark.sources.formats.tables import Request, SourceTable
from savi_spark.sources.layouts.layout import Layout, Source
from savi_spark.sources.layouts.registry import open_layout
from savi_spark.sources.steps.added_keys import AddedKey, with_added_keys
from savi_spark.sources.steps.long_format import named_columns, packed_columns, value_inputs, value_parts
from savi_spark.sources.steps.pushdown import simple_conditions
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice, StrictError, refuse_unknown_codes

# The positions of the two tables that an archive can have.
FORECASTS, OUTCOMES = 0, 1


@dataclass(frozen=True)
class RowOptions:
    """Row options are all that the row-by-row steps need for one table. They can be sent to a worker."""

    spec: Spec
    columns: Columns
    expressions: Expressions
    # The keys that are added to the rows, by their internal names.
    added_keys: Mapping[str, AddedKey]
    # Whether `since` and `until` are applied row by row.
    limits_times: bool
    # What a scan can test of `filter`, `since` and `until`.
    conditions: Sequence[Condition]

    @property
    def typed_columns(self) -> dict[str, InputColumn]:
        """Give the columns that the rows have once their keys are added and their forecasts packed."""
        used_up = {name for key in self.added_keys.values() for name in key.columns}
        kept = {
            internal: column
            for internal, column in packed_columns(self.columns).items()
            if internal not in used_up
        }
        return kept | {
            internal: InputColumn(key.name, ReadAs.KEY, Role.KEY) for internal, key in self.added_keys.items()
        }


@dataclass(frozen=True, eq=False)
class Archive:
    """An archive has one or two `tables`: the forecasts, and then the outcomes if they stand apart.

    `row_options`, `columns` and `expressions` have an entry for each of them.
    """

    layout: Layout
    spec: Spec
    row_options: tuple[RowOptions, ...]
    # What is known without reading the rows: from the layout, the expressions and the opening of the tables.
    notices: tuple[Notice, ...]
    is_nightly: bool

    @property
    def engine(self) -> Engine:
        return self.layout.engine

    @property
    def tables(self) -> Sequence[SourceTable]:
        return self.layout.tables

    @property
    def columns(self) -> list[Columns]:
        return [options.columns for options in self.row_options]

    @property
    def expressions(self) -> list[Expressions]:
        return [options.expressions for options in self.row_options]

    def request(self, index: int) -> Request:
        """Say what must be read of one table. Some files may lack a model, which joined later."""
        required = (VALUE, *value_parts(self.columns[index]))
        optional = [
            column.name
            for internal, column in self.columns[index].items()
            if column.read_as is ReadAs.FORECAST and internal not in required
        ]
        order_by = self.spec.time[0] if self.spec.time and index == FORECASTS else None
        expressions, conditions = self.expressions[index], self.row_options[index].conditions
        only_operands = [name for name in expressions.operands if name not in expressions.wanted]
        return Request(expressions.columns, optional, order_by, None, conditions, only_operands)

    @contextmanager
    def refusals_explained(self) -> Iterator[None]:
        """Add to a refusal the warnings on expressions, since one that was misread may be its cause."""
        try:
            yield
        except StrictError:  # It lists the warnings already.
            raise
        except InputError as error:
            warnings = (notice for table in self.expressions for notice in ambiguity_warnings(table))
            error.args = ("\n".join([str(error), *map(str, dict.fromkeys(warnings))]),)
            raise


def resolve(source: Source, *, extra: Columns | None = None, needs_time: bool = True) -> Archive:
    """Open a source in its layout, and check the options. `extra` adds columns to the forecasts' table."""
    source.spec.check_sources()
    refuse_unknown_codes(source.spec.accept)
    refuse_bad_sql(source.spec)
    layout = open_layout(source)
    keys = layout.added_keys()
    spec = with_added_keys(layout.spec)
    spec.check(needs_time=needs_time)

    added_keys = {key_name(spec.by.index(key.name)): key for key in keys}
    forecasts, outcomes = _input_columns(spec, layout, added_keys)
    row_options = [_row_options(spec, layout, FORECASTS, forecasts | dict(extra or {}), added_keys)]
    if outcomes:
        row_options.append(_row_options(spec, layout, OUTCOMES, outcomes, {}))
    if spec.score_name == "crps":
        refuse_features_of_members(row_options[FORECASTS].expressions)
    if source.is_nightly:
        for options in row_options:
            refuse_unrepeatable(options.expressions)
    of_tables = [notice for table in layout.tables for notice in table.notices]
    notices = (*layout.notices, *_expression_warnings(spec, layout, row_options), *of_tables)
    return Archive(layout, spec, tuple(row_options), notices, source.is_nightly)


def refuse_empty(archive: Archive, rows: int) -> None:
    if not rows:
        raise InputError(
            f"The source is empty: {archive.tables[0].name} has no rows. Check the path, or any filter, "
            "--since or --until."
        )


def _row_options(
    spec: Spec, layout: Layout, index: int, columns: Columns, added_keys: Mapping[str, AddedKey]
) -> RowOptions:
    """Prepare one table's row-by-row steps. `filter`, `since` and `until` apply only to the forecasts."""
    spec, holds_forecasts = spec.without_sources(), index == FORECASTS
    wanted = dict.fromkeys(column.name for column in columns.values())
    expressions = Expressions(spec, list(wanted), filters=holds_forecasts)
    if expressions.lists_unreadable:
        marks = InputColumn(UNREADABLE_OPERAND, ReadAs.UNREAD, Role.CASE_VALUE)
        columns = {**columns, UNREADABLE[index]: marks}
    limits_times = holds_forecasts and layout.rows_stand_alone
    conditions = simple_conditions(expressions, limits_times=limits_times)
    return RowOptions(spec, columns, expressions, added_keys, limits_times, tuple(conditions))


def _expression_warnings(spec: Spec, layout: Layout, row_options: Sequence[RowOptions]) -> Iterator[Notice]:
    """Warn of expressions that Spark would read differently, or through which the outcome could leak."""
    columns = row_options[FORECASTS].columns
    # Ready-made losses depend on the outcome, so choosing rows by them gets the same warnings.
    losses = [column.name for column in columns.values() if column.read_as is ReadAs.FORECAST]
    scale = columns[SCALE].name if SCALE in columns else None
    for options in row_options:
        yield from ambiguity_warnings(options.expressions)
        for outcome in spec.variables or ([spec.outcome] if spec.outcome else losses):
            yield from outcome_warnings(options.expressions, outcome, scale, partial(_is_same_column, layout))


def _is_same_column(layout: Layout, name: str, other: str) -> bool:
    """Tell whether two names stand for one column, which may be found under another case."""
    if name == other or name.strip().lower() != other.strip().lower():
        return name == other
    offered = {column for table in layout.tables for column in table.columns(Request([name]))}
    return not {name, other} <= offered


def _input_columns(
    spec: Spec, layout: Layout, added_keys: Mapping[str, AddedKey]
) -> tuple[dict[str, InputColumn], dict[str, InputColumn]]:
    """Give the columns to read of the forecasts' table, and of the outcomes' table if there is one."""
    forecasts = layout.columns(_place_columns(spec))
    outcomes = {}
    for index, pair in enumerate(spec.on):
        forecasts_key, _, outcomes_key = pair.partition("=")
        read_as = ReadAs.TIME if forecasts_key in (*spec.time, spec.issued) else ReadAs.KEY
        forecasts[f"j{index}"] = InputColumn(forecasts_key, read_as, Role.JOIN_KEY)
        outcomes[f"j{index}"] = InputColumn(outcomes_key or forecasts_key, read_as, Role.JOIN_KEY)
    if spec.model is None:
        forecasts |= {
            forecast_name(index, value): InputColumn(name, ReadAs.FORECAST, Role.FORECAST)
            for index, model in enumerate(spec.inputs)
            for value, name in enumerate(model.columns)
        }
    if spec.outcome:
        read_as = ReadAs.LABEL if spec.classes else ReadAs.OUTCOME
        # A layout may already have asked for the outcome in another form, such as an array.
        (outcomes or forecasts).setdefault(OUTCOME, InputColumn(spec.outcome, read_as, Role.CASE_VALUE))
    for internal, column in _optional_columns(spec, layout):
        (outcomes if column.name in layout.beside_outcomes else forecasts)[internal] = column
    # An added key is not read, but the columns that it is made from are.
    for internal, key in added_keys.items():
        del forecasts[internal]
        forecasts |= key.columns
    return forecasts, outcomes


def _place_columns(spec: Spec) -> dict[str, InputColumn]:
    """Give the columns that say where a row is."""
    keys = {
        key_name(index): InputColumn(name, ReadAs.LAG if name == spec.lag else ReadAs.KEY, Role.KEY)
        for index, name in enumerate(spec.by)
    }
    times = {
        internal: InputColumn(name, ReadAs.TIME, Role.TIME)
        for internal, name in zip(time_names(len(spec.time)), spec.time, strict=True)
    }
    ids = {f"i{index}": InputColumn(name, ReadAs.KEY, Role.ID) for index, name in enumerate(spec.ids)}
    return keys | times | ids


def _optional_columns(spec: Spec, layout: Layout) -> Iterator[tuple[str, InputColumn]]:
    """Yield the columns that are read only where an option names them."""
    possible = [
        (MODEL, spec.model, ReadAs.LABEL, Role.MODEL),
        (MEMBER, spec.member, ReadAs.LABEL if spec.classes else ReadAs.KEY, Role.MEMBER),
        *((internal, *column) for internal, column in value_inputs(_value_columns(spec, layout)).items()),
        (WEIGHT, spec.weight, ReadAs.NUMBER, Role.CASE_VALUE),
        (WHERE, spec.where, ReadAs.CONDITION, Role.CASE_VALUE),
        (ISSUED, spec.issued, ReadAs.TIME, Role.CASE_VALUE),
        (ALTERNATIVE, spec.alternative, ReadAs.FORECAST, Role.CASE_VALUE),
        (SCALE, _scale_column(spec), ReadAs.NUMBER, Role.CASE_VALUE),
        *(
            (f"{FEATURE}{index}", name, ReadAs.FEATURE, Role.CASE_VALUE)
            for index, name in enumerate(spec.tested_features)
        ),
    ]
    for internal, name, read_as, role in possible:
        if isinstance(name, str):
            yield internal, InputColumn(name, read_as, role)


def _value_columns(spec: Spec, layout: Layout) -> list[str]:
    if spec.value is None:
        return []
    if not any(mark in spec.value for mark in ("+", "..", ",")):
        return [spec.value]
    return named_columns(spec, layout.tables[0].columns(Request([spec.value, *spec.value.split("+")])))


def _scale_column(spec: Spec) -> str | None:
    score = by_name(spec.score) if spec.score_name == "mase" else spec.score
    column = score.column if isinstance(score, ScaledAbsolute) else None
    if column is not None and column == spec.outcome:
        raise InputError(
            "The scale of mase must be known when the forecast is made. For the outcome, use mape."
        )
    return column
