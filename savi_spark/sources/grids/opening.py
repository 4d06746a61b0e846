"""Recognising a grid, and opening it without reading its values."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from savi_spark.engines.computing import Engine
from savi_spark.sources.tables import GRID, Files, kind_of
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, missing_extra
from savi_spark.support.locations import absolute, is_remote

if TYPE_CHECKING:
    import xarray as xr


def _is_zarr(location: str) -> bool:
    marked = any(os.path.exists(os.path.join(location, name)) for name in ("zarr.json", ".zgroup"))
    return marked or location.endswith(".zarr")


def is_grid(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return _is_zarr(absolute(source)) or kind_of(os.fspath(source)) == GRID
    return type(source).__module__.startswith("xarray")


def open_datasets(engine: Engine, source: Any, spec: Spec) -> list[xr.Dataset]:
    try:
        import xarray as xr
    except ImportError:
        raise missing_extra("Reading a grid", "grids") from None
    if isinstance(source, xr.DataArray):
        return [source.to_dataset(name=source.name or spec.outcome)]
    if isinstance(source, xr.Dataset):
        return [source]
    location = absolute(source)
    settings: dict[str, Any] = {"chunks": None, "cache": False}
    try:
        if _is_zarr(location):
            backend = (
                {"storage_options": engine.storage.options} if is_remote(location) else {"consolidated": None}
            )
            return [xr.open_dataset(location, engine="zarr", backend_kwargs=backend, **settings)]
        return [xr.open_dataset(file.path, **settings) for file in Files(engine, location, spec).files]
    except InputError:
        raise
    except (OSError, ValueError, KeyError, ImportError) as error:
        raise InputError(f"Cannot read the grid {location}: {str(error).splitlines()[0]}") from None
