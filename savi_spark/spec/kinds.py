"""The kinds of option, each read the same way from Python values, flags and TOML.

A kind is a function that takes what the user gave and returns it in one frozen form. For a value that does
not suit, it raises ValueError with the words that complete "--flag must be ...".
"""

from __future__ import annotations

import datetime
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from savi_spark.support.errors import InputError
from savi_spark.support.locations import scrubbed

MOST_VALUES = 10_000
DURATION = re.compile(r"([1-9]\d{0,5})(s|min|h|d|w|mo|y)")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_NUMBERED = re.compile(r"(.*?)(\d{1,100})\.\.(?:\1)?(\d{1,100})")


class Forecast(NamedTuple):
    """A model, and the column or columns that hold its forecast."""

    name: str
    columns: tuple[str, ...]


def name(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("a name")
    return value


def names(value: Any) -> tuple[str, ...]:
    if isinstance(value, str):
        return (name(value),)
    items: list[Any] = list(value) if isinstance(value, Iterable) else [None]
    if not all(isinstance(item, str) and item for item in items):
        raise ValueError("a name or a list of names")
    if repeated := [item for item, count in Counter(items).items() if count > 1]:
        raise ValueError(f"a list without {repeated[0]!r} twice")
    return tuple(items)


def labels(value: Any) -> tuple[str, ...]:
    """Names, where numbers may stand for their spelling."""
    return names([str(item) for item in ([value] if isinstance(value, str | Real) else value)])


def number(value: Any) -> float:
    try:
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("a number")


def positive(value: Any) -> float:
    if number(value) <= 0:
        raise ValueError("a number above 0")
    return number(value)


def whole(value: Any) -> int:
    if not number(value).is_integer() or number(value) < 0:
        raise ValueError("a whole number, 0 or more")
    return int(number(value))


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def every(value: Any) -> int:
    """True is 1 and false is 0."""
    return int(value) if isinstance(value, bool) else whole(value)


def number_or_name(value: Any) -> float | str:
    try:
        return number(value)
    except ValueError:
        if isinstance(value, str) and value:
            return value
    raise ValueError("a number or a column")


def weights_or_name(value: Any) -> tuple[float, ...] | str:
    items = [number_or_name(item) for item in ([value] if isinstance(value, str | Real) else value)]
    if len(items) == 1 and isinstance(items[0], str):
        return items[0]
    weights = tuple(item for item in items if isinstance(item, float) and 0 < item <= 1)
    if not weights or len(weights) < len(items):
        raise ValueError("a column, or weights above 0 and at most 1")
    return weights


def score(value: Any) -> Any:
    if not isinstance(value, str):
        from savi_spark.scores import Score

        if not isinstance(value, Score):
            raise ValueError("a name such as 'brier', or an instance of a subclass of scores.Score")
    return value


def anything(value: Any) -> Any:
    return value


def _spread(column: str) -> list[str]:
    """`p1..p50` stands for p1, p2 and so on."""
    if not (match := _NUMBERED.fullmatch(column)):
        return [column]
    stem, first, last = match.groups()
    if not 0 <= int(last) - int(first) < MOST_VALUES:
        raise InputError(f"{column!r} must count upwards, over at most {MOST_VALUES:,} columns.")
    return [f"{stem}{index:0{len(first)}d}" for index in range(int(first), int(last) + 1)]


def joined_names(value: Any) -> str:
    """A name, or a list of names, which is written as a+b."""
    return name("+".join(names(value)))


def parts(text: str) -> list[str]:
    """The names in `a+b` or in `p1..p50`."""
    return [column for part in text.split("+") for column in _spread(part)]


def forecasts(value: Any) -> tuple[Forecast, ...]:
    """Column names, or a mapping from each model's name to its columns."""
    if isinstance(value, Mapping):
        models = zip(names(list(value)), map(names, value.values()), strict=True)
    elif isinstance(value, tuple) and all(isinstance(item, Forecast) for item in value):
        return value
    else:
        return tuple(Forecast(column, (column,)) for column in names(value))
    return tuple(
        Forecast(model, names([part for column in columns for part in _spread(column)]))
        for model, columns in models
    )


def _pairs(value: Any) -> list[tuple[str, Any]]:
    """A mapping, or texts of the form NAME=VALUE. A bare name has the value None."""
    if isinstance(value, Mapping):
        return list(zip(names(list(value)), value.values(), strict=True))
    pairs: list[tuple[str, Any]] = []
    for item in value.split(",") if isinstance(value, str) else value:
        if isinstance(item, Mapping):
            pairs += _pairs(item)
        else:
            label, mark, rest = name(item).partition("=")
            pairs.append((label.strip(), rest.strip() if mark else None))
    names([model for model, _ in pairs])
    return pairs


def sources(value: Any) -> tuple[tuple[str, Any], ...]:
    """Read a source for each model. A location may hold a password, which a refusal must not show."""
    try:
        pairs = _pairs(value)
        if any(source is None or (isinstance(source, str) and not source) for _, source in pairs):
            raise ValueError("a source for each model, as in hres=hres.zarr,ai=ai.zarr")
    except (TypeError, ValueError) as error:
        wanted = str(error) if isinstance(error, ValueError) else "a source for each model"
        raise InputError(scrubbed(f"--forecasts-from must be {wanted}, not {value!r}.")) from None
    return tuple(pairs)


class Each(NamedTuple):
    key: str
    columns: tuple[str, ...]


def each(value: Any) -> Each:
    pairs = _pairs(value)
    if len(pairs) == 1 and (columns := pairs[0][1]) is not None:
        columns = names(
            [column.strip() for column in columns.split("+")] if isinstance(columns, str) else columns
        )
        if len(columns) > 1:
            return Each(pairs[0][0], columns)
    raise ValueError("a key and its columns, as in team=home+away")


class Derived(NamedTuple):
    name: str
    sql: str


def expression(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("an SQL expression")
    return value.strip()


def derived(value: Any) -> tuple[Derived, ...]:
    pairs = _pairs([value] if isinstance(value, str) else value)  # SQL has commas of its own.
    if not all(isinstance(sql, str) and sql.strip() for _, sql in pairs):
        raise ValueError("a name and an SQL expression, as in days=hours / 24")
    return tuple(Derived(column, expression(sql)) for column, sql in pairs)


def moment(value: Any) -> float | str:
    """A number, or a date or a time in ISO 8601."""
    if not isinstance(value, datetime.date):
        value = number_or_name(value) if isinstance(value, str | Real) else str(value)
    if isinstance(value, float):
        return value
    text = value if isinstance(value, str) else value.isoformat()
    try:
        read = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("a date such as 2024-01-31, a time, or a number") from None
    return read.date().isoformat() if len(text) <= len("2024-01-31") else read.isoformat()


def duration(value: Any) -> float | str:
    """A number, or a whole number and a unit."""
    text = str(value).replace(" ", "").lower()
    if DURATION.fullmatch(text):
        return text
    try:
        return positive(value)
    except ValueError:
        raise ValueError("a length such as 90d (s, min, h, d, w, mo or y), or a number above 0") from None


def fixed_length(value: Any) -> str:
    """A length of time that is the same wherever it starts, in one spelling: whole hours, or else seconds."""
    if isinstance(value, datetime.timedelta):
        value = f"{value.total_seconds():.0f}s"
    match = DURATION.fullmatch(str(value).replace(" ", "").lower())
    if not match or match[2] not in _SECONDS:
        raise ValueError("a length of time such as 24h (s, min, h, d or w)")
    seconds = int(match[1]) * _SECONDS[match[2]]
    return f"{seconds}s" if seconds % _SECONDS["h"] else f"{seconds // _SECONDS['h']}h"


def hours_in(length: str) -> float:
    """Convert what `fixed_length` gives."""
    return int(length[:-1]) * _SECONDS[length[-1]] / _SECONDS["h"]


class Box(NamedTuple):
    south: float
    north: float
    west: float = -180.0
    east: float = 180.0

    @property
    def is_band(self) -> bool:
        return self.east - self.west >= 360


class Region(NamedTuple):
    """With neither a box nor a mask, it is everywhere."""

    name: str
    box: Box | None = None
    mask: str | None = None


# As in WeatherBench 2, the hemispheres leave out the tropics.
NAMED_REGIONS = {"global": None, "tropics": Box(-20, 20), "northern": Box(20, 90), "southern": Box(-90, -20)}


def _region(label: str, extent: Any) -> Region:
    if isinstance(extent, str) and ":" not in extent:
        return (
            Region(label, NAMED_REGIONS[extent])
            if extent in NAMED_REGIONS
            else Region(label, mask=name(extent))
        )
    try:
        box = Box(*map(number, extent.split(":") if isinstance(extent, str) else extent))
        if -90 <= box.south <= box.north <= 90 and max(abs(box.west), abs(box.east)) <= 360:
            return Region(label, box)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The region {label!r} must be SOUTH:NORTH:WEST:EAST in degrees, as in 35:75:-12.5:42.5, not "
        f"{extent!r}."
    )


def regions(value: Any) -> tuple[Region, ...]:
    return tuple(_region(label, label if extent is None else extent) for label, extent in _pairs(value))
