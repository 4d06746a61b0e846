"""A variable's coordinates are recognised as its time, lead, member, latitude and so on.

A name that the user states comes first, then CF attributes such as `standard_name` and `axis`, and then the
names that are in common use. Only the coordinates' names are found here. Their values are read elsewhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from savi_spark.sources.column_names import LATITUDES, LONGITUDES, is_named_like_a_lead
from savi_spark.sources.grids.descriptions.calendars import is_cftime, unit_of

if TYPE_CHECKING:
    import xarray as xr

STARTS = (
    "init",
    "init_time",
    "initial_time",
    "initialization_time",
    "forecast_reference_time",
    "reference_time",
    "reftime",
)
_TIMES = ("valid_time", "time", *STARTS)
_MEMBERS = ("member", "number", "realization", "ensemble", "ensemble_member", "ens", "member_id", "quantile")
_LEVELS = ("level", "lev", "plev", "pressure", "pressure_level", "isobaricinhpa", "height", "depth")
_VERTICAL = ("air_pressure", "height", "depth", "altitude", "model_level_number")
STATIONS = (
    *("station_id", "stationid", "station", "stid", "stn", "sid", "site_id", "site", "wmo_id", "wmo", "icao"),
    *("gauge_id", "gauge", "location_id", "location", "station_name", "site_name"),
)
# A climatology lies along some of these places in the year or the day.
CYCLES = {"dayofyear": "dayofyear", "day_of_year": "dayofyear", "doy": "dayofyear"} | {
    name: name for name in ("month", "hour", "monthday", "season")
}


class Axes(NamedTuple):
    """These name coordinates, or dimensions without one. Each is None if the variable has no such axis."""

    time: str | None
    lead: str | None
    member: str | None
    latitude: str | None
    longitude: str | None
    level: str | None
    station: str | None
    # These are marked or named as the start, and as the valid time. `time` may be one of them.
    starts: tuple[str, ...]
    valid_time: str | None


class Stated(NamedTuple):
    """The user gave these names. They win wherever a variable has them."""

    time: str | None = None
    lead: str | None = None
    member: str | None = None
    keys: tuple[str, ...] = ()
    # These are the pairs of --on. They name a latitude or a longitude only where none is recognised.
    on: tuple[str, ...] = ()


def paired_with(usual: Sequence[str], on: Sequence[str]) -> list[str]:
    """List the names that --on pairs with any of the usual ones, on either side."""
    pairs = [pair.split("=", 1) for pair in on]
    return [name for pair in pairs if any(side.lower() in usual for side in pair) for name in pair]


def is_time(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind == "M" or (coordinate.dtype.kind == "O" and is_cftime(coordinate.values))


def _could_be_a_lead(array: xr.DataArray, name: str) -> bool:
    """Rule out a short name such as `h`, which may be a height, unless it is a dimension or a duration."""
    return array[name].ndim <= 1 and (name in array.dims or len(name) > 3 or _is_a_span(array[name]))


def _is_a_span(coordinate: xr.DataArray) -> bool:
    """Tell whether a coordinate holds lengths of time, as a lead does.

    Seconds do not count, being more often a wave's period. Nor does `month` in months, which is a place in
    the year.
    """
    unit = unit_of(coordinate)
    if str(coordinate.name).lower() in CYCLES and coordinate.dtype.kind != "m":
        return False
    is_place = unit is not None and unit.name in (f"{coordinate.name}s", "seconds")
    return coordinate.dtype.kind == "m" or (unit is not None and not is_place)


def _station(array: xr.DataArray, named: Sequence[str], times: set[str]) -> str | None:
    """Find the coordinate that identifies stations. One that changes with the time does not."""
    marked = [
        str(name)
        for name, coordinate in array.coords.items()
        if coordinate.attrs.get("cf_role") == "timeseries_id"
    ]
    lists = (name for name in (*marked, *named) if name in array.coords and array[name].ndim <= 1)
    return next((name for name in lists if not times & set(array[name].dims)), None)


def find_axes(array: xr.DataArray, stated: Stated) -> Axes:
    """Give each role to the first of its candidates that the variable has."""
    present = list(dict.fromkeys(map(str, (*array.dims, *array.coords))))
    standard, marked, along = array.cf.standard_names, array.cf.coordinates, array.cf.axes

    def named(names: Sequence[str]) -> list[str]:
        return [found for name in names for found in present if found.lower() == name]

    def first(*candidates: str | None) -> str | None:
        return next((name for name in candidates if name in present), None)

    def paired(usual: Sequence[str]) -> list[str]:
        coordinates = [name for name in paired_with(usual, stated.on) if name in array.coords]
        return [name for name in coordinates if array[name].dtype.kind in "iuf"]

    dims = [str(dim) for dim in array.dims]
    lead = first(
        stated.lead,
        *standard.get("forecast_period", ()),
        *(
            name
            for name in present
            if is_named_like_a_lead(name) and name != stated.time and _could_be_a_lead(array, name)
        ),
        *(dim for dim in dims if dim != stated.time and dim not in named(_TIMES) and _is_a_span(array[dim])),
    )
    starts = (*standard.get("forecast_reference_time", ()), *named(STARTS))
    valid = [name for name in (*named(["valid_time"]), *standard.get("time", ())) if name not in starts]
    times = [
        *valid,
        *starts,
        *along.get("T", ()),
        *named(_TIMES),
        *(dim for dim in dims if is_time(array[dim])),
    ]
    lead_dims = set(array[lead].dims) if lead else set()
    # A dimension is best, then a list of times that does not run along the lead, and then a single time.
    time = first(
        stated.time if stated.time in present and array[stated.time].ndim <= 1 else None,
        *(name for name in times if name in dims and name != lead),
        *(
            name
            for name in (*starts, *times)
            if array[name].ndim == 1 and not lead_dims & set(array[name].dims)
        ),
        *(name for name in (*starts, *times) if array[name].ndim == 0),
        *(name for name in times if array[name].ndim == 1),
    )
    if stated.time in valid and array[stated.time].dims != array[time or stated.time].dims:
        time = first(*starts, time)  # Valid times that vary with the lead follow from the start.
    members = (stated.member, *standard.get("realization", ()), *named(_MEMBERS))
    vertical = [coordinate for name in _VERTICAL for coordinate in standard.get(name, ())]
    return Axes(
        time=time,
        lead=lead,
        member=first(*(name for name in members if name in dims), *members),
        latitude=first(*marked.get("latitude", ()), *named(LATITUDES), *paired(LATITUDES)),
        longitude=first(*marked.get("longitude", ()), *named(LONGITUDES), *paired(LONGITUDES)),
        level=first(*along.get("Z", ()), *marked.get("vertical", ()), *vertical, *named(_LEVELS)),
        station=_station(array, named(STATIONS), set(map(str, array[time].dims)) if time else set()),
        starts=starts,
        valid_time=first(*valid),
    )
