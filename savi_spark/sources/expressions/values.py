"""A value is what a part of an expression gives for a batch of rows.

It is a Polars series that also remembers whether it is a constant, and which column its text came from. Text
that is used as a number, a date or a condition is read as one, in that column's own spelling. Text that
cannot be read becomes null, and its row is marked as `unreadable`. The marks travel with the value, so a word
in a branch that is not taken does no harm, and any other can be named with its row.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import polars as pl
import pyarrow as pa

from savi_spark.engines.conditions import ISO_START, as_moment
from savi_spark.sources.formats.column_types import ReadAs
from savi_spark.sources.formats.missing_codes import null_for_codes, stored_codes
from savi_spark.sources.formats.text import dates
from savi_spark.sources.formats.text.spellings import POINT, Spelling
from savi_spark.spec.options import Spec

# A longer constant is handed to Polars as a column, because its SQL slows down on long expressions.
_MOST_INLINED = 200

A_NUMBER, A_DATE, A_CONDITION = "a number", "a date", "true or false"


class TextColumn(NamedTuple):
    """Text remembers its column, so that it can be read as numbers or dates, and its words be named."""

    spelling: Spelling
    decimal_mark: str
    date_orders: Sequence[str]
    # Whether a file without types has numbers, or dates, among this column's words.
    has_numbers: bool = False
    has_dates: bool = False


# This is the origin of text that comes from no column, such as a literal.
_MADE_TEXT = TextColumn(Spelling("the text that it makes", ReadAs.OPERAND, Spec()), POINT, dates.ORDERS)


@dataclass(frozen=True, eq=False)
class Value:
    """A value has an entry in `series` for each row, or only one if it is the same for all rows."""

    series: pl.Series
    # A constant's SQL. Polars fits a literal to the column beside it, so that a single-precision 0.1 is 0.1.
    sql: str | None = None
    # Set for text, and for numbers that were read from text.
    origin: TextColumn | None = None
    # For each row that rests on unreadable text: its `column`, the `text`, and what was `wanted`.
    unreadable: pl.Series | None = None

    @property
    def dtype(self) -> pl.DataType:
        return self.series.dtype

    @property
    def is_text(self) -> bool:
        return self.dtype == pl.String

    @property
    def is_number(self) -> bool:
        return self.dtype.is_numeric()

    @property
    def is_instant(self) -> bool:
        return self.dtype in (pl.Date, pl.Datetime)

    @property
    def is_whole(self) -> bool:
        return self.dtype.is_integer() or self.dtype == pl.Boolean

    @property
    def literal(self) -> Any:
        """Give a constant's value, or None for anything else."""
        return None if self.sql is None else self.series.item()


class MismatchError(Exception):
    """A function does not suit the types or the values that it was given."""


@lru_cache(maxsize=20_000)
def constant(sql: str) -> Value:
    return Value(pl.select(pl.sql_expr(sql)).to_series(), sql)


def frame_of(columns: Iterable[pl.Series]) -> pl.DataFrame:
    """Put series side by side as _0, _1 and so on, repeating those that have one entry."""
    columns = list(columns)
    length = next((len(column) for column in columns if len(column) != 1), 1)
    return pl.DataFrame(
        {
            f"_{index}": column if len(column) == length else column.new_from_index(0, length)
            for index, column in enumerate(columns)
        }
    )


def first_unreadable(marks: Iterable[pl.Series | None]) -> pl.Series | None:
    """Give each row the first mark that it has."""
    present = [mark for mark in marks if mark is not None]
    if len(present) <= 1:
        return next(iter(present), None)
    return frame_of(present).select(pl.coalesce(pl.all())).to_series()


def where(mask: pl.Series, marks: pl.Series | None) -> pl.Series | None:
    """Keep the marks of only those rows where a mask is true."""
    if marks is None:
        return None
    return frame_of([mask, marks]).select(pl.when("_0").then("_1")).to_series()


def _result(series: pl.Series, arguments: Sequence[Value]) -> Value:
    """Make an operation's value. NaN becomes null, and text keeps the origin of its first text argument."""
    if series.dtype.is_float():
        series = series.fill_nan(None)
    origins = (argument.origin for argument in arguments if argument.origin and series.dtype == pl.String)
    return Value(
        series, None, next(origins, None), first_unreadable(argument.unreadable for argument in arguments)
    )


def placeholders(count: int, first: int = 0) -> str:
    """Spell a list of arguments for a template of `by_sql`, as in {0}, {1}."""
    return ", ".join(f"{{{index}}}" for index in range(first, first + count))


def by_sql(template: str, *arguments: Value) -> Value:
    """Evaluate Polars SQL in which {0}, {1} and so on stand for the arguments."""
    columns = [argument for argument in arguments if argument.sql is None]
    names = (f"_{index}" for index in range(len(columns)))
    sql = template.format(*(argument.sql or next(names) for argument in arguments))
    if not columns and len(sql) <= _MOST_INLINED:
        found = constant(f"({sql})")
        is_nan = found.dtype.is_float() and found.series.is_nan().any()
        return _result(found.series, ()) if is_nan else found
    return _result(
        frame_of(column.series for column in columns).select(pl.sql_expr(sql)).to_series(), arguments
    )


def by_polars(function: Callable[..., pl.Expr], *arguments: Value) -> Value:
    """Evaluate a function of Polars expressions, which stand for the arguments."""
    rows = frame_of(argument.series for argument in arguments)
    return _result(rows.select(function(*map(pl.col, rows.columns))).to_series(), arguments)


def as_plain_text(value: Value) -> Value:
    """Forget that text has numbers or dates among it, since the user has asked for text."""
    if value.origin is None:
        return value
    return replace(value, origin=value.origin._replace(has_numbers=False, has_dates=False))


def required_text(value: Value, what: str) -> str:
    if not isinstance(value.literal, str):
        raise MismatchError(f"{what} must be text in single quotes")
    return value.literal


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
    """Read a value as true or false. A number is true unless it is 0.

    A constant number is refused, since x = 1 OR 2 is a slip.
    """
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
