"""Spark's functions of dates and times have Spark's meaning, in a session whose zone is UTC."""

from __future__ import annotations

import re

import polars as pl

from savi_spark.folding.arrow_values import TICKS_A_DAY
from savi_spark.sources.expressions.operators import add_days, without_wrapping
from savi_spark.sources.expressions.values import (
    MismatchError,
    Value,
    as_instant,
    as_number,
    by_polars,
    by_sql,
    constant,
    required_text,
)

_TIMESTAMP = pl.Datetime("us")
# Each unit as a Polars duration.
_UNITS = {
    **dict.fromkeys(("year", "yyyy", "yy"), "1y"),
    "quarter": "1q",
    **dict.fromkeys(("month", "mm", "mon"), "1mo"),
    "week": "1w",
    **dict.fromkeys(("day", "dd"), "1d"),
    "hour": "1h",
    "minute": "1m",
    "second": "1s",
    "millisecond": "1ms",
    "microsecond": "1us",
}
_MICROSECONDS = {
    "1w": 7 * TICKS_A_DAY,
    "1d": TICKS_A_DAY,
    "1h": 3_600_000_000,
    "1m": 60_000_000,
    "1s": 1_000_000,
    "1ms": 1000,
    "1us": 1,
}
_MONTHS = {"1y": 12, "1q": 3, "1mo": 1}
# The letters of Java's patterns, as strftime spells them.
_LETTERS = {
    "yyyy": "%Y",
    "y": "%Y",
    "yy": "%y",
    "MMMM": "%B",
    "MMM": "%b",
    "MM": "%m",
    "M": "%-m",
    "dd": "%d",
    "d": "%-d",
    "DDD": "%j",
    "D": "%-j",
    "HH": "%H",
    "H": "%-H",
    "hh": "%I",
    "h": "%-I",
    "mm": "%M",
    "m": "%-M",
    "ss": "%S",
    "s": "%-S",
    "SSS": "%3f",
    "a": "%p",
    "EEEE": "%A",
    "EEE": "%a",
    "EE": "%a",
    "E": "%a",
    "Q": "%q",
    "q": "%q",
}
_IN_A_PATTERN = re.compile(r"'(?P<quoted>[^']*)'|(?P<letters>([A-Za-z])\3*)|.", re.DOTALL)


def _instant(value: Value, kind: pl.DataType) -> Value:
    value = as_instant(value)
    if not value.is_instant and value.dtype != pl.Null:
        raise MismatchError(f"{value.dtype} is no date")
    return by_polars(lambda column: column.cast(kind), value)


def as_date(value: Value) -> Value:
    return _instant(value, pl.Date())


def as_timestamp(value: Value) -> Value:
    return _instant(value, _TIMESTAMP)


def _count(value: Value) -> Value:
    """Read a count of days or other units, which must not have a fraction."""
    number = as_number(value)
    if not number.is_number or (number.series.cast(pl.Float64) % 1 != 0).any():
        raise MismatchError("a count of days or other units must be a whole number")
    return by_polars(lambda column: column.cast(pl.Int64), number)


def _unit(value: Value) -> str:
    name = required_text(value, "the unit").lower()
    if name not in _UNITS:
        raise MismatchError(f"there is no unit {name!r}. Choose from: {', '.join(_UNITS)}")
    return _UNITS[name]


def interval(length: Value) -> Value:
    text = required_text(length, "an interval")
    if not re.fullmatch(r"-?[\w ,]+", text):
        raise MismatchError(f"{text!r} is no interval. Write one as INTERVAL '36 hours'")
    if text.startswith("-"):
        return by_sql(f"INTERVAL '{text[1:]}' * -1")
    sql = f"INTERVAL '{text}'"
    try:
        return constant(sql)
    except pl.exceptions.PolarsError:
        # Months have no fixed length, so Polars takes them only where they are added to a time.
        constant(f"DATE '2000-01-01' + {sql}")
        return Value(pl.Series([None], dtype=pl.Duration("us")), sql)


def date_add(start: Value, days: Value) -> Value:
    return add_days(as_date(start), _count(days))


def date_sub(start: Value, days: Value) -> Value:
    return add_days(as_date(start), without_wrapping("- {0}", _count(days)))


def datediff(end: Value, start: Value) -> Value:
    return by_polars(lambda last, first: (last - first).dt.total_days(), as_date(end), as_date(start))


def _months_later(start: pl.Expr, months: pl.Expr) -> pl.Expr:
    return start.dt.offset_by(months.cast(pl.String) + "mo")


def add_months(start: Value, months: Value) -> Value:
    return by_polars(_months_later, as_date(start), _count(months))


def timestampadd(unit: Value, count: Value, start: Value) -> Value:
    step = _unit(unit)

    def later(moment: pl.Expr, times: pl.Expr) -> pl.Expr:
        if step in _MONTHS:
            return _months_later(moment, times * _MONTHS[step])
        return moment + pl.duration(microseconds=times * _MICROSECONDS[step])

    return by_polars(later, as_timestamp(start), _count(count))


def timestampdiff(unit: Value, start: Value, end: Value) -> Value:
    """Count the whole units from the start to the end, rounding towards 0."""
    step = _unit(unit)

    def units(first: pl.Expr, last: pl.Expr) -> pl.Expr:
        if step in _MONTHS:
            elapsed, size = _whole_months(first, last), _MONTHS[step]
        else:
            elapsed, size = (last - first).dt.total_microseconds(), _MICROSECONDS[step]
        return elapsed.sign() * (elapsed.abs() // size)

    return by_polars(units, as_timestamp(start), as_timestamp(end))


def _whole_months(first: pl.Expr, last: pl.Expr) -> pl.Expr:
    months = (12 * (last.dt.year() - first.dt.year()) + last.dt.month() - first.dt.month()).cast(pl.Int64)
    gain = (last - last.dt.truncate("1mo")) - (first - first.dt.truncate("1mo"))
    is_short = gain.dt.total_microseconds().sign() == -months.sign()
    return pl.when(is_short).then(months - months.sign()).otherwise(months)


def date_trunc(unit: Value, moment: Value) -> Value:
    return by_polars(lambda column: column.dt.truncate(_unit(unit)), as_timestamp(moment))


def last_day(day: Value) -> Value:
    return by_polars(lambda column: column.dt.month_end(), as_date(day))


def weekday(day: Value) -> Value:
    """Give the day of the week, counted from 0 on Monday."""
    return by_polars(lambda column: column.dt.weekday().cast(pl.Int64) - 1, as_date(day))


def make_date(year: Value, month: Value, day: Value) -> Value:
    return by_polars(pl.date, _count(year), _count(month), _count(day))


def date_format(moment: Value, pattern: Value) -> Value:
    parts = []
    for match in _IN_A_PATTERN.finditer(required_text(pattern, "the pattern")):
        if (letters := match["letters"]) is None:
            plain = match[0] if match["quoted"] is None else match["quoted"] or "'"
            parts.append(plain.replace("%", "%%"))
        elif letters in _LETTERS:
            parts.append(_LETTERS[letters])
        else:
            raise MismatchError(f"a pattern cannot have {letters!r}. Write one such as 'yyyy-MM-dd HH:mm'")
    return by_polars(lambda column: column.dt.strftime("".join(parts)), as_timestamp(moment))


def unix_timestamp(moment: Value) -> Value:
    return by_polars(lambda column: column.dt.epoch("s"), as_timestamp(moment))


def timestamp_seconds(seconds: Value) -> Value:
    return by_polars(
        lambda column: (column.cast(pl.Float64) * 1e6).round().cast(pl.Int64).cast(_TIMESTAMP),
        as_number(seconds),
    )


def from_utc_timestamp(moment: Value, zone: Value) -> Value:
    """Give the time that a clock in the zone shows."""
    name = required_text(zone, "the zone")

    def local(column: pl.Expr) -> pl.Expr:
        return column.dt.replace_time_zone("UTC").dt.convert_time_zone(name).dt.replace_time_zone(None)

    return by_polars(local, as_timestamp(moment))
