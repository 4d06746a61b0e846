"""Results back on a grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION
from savi_spark.report.export import frames
from savi_spark.support.errors import InputError, missing_extra

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS = 200_000_000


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
    coordinates = {name: table[name].unique().sort(nulls_last=True) for name in about.by}
    coordinates[unit] = table[unit].unique(maintain_order=True)
    shape = tuple(map(len, coordinates.values()))
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise InputError(
            f"The groups do not form a grid: it would have the shape {shape}. Use the table instead."
        )
    where = tuple(
        table[name].replace_strict(values, pl.Series(range(len(values))), return_dtype=pl.Int64).to_numpy()
        for name, values in coordinates.items()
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
        variables[column.name] = (list(coordinates), grid)
    attributes = {"score": about.score, "alpha": about.alpha, "correction": about.correction}
    return xr.Dataset(
        variables, {name: values.to_numpy() for name, values in coordinates.items()}, attributes
    )
