"""A long table, with a row for each model's forecast, is turned into a wide one.

`pack` comes first, a row at a time: a forecast that stands in several columns becomes one list. `widen` then
gathers the rows of each case, which are those with the same keys, times and ids, into one row with a column
for each model. It refuses a model with two forecasts for a case, and rows that disagree about the outcome.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.polars.arrow_bridge import lazily
from savi_spark.engines.polars.stretches import map_stretches
from savi_spark.folding.arrow_values import is_list, is_number
from savi_spark.folding.canonical import ISSUED, MEMBER, MODEL, UNREADABLE, VALUE
from savi_spark.folding.rows.widening import ClashError, Widening
from savi_spark.sources.formats.column_types import Columns, InputColumn, ReadAs, Role
from savi_spark.sources.steps.rows import Rows, comparable, extent_of, refuse_conflicts, refuse_places
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.lookalikes import caseless

_PART = f"{VALUE}_"
# Quantile levels that agree to this many digits are one.
LEVEL_DIGITS = 6
_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
# The rows of one case may differ in these.
_MAY_DIFFER = (ISSUED, *UNREADABLE)
_OF_ONE_MODEL = (Role.MODEL, Role.MEMBER, Role.FORECAST)


def named_columns(spec: Spec, offered: Collection[str]) -> list[str]:
    """List the columns that `value` names. They are joined by a plus, which may also be part of a name."""
    known = {caseless(name) for name in (*offered, *(derived.name for derived in spec.derive))}
    if caseless(str(spec.value)) in known:
        return [str(spec.value)]
    listed = str(spec.value).split(",")
    if known.issuperset(map(caseless, listed)):
        raise InputError(f"Join the columns of one forecast with a plus: --value {'+'.join(listed)}.")
    names, rest = [], spec.value_parts
    while rest:
        counts = range(len(rest), 0, -1)
        count = next((count for count in counts if caseless("+".join(rest[:count])) in known), 1)
        names.append("+".join(rest[:count]))
        rest = rest[count:]
    return names if any(caseless(name) in known for name in names) else [str(spec.value)]


def value_inputs(names: Sequence[str]) -> dict[str, InputColumn]:
    """Give the columns of a long table's forecast their internal names."""
    columns = [InputColumn(name, ReadAs.FORECAST, Role.FORECAST) for name in names]
    return {VALUE if len(names) == 1 else f"{_PART}{index}": column for index, column in enumerate(columns)}


def value_parts(columns: Columns) -> list[str]:
    """List the internal names of the columns that are to be packed."""
    return [name for name in columns if name.startswith(_PART)]


def packed_columns(columns: Columns) -> dict[str, InputColumn]:
    """Give the columns that are left once the parts are packed."""
    parts = value_parts(columns)
    kept = {name: column for name, column in columns.items() if name not in parts}
    return kept | value_inputs(["+".join(columns[name].name for name in parts)] if parts else [])


def _as_list(parts: Sequence[str]) -> pl.Expr:
    """Give a row's parts as a list. A row without any has no forecast."""
    numbers = [pl.col(name).cast(pl.Float64) for name in parts]
    has_any = pl.any_horizontal(number.fill_nan(None).is_not_null() for number in numbers)
    return pl.when(has_any).then(pl.concat_list(numbers)).alias(VALUE)


def _packed_rows(parts: Sequence[str], schema: pa.Schema, rows: pa.Table) -> pa.Table:
    lists = pl.DataFrame(rows.select(parts)).select(_as_list(parts)).to_arrow()[VALUE]
    return rows.drop_columns(parts).append_column(VALUE, lists).cast(schema)


def pack(engine: Engine, frame: Frame, columns: Columns) -> Frame:
    """Replace the several columns of a forecast by one list."""
    parts = value_parts(columns)
    if not parts:
        return frame
    given = engine.schema(frame)
    if lists := [columns[name].name for name in parts if is_list(given.field(name).type)]:
        raise InputError(
            f"Column {lists[0]!r} holds several numbers a row, so it must be the only one in --value."
        )
    if engine.is_local(frame):
        packed: Frame = nw.from_native(frame.to_native().with_columns(_as_list(parts)).drop(parts))
        return packed
    kept = [field for field in given if field.name not in parts]
    schema = pa.schema([*kept, pa.field(VALUE, pa.list_(pa.float64()))])
    return engine.map(frame, partial(_packed_rows, parts, schema), schema)


def widen(engine: Engine, rows: Rows, members: Sequence[Any] | None) -> Rows:
    """Give a long table a row for each case, with model i's forecast in the column f{i}_0.

    With `members` only those levels or classes are kept, in that order.
    """
    frame = rows.frame
    if members and not isinstance(members[0], str):
        if not is_number(engine.schema(frame).field(MEMBER).type):
            # Rows that hold no forecast, or another model's, may have any text there.
            text = nw.col(MEMBER).cast(nw.String).str.strip_chars()
            frame = frame.with_columns(nw.when(text.str.contains(_NUMBER)).then(text).cast(nw.Float64))
        members = [round(float(member), LEVEL_DIGITS) for member in members]
    table = _LongTable(engine, replace(rows, frame=frame), members)
    wide = table.by_stretches() if engine.is_local(frame) else table.by_queries()
    columns = {name: column for name, column in rows.columns.items() if column.role not in _OF_ONE_MODEL}
    return replace(rows, frame=wide, columns=columns)


class _LongTable:
    def __init__(self, engine: Engine, rows: Rows, members: Sequence[Any] | None) -> None:
        self._engine, self._members, self._models = engine, members, rows.models
        self._labels = rows.labels()
        self._index = list(rows.labels(Role.KEY, Role.TIME, Role.ID, Role.JOIN_KEY))
        self._times = list(rows.labels(Role.TIME))
        self._case_values = list(rows.labels(Role.CASE_VALUE))
        self._is_vector = is_list(engine.schema(rows.frame).field(VALUE).type)
        numbers = self._case_values if self._is_vector else [*self._case_values, VALUE]
        self._all_rows = comparable(engine, rows.frame, numbers)
        self._rows = self._all_rows.filter(nw.col(MODEL).is_in(self._models))
        if members is not None:
            self._rows = self._rows.filter(self._member.is_in(members))

    @property
    def _member(self) -> nw.Expr:
        if self._members and isinstance(self._members[0], str):
            return nw.col(MEMBER).cast(nw.String)
        return nw.col(MEMBER).cast(nw.Float64).round(LEVEL_DIGITS)

    def _refuse_clashes(self) -> None:
        engine, labels, rows = self._engine, self._labels, self._rows
        cell = {name: label for name, label in labels.items() if name in (*self._index, MODEL, MEMBER)}
        count, least, most = extent_of(VALUE)
        extent = [count] if self._is_vector else [count, least, most]
        repeats = rows.group_by(*cell).agg(*extent).filter(nw.col("rows") > 1)
        remedy = "Remove the copies. If a column tells them apart, add it to --by, --time, --ids or --member."
        refuse_places(engine, repeats, cell, "A model has more than one forecast", remedy)
        case = {key: labels[key] for key in self._index}
        remedy = "It must be the same for every model."
        for name in self._case_values:
            if name not in _MAY_DIFFER:
                refuse_conflicts(engine, rows, case, name, labels[name], remedy)

    def by_stretches(self) -> Frame:
        """Widen the table on one machine, a stretch of time at once.

        Clashes are noticed as the rows stream past, and only then sought in the whole table.
        """
        distinct = list(dict.fromkeys(self._models))
        position = pl.col(MODEL).cast(pl.Enum(distinct), strict=False).to_physical()
        rows = self._all_rows
        if self._members is not None:
            member_positions = list(range(len(self._members)))
            member = self._member.replace_strict(
                self._members, member_positions, default=-1, return_dtype=nw.Int64
            )
            rows = rows.with_columns(member.alias(MEMBER)).filter(nw.col(MEMBER) >= 0)
        long: pl.LazyFrame = rows.to_native().with_columns(position).drop_nulls(MODEL)
        # Of several issue times the earliest counts, as it needs the longest lag.
        widening = Widening(
            self._index, self._case_values, _MAY_DIFFER, len(distinct), self._members is not None
        )

        def frames() -> Iterator[pl.DataFrame]:
            try:
                yield from map_stretches(long, self._times, widening)
            except ClashError:
                self._refuse_clashes()
                raise InputError(
                    f"Column {self._labels[MEMBER]!r} has levels that agree to {LEVEL_DIGITS} digits in one "
                    "forecast. Remove the copies."
                ) from None

        wide: Frame = nw.from_native(lazily(frames, widening.schema(self._engine.native_schema(long))))
        forecasts = {f"f{i}_0": nw.col(f"f{distinct.index(model)}_0") for i, model in enumerate(self._models)}
        return wide.select(*self._index, *self._case_values, **forecasts)

    def by_queries(self) -> Frame:
        """Widen the table on Spark: in one aggregation if a forecast is one number, and else by joins."""
        self._refuse_clashes()
        engine, index, rows = self._engine, self._index, self._rows
        shared = [nw.col(name).min() for name in self._case_values]
        if not self._is_vector and MEMBER not in self._labels:
            values = {
                f"f{i}_0": nw.when(nw.col(MODEL) == model).then(nw.col(VALUE))
                for i, model in enumerate(self._models)
            }
            return (
                rows.with_columns(**values)
                .group_by(*index)
                .agg(*shared, *(nw.col(name).max() for name in values))
            )
        wide = rows.group_by(*index).agg(*shared, nw.len().alias("rows")).drop("rows")
        if self._members is not None:  # Spark Connect has no `replace_strict`.
            member_positions = engine.small_frame(
                pl.DataFrame({MEMBER: self._members, "place": range(len(self._members))})
            )
            rows = engine.join(rows.with_columns(self._member), member_positions, [MEMBER], "inner")
        if MEMBER in self._labels:
            rows = engine.gather(rows, [*index, MODEL], MEMBER if self._members is None else "place", VALUE)
        for i, model in enumerate(self._models):
            model_rows = rows.filter(nw.col(MODEL) == model).select(*index, nw.col(VALUE).alias(f"f{i}_0"))
            wide = engine.join(wide, model_rows, index, "left")
        return wide
