"""Arrow's types and a scan's conditions are put in Polars' terms."""

from __future__ import annotations

import polars as pl
import pyarrow as pa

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
