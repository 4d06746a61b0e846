"""Arrow's types, a scan's conditions, and rows that Python makes are put in Polars' terms."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl
import pyarrow as pa
from polars.io.plugins import register_io_source

from savi_spark.engines.conditions import Condition

_MOST_DIGITS = 38


def polars_schema(schema: pa.Schema) -> pl.Schema:
    return pl.DataFrame(schema.empty_table()).schema if len(schema) else pl.Schema()


def unreadable_types(schema: pa.Schema) -> dict[str, str]:
    """Name the types of the columns that neither engine can hold. Polars would panic at the sight of them."""
    return {field.name: str(field.type) for field in schema if not _is_readable(field.type)}


def _is_readable(kind: pa.DataType) -> bool:
    if pa.types.is_decimal(kind):
        return bool(kind.precision <= _MOST_DIGITS)
    if isinstance(kind, pa.BaseExtensionType):
        return _is_inner_readable(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return _is_inner_readable(kind.value_type)
    if pa.types.is_union(kind) or pa.types.is_run_end_encoded(kind):
        return False
    return all(_is_inner_readable(kind.field(index).type) for index in range(kind.num_fields))


def _is_inner_readable(kind: pa.DataType) -> bool:
    return _is_readable(kind) and not pa.types.is_decimal256(kind)


def with_narrow_decimals(schema: pa.Schema) -> pa.Schema:
    """Give the schema's readable columns, with the decimals of 256 bits in the 128 that they need."""
    fields = [field for field in schema if _is_readable(field.type)]
    return pa.schema(
        field.with_type(pa.decimal128(field.type.precision, field.type.scale))
        if pa.types.is_decimal256(field.type)
        else field
        for field in fields
    )


def literals_of(condition: Condition, kind: pl.DataType) -> list[pl.Expr]:
    """Give a condition's values as literals. Polars compares instants only within one zone."""
    literals = [pl.lit(value) for value in condition.values]
    if isinstance(kind, pl.Datetime) and kind.time_zone:
        return [literal.dt.convert_time_zone(kind.time_zone) for literal in literals]
    return literals


def lazily(make: Callable[[], Iterable[pl.DataFrame]], schema: pa.Schema) -> pl.LazyFrame:
    return lazily_by_column(lambda names: make(), polars_schema(schema))


def lazily_by_column(
    make: Callable[[Sequence[str]], Iterable[pl.DataFrame]], schema: pl.Schema
) -> pl.LazyFrame:
    """Make a lazy frame whose rows `make` gives only when they are read. It is told the columns needed."""

    def frames(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        # To count rows, one column is enough.
        names = schema.names() if columns is None else columns or schema.names()[:1]
        for made in make(names):
            frame = pl.DataFrame([made[name] for name in names])[:limit]
            yield frame if predicate is None else frame.filter(predicate)
            if limit is not None and not (limit := limit - len(frame)):
                return

    return register_io_source(frames, schema=schema)
