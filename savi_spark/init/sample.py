"""A sample holds the first rows of a table, typed, and tells what its columns are like."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.types import portable
from savi_spark.sources.column_names import words
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.listing import JSON
from savi_spark.sources.formats.tables import RawTable, Request, SourceTable
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

_ROWS = 200_000
_MANY_FIELDS = 200
_RARE = 0.01


def _names(table: SourceTable) -> list[str]:
    """List the columns to look at. Among very many JSON fields, the rare ones are ids written as keys."""
    names = [name for name in dict.fromkeys(table.columns(Request(()))) if name]
    if len(names) <= _MANY_FIELDS or not isinstance(table, Files) or table.kind != JSON:
        return names
    records = table.json_records(table.files[-1].path, ())
    rare = {name for name in records.names if records.share_with(name) < _RARE}
    return [name for name in names if name not in rare]


class Sample:
    def __init__(self, engine: Engine, table: SourceTable, spec: Spec) -> None:
        names = _names(table)
        if not names:
            raise InputError(f"The source is empty: {table.name} has no columns.")
        raw = table.read(Request(names, optional=names))
        given = [own for own in engine.native_schema(raw.native) if not pa.types.is_struct(own.type)]
        columns = {f"c{index}": (own.name, portable(own.type)) for index, own in enumerate(given)}
        first = engine.collect(engine.select(raw.native, columns).head(_ROWS))
        rows = pl.DataFrame(first.rename_columns([own.name for own in given]))
        if rows.is_empty():
            raise InputError(f"The source is empty: {table.name} has no rows.")
        # These say why a column of dates or numbers cannot be read without an option.
        self.doubts: dict[str, str] = {}
        self.rows = pl.DataFrame([self._typed(column, raw, spec) for column in rows])

    def _typed(self, column: pl.Series, raw: RawTable, spec: Spec) -> pl.Series:
        """Convert a column of text to numbers, dates or yes and no, if all of its values are of one kind."""
        if column.dtype != pl.String:
            return column
        local = PolarsEngine({})
        own = RawTable(column.to_frame().lazy(), frozenset([column.name]), raw.semicolons)
        for role in (ReadAs.OPERAND, ReadAs.TIME, ReadAs.OUTCOME):
            is_code = column.str.contains(r"^0\d+$").any()
            try:
                typed = type_columns(local, own, {"x": InputColumn(column.name, role)}, spec).frame
            except InputError as error:
                if "ambiguous" in str(error):
                    self.doubts[column.name] = str(error)
                    return column
                continue
            found = pl.Series(column.name, local.collect(typed)["x"])
            if found.dtype != pl.String and (found.dtype.is_temporal() or not is_code):
                return found
        return column

    def named(self, pattern: str, among: Iterable[str] | None = None) -> list[str]:
        """List the columns whose name, as lower-case words, matches a pattern."""
        names = self.rows.columns if among is None else among
        return [name for name in names if re.fullmatch(pattern, " ".join(words(name)))]

    def values(self, name: str) -> pl.Series:
        column = self.rows[name].drop_nulls()
        return column.drop_nans() if column.dtype.is_float() else column

    def is_number(self, name: str) -> bool:
        return self.rows[name].dtype.is_numeric() and not self.values(name).is_empty()

    def is_time(self, name: str) -> bool:
        return self.rows[name].dtype in (pl.Date, pl.Datetime) or "day, month" in self.doubts.get(name, "")

    def is_within(self, name: str, low: float, high: float) -> bool:
        return self.is_number(name) and self.values(name).is_between(low, high).all()

    def is_binary(self, name: str) -> bool:
        is_coded = self.is_number(name) and set(self.values(name).unique().head(3)) == {0, 1}
        return is_coded or self.rows[name].dtype == pl.Boolean

    def distinct(self, names: Sequence[str]) -> int:
        return self.rows.select(self.rows[name] for name in names).n_unique() if names else 1
