"""Dates and times are parsed from their usual spellings."""

from __future__ import annotations

import calendar
import re
from datetime import UTC, datetime, timedelta

from savi_spark.support.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")

_ENGLISH = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_ENGLISH.split(), 1) for size in (3, 4, 9)}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:^|[\st,]+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,6})0*)?)?\s*([ap]m)?\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_MET = re.compile(r"\d{8}_\d{6}")
_PARTS = re.compile(r"\d+|[a-z]+")
_DATE = re.compile(r"[a-z\d]+(?:[-/., ]+[a-z\d]+){1,2}\.?|\d{8}|\d{4}q[1-4]")
_INTERVAL_MARKS = (" - ", " \N{EN DASH} ", " to ", "/")


def parse(text: str, order: str) -> datetime | None:
    """Parse a date or a timestamp, or return None if the text is neither.

    `order` settles dates made of numbers alone; it may also be a pattern for strptime.
    """
    try:
        return _parse_by_pattern(text, order) if "%" in order else _parse(text, order)
    except re.error:
        raise InputError(
            f"--date-format {order!r} has a part twice. Give each once: %m is the month, and %M the minute."
        ) from None
    except (ValueError, KeyError, OverflowError):
        return None


def _parse_by_pattern(text: str, pattern: str) -> datetime:
    moment = datetime.strptime(text, pattern)
    moment.utctimetuple()  # This raises OverflowError if the zone moves the time out of the years 1 to 9999.
    return moment


def parse_clock(text: str) -> int | None:
    """Parse a time of day without a date or a zone, as microseconds since midnight, or return None."""
    moment = parse(f"1970-01-01 {text}", "ymd") if _CLOCK.match(text.lower()) else None
    return None if moment is None or moment.tzinfo else microseconds(moment)


def interval_mark(text: str) -> str | None:
    """Find the mark between the two ends of an interval of time, or return None if the text is none."""

    def is_date(part: str) -> bool:
        return any(parse(part.strip(), order) for order in ORDERS)

    for mark in _INTERVAL_MARKS:
        start, _, end = text.partition(mark)
        if is_date(start) and (is_date(end) or parse_clock(end.strip()) is not None):
            return mark
    return None


def interval_start(column: str, mark: str) -> str:
    """Give SQL for the start of the intervals in a `column`, whose name is spelled for SQL."""
    return f"split({column}, '{mark}')[0]"


def microseconds(moment: datetime) -> int:
    return calendar.timegm(moment.utctimetuple()) * 1_000_000 + moment.microsecond


def _parse(text: str, order: str) -> datetime | None:
    if len(text) == 10 and text[4] == text[7] == "-":
        return datetime.fromisoformat(text)
    if _MET.fullmatch(text):
        return datetime.strptime(text, "%Y%m%d_%H%M%S")
    text = _WEEKDAY.sub("", text.lower())
    clock = _CLOCK.search(text)
    date = _date(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text[: clock.start()] if clock else text), order)
    if date is None or clock is None:
        return date
    hour, minute, second, fraction, am_or_pm, zone = clock.groups()
    if am_or_pm and not 1 <= int(hour) <= 12:
        return None
    hours = int(hour) % 12 if am_or_pm else int(hour)
    if am_or_pm == "pm":
        hours += 12
    moment = date.replace(
        hour=hours,
        minute=int(minute),
        second=int(second or 0),
        microsecond=int((fraction or "").ljust(6, "0")),
    )
    if zone is None:
        return moment
    digits = zone[1:].replace(":", "").ljust(4, "0") if zone[0] in "+-" else "0000"
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:]))
    return (moment + (offset if zone[0] == "-" else -offset)).replace(tzinfo=UTC)


def _year(digits: str) -> int:
    if len(digits) not in (2, 4):
        raise ValueError(digits)
    return int(digits) if len(digits) == 4 else datetime.strptime(digits, "%y").year


def _date(text: str, order: str) -> datetime | None:
    if not _DATE.fullmatch(text):
        return None
    parts = _PARTS.findall(text)
    words = [part for part in parts if part.isalpha()]
    digits = [part for part in parts if part.isdigit()]
    if words == ["w"] and len(digits) == 2 and len(digits[0]) == 4:
        return datetime.fromisocalendar(int(digits[0]), int(digits[1]), 1)
    if words == ["q"] and len(digits) == 2:
        year, quarter = sorted(digits, key=len, reverse=True)
        return datetime(_year(year), 3 * int(quarter) - 2, 1)
    if len(words) == 1 and len(digits) == 1:
        return datetime(int(digits[0]), _MONTHS[words[0]], 1) if len(digits[0]) == 4 else None
    if len(words) == 1 and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return datetime(_year(year), _MONTHS[words[0]], int(day))
    if words:
        return None
    if len(digits) == 1:
        first_end, second_end = (4, 6) if order == "ymd" else (2, 4)
        digits = [text[:first_end], text[first_end:second_end], text[second_end:]]
    elif len(digits[0]) == 4:
        order = "ymd"
    if len(digits) == 2:
        month, year = sorted(digits, key=len)
        return datetime(int(year), int(month), 1) if len(year) == 4 and "." not in text else None
    if order == "ymd" and len(digits[0]) != 4 and ("." in text or any(len(part) != 2 for part in digits)):
        return None
    named = dict(zip(order, digits, strict=True))
    return None if len(named["d"]) > 2 else datetime(_year(named["y"]), int(named["m"]), int(named["d"]))
