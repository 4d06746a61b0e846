"""The options `since`, `until` and `window` choose the times that count.

A time column may hold dates, timestamps, integers or floats, while an option is text or a float. They meet
as ticks, the integers by which the fold orders times: for dates and timestamps, microseconds since 1970. The
care here is for limits that a column's type cannot hold, such as noon for a date, or a year after 9999.
"""

from __future__ import annotations

import datetime
import math
import sys
from fractions import Fraction
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import (
    EARLIEST,
    FIRST_TICK,
    LAST_TICK,
    LATEST,
    TICKS_A_DAY,
    is_instant,
    spelled,
    ticks,
    time_at,
)
from savi_spark.spec.kinds import DURATION
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice, note

WINDOW = note(
    "window", "The results cover only the latest two periods of `--window`, and start afresh when it moves."
)

_MOST_YEARS, _DAYS_A_YEAR = 10_000, 365.25
# Spark takes no date before this year as a literal.
_FIRST_PLAIN_YEAR = 1000
# Beyond this, floats skip whole numbers.
_LARGEST_EXACT = 2**53
# Each unit of a window, as a count of one of numpy's.
_UNITS = {
    "s": (1, "s"),
    "min": (1, "m"),
    "h": (1, "h"),
    "d": (1, "D"),
    "w": (7, "D"),
    "mo": (1, "M"),
    "y": (1, "Y"),
}


def tick_of(value: Any, kind: pa.DataType | None = None) -> int:
    return int(ticks(pa.array([value], kind))[0])


def is_ancient(time: Any) -> bool:
    """Tell whether a time is too early for a reader to be asked to skip by it."""
    if isinstance(time, datetime.date):
        return time.year < _FIRST_PLAIN_YEAR
    return time is not None and not time > EARLIEST


def time_literal(time: Any) -> nw.Expr:
    """Make a literal of a time, in a way that both engines take for any year."""
    if type(time) is datetime.date and is_ancient(time):
        return nw.lit(time.isoformat()).str.to_date("%Y-%m-%d")
    return nw.lit(time)


def _check_kind(spec: Spec, option: str, kind: pa.DataType) -> None:
    if isinstance(getattr(spec, option), str) != is_instant(kind):
        example = "90d" if option == "window" else "2024-01-31"
        holds, wanted = ("dates", f"it as in {example}") if is_instant(kind) else ("numbers", "a number")
        raise InputError(f"Column {spec.time[0]!r} holds {holds}, so for --{option} give {wanted}.")


def _tick_range(kind: pa.DataType) -> tuple[int, int]:
    """Give the first and last tick that a plain value of a type of dates or integers can have."""
    if pa.types.is_date(kind):
        return FIRST_TICK, LAST_TICK // TICKS_A_DAY * TICKS_A_DAY
    return (FIRST_TICK, LAST_TICK) if is_instant(kind) else (int(EARLIEST), int(LATEST))


def _ticks_meant(value: float | str, kind: pa.DataType) -> tuple[int, int]:
    """Give the first tick that `value` lets in as `since`, and the last that it lets in as `until`."""
    if not isinstance(value, str):
        # A huge integer was rounded to a float, which stands for all the integers near it.
        slack = int(math.ulp(value)) // 2
        return math.ceil(value) - slack, math.floor(value) + slack
    moment = datetime.datetime.fromisoformat(value)
    offset = (moment.utcoffset() or datetime.timedelta()) // datetime.timedelta(microseconds=1)
    first = tick_of(moment.replace(tzinfo=None)) - offset
    # A day without a time of day is taken in whole.
    last = first if "T" in value else first + TICKS_A_DAY - 1
    return first, last // TICKS_A_DAY * TICKS_A_DAY if pa.types.is_date(kind) else last


class Limits(NamedTuple):
    """The times from `first` to `last` count, both included. Either is None where there is no limit."""

    first: Any
    last: Any


def limits_of(spec: Spec, kind: pa.DataType) -> Limits:
    """Give the bounds of `since` and `until` as plain values of a time's type.

    If no time of that type can meet them, `first` is after `last`.
    """
    for option in ("since", "until"):
        if getattr(spec, option) is not None:
            _check_kind(spec, option, kind)
    if pa.types.is_floating(kind):
        return Limits(spec.since, spec.until)
    least, most = _tick_range(kind)
    first = least if spec.since is None else max(_ticks_meant(spec.since, kind)[0], least)
    last = most if spec.until is None else min(_ticks_meant(spec.until, kind)[1], most)
    kind = kind if is_instant(kind) else pa.int64()
    if first > most or last < least:
        return Limits(time_at(TICKS_A_DAY, kind), time_at(0, kind))
    return Limits(
        None if spec.since is None else time_at(first, kind),
        None if spec.until is None else time_at(last, kind),
    )


def _where(frame: Frame, condition: nw.Expr) -> Frame:
    """Keep the rows that meet the condition, and those without a time, which are refused later."""
    return frame.filter(condition | nw.col("t0").is_null())


def within_limits(engine: Engine, frame: Frame, spec: Spec) -> Frame:
    if spec.since is None and spec.until is None:
        return frame
    first, last = limits_of(spec, engine.schema(frame).field("t0").type)
    if first is not None:
        frame = _where(frame, nw.col("t0") >= time_literal(first))
    if last is not None:
        frame = _where(frame, nw.col("t0") <= time_literal(last))
    return frame


class Window:
    """A window cuts time into numbered periods. Results cover the latest outcome's, and the one before."""

    def __init__(self, spec: Spec, kind: pa.DataType) -> None:
        _check_kind(spec, "window", kind)
        self._kind, self._column = kind, spec.time[0]
        self._name = spelled(spec.window)
        self._unit: str | None = None
        if match := DURATION.fullmatch(str(spec.window)):
            factor, self._unit = _UNITS[match[2]]
            self._length: float = int(match[1]) * factor
            if self._first_tick(1) > _MOST_YEARS * _DAYS_A_YEAR * TICKS_A_DAY:
                raise InputError(
                    f"--window {self._name} is longer than the limit of {_MOST_YEARS:,} years. Give a "
                    "shorter one or, to judge all times, leave it out."
                )
        else:
            self._length = float(spec.window or 0)

    def period_of(self, tick: int) -> int:
        """Number the period that holds a time, which is given in ticks."""
        if self._unit is not None:
            units = np.datetime64(tick, "us").astype(f"M8[{self._unit}]").astype(np.int64)
            return int(units // self._length)
        time = time_at(tick, self._kind)
        if max(abs(time), abs(time / self._length)) < _LARGEST_EXACT:
            return math.floor(float(time) / self._length)
        return math.floor(Fraction(time) / Fraction(self._length))

    def _first_tick(self, period: int) -> int:
        """Give the tick at which a period of dates starts, which may lie beyond the calendar."""
        start = np.array([period * self._length]).astype(f"M8[{self._unit}]")
        return int(start.astype("M8[s]").astype(np.int64)[0]) * 1_000_000

    def _exact_start(self, period: int) -> float | Fraction:
        """Give the number at which a period of numbers starts, which may be too large for a float."""
        if abs(period) < _LARGEST_EXACT and abs(period * self._length) < _LARGEST_EXACT:
            return period * self._length
        return period * Fraction(self._length)

    def start_of(self, period: int) -> Any:
        """Give a period's first time, or None if that is later than any that the times' type can hold."""
        if pa.types.is_floating(self._kind):
            start = max(self._exact_start(period), -sys.float_info.max)
            return float(start) if start <= sys.float_info.max else None
        least, most = _tick_range(self._kind)
        tick = self._first_tick(period) if self._unit else math.ceil(self._exact_start(period))
        if tick > most:
            return None
        return time_at(max(tick, least), self._kind) if self._unit else max(tick, least)

    def first_covered(self, latest: int) -> Any:
        """Give the first time that the results cover, when the latest period is `latest`."""
        start = self.start_of(latest - 1)
        if start is None:
            raise InputError(
                f"Column {self._column!r} has a time after the year 9999, where --window cannot follow. "
                "Correct its rows, or leave them out with --until 9999-12-31."
            )
        return start

    def covered(self, frame: Frame, latest: int) -> Frame:
        return _where(frame, nw.col("t0") >= time_literal(self.first_covered(latest)))

    def note(self, latest: int) -> Notice:
        start = spelled(self.first_covered(latest))
        covers = f"Window of {self._name}: these results cover the times from {start} on."
        if (then := self.start_of(latest + 1)) is None:
            return WINDOW(f"{covers} No later period can begin, so the guarantee holds for all looks.")
        return WINDOW(
            f"{covers} The window moves with the first outcome from {spelled(then)} on, and the guarantee "
            "holds for all looks until then."
        )
