"""CF time series whose stations have times of their own are laid out by time and station."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from savi_spark.folding.columns import spelled
from savi_spark.sources.grids.opening import Part
from savi_spark.support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def _station_of_each_value(dataset: xr.Dataset) -> tuple[str, xr.Variable] | None:
    """Name the stations' dimension, and give each value's index along it. None if they share their times."""
    import xarray as xr

    for variable in dataset.variables.values():
        if (sample_dim := variable.attrs.get("sample_dimension")) in dataset.dims:
            indices = np.repeat(np.arange(variable.size), variable.values.astype(np.int64))
            return str(variable.dims[0]), xr.Variable(sample_dim, indices)
        if (station_dim := variable.attrs.get("instance_dimension")) in dataset.dims:
            return str(station_dim), variable.to_base_variable()
    names = [variable for variable in dataset.variables.values() if variable.attrs.get("cf_role") == "timeseries_id"]
    time = dataset.variables.get("time")
    if not names or time is None or time.ndim != 2 or names[0].ndim != 1 or names[0].dims[0] not in time.dims:
        return None
    return str(names[0].dims[0]), xr.Variable(names[0].dims, np.arange(names[0].size)).set_dims(time.sizes)


def by_time_and_station(part: Part) -> Part:
    """Read a ragged or incomplete array of time series into memory. Give any other part as it is."""
    import xarray as xr

    dataset = part.dataset
    if (found := _station_of_each_value(dataset)) is None:
        return part
    station_dim, stations = found
    dims = stations.dims
    dated = (
        name for name, coordinate in dataset.coords.items() if set(coordinate.dims) == set(dims) and coordinate.dtype.kind == "M"
    )
    if (time := next(dated, None)) is None:
        return part
    stamps, at_station = dataset.variables[time].transpose(*dims).values.ravel(), stations.values.ravel()
    used = np.flatnonzero(~np.isnat(stamps) & (at_station >= 0))
    times, firsts, at_time = np.unique(stamps[used], return_index=True, return_inverse=True)
    cells, shape = (at_time, at_station[used].astype(np.int64)), (len(times), dataset.sizes[station_dim])
    flat, counts = np.unique(np.ravel_multi_index(cells, shape), return_counts=True)
    if (counts > 1).any():
        when, where = np.unravel_index(flat[counts.argmax()], shape)
        raise InputError(
            f"{part.name} has the time {spelled(times[when])} more than once at index {where} of "
            f"{station_dim!r}. Keep one of each."
        )
    own_time = dataset.variables[time]
    laid_out = dataset.drop_dims([dim for dim in dims if dim != station_dim])
    laid_out = laid_out.assign_coords({time: (time, times, own_time.attrs)})
    for name, variable in dataset.variables.items():
        if name == own_time.attrs.get("bounds"):
            edges = variable.transpose(*dims, ...).values.reshape(len(stamps), -1)[used[firsts]]
            laid_out[name] = ((time, "savi_bounds"), edges)
        elif set(variable.dims) == set(dims) and variable.dtype.kind in "iuf":
            series = np.full(shape, np.nan, variable.dtype if variable.dtype.kind == "f" else np.float64)
            series[cells] = variable.transpose(*dims).values.ravel()[used]
            laid_out[name] = xr.Variable((time, station_dim), series, variable.attrs, variable.encoding)
    return Part(laid_out.load(), None, [], part.name)
