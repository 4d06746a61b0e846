"""A long table's forecast may stand in several columns, which are packed into one list."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import VALUE, is_list
from savi_spark.sources.formats.column_types import Columns, InputColumn, ReadAs, Role
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.lookalikes import caseless

_PART = f"{VALUE}_"


def named_columns(spec: Spec, offered: Collection[str]) -> list[str]:
    """List the columns that `value` names. A plus parts them, unless it is within an offered name."""
    known = {caseless(name) for name in (*offered, *(own.name for own in spec.derive))}
    if caseless(str(spec.value)) in known:
        return [str(spec.value)]
    listed = str(spec.value).split(",")
    if known.issuperset(map(caseless, listed)):
        raise InputError(f"Join the columns of one forecast with a plus: --value {'+'.join(listed)}.")
    names, rest = [], spec.value_parts
    while rest:
        counts = range(len(rest), 0, -1)
        count = next((own for own in counts if caseless("+".join(rest[:own])) in known), 1)
        names.append("+".join(rest[:count]))
        rest = rest[count:]
    return names if any(caseless(name) in known for name in names) else [str(spec.value)]


def value_inputs(names: Sequence[str]) -> dict[str, InputColumn]:
    """Give the columns of a long table's forecast their internal names."""
    columns = [InputColumn(name, ReadAs.FORECAST, Role.FORECAST) for name in names]
    return {VALUE if len(names) == 1 else f"{_PART}{index}": own for index, own in enumerate(columns)}


def value_parts(columns: Columns) -> list[str]:
    """List the internal names of the columns that are to be packed."""
    return [name for name in columns if name.startswith(_PART)]


def packed_columns(columns: Columns) -> dict[str, InputColumn]:
    """Give the columns that are left once the parts are packed."""
    parts = value_parts(columns)
    kept = {name: own for name, own in columns.items() if name not in parts}
    return kept | value_inputs(["+".join(columns[name].name for name in parts)] if parts else [])


def _as_list(parts: Sequence[str]) -> pl.Expr:
    """Give a row's parts as a list. A row without any has no forecast."""
    numbers = [pl.col(name).cast(pl.Float64) for name in parts]
    has_any = pl.any_horizontal(own.fill_nan(None).is_not_null() for own in numbers)
    return pl.when(has_any).then(pl.concat_list(numbers)).alias(VALUE)


def _packed_rows(parts: Sequence[str], schema: pa.Schema, rows: pa.Table) -> pa.Table:
    lists = pl.DataFrame(rows.select(parts)).select(_as_list(parts)).to_arrow()[VALUE]
    return rows.drop_columns(parts).append_column(VALUE, lists).cast(schema)


def pack(engine: Engine, frame: Frame, columns: Columns) -> Frame:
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
