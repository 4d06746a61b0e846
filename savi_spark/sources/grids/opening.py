"""Recognising a grid, and opening its files without reading their values."""

from __future__ import annotations

import glob
import os
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from savi_spark.engines.computing import Engine
from savi_spark.sources.column_names import LATITUDES, LONGITUDES
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.listing import GRIB_ENDINGS, GRID, format_of
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, missing_extra
from savi_spark.support.failures import brief
from savi_spark.support.locations import File, absolute, is_remote, scrubbed

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Part:
    """A file, a Zarr store or a Dataset. `files` were listed before it was opened."""

    dataset: xr.Dataset
    location: str | None
    files: list[File]

    @property
    def name(self) -> str:
        return "the Dataset" if self.location is None else scrubbed(self.location)


def is_zarr(location: str) -> bool:
    marked = any(os.path.exists(os.path.join(location, name)) for name in ("zarr.json", ".zgroup"))
    return marked or location.endswith(".zarr")


def is_grid(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return (
            is_zarr(absolute(source))
            or holds_stores(absolute(source))
            or format_of(os.fspath(source)) == GRID
        )
    return type(source).__module__.startswith("xarray")


def _stores(location: str) -> list[str]:
    """The Zarr stores at a path, in a local glob, or in a local folder."""
    if is_remote(location) or os.path.exists(location):
        inside = glob.glob(os.path.join(glob.escape(location), "*.zarr"))
        return [location] if is_zarr(location) else sorted(inside)
    return sorted(filter(is_zarr, glob.glob(location)))


def _is_grib(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(4) == b"GRIB" or path.lower().endswith(GRIB_ENDINGS)


def _open_file(path: str) -> list[xr.Dataset]:
    import xarray as xr

    if is_remote(path):
        raise InputError(
            f"{scrubbed(path)} is in an object store, from which only Zarr is read. Copy or mount it."
        )
    if not _is_grib(path):
        return [xr.open_dataset(path, chunks=None, cache=False)]
    try:
        import cfgrib
    except (ImportError, RuntimeError):  # The latter where ecCodes' own library is absent.
        raise missing_extra("Reading GRIB", "grib") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        # A GRIB file may hold several cubes. No index is written, since the folder is the user's.
        datasets: list[xr.Dataset] = cfgrib.open_datasets(
            path, {"indexpath": "", "errors": "raise"}, cache=False
        )
    return datasets


def _open_store(engine: Engine, location: str) -> xr.Dataset:
    import xarray as xr

    backend: dict[str, Any] = {"consolidated": False}
    if is_remote(location):
        backend = {"storage_options": engine.storage.options}
    return xr.open_dataset(location, engine="zarr", backend_kwargs=backend, chunks=None, cache=False)


def _with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Latitudes and longitudes are coordinates, though a file may not say so."""
    return dataset.set_coords(
        [name for name in dataset.data_vars if str(name).lower() in LATITUDES + LONGITUDES]
    )


def open_parts(engine: Engine, source: Any, spec: Spec, *, unnamed: str, lists_stores: bool) -> list[Part]:
    """`unnamed` names a DataArray that has no name. A store's files are listed only with `lists_stores`."""
    try:
        import cf_xarray  # noqa: F401
        import xarray as xr
    except ImportError:
        raise missing_extra("Reading a grid", "grids") from None
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or unnamed)
    if isinstance(source, xr.Dataset):
        return [Part(_with_positions(source), None, [])]
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A grid cannot be matched with a {type(source).__name__}. Give grids, or tables, alone."
        )
    location = absolute(source)
    parts, stores = [], _stores(location)
    try:
        for location in stores:
            files = engine.storage.list_files(location) if lists_stores else []
            parts.append(Part(_with_positions(_open_store(engine, location)), location, files))
        for file in [] if stores else Files(engine, location, spec).files:
            location = file.path
            if format_of(location) not in (GRID, None):
                raise InputError(
                    f"A grid cannot be matched with the table {location}. Give grids, or tables, alone."
                )
            parts += [Part(_with_positions(dataset), location, [file]) for dataset in _open_file(location)]
    except InputError:
        raise
    except Exception as error:  # Each format's library has exceptions of its own.
        raise InputError(f"Cannot read the grid {location}: {brief(error)}") from None
    return parts


def holds_stores(location: str) -> bool:
    return bool(_stores(location))


def refuse_grid(source: Any) -> None:
    if is_grid(source):
        raise InputError("A grid cannot be matched with a table. Give grids, or tables, alone.")
