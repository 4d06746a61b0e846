"""The plain layout is a wide or long table, perhaps with its outcomes or its models in other tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from savi_spark.sources.formats.opening import open_table
from savi_spark.sources.formats.tables import Request, SourceTable, no_such_column
from savi_spark.sources.formats.union import UnionPart, UnionTable
from savi_spark.sources.grids.opening import refuse_grid
from savi_spark.sources.layouts.layout import Layout, Source, Tracking
from savi_spark.sources.steps.added_keys import VARIABLE, with_added_keys
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

# The columns of the long table that is made of a table for each model.
_MODEL, _FORECAST, _OUTCOME = "forecasts_from", "forecast of a variable", "outcome of a variable"


class TableLayout(Layout):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        table = source.table
        self.spec = spec = self._filled_in(table)
        if spec.forecasts_from:
            self._stack_models(table)
        elif spec.variables:
            raise InputError("In tables, --variables needs a source for each model: pass --forecasts-from.")
        elif spec.outcomes is None:
            self.tables = [table]
        else:
            self.tables = [table, self._open(spec.outcomes)]

    def _filled_in(self, table: SourceTable) -> Spec:
        """Give the options. A layout for a known kind of table fills in what its columns imply."""
        return self.spec

    def _open(self, source: Any) -> SourceTable:
        refuse_grid(source)
        return open_table(self.engine, source, self.spec)

    def _stack_models(self, outcomes: SourceTable) -> None:
        """Read a table for each model as one long table.

        Unless `on` says otherwise, the outcomes are joined by all the keys that they have.
        """
        engine, spec = self.engine, self.spec
        tables = {model: self._open(source) for model, source in spec.forecasts_from}
        added = with_added_keys(replace(spec, by=())).by
        keys = [name for name in (*spec.time, *spec.by, *spec.ids) if name not in added]
        beside = [name for name in (spec.weight, spec.where) if name]
        known = Request([*keys, *beside, *filter(None, (spec.outcome, spec.value)), *spec.variables])
        outcome_columns = outcomes.columns(known)
        forecast_columns = next(iter(tables.values())).columns(known)
        on = spec.on or tuple(name for name in keys if name in outcome_columns)
        if not spec.on and spec.time and spec.time[0] not in on:
            raise no_such_column(
                spec.time[0], outcome_columns, f" in {outcomes.name}, to join the outcomes by. Pass --on"
            )
        if spec.variables:
            parts = [
                UnionPart(table, {_FORECAST: variable}, {_MODEL: model, VARIABLE: variable})
                for model, table in tables.items()
                for variable in spec.variables
            ]
            outcomes = UnionTable(
                engine, [UnionPart(outcomes, {_OUTCOME: own}, {VARIABLE: own}) for own in spec.variables]
            )
            long = replace(spec, value=_FORECAST, outcome=_OUTCOME, on=(*on, VARIABLE))
        else:
            parts = [UnionPart(table, {}, {_MODEL: model}) for model, table in tables.items()]
            long = replace(spec, value=spec.value or spec.outcome, on=on)
        long = replace(long, model=_MODEL, outcomes=outcomes.name)
        self.spec = long.with_defaults(forecasts=list(tables))
        self.tables = [UnionTable(engine, parts), outcomes]
        self.beside_outcomes = [
            name for name in beside if name not in forecast_columns and name in outcome_columns
        ]

    @property
    def may_hold_requests(self) -> bool:
        return self.name is None and bool(self.spec.ids and self.spec.time)

    def tracking(self) -> Tracking:
        return Tracking(takes_new_models=self.name is None)
