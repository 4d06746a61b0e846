"""Bounds, cell methods and GRIB's step type say which period a value covers."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from savi_spark.sources.grids.descriptions.axes import Axes, is_time
from savi_spark.sources.grids.descriptions.calendars import Unit, hours_between, plain, unit_named
from savi_spark.sources.grids.descriptions.timing import Timing
from savi_spark.sources.grids.opening import FIRST_STEP
from savi_spark.support.arrays import Floats

if TYPE_CHECKING:
    import xarray as xr

POINT, SUM = "point", "sum"
_GRIB_METHODS = {"instant": POINT, "accum": SUM, "avg": "mean", "max": "maximum", "min": "minimum"}
_CELL_METHOD = re.compile(r"((?:\w+:\s*)+)(\w+)")
_MINUTES = 60


class Period(NamedTuple):
    """`before` and `after` are the hours from a value's valid time back to its start, and on to its end.

    They are None without bounds. Otherwise they have a row for each time and a column for each lead, or just
    one of either.
    """

    method: str | None = None
    is_from_grib: bool = False  # GRIB's attributes outlive the averaging and differencing of a field.
    before: Floats | None = None
    after: Floats | None = None

    @property
    def lengths(self) -> Floats | None:
        return None if self.before is None or self.after is None else self.before + self.after

    @property
    def is_aggregate(self) -> bool:
        return self.method not in (None, POINT) or self.before is not None


def _method(array: xr.DataArray, axes: Axes) -> Period:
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
    coordinate = dataset.variables.get(name)
    if coordinate is None:
        return None
    names = (coordinate.attrs | coordinate.encoding).get("bounds"), f"{name}_bnds", f"{name}_bounds"
    bounds = next((dataset.variables[candidate] for candidate in names if candidate in dataset.variables), None)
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
        after = np.round(after + np.where(shortfall * _MINUTES < 1.01, shortfall, 0), 6)
        method = None if period.method == POINT else period.method
        return Period(method, period.is_from_grib, np.round(before, 6), after)
    return _with_grib_steps(period, array, timing)


def _with_grib_steps(period: Period, array: xr.DataArray, timing: Timing) -> Period:
    """Take a total's bounds from the step at which its GRIB message says that it began."""
    if period.method != SUM or FIRST_STEP not in array.coords or timing.leads is None:
        return period
    first_steps = np.atleast_1d(array[FIRST_STEP].values)
    if first_steps.dtype.kind not in "iuf" or timing.leads_follow_time:
        return period
    lengths = (timing.leads - first_steps)[None, :].astype(np.float64)
    if not (lengths >= 0).all() or not lengths.any():
        return period
    return period._replace(before=lengths, after=np.zeros_like(lengths))
