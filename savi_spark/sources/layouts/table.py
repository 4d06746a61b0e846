"""The plain layout is a wide or long table, perhaps with its outcomes or its models in other tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from savi_spark.engines.computing import Engine
from savi_spark.sources.formats.column_types import Columns, InputColumn
from savi_spark.sources.formats.opening import open_table
from savi_spark.sources.formats.tables import Request, SourceTable, no_such_column
from savi_spark.sources.formats.union import UnionPart, UnionTable
from savi_spark.sources.grids.opening import refuse_grid
from savi_spark.sources.lag_counting import HORIZON
from savi_spark.sources.layouts.layout import Layout, Source, Tracking
from savi_spark.sources.steps.added_keys import VARIABLE, added_key_names
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice, note

SERIES_BY_POSITION = note(
    "series_by_position",
    "A backtest's column of series or of times was found by its position, and not by its name.",
    "If it is the wrong one, name the right one with `--ids` or `--time`.",
)
# The columns of the long table that is made of a table for each model.
_MODEL, _FORECAST, _OUTCOME = "forecasts_from", "forecast of a variable", "outcome of a variable"


@dataclass(frozen=True, eq=False)
class TableLayout(Layout):
    """The layout for a known kind of table overrides `open`, and passes its options to `of_tables`."""

    # The columns that the layout's step needs, from which it makes the horizon.
    step_columns: Columns | None = None

    @classmethod
    def open(cls, source: Source) -> Layout:
        return cls.of_tables(source, source.spec)

    @classmethod
    def of_tables(
        cls, source: Source, spec: Spec, notices: Sequence[Notice] = (), step_columns: Columns | None = None
    ) -> Self:
        """Open the source, and any table of outcomes or of a model that the options name."""
        tables = [source.table]
        if spec.forecasts_from:
            return cls._of_stacked_models(source.engine, spec, source.table)
        if spec.variables:
            raise InputError("In tables, --variables needs a source for each model: pass --forecasts-from.")
        if spec.outcomes is not None:
            tables.append(_open(source.engine, spec.outcomes, spec))
        return cls(source.engine, spec, tuple(tables), tuple(notices), step_columns=step_columns)

    @classmethod
    def _of_stacked_models(cls, engine: Engine, spec: Spec, outcomes: SourceTable) -> Self:
        """Read a table for each model as one long table.

        Unless `on` says otherwise, the outcomes are joined by all the keys that they have.
        """
        tables = {model: _open(engine, source, spec) for model, source in spec.forecasts_from}
        keys = [name for name in (*spec.time, *spec.by, *spec.ids) if name not in added_key_names(spec)]
        beside = [name for name in (spec.weight, spec.where) if name]
        known = Request([*keys, *beside, *filter(None, (spec.outcome, spec.value)), *spec.variables])
        outcome_columns = outcomes.columns(known)
        forecast_columns = next(iter(tables.values())).columns(known)
        on = spec.on or tuple(name for name in keys if name in outcome_columns)
        if not spec.on and spec.time and spec.time[0] not in on:
            raise no_such_column(
                spec.time[0], outcome_columns, f" in {outcomes.name}, to join the outcomes by. Pass --on"
            )
        value, outcome = spec.value or spec.outcome, spec.outcome
        if spec.variables:
            parts = [
                UnionPart(table, {_FORECAST: variable}, {_MODEL: model, VARIABLE: variable})
                for model, table in tables.items()
                for variable in spec.variables
            ]
            outcomes = UnionTable(
                engine, [UnionPart(outcomes, {_OUTCOME: name}, {VARIABLE: name}) for name in spec.variables]
            )
            value, outcome, on = _FORECAST, _OUTCOME, (*on, VARIABLE)
        else:
            parts = [UnionPart(table, {}, {_MODEL: model}) for model, table in tables.items()]
        long = replace(spec, model=_MODEL, value=value, outcome=outcome, outcomes=outcomes.name, on=on)
        return cls(
            engine,
            long.with_defaults(forecasts=list(tables)),
            (UnionTable(engine, parts), outcomes),
            beside_outcomes=[
                name for name in beside if name not in forecast_columns and name in outcome_columns
            ],
        )

    def columns(self, asked: dict[str, InputColumn]) -> dict[str, InputColumn]:
        """Ask for the columns of the layout's step, if it has any, in place of the horizon."""
        if self.step_columns is None:
            return asked
        kept = {internal: column for internal, column in asked.items() if column.name != HORIZON}
        return {**kept, **self.step_columns}

    def tracking(self) -> Tracking:
        return Tracking(takes_new_models=self.name is None)


def _open(engine: Engine, source: Any, spec: Spec) -> SourceTable:
    refuse_grid(source)
    return open_table(engine, source, spec)
