"""The main table is put back on a grid, as an xarray Dataset.

Each key becomes a dimension, as does the pair or the model. Keys that describe one place together share their
dimensions: a curvilinear grid's latitude and longitude, or a station's name and position. Throughout,
`coordinates` holds the Dataset's coordinates, and `places` holds each row's index along each dimension.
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
_INDEX = "savi_station"


def _on_mesh(
    findings: Findings, table: pl.DataFrame, coordinates: dict[str, Any], places: dict[str, NDArray[Any]]
) -> list[str]:
    """Name the keys that are a curvilinear grid's position, and fill in their coordinates and places.

    A stored result has lost the grid's two dimensions, so its cells lie along one.
    """
    grid, mesh = findings.about.grid, findings.mesh
    names = [str(grid.get("latitude")), str(grid.get("longitude"))]
    if not grid.get("cell_size") or not set(names) <= set(findings.about.by):
        return []
    if mesh is None:
        cells = table.select(names).unique().sort(names)
        mesh = Mesh(("cell",), {name: cells[name].to_numpy() for name in names})
    flat = (
        pl.DataFrame({name: mesh.positions[name].ravel() for name in names}).fill_nan(None).with_row_index()
    )
    flat = flat.cast({name: table.schema[name] for name in names}).unique(names, keep="first")
    found = table.select(names).join(flat, names, "left", nulls_equal=True, maintain_order="left")["index"]
    places |= dict(
        zip(mesh.dims, np.unravel_index(found.to_numpy(), mesh.positions[names[0]].shape), strict=True)
    )
    coordinates |= {name: (mesh.dims, mesh.positions[name]) for name in names}
    return names


def _at_stations(
    findings: Findings, table: pl.DataFrame, coordinates: dict[str, Any], places: dict[str, NDArray[Any]]
) -> list[str]:
    """Lay the keys that describe a station along one dimension, fill in their places, and name them."""
    names = [name for name in findings.about.grid.get("station_keys", ()) if name in findings.about.by]
    if len(names) < 2 or not findings.about.grid.get("is_interpolated"):
        return []
    stations = table.select(names).unique().sort(names, nulls_last=True)
    found = table.select(names).join(
        stations.with_row_index(_INDEX), names, "left", nulls_equal=True, maintain_order="left"
    )
    places[names[0]] = found[_INDEX].to_numpy()
    coordinates |= {name: ((names[0],), stations[name].to_numpy()) for name in names}
    return names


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
    places: dict[str, NDArray[Any]] = {}
    together = _on_mesh(findings, table, coordinates, places) or _at_stations(
        findings, table, coordinates, places
    )
    for name in (*(name for name in about.by if name not in together), unit):
        distinct = (
            table[name].unique(maintain_order=True)
            if name == unit
            else table[name].unique().sort(nulls_last=True)
        )
        coordinates[name] = distinct.to_numpy()
        places[name] = (
            table[name]
            .replace_strict(distinct, pl.Series(range(len(distinct))), return_dtype=pl.Int64)
            .to_numpy()
        )
    sizes = {name: len(coordinates[name]) for name in places if name in coordinates and name not in together}
    for dims, angles in (coordinates[name] for name in together):
        sizes |= dict(zip(dims, angles.shape, strict=True))
    shape, where = tuple(sizes[name] for name in places), tuple(places.values())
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
        variables[column.name] = (list(places), grid)
    attributes = {"score": about.score, "alpha": about.alpha, "correction": about.correction}
    return xr.Dataset(variables, coordinates, attributes)
