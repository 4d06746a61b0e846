"""Gridded forecasts and outcomes are read from xarray, NetCDF, Zarr or GRIB."""

from __future__ import annotations

from collections.abc import Iterator

from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.listing import GRID
from savi_spark.sources.grids.facts import GridFacts, Mesh
from savi_spark.sources.grids.grid import Grid
from savi_spark.sources.grids.opening import is_grid, open_parts
from savi_spark.sources.layouts.guesses import Guess, left_open, method_guess
from savi_spark.sources.layouts.layout import Layout, Source, Tracking
from savi_spark.sources.steps.added_keys import AddedKey
from savi_spark.support.errors import InputError, listed


class GridLayout(Layout):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if source.spec.each:
            raise InputError("--each is for tables. On a grid, use --regions.")
        self._grid = grid = Grid(source.engine, source.data, source.spec, lists_stores=source.is_nightly)
        self.tables = [grid]
        self.spec = grid.spec
        self.notes = grid.understood
        self.lags = grid.lags

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return is_grid(source.data) or (isinstance(source.table, Files) and source.table.kind == GRID)

    def added_keys(self) -> list[AddedKey]:
        """List no keys, since a grid's rows come with their regions and variables."""
        return []

    def grid_facts(self) -> GridFacts:
        return self._grid.facts()

    def mesh(self) -> Mesh | None:
        return self._grid.mesh()

    def tracking(self) -> Tracking:
        return Tracking(options_follow_data=True, settles_after_lag=True)

    @classmethod
    def guesses(cls, source: Source) -> Iterator[Guess]:
        """Suggest the job's keys, but for the time, lead and lag, which the job reads from the grid."""
        parts = open_parts(source.engine, source.data, source.spec, unnamed="value", lists_stores=False)
        dataset = parts[0].dataset
        variables = [
            str(name) for name, own in dataset.data_vars.items() if own.ndim and "bnds" not in str(name)
        ]
        yield left_open(
            "outcome",
            next(iter(variables), ""),
            f"Needed: which variable holds what happened? There are {listed(variables, 12)}.",
        )
        yield left_open("forecasts", variables[1:], "Needed, if this source holds the forecasts too.")
        yield left_open(
            "forecasts_from",
            {"one": "one.zarr", "two": "two.zarr"},
            "Needed, if each model has a store of its own.",
        )
        yield left_open(
            "by", [], f"Which dimensions make a group? There are {listed(list(map(str, dataset.dims)), 12)}."
        )
        yield left_open("regions", ["global", "tropics"], "Do you want a verdict for whole regions?")
        yield Guess("score", "rmse", 'usual for fields; "crps" is for ensembles')
        yield method_guess(is_lagged=True, has_range=False)
