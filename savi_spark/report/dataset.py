"""The main table is put back on a grid, as an xarray Dataset.

Each key becomes a dimension, as does the pair or the model. Keys that describe one place together share their
dimensions: a curvilinear grid's latitude and longitude, or a station's name and position. Each row gets an
index along each dimension, and each column is then written into an empty array at those indices.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION
from savi_spark.report.export import frames
from savi_spark.sources.grids.facts import Mesh
from savi_spark.support.errors import InputError, missing_extra

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS = 200_000_000
_INDEX = "savi_place"


def _places(findings: Findings, table: pl.DataFrame) -> tuple[Mesh, pl.DataFrame] | None:
    """Lay out the keys that describe one place together, and list their values at each index of that mesh.

    A stored result has lost a curvilinear grid's two dimensions, so its cells lie along one, as stations do.
    """
    grid, by, mesh = findings.about.grid, findings.about.by, findings.mesh
    position = [str(grid.get("latitude")), str(grid.get("longitude"))]
    of_stations = [name for name in grid.get("station_keys", ()) if name in by]
    if grid.get("cell_size") and set(position) <= set(by):
        if mesh is not None:
            cells = pl.DataFrame({name: mesh.positions[name].ravel() for name in position}).fill_nan(None)
            return mesh, cells.cast({name: table.schema[name] for name in position})
        dimension, places = "cell", table.select(position).unique().sort(position)
    elif len(of_stations) > 1 and grid.get("is_interpolated"):
        dimension = of_stations[0]
        places = table.select(of_stations).unique().sort(of_stations, nulls_last=True)
    else:
        return None
    return Mesh((dimension,), {column.name: column.to_numpy() for column in places}), places


def to_dataset(findings: Findings) -> xr.Dataset:
    """Masked cells hold NaN, NaT or empty text, all of which NetCDF can store."""
    try:
        import xarray as xr
    except ImportError:
        raise missing_extra("A result as a Dataset", "grids") from None
    about, table = findings.about, pl.concat(frames(findings))
    unit = "model" if about.kind == CALIBRATION else "pair"
    if unit == "pair":
        labels = table["model_a"] + (" vs " + table["model_b"]).fill_null("")
        table = table.with_columns(labels.alias(unit)).drop("model_a", "model_b")
    coordinates: dict[str, Any] = {}
    indices: dict[str, NDArray[Any]] = {}
    sizes: dict[str, int] = {}
    if laid_out := _places(findings, table):
        mesh, places = laid_out
        keys = places.columns
        numbered = places.with_row_index(_INDEX).unique(keys, keep="first")
        found = table.select(keys).join(numbered, keys, "left", nulls_equal=True, maintain_order="left")
        sizes = dict(zip(mesh.dims, mesh.positions[keys[0]].shape, strict=True))
        indices = dict(
            zip(sizes, np.unravel_index(found[_INDEX].to_numpy(), tuple(sizes.values())), strict=True)
        )
        coordinates = {name: (mesh.dims, mesh.positions[name]) for name in keys}
    for name in [*(name for name in about.by if name not in coordinates), unit]:
        distinct = (
            table[name].unique(maintain_order=True)
            if name == unit
            else table[name].unique().sort(nulls_last=True)
        )
        coordinates[name], sizes[name] = distinct.to_numpy(), len(distinct)
        numbers = table[name].replace_strict(distinct, pl.Series(range(len(distinct))), return_dtype=pl.Int64)
        indices[name] = numbers.to_numpy().astype(np.int64)  # An empty column keeps its type otherwise.
    shape, where = tuple(sizes.values()), tuple(indices.values())
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise InputError(
            f"The groups do not form a grid: it would have the shape {shape}. Use the table instead."
        )
    variables = {}
    for column in table:
        if column.name in coordinates or column.dtype == pl.Struct:
            continue
        if column.dtype == pl.String:
            values, empty = column.fill_null("").to_numpy(), np.array("", dtype=object)
        elif column.dtype.is_temporal():
            values, empty = column.to_numpy(), np.array("NaT", dtype="datetime64[us]")
        else:
            values, empty = column.cast(pl.Float64).to_numpy(), np.array(np.nan)
        grid = np.full(shape, empty)
        grid[where] = values
        variables[column.name] = (list(indices), grid)
    attributes = {"score": about.score, "alpha": about.alpha, "correction": about.correction}
    return xr.Dataset(variables, coordinates, attributes)
