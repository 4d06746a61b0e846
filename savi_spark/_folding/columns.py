"""Between Arrow columns and the integers and floats that kernels take."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from savi_spark._compute import Bools, Floats, Ints

OUTCOME, WEIGHT, WHERE, ISSUED, ALTERNATIVE = "y", "w", "cond", "issued", "eta"
EARLIEST, LATEST = np.iinfo(np.int64).min, np.iinfo(np.int64).max
_MICROSECONDS_A_DAY = 86_400_000_000


def key_names(count: int) -> list[str]:
    return [f"k{index}" for index in range(count)]


def time_names(count: int, stem: str = "t") -> list[str]:
    return [f"{stem}{index}" for index in range(count)]


def whole(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    if isinstance(column, pa.Array):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_instant(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))


def numbers(column: pa.ChunkedArray | pa.Array) -> NDArray[Any]:
    """A numeric array with NaN for null, copied only where it must be."""
    if column.null_count or not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        column = column.cast(pa.float64(), safe=False)
    return np.asarray(whole(column).to_numpy(zero_copy_only=False))


def _flip_negatives(bits: Ints) -> Ints:
    """Makes the bits of floats sort as the floats do. It is its own inverse."""
    return bits ^ ((bits >> 63) & LATEST)


def ticks(column: pa.ChunkedArray | pa.Array) -> Ints:
    """Integers that sort as the values do; EARLIEST for null and NaN. Instants become microseconds."""
    array = whole(column)
    if pa.types.is_floating(array.type):
        values = numbers(array).astype(np.float64) + 0.0
        return np.where(np.isnan(values), EARLIEST, _flip_negatives(values.view(np.int64)))
    if pa.types.is_date(array.type):
        array = pc.multiply(array.view(pa.int32()).cast(pa.int64()), _MICROSECONDS_A_DAY)
    array = array.cast(pa.int64())
    return np.asarray((array.fill_null(EARLIEST) if array.null_count else array).to_numpy())


def from_ticks(values: Ints, kind: pa.DataType, absent: Bools | None = None) -> pa.Array:
    if pa.types.is_floating(kind):
        return pa.array(_flip_negatives(values).view(np.float64), mask=absent).cast(kind)
    if pa.types.is_date(kind):
        return pa.array((values // _MICROSECONDS_A_DAY).astype(np.int32), mask=absent).view(kind)
    return pa.array(values, mask=absent).cast(kind)


def nullable(values: Floats) -> pa.Array:
    absent = np.isnan(values)
    return pa.array(values, mask=absent if absent.any() else None)


def cells(column: pa.ChunkedArray | pa.Array) -> list[Any]:
    """Python values; zoned instants are in UTC whatever the session's zone."""
    if pa.types.is_timestamp(column.type) and column.type.tz:
        naive = column.cast(pa.timestamp("us")).to_pylist()
        return [value and value.replace(tzinfo=datetime.UTC) for value in naive]
    return list(column.to_pylist())


def spelled(value: Any, most: int = 80) -> str:
    """A value as a message shows it: short, and without control characters."""
    if isinstance(value, list):
        return "[" + ", ".join(spelled(item) for item in value[:12]) + (", ...]" if len(value) > 12 else "]")
    if isinstance(value, float):
        return f"{value:.10g}"
    text = "null" if value is None else str(value)
    text = text if text.isprintable() else repr(text)
    return text if len(text) <= most else text[: most - 3] + "..."


def pack(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def unpack(data: bytes | bytearray | pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()
