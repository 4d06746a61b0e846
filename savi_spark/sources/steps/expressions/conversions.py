"""Text that is used as a number, a date or a condition is read as one, just as any other column is."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl
import pyarrow as pa

from savi_spark.engines.conditions import ISO_START, as_moment
from savi_spark.sources.formats.column_types import ReadAs
from savi_spark.sources.formats.missing_codes import null_for_codes, stored_codes
from savi_spark.sources.formats.text import dates
from savi_spark.sources.formats.text.spellings import POINT, Spelling
from savi_spark.sources.steps.expressions.values import (
    MismatchError,
    TextColumn,
    Value,
    by_polars,
    by_sql,
    constant,
    first_unreadable,
)
from savi_spark.spec.options import Spec

A_NUMBER, A_DATE, A_CONDITION = "a number", "a date", "true or false"
_MADE_TEXT = TextColumn(Spelling("the text that it makes", ReadAs.OPERAND, Spec()), POINT, dates.ORDERS)


def marked(value: Value, text: pl.Series, read: pl.Series, wanted: str) -> Value:
    """Give what was `read` from a value's `text`, and mark the rows whose text gave nothing."""
    name = (value.origin or _MADE_TEXT).spelling.name
    rows = pl.DataFrame({"text": text, "read": read})
    mark = pl.struct(column=pl.lit(name), text="text", wanted=pl.lit(wanted))
    marks = rows.select(pl.when(pl.col("text").is_not_null() & pl.col("read").is_null()).then(mark))
    if value.sql is None:
        return Value(read, unreadable=first_unreadable([value.unreadable, marks.to_series()]))
    if read.has_nulls():
        raise MismatchError(f"{value.sql} is not {wanted}")
    return Value(read)


def _spelling(value: Value, read_as: ReadAs) -> Spelling:
    return replace((value.origin or _MADE_TEXT).spelling, read_as=read_as)


def tidied(value: Value, read_as: ReadAs) -> pl.Series:
    """Trim text, and make null what stands for a missing value."""
    return pl.Series(_spelling(value, read_as).tidy(value.series.to_arrow()))


def _read(value: Value, read_as: ReadAs, way: str, wanted: str) -> Value:
    text = tidied(value, read_as)
    return marked(value, text, pl.Series(_spelling(value, read_as).read(text.to_arrow(), way)), wanted)


def without_missing(numbers: pl.Series, codes: Sequence[float]) -> pl.Series:
    """Put null for NaN, and for the `stored_codes` among numbers or in lists of them."""
    column = pl.first().fill_nan(None) if numbers.dtype.is_float() else pl.first()
    column = null_for_codes(column, codes, holds_lists=numbers.dtype == pl.List)
    return numbers.to_frame("numbers").select(column).to_series()


def as_number(value: Value, read_as: ReadAs = ReadAs.NUMBER) -> Value:
    if not value.is_text:
        return value
    if re.fullmatch("-?[0-9]{1,18}", value.literal or ""):  # A float would lose the last digits.
        return constant(value.literal)
    origin = value.origin or _MADE_TEXT
    read = _read(value, read_as, origin.decimal_mark, A_NUMBER if read_as is ReadAs.NUMBER else A_CONDITION)
    codes = stored_codes(origin.spelling.spec.missing, pa.float64())
    return replace(read, series=without_missing(read.series, codes))


def as_instant(value: Value) -> Value:
    """Read text as dates. Where the order of day and month is open, every order must give the same."""
    if not value.is_text:
        return value
    if (literal := instant_literal(value)) is not None:
        return literal
    first, *others = (
        _read(value, ReadAs.TIME, way, A_DATE) for way in (value.origin or _MADE_TEXT).date_orders
    )
    if not all(first.series.equals(other.series) for other in others):
        raise MismatchError("the order of day, month and year is unclear. Pass --date-format dmy, mdy or ymd")
    return replace(first, series=first.series.dt.replace_time_zone(None))


def instant_literal(value: Value) -> Value | None:
    """Read a constant in ISO 8601 as a date, or as a time in UTC. Give None for anything else."""
    text = value.literal
    if not isinstance(text, str) or (moment := as_moment(text)) is None:
        return None
    if len(text) <= len("2024-01-31"):
        return constant(f"DATE '{moment.date()}'")
    return constant(f"TIMESTAMP '{moment}'")


def as_condition(value: Value) -> Value:
    """A column of numbers is true where it is not 0. A constant is refused, since x = 1 OR 2 is a slip."""
    if value.dtype == pl.Boolean:
        return value
    if value.dtype == pl.Null:
        return by_sql("CAST({0} AS BOOLEAN)", value)
    if value.sql is not None:
        raise MismatchError(f"{value.sql} is no condition. For one of several values, write x IN (1, 2)")
    number = as_number(value, ReadAs.CONDITION)
    if not number.is_number:
        raise MismatchError(f"{value.dtype} is no condition")
    return by_polars(lambda column: column != 0, number)


def for_comparing(values: Sequence[Value], *, is_ordering: bool) -> list[Value]:
    """Bring values that are compared to one kind, so that numbers and dates are never compared as text."""
    origins = [value.origin for value in values if value.origin]
    if any(value.dtype.is_temporal() for value in values):
        if any(value.is_number for value in values):
            raise MismatchError(
                "a time is compared with a number. Write a date as '2024-06-01', and a length as "
                "INTERVAL '3 days'"
            )
        if any(value.is_instant for value in values):
            return [as_instant(value) for value in values]
    if any(value.is_number for value in values):
        return [as_number(value) for value in values]
    if any(value.dtype == pl.Boolean for value in values):
        return [as_condition(value) if value.is_text and value.sql is None else value for value in values]
    if is_ordering and len(origins) == len(values) and any(origin.has_numbers for origin in origins):
        return [as_number(value) for value in values]
    are_dates = all(value.origin or instant_literal(value) for value in values)
    if are_dates and any(origin.has_dates for origin in origins):
        return [as_instant(value) for value in values]
    if are_dates and len(origins) < len(values):
        return [_with_iso_dates(value) if value.origin else value for value in values]
    return list(values)


def is_iso(value: Value) -> pl.Series:
    """Tell for each row whether its text is null, or starts as a date in ISO 8601 does."""
    return value.series.str.contains(ISO_START).fill_null(True)


def _with_iso_dates(value: Value) -> Value:
    """Spell the dates in some text as ISO 8601 does, so that they compare rightly. Other text stays."""
    others = value.series.set(is_iso(value), None)
    if others.null_count() == len(others):
        return value
    read = as_instant(replace(value, series=others)).series
    spelled = read.dt.strftime("%Y-%m-%d %H:%M:%S").str.strip_suffix(" 00:00:00")
    return replace(value, series=spelled.zip_with(spelled.is_not_null(), value.series))


def for_choosing(values: Sequence[Value]) -> list[Value]:
    """Bring values of which one is chosen to one kind. Real text beside a number stays text."""
    if any(value.is_instant for value in values):
        return [instant_literal(value) or value for value in values]
    if any(value.is_number for value in values):
        return [as_number(value) if value.origin and value.origin.has_numbers else value for value in values]
    return list(values)
