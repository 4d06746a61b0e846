"""Gridded forecasts and outcomes are read from xarray, NetCDF, Zarr or GRIB.

The work is done in `sources.grids`, which gives one flat table. This layout only presents it to the stages.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator

from savi_spark.sources.expressions.checks import ambiguity_warnings, outcome_warnings, refuse_unrepeatable
from savi_spark.sources.expressions.evaluation import Expressions
from savi_spark.sources.formats.column_types import InputColumn, Role
from savi_spark.sources.formats.opening import open_table
from savi_spark.sources.grids.facts import GridFacts, Mesh
from savi_spark.sources.grids.grid import Grid
from savi_spark.sources.grids.named_columns import VALID_TIME
from savi_spark.sources.grids.opening import holds_grids, is_grid
from savi_spark.sources.layouts.grid_guesses import grid_guesses
from savi_spark.sources.layouts.guesses import Guess
from savi_spark.sources.layouts.layout import Layout, Source, Tracking
from savi_spark.sources.steps.added_keys import AddedKey
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice


def _has_gridded_models(source: Source) -> bool:
    """Tell whether any model's source is a grid, or else a folder or a glob of gridded files."""
    models = [data for _, data in source.spec.forecasts_from]
    tables = (open_table(source.engine, data, source.spec) for data in models)
    return any(map(is_grid, models)) or any(map(holds_grids, tables))


def _expression_warnings(source: Source, grid: Grid) -> list[Notice]:
    """Check what the flat table's expressions do not show: those evaluated within a source."""
    spec, inputs = source.spec.without_sources(), grid.inputs
    made = Expressions(spec, sorted(inputs.made), filters=False)
    if source.is_nightly:
        refuse_unrepeatable(made)
    warnings = list(ambiguity_warnings(made))
    expressions = Expressions(spec, (), filters=True)
    for outcome in inputs.made.intersection(inputs.outcome_names):
        warnings += outcome_warnings(expressions, outcome, None, operator.eq)
    return list(dict.fromkeys(warnings))


class GridLayout(Layout):
    checks_earlier_outcomes = True

    @classmethod
    def open(cls, source: Source) -> GridLayout:
        if source.spec.each:
            raise InputError("--each is for tables. On a grid, use --regions.")
        grid = Grid(source.engine, source.data, source.spec, lists_stores=source.is_nightly)
        notices = (*grid.opening_notices, *_expression_warnings(source, grid))
        return cls(source.engine, grid.spec, (grid,), notices, lags=grid.flat.lags)

    @property
    def _grid(self) -> Grid:
        (grid,) = self.tables
        assert isinstance(grid, Grid)
        return grid

    @classmethod
    def recognises(cls, source: Source) -> bool:
        """Take any gridded source, and a table of stations that gridded models are interpolated to."""
        if source.spec.interpolate and _has_gridded_models(source):
            return True
        return is_grid(source.data) or holds_grids(source.table)

    def added_keys(self) -> list[AddedKey]:
        """List no keys, since a grid's rows come with their regions and variables."""
        return []

    def columns(self, asked: dict[str, InputColumn]) -> dict[str, InputColumn]:
        """Read the rounds' time from the valid times, where its own name gives expressions the start."""
        if not self._grid.flat.shows_starts:
            return asked
        return {
            key: column._replace(name=VALID_TIME) if column.role is Role.TIME else column
            for key, column in asked.items()
        }

    def grid_facts(self) -> GridFacts:
        return self._grid.facts()

    def mesh(self) -> Mesh | None:
        return self._grid.mesh()

    def tracking(self) -> Tracking:
        return Tracking(options_follow_data=True, settles_after_lag=True)

    @classmethod
    def guesses(cls, source: Source) -> Iterator[Guess]:
        """Suggest the job's keys, but for the time, lead and lag, which the job reads from the grid."""
        return grid_guesses(source.engine, source.data, source.spec)
