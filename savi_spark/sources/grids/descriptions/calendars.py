"""This is the arithmetic of times in any calendar, and of leads in any unit.

Climate models use calendars without leap days, or with 360 days, which xarray decodes as the objects of
cftime. A lead is added in the times' own calendar. Only then does `plain` turn the result into NumPy's dates,
in which all times are matched. A month has no fixed length, so a `Unit` counts either hours or months.
"""

from __future__ import annotations

import datetime
import operator
import re
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from savi_spark.support.arrays import Floats, Ints

if TYPE_CHECKING:
    import xarray as xr

# Times may be datetime64, numbers, text, or the objects of cftime.
Times: TypeAlias = NDArray[Any]

_HOUR = np.timedelta64(3600, "s")
_DAYS_IN_A_MONTH = 30
_MONTHS_SINCE = re.compile(r"months? since (\d{1,4})-(\d\d?)(?:-(\d\d?))?(?:[ T][0:.]+Z?)?", re.IGNORECASE)
_CALENDARS = {"360": "360_day", "365": "365_day", "366": "366_day"}


class Unit(NamedTuple):
    """A unit of time is some hours, or some months of the calendar."""

    name: str
    hours: float = 0.0
    months: int = 0

    @property
    def size(self) -> float:
        return self.months or self.hours


HOURS = Unit("hours", hours=1)
_UNITS = {
    spelling: unit
    for unit, short in (
        (Unit("seconds", hours=1 / 3600), "s sec secs"),
        (Unit("minutes", hours=1 / 60), "min mins"),
        (HOURS, "h hr hrs"),
        (Unit("days", hours=24), "d"),
        (Unit("pentads", hours=120), ""),
        (Unit("weeks", hours=168), "w wk wks"),
        (Unit("months", months=1), "mon mons mo"),
        (Unit("seasons", months=3), ""),
        (Unit("years", months=12), "y yr yrs a"),
    )
    for spelling in (unit.name, unit.name[:-1], *short.split())
}


def unit_named(units: object) -> Unit | None:
    return _UNITS.get(str(units).strip().lower())


def unit_of(lead: xr.DataArray) -> Unit | None:
    return HOURS if lead.dtype.kind == "m" else unit_named(lead.attrs.get("units"))


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """Give the distinct values in order, without NaN or NaT."""
    return np.unique(values[values == values])


def is_cftime(times: Times) -> bool:
    return times.dtype.kind == "O" and times.size > 0 and hasattr(times.flat[0], "calendar")


def has_dates(times: Times) -> bool:
    return times.dtype.kind == "M" or is_cftime(times)


def calendar_of(times: Times) -> str:
    name: str = times.flat[0].calendar if is_cftime(times) else "standard"
    return "standard" if name == "proleptic_gregorian" else name


def _instants(times: Times) -> Times:
    """Give cftime's dates in our calendar.

    A day that ours lacks, such as 30 February, goes into the last second of its month, where such times stay
    distinct and in order.
    """
    labels = np.array(
        [(date.year, date.month, date.day, date.hour, date.minute, date.second) for date in times.flat]
    )
    year, month, day, hour, minute, second = labels.T
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    instants = (
        months.astype("datetime64[us]") + ((((day - 1) * 24 + hour) * 60 + minute) * 60 + second) * 10**6
    )
    end = (months + 1).astype("datetime64[us]")
    squeezed = end - 10**6 + 1 + (instants - end).astype(np.int64) // 10**6
    return np.asarray(np.where(instants >= end, squeezed, instants).reshape(times.shape))


def plain(values: NDArray[Any]) -> NDArray[Any]:
    """Convert values to a type that a table can hold. Durations become hours, and bytes become text."""
    if values.dtype.kind == "m":
        hours = values / _HOUR
        return np.asarray(hours.astype(np.int64) if (hours % 1 == 0).all() else hours)
    if is_cftime(values):
        return _instants(values)
    if values.dtype.kind == "M":
        return values.astype("datetime64[us]")
    if values.dtype.kind == "S":
        # numpy 1 decodes an empty array to floats.
        return np.char.strip(np.char.decode(values, "utf-8", "replace").astype(str))
    if values.dtype.kind in "OT":
        return values.astype(object).astype(str) if values.dtype.kind == "T" else values.astype(str)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _months_later(times: Times, months: Ints) -> Times:
    """Add months, keeping the day of the month or, if the month is too short, taking its last."""
    if is_cftime(times):

        def later(time: Any, count: int) -> Any:
            year, month = divmod(time.year * 12 + time.month - 1 + int(count), 12)
            first = time.replace(year=year, month=month + 1, day=1)
            return first.replace(day=min(time.day, first.daysinmonth))

        return np.asarray(np.frompyfunc(later, 2, 1)(times, months))
    month, day = times.astype("datetime64[M]"), times.astype("datetime64[D]")
    moved = (month + months).astype("datetime64[D]") + (day - month)
    return np.asarray(np.minimum(moved, (month + months + 1).astype("datetime64[D]") - 1) + (times - day))


def later_by(times: Times, leads: NDArray[Any], unit: Unit | None) -> Times:
    """Add leads to times, in the times' own calendar. Times that are numbers are simply added to."""
    if unit is None or not has_dates(times):
        return np.asarray(times + leads)
    hours = leads.astype(np.float64) * unit.hours
    if unit.months:
        months = leads.astype(np.float64) * unit.months
        times = _months_later(times, np.trunc(months).astype(np.int64))
        hours = (months - np.trunc(months)) * _DAYS_IN_A_MONTH * 24
    steps = np.round(hours * 3600).astype("timedelta64[s]")
    return np.asarray(times + (steps.astype(datetime.timedelta) if is_cftime(times) else steps))


def with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Mend undecoded times as the IRI Data Library writes them, whose months are our calendar's."""
    mended = dataset.copy()
    for name, variable in dataset.variables.items():
        attributes = dict(variable.attrs)
        if since := _MONTHS_SINCE.fullmatch(str(attributes.pop("units", "")).strip()):
            year, month, day = map(int, since.groups("1"))
            origin = np.array(datetime.datetime(year, month, day), "datetime64[s]")
            attributes.pop("calendar", None)
            dates = later_by(origin, variable.values, _UNITS["months"])
            mended[name] = (variable.dims, dates, attributes)
            if (bounds := dataset.variables.get(attributes.get("bounds"))) is not None:
                mended[attributes["bounds"]] = (
                    bounds.dims,
                    later_by(origin, bounds.values, _UNITS["months"]),
                )
        elif calendar := _CALENDARS.get(str(attributes.get("calendar"))):
            mended[name].attrs["calendar"] = calendar
    return mended


def hours_between(earlier: NDArray[Any], later: NDArray[Any]) -> Floats:
    """Give the hours from each earlier time to the later one, in their own calendar."""
    return np.asarray(np.asarray(later - earlier).astype("timedelta64[s]") / _HOUR)


def usual_step(times: Times) -> float | None:
    """Give the median number of hours between distinct times, or None if there is only one."""
    times = distinct(times)
    gaps = np.sort(hours_between(times[:-1], times[1:]))
    return float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else None


def length_text(hours: float) -> str:
    """Write a length of time as --accumulate takes it."""
    return f"{hours:g}h" if hours % 1 == 0 else f"{hours * 60:g}min"


def place_in_cycle(times: Times, cycle: str) -> NDArray[Any]:
    """Give each time's hour, month, season, day of the year, or month and day as in 1231."""
    if cycle == "season":
        return np.asarray(np.array(["DJF", "MAM", "JJA", "SON"])[place_in_cycle(times, "month") % 12 // 3])
    if cycle == "monthday":
        return np.asarray(100 * place_in_cycle(times, "month") + place_in_cycle(times, "day"))
    if is_cftime(times):
        return np.asarray(np.vectorize(operator.attrgetter(cycle.replace("year", "yr")))(times))
    if cycle == "hour":
        return hours_between(times.astype("datetime64[D]"), times)
    part, whole = {"day": ("D", "M"), "month": ("M", "Y"), "dayofyear": ("D", "Y")}[cycle]
    return np.asarray((times.astype(f"M8[{part}]") - times.astype(f"M8[{whole}]")).astype(np.int64) + 1)


def period_of(times: Times) -> str | None:
    """Give NumPy's code for a day, a month or a year, if the times are spaced one to each of those."""
    times = distinct(times)
    if len(times) < 2:
        return None
    days = np.median(np.diff(times) / np.timedelta64(1, "D"))
    for code, least, most in (("D", 1, 1), ("M", 28, 31), ("Y", 360, 366)):
        if least <= days <= most and len(np.unique(times.astype(f"datetime64[{code}]"))) == len(times):
            return code
    return None
