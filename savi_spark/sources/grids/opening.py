"""A source is recognised as a grid, and its files are opened without reading their values.

Each file, Zarr store or Dataset becomes a `Part`. A GRIB file gives one for each set of variables that share
their dimensions. The habits of some formats are mended on the way, so that later steps see ordinary CF
coordinates. xarray and its back ends are optional, so they are imported only when a grid is opened.
"""

from __future__ import annotations

import glob
import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from savi_spark.engines.computing import Engine
from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.listing import GRIB_ENDINGS, GRID, format_of
from savi_spark.sources.formats.tables import SourceTable
from savi_spark.sources.grids.descriptions.axes import STARTS, STATIONS, is_time, paired_with
from savi_spark.sources.grids.descriptions.calendars import with_dates
from savi_spark.sources.grids.descriptions.description import Part
from savi_spark.sources.grids.descriptions.timing import FIRST_STEP
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, missing_extra
from savi_spark.support.failures import brief
from savi_spark.support.locations import absolute, is_remote, scrubbed

if TYPE_CHECKING:
    import xarray as xr

_STANDARD_COORDINATES = (
    "time",
    "forecast_reference_time",
    "forecast_period",
    "realization",
    "latitude",
    "longitude",
)
GRIDS_OR_TABLES = (
    "Give grids, or tables, alone. To verify grids against a table of stations, give that as the outcomes "
    "and pass --interpolate bilinear or nearest."
)


def is_relative(source: Any) -> bool:
    """Tell whether a source is a path that starts from the working folder."""
    is_path = isinstance(source, str | os.PathLike)
    return is_path and not os.path.isabs(source) and absolute(source) == os.path.abspath(source)


def is_zarr(location: str) -> bool:
    marked = any(os.path.exists(os.path.join(location, name)) for name in ("zarr.json", ".zgroup"))
    return marked or location.endswith(".zarr")


def is_grid(source: Any) -> bool:
    """Tell from its type or its path, without opening it, whether a source is gridded."""
    if not isinstance(source, str | os.PathLike):
        return type(source).__module__.startswith("xarray")
    location = absolute(source)
    return is_zarr(location) or bool(_stores_in(location)) or format_of(os.fspath(source)) == GRID


def holds_grids(table: SourceTable) -> bool:
    """Tell whether a folder or a glob, once it was listed as a table, turned out to hold gridded files."""
    return isinstance(table, Files) and table.kind == GRID


def _stores_in(location: str) -> list[str]:
    """List the Zarr stores at a path, in a local glob, or in a local folder."""
    if is_remote(location) or os.path.exists(location):
        inside = glob.glob(os.path.join(glob.escape(location), "*.zarr"))
        return [location] if is_zarr(location) else sorted(inside)
    return sorted(filter(is_zarr, glob.glob(location)))


def _is_grib(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(4) == b"GRIB" or path.lower().endswith(GRIB_ENDINGS)


def _with_decoded_times(open_dataset: Callable[..., xr.Dataset]) -> xr.Dataset:
    """Open a file, and work out its dates here if xarray cannot."""
    import xarray as xr

    try:
        return open_dataset()
    except ValueError:
        return xr.decode_cf(with_dates(open_dataset(decode_times=False)))


def _open_file(path: str) -> list[xr.Dataset]:
    import xarray as xr

    if is_remote(path):
        raise InputError(
            f"{scrubbed(path)} is in an object store, from which only Zarr is read. Copy or mount it."
        )
    if not _is_grib(path):
        return [_with_decoded_times(partial(xr.open_dataset, path, chunks=None, cache=False))]
    try:
        import cfgrib
    except (ImportError, RuntimeError):  # The latter where ecCodes' own library is absent.
        raise missing_extra("Reading GRIB", "grib") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        # A GRIB file may hold several cubes. No index is written, since the folder is the user's.
        settings = {"indexpath": "", "errors": "raise"}
        datasets: list[xr.Dataset] = cfgrib.open_datasets(path, settings, cache=False)
        if any(array.attrs.get("GRIB_stepType") == "accum" for cube in datasets for array in cube.values()):
            with suppress(ValueError):  # Totals of several lengths may end at one step.
                with_steps = settings | {"extra_coords": {FIRST_STEP: "step"}}
                datasets = cfgrib.open_datasets(path, with_steps, cache=False)
    return [_with_control_number(dataset) for dataset in datasets]


def _with_control_number(dataset: xr.Dataset) -> xr.Dataset:
    """Number a control forecast as member 0, since its GRIB messages may have no number."""
    is_control = all(array.attrs.get("GRIB_dataType") == "cf" for array in dataset.data_vars.values())
    if not is_control or "number" in dataset.coords:
        return dataset
    return dataset.assign_coords(number=((), 0, {"standard_name": "realization"}))


def _open_store(engine: Engine, location: str) -> xr.Dataset:
    import xarray as xr

    backend = {"storage_options": engine.storage.options} if is_remote(location) else {"consolidated": False}
    return _with_decoded_times(
        partial(xr.open_dataset, location, engine="zarr", backend_kwargs=backend, chunks=None, cache=False)
    )


def _with_scalar_start(dataset: xr.Dataset) -> xr.Dataset:
    """Attach to every variable a single start that lies along a dimension of its own, as in Delft-FEWS."""
    starts = [
        coordinate
        for name, coordinate in dataset.coords.items()
        if str(name).lower() in STARTS or coordinate.attrs.get("standard_name") == "forecast_reference_time"
    ]
    if len(starts) != 1 or starts[0].shape != (1,) or not is_time(starts[0]):
        return dataset
    (dim,) = starts[0].dims
    is_used = any(dim in array.dims for array in dataset.data_vars.values())
    return dataset if is_used else dataset.squeeze(dim)


def _with_coordinates(dataset: xr.Dataset, spec: Spec) -> xr.Dataset:
    """Make coordinates of the variables that say where and when, though a file may not list them as such."""

    positions = paired_with(LATITUDES + LONGITUDES, spec.on)

    def is_coordinate(name: str, variable: xr.DataArray) -> bool:
        attributes = variable.attrs
        is_marked = attributes.get("standard_name") in _STANDARD_COORDINATES or "cf_role" in attributes
        is_named = name.lower() in LATITUDES + LONGITUDES or name in (*spec.time, *positions)
        is_a_station = name.lower() in STATIONS and variable.ndim <= 1 and variable.dtype.kind != "f"
        is_a_time = name.lower() in ("time", "valid_time", *STARTS) and is_time(variable)
        is_bounds = bool(re.search("_(bnds|bounds)$", name))
        return (is_marked or is_named or is_a_station or is_a_time) and not is_bounds

    names = [name for name, variable in dataset.items() if is_coordinate(str(name), variable)]
    return _with_scalar_start(dataset.set_coords(names))


def open_parts(engine: Engine, source: Any, spec: Spec, *, unnamed: str, lists_stores: bool) -> list[Part]:
    """Open all of a source's files.

    `unnamed` names a DataArray that has no name. A Zarr store's many files are listed only with
    `lists_stores`, since only the nightly job needs them.
    """
    try:
        import cf_xarray  # noqa: F401
        import xarray as xr
    except ImportError:
        raise missing_extra("Reading a grid", "grids") from None
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or unnamed)
    if isinstance(source, xr.Dataset):
        return [Part(_with_coordinates(source, spec), None, [])]
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A grid cannot be matched with a {type(source).__name__}. {GRIDS_OR_TABLES}")
    location = absolute(source)
    parts, stores = [], _stores_in(location)
    try:
        for location in stores:
            files = engine.storage.list_files(location) if lists_stores else []
            parts.append(Part(_with_coordinates(_open_store(engine, location), spec), location, files))
        for file in [] if stores else Files(engine, location, spec).files:
            location = file.path
            if format_of(location) not in (GRID, None):
                raise InputError(f"A grid cannot be matched with the table {location}. {GRIDS_OR_TABLES}")
            parts += [
                Part(_with_coordinates(dataset, spec), location, [file]) for dataset in _open_file(location)
            ]
    except InputError:
        raise
    except Exception as error:  # Each format's library has exceptions of its own.
        raise InputError(f"Cannot read the grid {location}: {brief(error)}") from None
    return [replace(part, is_relative=is_relative(source)) for part in parts]


def refuse_grid(source: Any) -> None:
    if is_grid(source):
        raise InputError(f"A grid cannot be matched with a table. {GRIDS_OR_TABLES}")
