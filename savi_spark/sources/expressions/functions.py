"""Only the functions and operators that are listed here can be used. Each sees one row.

An entry gives the function that evaluates a call from its arguments' values, and how many arguments it takes.
Most entries convert their arguments to numbers, dates or text, and leave the rest to Polars SQL.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import polars as pl

from savi_spark.sources.expressions import operators, spark_dates
from savi_spark.sources.expressions.tree import ExpressionError
from savi_spark.sources.expressions.values import (
    MismatchError,
    Value,
    as_instant,
    as_number,
    as_plain_text,
    by_polars,
    by_sql,
    constant,
    is_iso,
    placeholders,
)
from savi_spark.support.errors import counted, nearest, span

_ANY_NUMBER = sys.maxsize
_LONGEST_TEXT = 10_000
# These need no brackets.
BARE_WORDS = ("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp")
CLOCK = (*BARE_WORDS, "now")
RANDOM = ("random", "rand")
# Spark writes a cast as a function too.
TYPE_FUNCTIONS = {
    "string": "TEXT",
    **{name: name.upper() for name in ("boolean", "tinyint", "smallint", "int", "bigint", "double")},
}
_ACROSS_ROWS = """
    avg mean sum total min max count median mode first last first_value last_value any_value lag lead rank
    dense_rank row_number ntile stddev stddev_pop stddev_samp std stdev variance var var_pop var_samp corr
    covar_pop covar_samp quantile quantile_cont quantile_disc approx_quantile percentile percentile_approx
    approx_percentile array_agg string_agg listagg collect_list collect_set count_if bool_and bool_or
    explode unnest columns
"""
# Polars SQL gives these their meaning.
_OF_NUMBERS = """
    acos acosd asin asind atan atan2 atan2d atand cbrt ceil ceiling cos cosd cot cotd degrees erf erfc exp
    floor ln log10 log1p log2 mod radians sign sin sind sqrt tan tand truncate bit_and bit_count bit_not
    bit_or bit_xor bitand bitcount bitnot bitor bitxor
"""
_OF_DATES = "day dayofmonth dayofweek dayofyear month quarter strftime to_char week year"
_OF_TEXT = """
    bit_length char_length character_length ends_with initcap left length lower ltrim octet_length
    regexp_extract regexp_like regexp_matches regexp_replace replace reverse right rtrim split_part
    starts_with string_to_array strpos strptime substr substring upper
"""
_OF_ANYTHING = """
    chr concat concat_ws time array_contains array_dot_product array_get array_inner_product array_length
    array_lower array_mean array_reverse array_sum array_to_string array_unique array_upper cardinality
"""
# Spark has other names for these.
_ALIASES = {
    "dateadd": "date_add",
    "date_diff": "datediff",
    "datepart": "date_part",
    "endswith": "ends_with",
    "iff": "if",
    "ifnull": "coalesce",
    "instr": "strpos",
    "lcase": "lower",
    "len": "length",
    "nanvl": "coalesce",
    "nvl": "coalesce",
    "power": "pow",
    "regexp": "rlike",
    "signum": "sign",
    "size": "array_length",
    "startswith": "starts_with",
    "to_unix_timestamp": "unix_timestamp",
    "ucase": "upper",
    "weekofyear": "week",
    "unix_seconds": "unix_timestamp",
    "datetime": "timestamp",
}


class Function(NamedTuple):
    evaluate: Callable[..., Value]
    least: int  # Arguments.
    most: int


def _taking(evaluate: Callable[..., Value], least: int, most: int | None = None) -> Function:
    return Function(evaluate, least, least if most is None else most)


def _of_polars(name: str, *arguments: Value) -> Value:
    return by_sql(f"{name}({placeholders(len(arguments))})", *arguments)


def _of_numbers(name: str, *arguments: Value) -> Value:
    return _of_polars(name, *map(as_number, arguments))


def _of_date(name: str, moment: Value, *others: Value) -> Value:
    return _of_polars(name, as_instant(moment), *others)


def _of_time_of_day(name: str, moment: Value) -> Value:
    return _of_polars(name, moment if moment.dtype == pl.Time else spark_dates.as_timestamp(moment))


def _parsing(name: str, convert: Callable[[Value], Value], value: Value, *pattern: Value) -> Value:
    """Parse text by a pattern. Without one, Polars would guess at any spelling but ISO, so we read that."""
    if value.is_instant:
        return convert(value)
    if pattern or not value.is_text or is_iso(value).all():
        return _of_polars(name, value, *pattern)
    found = convert(value)
    if len(unread := value.series.filter(found.series.is_null() & (value.series != ""))):
        raise MismatchError(f"{unread[0]!r} is not a date")
    return replace(found, unreadable=value.unreadable)


def _of_text(evaluate: Callable[..., Value], text: Value, *others: Value) -> Value:
    """Evaluate a function of text. A date or a whole number is taken as its text, as in Spark."""
    if text.dtype == pl.Date or text.dtype.is_integer():
        text = as_plain_text(by_sql("CAST({0} AS TEXT)", text))
    return evaluate(text, *others)


def _widening(template: str, *arguments: Value) -> Value:
    return operators.without_wrapping(template, *map(as_number, arguments))


def _power(base: Value, exponent: Value) -> Value:
    """Raise to a power. A negative constant one is taken in doubles, since the result is not whole."""
    base, exponent = as_number(base), as_number(exponent)
    if exponent.is_number and (exponent.literal or 0) < 0:
        return by_sql("pow(CAST({0} AS DOUBLE), {1})", base, exponent)
    return operators.without_wrapping("pow({0}, {1})", base, exponent)


def _log(*arguments: Value) -> Value:
    return _of_numbers("ln" if len(arguments) == 1 else "log", *arguments)


def _round(number: Value, digits: Value | None = None) -> Value:
    """Round as Polars does. It cannot round to tens or above, so those are rounded as in Spark."""
    if _digits(digits) >= 0:
        return _of_numbers("round", number, constant(str(_digits(digits))))
    return _rounded("half_away_from_zero", number, digits)


def _rounded(
    ties: Literal["half_to_even", "half_away_from_zero"], number: Value, digits: Value | None = None
) -> Value:
    places = _digits(digits)
    if places >= 0:
        return by_polars(lambda column: column.round(places, ties), as_number(number))
    step = 10.0**-places
    return by_polars(lambda column: (column / step).round(0, ties) * step, as_number(number))


def _digits(digits: Value | None) -> int:
    places = 0 if digits is None else digits.literal
    if not isinstance(places, int) or abs(places) > 30:
        raise MismatchError("the digits must be a small whole number")
    return places


def _trunc(value: Value, *how: Value) -> Value:
    if how and how[0].is_text:
        return spark_dates.as_date(spark_dates.date_trunc(how[0], value))
    return _of_numbers("trunc", value, *how)


def _datediff(*arguments: Value) -> Value:
    if len(arguments) == 2:
        return spark_dates.datediff(*arguments)
    unit, start, end = arguments
    return _of_polars("datediff", unit, as_instant(start), as_instant(end))


def _trim(side: str, text: Value, characters: Value | None = None) -> Value:
    if characters is None:
        return _of_polars({"BOTH": "trim", "LEADING": "ltrim", "TRAILING": "rtrim"}[side], text)
    return by_sql(f"TRIM({side} {{0}} FROM {{1}})", characters, text)


def _element(items: Value, position: Value) -> Value:
    """Pick an item of a list, counting from 1, or from -1 at the end."""

    def pick(lists: pl.Expr, at: pl.Expr) -> pl.Expr:
        return pl.when(at != 0).then(lists.list.get(at - (at > 0).cast(pl.Int64), null_on_oob=True))

    return by_polars(pick, items, position)


def _get(items: Value, position: Value) -> Value:
    """Pick an item of a list, counting from 0."""
    return by_polars(
        lambda lists, at: pl.when(at >= 0).then(lists.list.get(at, null_on_oob=True)), items, position
    )


def _split(text: Value, pattern: Value) -> Value:
    return by_polars(lambda column, regex: column.str.split(regex, literal=False), text, pattern)


def _lengthened(name: str, text: Value, count: Value, *padding: Value) -> Value:
    """Pad or repeat text, unless that would fill the memory."""
    length = "length({0}) * CAST({1} AS DOUBLE)" if name == "repeat" else "CAST({1} AS DOUBLE)"
    if (by_sql(length, text, count).series > _LONGEST_TEXT).any():
        raise MismatchError(f"{name} would make text longer than the limit of {_LONGEST_TEXT:,} characters")
    return _of_polars(name, text, count, *padding)


def _normalize(text: Value, form: Value | None = None) -> Value:
    return by_polars(lambda column: column.str.normalize("NFC" if form is None else form.literal), text)


def _sql(template: str, count: int) -> Function:
    return _taking(partial(by_sql, template), count)


def _either(value: Value, if_present: Value, if_null: Value) -> Value:
    return operators.case(by_sql("{0} IS NOT NULL", value), if_present, if_null)


def _positive_remainder(number: Value, divisor: Value) -> Value:
    rest = operators.arithmetic("%", number, divisor)
    wrapped = operators.arithmetic("%", operators.arithmetic("+", rest, divisor), divisor)
    return operators.case(operators.compare("<", rest, constant("0")), wrapped, rest)


def _try_divide(number: Value, divisor: Value) -> Value:
    return operators.arithmetic("/", number, operators.null_if(divisor, constant("0")))


_OPERATORS = {
    **{sign: _taking(partial(operators.arithmetic, sign), 2, _ANY_NUMBER) for sign in "+-*/%"},
    **{sign: _taking(partial(operators.infix, sign), 2, _ANY_NUMBER) for sign in ("||", "&", "|", "xor")},
    **{
        sign: _taking(partial(operators.compare, sign), 2)
        for sign in ("=", "<>", "<", "<=", ">", ">=", "<=>", "is distinct from")
    },
    **{
        sign: _taking(partial(_of_text, partial(operators.infix, sign)), 2)
        for sign in ("like", "ilike", "rlike", "~*")
    },
    "div": _taking(partial(operators.arithmetic, "//"), 2, _ANY_NUMBER),
    "negative": _taking(partial(_widening, "- {0}"), 1),
    "and": _taking(operators.conjunction, 2, _ANY_NUMBER),
    "or": _taking(operators.disjunction, 2, _ANY_NUMBER),
    "not": _taking(operators.negation, 1),
    "in": _taking(operators.is_in, 2, _ANY_NUMBER),
    "between": _taking(operators.between, 3),
    "case": _taking(operators.case, 3, _ANY_NUMBER),
    "cast": _taking(operators.cast, 2),
    "try_cast": _taking(operators.try_cast, 2),
    "interval": _taking(spark_dates.interval, 1),
    "= any": _sql("{0} = ANY({1})", 2),
    ".": _taking(
        lambda record, field: by_polars(lambda column: column.struct.field(field.literal), record), 2
    ),
    "[]": _sql("{0}[{1}]", 2),
    "array": _taking(lambda *items: by_sql(f"[{placeholders(len(items))}]", *items), 1, _ANY_NUMBER),
    **{
        f"trim {side.lower()}": _taking(partial(_trim, side), 1, 2)
        for side in ("BOTH", "LEADING", "TRAILING")
    },
}
_FUNCTIONS = {
    **{name: _taking(partial(_of_numbers, name), 1, 2) for name in _OF_NUMBERS.split()},
    **{name: _taking(partial(_of_date, name), 1, 2) for name in _OF_DATES.split()},
    **{name: _taking(partial(_of_polars, name), 1, _ANY_NUMBER) for name in _OF_ANYTHING.split()},
    **{name: _taking(partial(_of_time_of_day, name), 1) for name in ("hour", "minute", "second")},
    **{name: _taking(partial(operators.extreme, name), 1, _ANY_NUMBER) for name in ("greatest", "least")},
    **{
        name: _taking(partial(_of_text, partial(_lengthened, name)), 2, 3)
        for name in ("lpad", "rpad", "repeat")
    },
    **{name: _taking(partial(_of_text, partial(_of_polars, name)), 1, 4) for name in _OF_TEXT.split()},
    "round": _taking(_round, 1, 2),
    "bround": _taking(partial(_rounded, "half_to_even"), 1, 2),
    **{
        name: _taking(partial(_parsing, name, convert), 1, 2)
        for names, convert in (
            (("date", "to_date"), spark_dates.as_date),
            (("timestamp", "to_timestamp"), spark_dates.as_timestamp),
        )
        for name in names
    },
    "abs": _taking(partial(_widening, "abs({0})"), 1),
    "pow": _taking(_power, 2),
    "log": _taking(_log, 1, 2),
    "pi": _sql("pi()", 0),
    "pmod": _taking(_positive_remainder, 2),
    "trunc": _taking(_trunc, 1, 2),
    "try_divide": _taking(_try_divide, 2),
    "coalesce": _taking(operators.coalesce, 1, _ANY_NUMBER),
    "if": _taking(operators.case, 3),
    "nullif": _taking(operators.null_if, 2),
    "nvl2": _taking(_either, 3),
    "isnull": _sql("{0} IS NULL", 1),
    "isnotnull": _sql("{0} IS NOT NULL", 1),
    "contains": _sql("strpos({0}, {1}) > 0", 2),
    "locate": _taking(lambda part, text: _of_polars("strpos", text, part), 2),
    "normalize": _taking(_normalize, 1, 2),
    "split": _taking(_split, 2),
    "element_at": _taking(_element, 2),
    "get": _taking(_get, 2),
    "date_part": _taking(lambda part, moment: _of_polars("date_part", part, as_instant(moment)), 2),
    "datediff": _taking(_datediff, 2, 3),
    "add_months": _taking(spark_dates.add_months, 2),
    "date_add": _taking(spark_dates.date_add, 2),
    "date_format": _taking(spark_dates.date_format, 2),
    "date_sub": _taking(spark_dates.date_sub, 2),
    "date_trunc": _taking(spark_dates.date_trunc, 2),
    "from_utc_timestamp": _taking(spark_dates.from_utc_timestamp, 2),
    "last_day": _taking(spark_dates.last_day, 1),
    "make_date": _taking(spark_dates.make_date, 3),
    "timestamp_seconds": _taking(spark_dates.timestamp_seconds, 1),
    "timestampadd": _taking(spark_dates.timestampadd, 3),
    "timestampdiff": _taking(spark_dates.timestampdiff, 3),
    "unix_timestamp": _taking(spark_dates.unix_timestamp, 1),
    "weekday": _taking(spark_dates.weekday, 1),
}
_KNOWN = _OPERATORS | _FUNCTIONS
_KNOWN |= {alias: _KNOWN[name] for alias, name in _ALIASES.items()}
# The evaluation gives these itself, since they need more than their arguments' values.
_OF_THE_BATCH = {**dict.fromkeys((*CLOCK, *RANDOM), 0), "isnan": 1}


def function_names() -> list[str]:
    """List the names that are written with brackets."""
    return sorted({*_FUNCTIONS, *_ALIASES, *_OF_THE_BATCH, *TYPE_FUNCTIONS})


def check_call(name: str, count: int) -> None:
    """Raise ExpressionError unless the function is known, and takes that many arguments."""
    if name in _ACROSS_ROWS.split():
        raise across_rows(name.upper())
    if name in _OF_THE_BATCH:
        least = most = _OF_THE_BATCH[name]
    elif name in _KNOWN:
        _, least, most = _KNOWN[name]
    else:
        raise ExpressionError(
            f"uses {name!r}, which is not a known function of one row. {nearest(name[:50], function_names())}"
        )
    if not least <= count <= most:
        amount = f"at least {least}" if most == _ANY_NUMBER else span(least, most)
        raise ExpressionError(f"gives {name} {counted(count, 'argument')}, and it takes {amount}.")


def across_rows(what: str) -> ExpressionError:
    return ExpressionError(f"uses {what}, but sees only one row at a time. Prepare that column beforehand.")


def apply(name: str, arguments: list[Value]) -> Value:
    return _KNOWN[name].evaluate(*arguments)
