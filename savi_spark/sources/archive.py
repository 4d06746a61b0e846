"""An archive is an opened source, with its options complete and checked. No row has been typed yet."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa

from savi_spark.engines.conditions import Condition
from savi_spark.folding.canonical import Canonical
from savi_spark.folding.columns import SCALE, UNREADABLE, VALUE, key_name
from savi_spark.sources.formats.column_types import Columns, InputColumn, ReadAs, Role
from savi_spark.sources.formats.tables import RawTable, Request
from savi_spark.sources.input_columns import input_columns
from savi_spark.sources.inventory import Inventory, Survey
from savi_spark.sources.layouts.choosing import open_layout
from savi_spark.sources.layouts.layout import Source
from savi_spark.sources.steps.added_keys import AddedKey, with_added_keys
from savi_spark.sources.steps.expressions.checks import (
    ambiguity_warnings,
    refuse_bad_sql,
    refuse_features_of_members,
    refuse_unrepeatable,
)
from savi_spark.sources.steps.expressions.leaks import outcome_warnings
from savi_spark.sources.steps.expressions.on_table import UNREADABLE_OPERAND
from savi_spark.sources.steps.expressions.steps import Expressions
from savi_spark.sources.steps.packing import packed_columns, value_parts
from savi_spark.sources.steps.pushdown import simple_conditions
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.notices import as_notice, refuse_unknown_codes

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
            internal: own for internal, own in packed_columns(self.columns).items() if internal not in used_up
        }
        return kept | {
            internal: InputColumn(key.name, ReadAs.KEY, Role.KEY) for internal, key in self.added_keys.items()
        }


class Archive:
    """An archive has one or two `tables`: the forecasts, and then the outcomes if they stand apart.

    `columns`, `expressions` and `row_options` have an entry for each of them. `extra` adds columns to the
    forecasts' table.
    """

    def __init__(self, source: Source, *, extra: Columns | None = None, needs_time: bool = True) -> None:
        source.spec.check_sources()
        refuse_unknown_codes(source.spec.accept)
        refuse_bad_sql(source.spec)
        self.engine = source.engine
        self.layout = open_layout(source)
        self.tables, self.notices = self.layout.tables, tuple(map(as_notice, self.layout.notes))
        added_keys = self.layout.added_keys()
        self.spec = spec = with_added_keys(self.layout.spec)
        spec.check(needs_time=needs_time)

        self._added_keys = {key_name(spec.by.index(key.name)): key for key in added_keys}
        self.columns = self._columns(extra or {})
        self.expressions = [self._expressions(index) for index in range(len(self.columns))]
        for index, expressions in enumerate(self.expressions):
            if expressions.lists_unreadable:
                marks = InputColumn(UNREADABLE_OPERAND, ReadAs.UNREAD, Role.CASE_VALUE)
                self.columns[index][UNREADABLE[index]] = marks
            if source.is_nightly:
                refuse_unrepeatable(expressions)
        self.row_options = [self._row_options(index) for index in range(len(self.columns))]
        name = self.tables[FORECASTS].name
        self.survey = Survey(self.engine, spec, self.columns[FORECASTS], name, awaits=source.is_nightly)

    def _columns(self, extra: Columns) -> list[dict[str, InputColumn]]:
        """List each table's columns. An added key is not read, but the columns that it is made from are."""
        columns = input_columns(self.spec, self.layout)
        for internal, key in self._added_keys.items():
            del columns[FORECASTS][internal]
            columns[FORECASTS] |= key.columns
        columns[FORECASTS] |= extra
        return columns

    def _row_options(self, index: int) -> RowOptions:
        spec, columns, expressions = self.spec.without_sources(), self.columns[index], self.expressions[index]
        if index != FORECASTS:
            return RowOptions(spec, columns, expressions, added_keys={}, limits_times=False, conditions=())
        limits_times = self.layout.rows_stand_alone
        conditions = simple_conditions(expressions, limits_times=limits_times)
        return RowOptions(spec, columns, expressions, self._added_keys, limits_times, conditions)

    def _expressions(self, index: int) -> Expressions:
        spec, holds_forecasts = self.spec, index == FORECASTS
        wanted = dict.fromkeys(column.name for column in self.columns[index].values())
        expressions = Expressions(spec.without_sources(), list(wanted), filters=holds_forecasts)
        # Ready-made losses depend on the outcome, so choosing rows by them gets the same notes.
        losses = [own.name for own in self.columns[FORECASTS].values() if own.read_as is ReadAs.FORECAST]
        notes = list(ambiguity_warnings(expressions))
        scale = self.columns[FORECASTS].get(SCALE)
        for outcome in spec.variables or ([spec.outcome] if spec.outcome else losses):
            notes += outcome_warnings(expressions, outcome, scale.name if scale else None, self._is_same)
        self.notices += tuple(map(as_notice, notes))
        if holds_forecasts and spec.score_name == "crps":
            refuse_features_of_members(expressions)
        return expressions

    def _is_same(self, name: str, other: str) -> bool:
        """Tell whether two names stand for one column, which may be found under another case."""
        if name == other or name.strip().lower() != other.strip().lower():
            return name == other
        offered = {column for table in self.tables for column in table.columns(Request([name]))}
        return not {name, other} <= offered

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
        except InputError as error:
            warnings = [str(text) for own in self.expressions for text in ambiguity_warnings(own)]
            new = [text for text in dict.fromkeys(warnings) if text not in str(error)]
            error.args = ("\n".join([str(error), *new]),)
            raise

    def read(self) -> list[RawTable]:
        return [table.read(self.request(index)) for index, table in enumerate(self.tables)]

    def canonical(self, spec: Spec, schema: pa.Schema, inventory: Inventory) -> Canonical:
        """Describe the canonical table that has this schema."""
        return Canonical.of(
            spec.without_sources(), schema, inventory.list_length, self.layout.lags, inventory.feature_values
        )


def resolve(source: Source, *, extra: Columns | None = None, needs_time: bool = True) -> Archive:
    """Open a source in its layout, and complete and check the options."""
    return Archive(source, extra=extra, needs_time=needs_time)


def refuse_empty(archive: Archive, rows: int) -> None:
    if not rows:
        raise InputError(
            f"The source is empty: {archive.tables[0].name} has no rows. Check the path, or any filter, "
            "--since or --until."
        )
