"""A variable's own coordinates say when its values were forecast, when they are valid, and what they cover.

A forecast has a start, a lead and a valid time, and a file may store any two of them, or all three. Each way
is brought to one `Timing`, which has a list of times, a list of leads, and a mark that says whether the times
are starts or valid times. Often a file does not say which, and then the mark is `UNSAID`.

A value may also cover a `Period`, as a daily total does. That is read from CF's bounds and cell methods, or
from GRIB's step type.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.column_names import is_named_like_a_lead
from savi_spark.sources.grids.descriptions.axes import Axes, Stated, is_time
from savi_spark.sources.grids.descriptions.calendars import (
    Times,
    Unit,
    has_dates,
    hours_between,
    is_cftime,
    later_by,
    place_in_cycle,
    plain,
    unit_named,
    unit_of,
)
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

# Leads of this name are WeatherBench 2's, whose `time` is the start.
AFTER_THE_START = "prediction_timedelta"
_MONTHS_IN_A_YEAR = 12
# A stored valid time may miss the start plus the lead by this many hours, through rounding.
_ROUNDED_HOURS = 0.02
# This key of a GRIB message has the hour at which its total began.
FIRST_STEP = "startStep"
POINT, SUM = "point", "sum"
_GRIB_METHODS = {"instant": POINT, "accum": SUM, "avg": "mean", "max": "maximum", "min": "minimum"}
_CELL_METHOD = re.compile(r"((?:\w+:\s*)+)(\w+)")
_MINUTES_IN_AN_HOUR = 60


class TimeIs(StrEnum):
    """A time stands for the start or for the valid time. The first two values are those of --time-is."""

    START = "init"
    VALID = "valid"
    UNSAID = "unsaid"


@dataclass(frozen=True, eq=False)
class Timing:
    """The `times` lie along `time_dim` and the `leads` along `lead_dim`. A scalar has no dimension."""

    times: Times  # They are in their own calendar.
    time_is: TimeIs
    time_dim: str | None
    leads: NDArray[Any] | None = None
    unit: Unit | None = None
    lead_dim: str | None = None
    # This is true if each time has one lead, so that the leads lie along the time's dimension.
    leads_follow_time: bool = False
    # This marks the times that count, where a file has been split by lead.
    kept: Bools | None = None

    @property
    def is_start(self) -> bool:
        return self.time_is is TimeIs.START

    @property
    def instants(self) -> Times:
        """Give the times in a type that can be matched. Those that do not count match nothing."""
        times = plain(self.times)
        if self.kept is None:
            return times
        blank: Any = {"M": np.datetime64("NaT", "us"), "U": ""}.get(times.dtype.kind, np.nan)
        return np.asarray(np.where(self.kept, times, blank))

    def _moved(self, sign: int) -> Times:
        """Add the leads to the times, or with a `sign` of -1 subtract them, or with 0 do neither."""
        if self.leads is None or not sign or (self.unit is None and has_dates(self.times)):
            return self.times[:, None]
        leads = self.leads[:, None] if self.leads_follow_time else self.leads[None, :]
        return later_by(self.times[:, None], sign * leads, self.unit)

    @property
    def valid(self) -> Times:
        """Give the valid times, with a row for each time and a column for each lead, or just one."""
        return self._moved(1 if self.is_start else 0)

    @property
    def starts(self) -> Times:
        return self._moved(0 if self.is_start else -1)


def stored_times(array: xr.DataArray, name: str) -> Times:
    times = np.atleast_1d(array[name].values)
    return times if is_cftime(times) else plain(times)


def _dim_of(array: xr.DataArray, coordinate: str | None) -> str | None:
    dims = array[coordinate].dims if coordinate else ()
    return str(dims[0]) if len(dims) == 1 else None


def declared_time(axes: Axes, *, trusts_lead_name: bool) -> TimeIs:
    """Say what the time stands for, by its own marks or those of the coordinates beside it.

    With `trusts_lead_name`, a lead that is named as in WeatherBench 2 is such a mark.
    """
    if axes.time in axes.starts:
        return TimeIs.START
    if axes.lead is None:
        return TimeIs.VALID
    if axes.valid_time and axes.valid_time != axes.time:
        return TimeIs.START
    if axes.time == "valid_time" or axes.starts:
        return TimeIs.VALID
    return TimeIs.START if axes.lead == AFTER_THE_START and trusts_lead_name else TimeIs.UNSAID


def read_timing(array: xr.DataArray, axes: Axes, time_is: TimeIs, name: str) -> Timing:
    """Read the times and leads. `name` says which variable this is, in a refusal."""
    times, time_dim = stored_times(array, str(axes.time)), _dim_of(array, axes.time)
    if axes.lead is None:
        return Timing(times, time_is, time_dim)
    lead = array[axes.lead]
    if lead.ndim > 1 or lead.dtype.kind not in "iufm":
        raise not_a_lead(axes.lead, name)
    lead_dim = _dim_of(array, axes.lead)
    follows_time = lead_dim is not None and lead_dim == time_dim
    leads = plain(np.atleast_1d(lead.values))
    return Timing(
        times, time_is, time_dim, leads, unit_of(lead), None if follows_time else lead_dim, follows_time
    )


def not_a_lead(lead: str, name: str) -> InputError:
    return InputError(
        f"{lead!r} is taken for the lead of {name}, but is not one list of numbers or durations. Give it "
        "such values, or name the lead with --lag."
    )


def _lead_name(array: xr.DataArray, axes: Axes, stated: Stated) -> str:
    """Name a lead that is worked out, as the options call it."""
    asked = (name for name in stated.keys if is_named_like_a_lead(name) and name not in array.coords)
    return axes.lead or stated.lead or next(asked, "lead")


def _start_and_valid_time(array: xr.DataArray, axes: Axes) -> tuple[str, str] | None:
    """Name the coordinates of the start and the valid time, if both hold dates and they fit together."""
    unmarked = [name for name in (axes.time, "time") if name in array.coords and name != axes.valid_time]
    beside_valid_time = unmarked if axes.valid_time else []
    starts = [name for name in (*axes.starts, *beside_valid_time) if name and array[name].ndim <= 1]
    others = filter(None, (axes.valid_time, axes.time, axes.lead, *map(str, array.dims)))
    start = next((name for name in starts if is_time(array[name])), None)
    valid = next((name for name in others if name not in starts and is_time(array[name])), None)
    if start is None or valid is None or array[start].dtype.kind != array[valid].dtype.kind:
        return None
    fits = set(array[start].dims) <= set(array[valid].dims) and array[valid].ndim <= array[start].ndim + 1
    return (start, valid) if fits and array[valid].size else None


def _hours_to_valid_time(array: xr.DataArray, start: str, valid: str) -> Floats:
    """Give the hours from each start to its valid times, with a row for each start."""
    starts = np.atleast_1d(array[start].values)[:, None]
    by_start = array[valid].variable.transpose(*array[start].dims, ...).values
    return hours_between(starts, np.reshape(by_start, (len(starts), -1)))


def has_other_valid_times(array: xr.DataArray, axes: Axes) -> bool:
    """Tell whether a coordinate gives other valid times than the start and a lead of fixed length do."""
    named, lead = _start_and_valid_time(array, axes), array[axes.lead]
    unit = unit_of(lead)
    if named is None or unit is None or not unit.hours or lead.ndim > 1:
        return False
    leads = plain(np.atleast_1d(lead.values)).astype(np.float64) * unit.hours
    by_start = leads[:, None] if lead.dims == array[named[0]].dims else leads[None, :]
    hours = _hours_to_valid_time(array, *named)
    return by_start.shape[1] == hours.shape[1] and bool((np.abs(hours - by_start) > _ROUNDED_HOURS).any())


def from_the_start(array: xr.DataArray, axes: Axes) -> dict[str, Ints]:
    """Select the valid times of a run that are not before its start, as indices by dimension.

    The selection is empty if all are kept.
    """
    if (named := _start_and_valid_time(array, axes)) is None:
        return {}
    start, valid = named
    lead_dims = [str(dim) for dim in array[valid].dims if dim not in array[start].dims]
    if not lead_dims or axes.lead not in (None, valid):
        return {}
    hours = _hours_to_valid_time(array, start, valid)
    if not ((hours == hours[:1]).all() and (hours < 0).any() and (hours > 0).any()):
        return {}
    return {lead_dims[0]: np.flatnonzero(hours[0] >= 0)}


def as_runs(array: xr.DataArray, axes: Axes, stated: Stated, *, is_alone: bool) -> tuple[xr.DataArray, Axes]:
    """Describe a variable that stores both starts and valid times by its start and a lead.

    If it has no lead, one is worked out. If it has, the start serves only to tell its runs from those in
    other files, so it stays by valid time when its file `is_alone`.
    """
    if (named := _start_and_valid_time(array, axes)) is None:
        return array, axes
    start, valid = named
    lead_dims = tuple(dim for dim in array[valid].dims if dim not in array[start].dims)
    if axes.lead and axes.lead != valid:
        is_a_run = axes.time != start and bool(lead_dims) and array[axes.lead].dims == lead_dims
        if is_a_run and not is_alone and not has_other_valid_times(array, axes):
            return array, axes._replace(time=start, valid_time=valid)
        return array, axes
    hours = _hours_to_valid_time(array, start, valid)
    is_regular = (hours == hours[:1]).all() if lead_dims else axes.time == start
    if not is_regular or not hours.any() or not (hours >= 0).all():
        return array, axes
    lead, dims = _lead_name(array, axes, stated), lead_dims or array[start].dims
    seconds = np.round((hours[0] if lead_dims else hours[:, 0]) * 3600).astype("timedelta64[s]")
    durations = (seconds if dims else seconds[0]).astype("timedelta64[ns]")
    named_axes = axes._replace(time=start, lead=lead, valid_time=None if lead == valid else valid)
    return array.assign_coords({lead: (dims, durations)}), named_axes


def by_dates(array: xr.DataArray, axes: Axes) -> Axes:
    """Prefer a coordinate of dates to a time that only counts them."""
    time, valid = axes.time, axes.valid_time
    if axes.lead or not time or not valid or is_time(array[time]) or not is_time(array[valid]):
        return axes
    return axes._replace(time=valid) if array[valid].dims == array[time].dims else axes


def as_climatology(array: xr.DataArray, axes: Axes) -> tuple[xr.DataArray, Axes]:
    """Replace the times of a CF climatology, whose years mean nothing, by their places in the year."""
    dim = _dim_of(array, axes.time)
    if dim is None or "climatology" not in array[axes.time].attrs | array[axes.time].encoding:
        return array, axes
    times = stored_times(array, str(axes.time))
    for cycle in ("month", "monthday") if has_dates(times) else ():
        places = place_in_cycle(times, cycle)
        if len(np.unique(places)) == len(times) >= _MONTHS_IN_A_YEAR:
            in_year = array.drop_vars(str(axes.time)).assign_coords({cycle: (dim, places)})
            return in_year, axes._replace(time=None, valid_time=None, lead=None)
    return array, axes


class Period(NamedTuple):
    """A period is the stretch of time that a value covers, and `method` says how, as "sum" or "mean" does.

    `before` and `after` are the hours from a value's valid time back to the period's beginning, and on to its
    end. They are None without bounds. Otherwise they have a row for each time and a column for each lead, or
    just one of either.
    """

    method: str | None = None
    # GRIB's attributes are trusted less, since they outlive the averaging and differencing of a field.
    is_from_grib: bool = False
    before: Floats | None = None
    after: Floats | None = None

    @property
    def lengths(self) -> Floats | None:
        return None if self.before is None or self.after is None else self.before + self.after


def _method(array: xr.DataArray, axes: Axes) -> Period:
    """Read the last cell method that applies along time, or else GRIB's step type."""
    names = {"time", "forecast_period", axes.time, axes.valid_time, axes.lead}
    text = re.sub(r"\(.*?\)", "", str(array.attrs.get("cell_methods", "")))
    methods = [
        method for along, method in _CELL_METHOD.findall(text) if names & set(re.findall(r"\w+", along))
    ]
    if methods:
        return Period(methods[-1].lower())
    from_grib = _GRIB_METHODS.get(str(array.attrs.get("GRIB_stepType")))
    return Period(from_grib, is_from_grib=from_grib is not None)


def _bounds_of(dataset: xr.Dataset, name: str) -> xr.Variable | None:
    """Find a coordinate's bounds, by its attribute or by their usual names, with the two edges last."""
    coordinate = dataset.variables.get(name)
    if coordinate is None:
        return None
    names = (coordinate.attrs | coordinate.encoding).get("bounds"), f"{name}_bnds", f"{name}_bounds"
    bounds = next(
        (dataset.variables[candidate] for candidate in names if candidate in dataset.variables), None
    )
    if bounds is None or bounds.size != 2 * coordinate.size or not set(coordinate.dims) < set(bounds.dims):
        return None
    return bounds.transpose(*coordinate.dims, ...)


def _in_hours(variable: xr.Variable, unit: Unit | None) -> Floats | None:
    values = plain(np.atleast_1d(variable.values)).astype(np.float64)
    if variable.dtype.kind == "m":
        return values
    return values * unit.hours if unit and unit.hours else None


def _offsets(dataset: xr.Dataset, name: str, timing: Timing) -> Floats | None:
    """Give the hours from a coordinate to its two bounds, by time, lead and bound."""
    bounds = _bounds_of(dataset, name)
    if bounds is None:
        return None
    coordinate = dataset.variables[name]
    if is_time(dataset[name]):
        if bounds.dtype.kind != coordinate.dtype.kind:
            return None
        offsets = hours_between(np.asarray(coordinate.values)[..., None], bounds.values)
    else:
        unit = unit_named((coordinate.encoding | coordinate.attrs).get("units"))
        edges, leads = _in_hours(bounds, unit), _in_hours(coordinate, unit)
        if edges is None or leads is None:
            return None
        offsets = edges - leads.reshape(*coordinate.shape, 1)
    dims = [timing.time_dim, timing.lead_dim]
    if not set(coordinate.dims) <= set(dims):
        return None
    order = [coordinate.dims.index(dim) for dim in dims if dim in coordinate.dims]
    shape = [coordinate.sizes.get(dim, 1) for dim in dims]
    return np.sort(offsets.transpose(*order, -1).reshape(*shape, 2))


def period_covered(array: xr.DataArray, axes: Axes, timing: Timing, dataset: xr.Dataset) -> Period:
    """Read the period that a variable's values cover. `dataset` holds the bounds of its coordinates."""
    period = _method(array, axes)
    if period.method == POINT and not period.is_from_grib:
        return period
    has_own_valid_time = timing.leads is None or not timing.is_start
    for name in filter(None, (axes.valid_time, axes.lead, axes.time if has_own_valid_time else None)):
        offsets = _offsets(dataset, name, timing)
        if offsets is None or not np.isfinite(offsets).all() or not (np.diff(offsets) > 0).any():
            continue
        before, after = -offsets[..., 0], offsets[..., 1]
        # A day that is said to end at 23:59 ends at midnight.
        shortfall = np.ceil(before + after) - (before + after)
        after = np.round(after + np.where(shortfall * _MINUTES_IN_AN_HOUR < 1.01, shortfall, 0), 6)
        method = None if period.method == POINT else period.method
        return Period(method, period.is_from_grib, np.round(before, 6), after)
    return _with_grib_steps(period, array, timing)


def _with_grib_steps(period: Period, array: xr.DataArray, timing: Timing) -> Period:
    """Take a total's bounds from the step at which its GRIB message says that it began."""
    has_steps = FIRST_STEP in array.coords and array[FIRST_STEP].dtype.kind in "iuf"
    if period.method != SUM or not has_steps or timing.leads is None or timing.leads_follow_time:
        return period
    lengths = (timing.leads - array[FIRST_STEP].values)[None, :].astype(np.float64)
    if not (lengths >= 0).all() or not lengths.any():
        return period
    return period._replace(before=lengths, after=np.zeros_like(lengths))
