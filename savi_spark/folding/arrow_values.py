"""The values of Arrow columns, as the numbers that kernels take and as the words that messages show.

A kernel sees a forecast or an outcome as a float, with NaN for null. It sees a time as a tick: an integer
that sorts as the time does, whether that is a date, an instant or a plain number.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from savi_spark.support.arrays import Bools, Floats, Ints, Workspace

EARLIEST, LATEST = np.iinfo(np.int64).min, np.iinfo(np.int64).max
TICKS_A_DAY = 86_400_000_000
# Python's calendar runs from the year 1 to the year 9999. These are its ends, in ticks.
FIRST_TICK = int(np.datetime64(datetime.datetime.min, "us").astype(np.int64))
LAST_TICK = int(np.datetime64(datetime.datetime.max, "us").astype(np.int64))
# A workspace and a name in it say where a copy may be put.
Reuse: TypeAlias = tuple[Workspace, str] | None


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


def _joined(column: pa.ChunkedArray, kind: DTypeLike, into: Reuse) -> NDArray[Any]:
    """Join a numeric column without nulls into one array, copying only where that is needed."""
    parts = [
        chunk.to_numpy() for chunk in (column.chunks if isinstance(column, pa.ChunkedArray) else [column])
    ]
    if len(parts) == 1 and parts[0].dtype == kind:
        return np.asarray(parts[0])
    out = into[0](into[1], len(column), kind=kind) if into else np.empty(len(column), kind)
    return np.concatenate(parts, out=out, casting="unsafe") if parts else out


def numbers(column: pa.ChunkedArray | pa.Array, into: Reuse = None) -> NDArray[Any]:
    """Convert a column to a numeric array, with NaN for null."""
    if column.null_count or not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        column = column.cast(pa.float64(), safe=False).fill_null(math.nan)
    return _joined(column, np.dtype(column.type.to_pandas_dtype()), into)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Give a read-only view, as Arrow's own memory is. A kernel then meets one type, and compiles once."""
    view = array.view()
    view.flags.writeable = False
    return view


def _flip_negatives(bits: Ints) -> Ints:
    """Make the bits of floats sort as the floats do. Doing it twice restores them."""
    return bits ^ ((bits >> 63) & LATEST)


def ticks(column: pa.ChunkedArray | pa.Array, into: Reuse = None) -> Ints:
    """Convert a column to integers that sort as its values do.

    Instants become microseconds. Null and NaN become EARLIEST.
    """
    if pa.types.is_floating(column.type):
        values = np.add(numbers(column), 0.0, dtype=np.float64)  # Adding 0 turns -0.0 into 0.0.
        return np.where(np.isnan(values), EARLIEST, _flip_negatives(values.view(np.int64)))
    is_date = pa.types.is_date(column.type)
    plain = column if pa.types.is_integer(column.type) else column.cast(pa.int32() if is_date else pa.int64())
    counts = _joined(plain.fill_null(0) if column.null_count else plain, np.int64, into)
    if is_date:
        counts *= TICKS_A_DAY
    return np.where(column.is_null(), EARLIEST, counts) if column.null_count else counts


def from_ticks(values: Ints, kind: pa.DataType, absent: Bools | None = None) -> pa.Array:
    if pa.types.is_floating(kind):
        return pa.array(_flip_negatives(values).view(np.float64), mask=absent).cast(kind)
    if pa.types.is_date(kind):
        return pa.array((values // TICKS_A_DAY).astype(np.int32), mask=absent).view(kind)
    return pa.array(values, mask=absent).cast(kind)


def nullable(values: Floats) -> pa.Array:
    absent = np.isnan(values)
    return pa.array(values, mask=absent if absent.any() else None)


def cells(column: pa.ChunkedArray | pa.Array) -> list[Any]:
    """Convert a column to Python values, with zoned instants in UTC whatever the session's zone."""
    if pa.types.is_timestamp(column.type) and column.type.tz:
        naive = column.cast(pa.timestamp("us")).to_pylist()
        return [None if value is None else value.replace(tzinfo=datetime.UTC) for value in naive]
    return list(column.to_pylist())


def spelled(value: Any, most: int = 80) -> str:
    """Write a value as a message shows it: short, and without control characters."""
    if isinstance(value, list):
        return "[" + ", ".join(spelled(item) for item in value[:12]) + (", ...]" if len(value) > 12 else "]")
    if isinstance(value, float):
        return f"{value:.10g}"
    text = "null" if value is None else str(value)
    text = text if text.isprintable() else repr(text)
    return text if len(text) <= most else text[: most - 3] + "..."


def time_at(tick: int, kind: pa.DataType) -> Any:
    """Give the first time of the type `kind` that is not before `tick`."""
    whole_days = -(-tick // TICKS_A_DAY) * TICKS_A_DAY
    return cells(from_ticks(np.array([whole_days if pa.types.is_date(kind) else tick]), kind))[0]


def spelled_time(tick: int, kind: pa.DataType) -> str:
    """Write a time as a message shows it, even if it lies beyond Python's calendar."""
    if is_instant(kind) and not FIRST_TICK <= tick <= LAST_TICK:
        return str(np.datetime64(tick, "us").astype("M8[D]"))
    return spelled(time_at(tick, kind))


def spelled_place(row: Mapping[str, Any], labels: Mapping[str, str]) -> str:
    """Say where a row is, as in "airport=Zurich, lead=2". `labels` has the user's name for each column."""
    return ", ".join(f"{label}={spelled(row[name])}" for name, label in labels.items())


def first_row(table: pa.Table) -> dict[str, Any]:
    return {name: cells(table[name][:1])[0] for name in table.column_names}


def pack(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue().to_pybytes())


def unpack(data: bytes | bytearray | pa.Buffer) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()


def as_numbers(texts: Iterable[str]) -> list[float]:
    found = []
    for text in texts:
        with suppress(ValueError):
            found.append(float(text))
    return found
