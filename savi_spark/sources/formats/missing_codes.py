"""The one rule for which stored numbers stand for a missing value.

A user names a code, such as -999.9, as they would write it. A file holds the nearest number that its type
has, which in single precision is -999.9000244140625. So a code is compared in the precision in which the
values are stored. `stored_codes` gives what a column of some type holds in the place of each code, and the
other functions apply that to an engine's frame, a Polars expression, and Arrow and NumPy arrays.

A table's codes become null when its columns are typed, and an operand's before an expression sees it. The
later steps and the fold know only null and NaN. A code that is a word, such as "?", can stand only in text,
and `spellings` drops it before the text is parsed.

>>> stored_codes(["-999.9", "-9999", "?"], pa.float32())
(-9999.0, -999.9000244140625)
>>> stored_codes(["-999.9", "-9999", "?"], pa.int16())
(-9999.0,)
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import as_numbers, is_list

# An engine rounds up to three times in casting a decimal to a double, so it may be this many doubles off.
_DECIMAL_SLACK = 3


def stored_codes(missing: Iterable[str], kind: pa.DataType) -> tuple[float, ...]:
    """Give the values that stand for the codes in a column of this type, once it is cast to doubles.

    For a list or a map, they are those of its elements. A code that the type cannot hold matches nothing,
    so -999.9 is neither -999 nor -1000 among integers.
    """
    if is_list(kind) or pa.types.is_map(kind):
        kind = kind.value_type if is_list(kind) else kind.item_type
    codes = [code for code in as_numbers(missing) if not math.isnan(code)]
    return tuple(sorted({value for code in codes for value in _stored_as(code, kind)}))


def _stored_as(code: float, kind: pa.DataType) -> list[float]:
    if pa.types.is_boolean(kind):
        return [code] if code in (0, 1) else []
    if pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and kind.scale == 0):
        return [code] if code.is_integer() else []
    if pa.types.is_decimal(kind):
        steps = range(-_DECIMAL_SLACK, _DECIMAL_SLACK + 1)
        doubles = filter(math.isfinite, _as_doubles(code))
        return [double + step * math.ulp(double) for double in doubles for step in steps]
    if pa.types.is_float64(kind):
        return _as_doubles(code)
    if pa.types.is_floating(kind):
        return [float(rounded) for rounded in _rounded(code, kind.to_pandas_dtype())]
    return []


def _rounded(code: float, precision: type[np.floating[Any]]) -> list[np.floating[Any]]:
    """Round a code to a narrower float. One that would become 0 or infinite has no such form."""
    with np.errstate(over="ignore", under="ignore"):
        rounded = precision(code)
    is_lost = float(rounded) != code and (rounded == 0 or np.isinf(rounded))
    return [] if is_lost else [rounded]


def _as_doubles(code: float) -> list[float]:
    """Give a code as doubles and text may hold it, which includes having been in single precision before.

    That happens whenever files of both precisions are read as one table. A single-precision number comes
    out in full, by its shortest spelling, to nine digits or to six decimals, and a code that is one of those
    matches them all. A code with more digits than single precision keeps, such as 99999999, matches only
    itself, since its rounded form may well be data.
    """
    for single in _rounded(code, np.float32):
        spellings = (
            str(float(single)),
            np.format_float_scientific(single),
            f"{float(single):.9g}",
            f"{single:f}",
        )
        forms = [form for form in map(float, spellings) if np.float32(form) == single]
        if code in forms:
            return forms
    return [code]


def nan_for_codes(values: NDArray[Any], missing: Sequence[str]) -> NDArray[Any]:
    """Put NaN for the codes in an array that still has its stored type. The array itself is not changed."""
    if not missing or values.dtype.kind not in "biuf":
        return values
    codes = stored_codes(missing, pa.from_numpy_dtype(values.dtype.newbyteorder("=")))
    is_code = np.isin(values, np.array(codes, values.dtype if values.dtype.kind == "f" else np.float64))
    return np.where(is_code, np.nan, values) if is_code.any() else values


def null_for_codes(column: pl.Expr, codes: Sequence[float], *, holds_lists: bool = False) -> pl.Expr:
    """Put null for the `stored_codes` of a column, which keeps its type."""
    if not codes:
        return column
    if holds_lists:
        return column.list.eval(null_for_codes(pl.element(), codes))
    is_code = pl.any_horizontal(column.cast(pl.Float64) == code for code in codes)
    return pl.when(~is_code).then(column)


def table_without_codes(table: pa.Table, missing: Sequence[str]) -> pa.Table:
    """Put null for the codes in every column of a table of values, which has no keys or times."""
    for index, field in enumerate(table.schema):
        if codes := stored_codes(missing, field.type):
            holds_lists = is_list(field.type)
            column = pl.first().cast(pl.List(pl.Float64)) if holds_lists else pl.first()
            rows = pl.DataFrame(table.select([index]))
            cleaned = rows.select(null_for_codes(column, codes, holds_lists=holds_lists))
            table = table.set_column(index, field.name, cleaned.to_arrow()[0])
    return table


def frame_without_codes(engine: Engine, frame: Frame, codes: Mapping[str, Sequence[float]]) -> Frame:
    """Put null for each column's `stored_codes`. Spark does it in SQL, so no row passes through Python."""
    if not codes:
        return frame
    native = frame.to_native()
    lists = {field.name for field in engine.schema(frame) if is_list(field.type)}
    if engine.is_local(frame):
        native = native.with_columns(
            null_for_codes(pl.col(name), codes[name], holds_lists=name in lists) for name in codes
        )
    else:
        cleaned = {name: f"{_in_sql(name, codes[name], name in lists)} AS {name}" for name in codes}
        native = native.selectExpr(*(cleaned.get(name, name) for name in native.columns))
    without_codes: Frame = nw.from_native(native)
    return without_codes


def _in_sql(column: str, codes: Sequence[float], holds_lists: bool) -> str:
    if holds_lists:
        return f"transform({column}, element -> {_in_sql('element', codes, False)})"
    literals = ", ".join(f"CAST('{code!r}' AS DOUBLE)" for code in codes)
    return f"IF(CAST({column} AS DOUBLE) IN ({literals}), NULL, {column})"
