"""A table's time, and its time of issue, are found from the values of its columns.

Dates come first, whether they are typed, spelled as yyyymmdd, counted from 1970, or spread over a year, a
month and a day. Columns that spell the same time count as one. Of two that remain, the later is the time and
the earlier the time of issue. A table without dates may have a number that counts up and is named like a
time. Otherwise the time is asked for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from savi_spark.folding.arrow_values import TICKS_A_DAY
from savi_spark.init.sample import Sample
from savi_spark.sources.column_names import (
    DAY_OF_MONTH_NAMES,
    DAY_OF_YEAR_NAMES,
    MONTH_NAMES,
    QUARTER_NAMES,
    WEEK_NAMES,
    YEAR_NAMES,
    is_named_like_an_issue_time,
    words,
)
from savi_spark.sources.formats.text.spellings import ROW_NUMBER_SERVES
from savi_spark.sources.layouts.guesses import Guess, needed
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import listed

_COUNTED_TIME = r"(.* )?(date|timestamp|datetime)|time( (idx|index|step))?|t|ds|ts|period|round|year|season"
_BOOKKEEPING = r"(.* )?(updated?|modified|loaded|ingested|inserted|scraped|fetched|exported|birth|dob)( .*)?"


class _Part(NamedTuple):
    """A part of a date has one of these `names`, and ends at its `largest` value."""

    names: str
    largest: int


_MONTH = _Part(MONTH_NAMES, 12)
_HOUR = _Part("hour|hr|hh|hour ending|he", 25)
_PART_OF_A_DAY = _Part("(settlement |trading )?(period|interval)|slot|half hour", 288)
# A year may be followed by the parts of any one of these, in this order.
_PARTS_OF_A_YEAR = (
    (_MONTH, _Part(DAY_OF_MONTH_NAMES, 31)),
    (_Part(DAY_OF_YEAR_NAMES, 366),),
    (_Part(WEEK_NAMES, 53),),
    (_Part(QUARTER_NAMES, 4),),
)
_CYCLIC = r"month|day|week|quarter|hour"
# A number may count from 1970 in one of these units, given in microseconds, if it falls between these years.
_EPOCH_UNITS = (1e6, 1e3, 1.0, 1e-3)
_YEAR_2001, _YEAR_2096 = 1e15, 4e15


@dataclass
class Times:
    """What was found of a table's times. `taken` lists all the columns that hold times, and so nothing else.

    If `time` is empty, `reason` is the question to ask, and `candidates` has the likeliest answer first.
    """

    time: list[str]
    reason: str
    taken: list[str]
    issued: str | None = None
    candidates: list[str] = field(default_factory=list)

    def guess(self) -> Guess:
        if self.time:
            return Guess("time", self.time if len(self.time) > 1 else self.time[0], self.reason)
        return needed("time", next(iter(self.candidates), ""), self.reason)


def instants(sample: Sample, name: str) -> Floats | None:
    """Give a column's times in microseconds, if it holds dates, yyyymmdd or times since 1970."""
    column = sample[name]
    if sample.is_whole_number(name) and sample.is_within(name, 1900_01_01, 2199_12_31):
        dates = column.cast(pl.Int64).cast(pl.String).str.to_date("%Y%m%d", strict=False)
        column = dates if dates.null_count() == column.null_count() else column
    if column.dtype in (pl.Date, pl.Datetime) and column.count():
        return column.dt.epoch("us").cast(pl.Float64).to_numpy()
    if sample.named(_COUNTED_TIME, [name]) or is_named_like_an_issue_time(name):
        for unit in _EPOCH_UNITS:
            if sample.is_within(name, _YEAR_2001 / unit, _YEAR_2096 / unit):
                return (column.cast(pl.Float64) * unit).to_numpy()
    return None


def is_issue_time(name: str) -> bool:
    return is_named_like_an_issue_time(name, holds_times=True) or words(name)[:1] == ["created"]


def find_times(sample: Sample) -> Times:
    dated = {name: moments for name in sample.names if (moments := instants(sample, name)) is not None}
    parts = _date_parts(sample)
    taken = [*dated, *parts]
    dates = {
        name: moments for name, moments in dated.items() if not sample.named(_BOOKKEEPING, [name])
    } or dated
    if stated := list(sample.spec.time):
        earlier = [name for name in dates if stated[0] in dated and _is_before(dates[name], dated[stated[0]])]
        issued = earlier if len(earlier) == 1 else list(filter(is_issue_time, earlier))
        return Times(stated, "as stated", [*taken, *stated], issued[0] if len(issued) == 1 else None)
    if len(parts) > 1 and all(map(is_issue_time, dates)):
        return Times(_with_hour(sample, parts), "they are the parts of a date", [*taken, *_hours(sample)])
    found = _among_dates(sample, _distinct_dates(sample, dates)) if dates else _among_numbers(sample)
    if found.time and found.issued is None and dates and not is_finer_than_a_day(sample, found.time):
        found.time = _with_hour(sample, found.time)
    found.taken = list(dict.fromkeys([*taken, *found.taken, *found.time]))
    return found


def _holding(sample: Sample, part: _Part, least: int = 0) -> list[str]:
    """List the columns that are named like a part of a date, and hold whole numbers in its range."""
    whole = filter(sample.is_whole_number, sample.named(part.names))
    return [name for name in whole if sample.is_within(name, least, part.largest)]


def _date_parts(sample: Sample) -> list[str]:
    """List the column of years, if there is one, and those that divide the year."""
    if not (year := _holding(sample, _Part(YEAR_NAMES, 2999), least=1000)[:1]):
        return []
    for parts in _PARTS_OF_A_YEAR:
        first, *rest = (_holding(sample, part)[:1] for part in parts)
        # A season's months wrap around the new year, but its weeks are counted from its start.
        if first and not (sample.named("season", year) and _MONTH in parts):
            return [*year, *first, *(name for columns in rest for name in columns)]
    return year


def _hours(sample: Sample) -> list[str]:
    """List the columns that hold a time of day."""
    numbered = [*_holding(sample, _HOUR), *_holding(sample, _PART_OF_A_DAY)]
    # A column HR that never reaches noon holds something else, such as red cards or home runs.
    numbered = [name for name in numbered if not sample.is_within(name, 0, 11)]
    texts = [name for name in sample.names if sample.is_text(name) and sample[name].count()]
    return [*numbered, *(name for name in texts if sample.values(name).str.contains(r"^\d{1,2}:\d\d").all())]


def _with_hour(sample: Sample, date: list[str]) -> list[str]:
    """Add the time of day, if most days have rows at most of its values. A kick-off time is left out."""
    for name in _hours(sample):
        hours = sample.distinct([name])
        if hours > 1 and sample.distinct([*date, name]) > 0.6 * hours * sample.distinct(date):
            minutes = [column for column in sample.named("minute|min") if sample.is_within(column, 0, 59)]
            return [*date, name, *minutes[:1]]
    return date


def is_finer_than_a_day(sample: Sample, time: Sequence[str]) -> bool:
    """Tell whether a day can have several rounds."""
    if set(time[1:]) & set(_hours(sample)) or sample.named(_HOUR.names, time):
        return True
    if not time or (moments := instants(sample, time[0])) is None:
        return False
    moments = np.unique(moments[np.isfinite(moments)])
    return len(np.unique(moments // TICKS_A_DAY)) < len(moments)


def _gaps(earlier: Floats, later: Floats) -> Floats:
    gaps = later - earlier
    return gaps[np.isfinite(gaps)]


def _is_before(earlier: Floats, later: Floats) -> bool:
    """Tell whether one time is ever before another, and after it in at most 1% of the rows."""
    gaps = _gaps(earlier, later)
    return bool((gaps > 0).any() and (gaps < 0).mean() <= 0.01)


def _distinct_dates(sample: Sample, dates: dict[str, Floats]) -> dict[str, Floats]:
    """Of columns that spell one time in several ways, keep the fullest, then the coarsest or latest."""

    def rank(name: str) -> tuple[int, int, float]:
        return sample[name].null_count(), sample.distinct([name]), -float(np.nanmedian(dates[name]))

    kept: dict[str, Floats] = {}
    for name in sorted(dates, key=rank):
        if not any(_is_same_time(name, other, dates) for other in kept):
            kept[name] = dates[name]
    return kept


def _is_same_time(name: str, other: str, dates: dict[str, Floats]) -> bool:
    """Tell whether two times lie within a day, as in two zones or at the ends of an hour."""
    gaps = np.abs(_gaps(dates[other], dates[name]))
    is_near = len(gaps) > 0 and bool(gaps.max() < TICKS_A_DAY)
    if is_issue_time(name) or is_issue_time(other):
        return is_near and not gaps.any() and is_issue_time(name) == is_issue_time(other)
    return is_near


def _among_dates(sample: Sample, dates: dict[str, Floats]) -> Times:
    """Choose the time and the time of issue among columns of distinct dates, or ask."""
    names = [name for name in sample.names if name in dates]
    issues = list(filter(is_issue_time, names))
    valid = [name for name in names if name not in issues]
    if len(names) == 1:
        return Times(names, "it holds the only times", names)
    if len(names) == 2:
        for earlier, later in (names, names[::-1]):
            if _is_before(dates[earlier], dates[later]) and (later in valid or earlier in issues):
                return Times([later], f"it comes after {earlier}", names, earlier)
    if len(valid) == 1:
        # Some rows of a survey look back, so here the name may settle what most rows show.
        gaps = {name: _gaps(dates[name], dates[valid[0]]) for name in issues}
        earlier_ones = [name for name, gap in gaps.items() if len(gap) and np.median(gap) >= 0 and gap.any()]
        if len(earlier_ones) == 1:
            return Times(valid, f"it mostly comes after {earlier_ones[0]}", names, earlier_ones[0])
    latest_first = sorted(names, key=lambda name: (name in issues, -np.nanmedian(dates[name])))
    question = f"Which column holds the time at which each outcome became known: {listed(latest_first, 12)}?"
    return Times([], question, names, candidates=latest_first)


def _among_numbers(sample: Sample) -> Times:
    """Choose the time in a table without dates, or ask."""
    varying = [name for name in sample.names if sample.is_number(name) and sample.distinct([name]) > 2]
    whole = [name for name in varying if sample.is_whole_number(name)]
    issues = [name for name in whole if is_named_like_an_issue_time(name)]
    # A month or a day that starts again cannot order the rounds.
    rising = [name for name in sample.named(_CYCLIC, whole) if _never_wraps(sample, name)]
    counted = [name for name in sample.named(_COUNTED_TIME, varying) if name not in issues]
    counted = [name for name in counted if _is_regular(sample, name)]
    named = [*counted, *rising] or issues
    if len(named) == 1:
        values = {name: sample[name].cast(pl.Float64).to_numpy() for name in (*named, *issues)}
        earlier = [name for name in issues if _is_before(values[name], values[named[0]])]
        return Times(named, "it counts up, and its name agrees", [*named, *issues], next(iter(earlier), None))
    counters = [name for name in whole if sample.is_counter(name)]
    candidates = list(
        dict.fromkeys([*named, *counters, *sample.named(f"{_CYCLIC}|{_COUNTED_TIME}", varying)])
    )
    choices = f"The candidates are {listed(candidates, 12)}. " if candidates else ""
    question = f"Which column orders the forecasts in time? None holds dates. {choices}{ROW_NUMBER_SERVES}"
    return Times([], question, [*named, *counters], candidates=candidates)


def _is_regular(sample: Sample, name: str) -> bool:
    """Tell whether a column is in order or goes in even steps, as a time does and a duration does not."""
    values = sample.values(name)
    steps = values.unique().sort().diff().drop_nulls()
    is_even = len(steps) > 0 and (steps == steps.min()).sum() >= 0.8 * len(steps)
    return is_even or values.is_sorted() or values.is_sorted(descending=True)


def _never_wraps(sample: Sample, name: str) -> bool:
    """Tell whether a month, a week or the like counts on, and does not start again each year."""
    longest_cycle = 366 if words(name) == ["day"] else 53
    return sample.values(name).is_sorted() or not sample.is_within(name, 0, longest_cycle)
