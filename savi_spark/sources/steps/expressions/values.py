"""A value is what a part of an expression gives for a batch of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import polars as pl

from savi_spark.sources.formats.text.spellings import Spelling

# A longer constant is handed to Polars as a column, because its SQL slows down on long expressions.
_MOST_INLINED = 200


class TextColumn(NamedTuple):
    """Text remembers its column, so that it can be read as numbers or dates, and its words be named."""

    spelling: Spelling
    decimal_mark: str
    date_orders: Sequence[str]
    # Whether a file without types has numbers, or dates, among this column's words.
    has_numbers: bool = False
    has_dates: bool = False


@dataclass(frozen=True, eq=False)
class Value:
    """`series` has one entry if the value is the same for all rows."""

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
    """NaN is missing, also where it is computed. Text keeps the origin of the text that it was made from."""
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
