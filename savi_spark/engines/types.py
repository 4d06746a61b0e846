"""Columns are narrowed to the types that both engines and every Delta reader share."""

from __future__ import annotations

import pyarrow as pa

from savi_spark.folding.arrow_values import is_instant, is_list, is_number, is_text

INSTANT = pa.timestamp("us", "UTC")
# Spark keeps a column's collation under this key of its metadata, in Parquet files and in Delta logs.
COLLATIONS = "__COLLATIONS"
# Under this collation, Spark compares text as Arrow does.
BY_BYTES = "UTF8_BINARY"


def portable(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind) or pa.types.is_null(kind) or is_text(kind):
        return pa.large_string()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if is_list(kind):
        return pa.large_list(pa.float64())
    if kind == pa.uint64():
        return pa.decimal128(20, 0)
    if pa.types.is_unsigned_integer(kind) or pa.types.is_time(kind):
        return pa.int64()
    return pa.float32() if kind == pa.float16() else kind


def is_usable(kind: pa.DataType) -> bool:
    """Tell whether a column of this type can be a key, a time, a forecast or an outcome."""
    if is_list(kind):
        return is_number(kind.value_type)
    kind = portable(kind)
    return is_number(kind) or is_text(kind) or is_instant(kind) or pa.types.is_boolean(kind)
