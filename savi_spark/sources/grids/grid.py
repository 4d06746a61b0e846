"""Gridded forecasts and outcomes as one table, whose time is the valid time."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.storage import Since
from savi_spark.folding.columns import is_text
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.pooled import LEAST_ROWS_WORTH_POOLING, can_pool, rows_schema
from savi_spark.sources.formats.tables import RawTable, Request, SourceTable
from savi_spark.sources.formats.typed_table import PROBABILITY_SCORES
from savi_spark.sources.grids.axes import Stated
from savi_spark.sources.grids.blocks import Blocks, Masked, Regions, Scaled, block_shape, flat_rows
from savi_spark.sources.grids.calendars import plain
from savi_spark.sources.grids.description import (
    cell_size,
    doubts,
    is_partly_percent,
    plain_units,
    understanding,
)
from savi_spark.sources.grids.facts import GridFacts, Mesh
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, GridColumn
from savi_spark.sources.grids.layers import Layer, is_ensemble_score
from savi_spark.sources.grids.opening import Part, open_parts
from savi_spark.sources.grids.pooling import Pooling, pooled_axes
from savi_spark.sources.grids.variables import GridSource
from savi_spark.sources.steps.added_keys import VARIABLE, with_added_keys
from savi_spark.sources.steps.regions import empty_region, is_in_box, no_such_mask, not_a_mask
from savi_spark.spec.kinds import Forecast
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import WARNING, InputError, listed, nearest, span

_PERSISTENCE, _OUTCOME = "persistence", "outcome"


class _Input(NamedTuple):
    """Where a forecast column comes from. Without a name it is that of the variable being compared."""

    model: str
    source: GridSource
    name: str | None
    choice: tuple[str, str] | None = None


class Grid(SourceTable):
    """`spec` describes the flat table. `lags` has the rounds of each lead, where they were counted."""

    name = "the grid"

    def __init__(self, engine: Engine, source: Any, stated: Spec, *, lists_stores: bool = False) -> None:
        self._engine, self._stated, self._lists_stores = engine, stated, lists_stores
        if len(stated.time) > 1:
            raise InputError(
                f"Name the forecasts' one time dimension with --time, not {listed(stated.time)}."
            )
        main = self._open(source)
        truth = main if stated.outcomes is None else self._open(stated.outcomes)
        inputs = self._inputs(main)
        sources = list(dict.fromkeys([*(own.source for own in inputs.values()), truth, main]))
        self.parts = [part for own in sources for part in own.parts]
        self.layers = {
            variable: Layer(
                stated,
                {
                    column: own.source.variable(str(own.name or variable or stated.outcome), own.choice)
                    for column, own in inputs.items()
                },
                truth.variable(outcome) if (outcome := variable or stated.outcome) else None,
                sources,
            )
            for variable in stated.variables or [""]
        }
        self._names = [name for own in sources for name in own.names]
        self._models = {column: own.model for column, own in inputs.items()}
        self.lags: dict[float, int] | None = None
        self.spec = self._with_lag(self._flat_spec())
        self._previous_field = (
            self._pools_cells() and _PERSISTENCE in self.spec.reference and not stated.classes
        )
        if self._previous_field:
            others = tuple(name for name in self.spec.reference if name != _PERSISTENCE)
            forecasts = (*self.spec.forecasts, Forecast(_PERSISTENCE, (f"{_PERSISTENCE} of the field",)))
            self.spec = replace(self.spec, forecasts=forecasts, reference=others)
        self.understood = list(dict.fromkeys(self._describe()))

    def _open(self, source: Any) -> GridSource:
        spec = self._stated
        unnamed = spec.value or spec.outcome or next(iter(spec.variables), "value")
        parts = open_parts(self._engine, source, spec, unnamed=unnamed, lists_stores=self._lists_stores)
        return self._source(parts)

    def _source(self, parts: list[Part]) -> GridSource:
        spec = self._stated
        named = Stated(
            next(iter(spec.time), None), spec.lag if isinstance(spec.lag, str) else None, spec.member
        )
        return GridSource(parts, named, spec.by)

    def _models_of(self, main: GridSource) -> dict[str, _Input] | None:
        """The models, where each is a source of its own or a value of a coordinate."""
        spec = self._stated
        if spec.forecasts_from:
            return {
                model: _Input(model, self._open(source), spec.value) for model, source in spec.forecasts_from
            }
        if spec.model is None:
            return None
        if main.has(spec.model) or len(main.parts) == 1:
            values = [plain(stored.raw(spec.model)).astype(str) for stored in main.variable(spec.model)]
            names = dict.fromkeys(np.concatenate(values).tolist())
            return {name: _Input(name, main, spec.value, (spec.model, name)) for name in names}
        files: dict[str, list[Part]] = {}
        for part in main.parts:
            files.setdefault(os.path.splitext(os.path.basename(part.name))[0], []).append(part)
        return {name: _Input(name, self._source(parts), spec.value) for name, parts in files.items()}

    def _inputs(self, main: GridSource) -> dict[str, _Input]:
        """By their columns in the flat table, which no other column's name may shadow."""
        spec, models = self._stated, self._models_of(main)
        if models is not None:
            spec = spec.with_defaults(forecasts=list(models))
        if not spec.forecasts or (models is None and spec.variables):
            variables = listed(dict.fromkeys(name for part in main.parts for name in part.dataset.data_vars))
            raise InputError(
                "Name the forecast variables with --forecasts, or a source for each model with "
                f"--forecasts-from, which --variables needs. The grid has: {variables}."
            )
        inputs, forecasts = {}, []
        for model in spec.inputs:
            columns = [
                f"{name} (forecast)" if name in (spec.outcome, *spec.by, spec.weight, spec.where) else name
                for name in model.columns
            ]
            for column, name in zip(columns, model.columns, strict=True):
                if models is not None and name not in models:
                    raise InputError(f"The grid has no model {name!r}. {nearest(name, models)}")
                inputs[column] = (
                    _Input(model.name, main, name)
                    if models is None
                    else models[name]._replace(model=model.name)
                )
            forecasts.append(Forecast(model.name, tuple(columns)))
        self._forecasts = tuple(forecasts)
        return inputs

    @property
    def _first(self) -> Layer:
        return next(iter(self.layers.values()))

    @property
    def lead(self) -> str | None:
        return next((layer.lead.axes.lead for layer in self.layers.values() if layer.lead), None)

    def _flat_spec(self) -> Spec:
        spec, timed = self._stated, self._first.lead or self._first.first
        if spec.time and not any(name == spec.time[0] for name in (*self._names, *timed.array.dims)):
            raise InputError(
                f"The grid has no variable or coordinate {spec.time[0]!r}. "
                f"{nearest(spec.time[0], self._names)}"
            )
        flat = replace(
            spec, forecasts=self._forecasts, model=None, value=None, member=None, outcomes=None, on=()
        )
        flat = replace(flat, forecasts_from=(), outcome=_OUTCOME if spec.variables else spec.outcome)
        return with_added_keys(flat.with_defaults(time=timed.axes.time))

    def _with_lag(self, spec: Spec) -> Spec:
        if self.lead is None or isinstance(spec.lag, float):
            return spec
        by_lead = self.lead in spec.by
        if spec.lag_step is not None:
            longest = max(float(np.nanmax(layer.schedule.lead_values)) for layer in self.layers.values())
            return replace(spec, lag=self.lead if by_lead else max(longest, spec.lag_step))
        lags: dict[float, int] = {}
        for layer in self.layers.values():
            for lead, lag in layer.schedule.lags(by_lead=by_lead).items():
                lags[lead] = max(lags.get(lead, 0), lag)
        if not by_lead:
            return replace(spec, lag=float(max(*lags.values(), 1)))
        self.lags = lags
        return replace(spec, lag=self.lead)

    def _lag_of(self, leads: NDArray[Any]) -> Ints:
        spec = self.spec
        if self.lags is not None:
            rounds = np.vectorize(self.lags.get)(leads, 1) + (spec.lag_offset or 0)
        else:
            rounds = spec.rounds_of(
                leads if isinstance(spec.lag, str) else np.full(leads.shape, spec.lag or 1.0)
            )
        return np.asarray(np.maximum(rounds, 1).astype(np.int64))

    def _pooled_dims(self, layer: Layer) -> list[str]:
        keys = filter(None, (layer.column(name) for name in self.spec.by if name not in self._added_keys))
        apart = {axis for key in keys for axis in key.varies}
        dims = enumerate(layer.domain.dimensions, 2)
        return [dimension.name for axis, dimension in dims if axis not in apart and dimension.size > 1]

    @property
    def _added_keys(self) -> tuple[str, ...]:
        return with_added_keys(replace(self._stated, by=())).by

    def _pools_cells(self) -> bool:
        return any(layer.outcome and self._pooled_dims(layer) for layer in self.layers.values())

    def _describe(self) -> Iterator[str]:
        spec, told = self.spec, dict[str, list[str]]()
        for variable, layer in self.layers.items():
            yield from layer.notes
            yield from doubts(layer, spec.threshold is not None or spec.score_name not in PROBABILITY_SCORES)
            lags = self._lag_of(layer.schedule.lead_values)
            if isinstance(self._stated.lag, float) and layer.schedule.has_length:
                needed = max(layer.schedule.lags(by_lead=self.lead in spec.by).values())
                if lags.max() < needed:
                    yield (
                        f"{WARNING} the lag is {lags.max()}, but {needed} forecasts start within the "
                        "longest lead. Too small a lag gives false discoveries. Leave out --lag."
                    )
            lag = f"the lag is {span(int(lags.min()), int(lags.max()))}"
            pooled = self._pooled_dims(layer) + [str(self.lead)] * (
                layer.schedule.shape[1] > 1 and self.lead not in spec.by
            )
            told.setdefault(understanding(layer, pooled, lag, self._models), []).append(variable)
        for text, variables in told.items():
            yield f"Understood{f' for {listed(variables)}' if spec.variables else ''}: {text}"
        if self._previous_field:
            yield "persistence forecasts each cell by its own outcome, as many rounds before as the lag."

    def facts(self) -> GridFacts:
        first, lead = self._first, next((layer for layer in self.layers.values() if layer.lead), None)
        units = {
            name: (layer.outcome.stored[0].units if layer.outcome else None) or layer.first.units
            for name, layer in self.layers.items()
        }
        return GridFacts(
            latitude=first.first.axes.latitude,
            longitude=first.first.axes.longitude,
            lead=self.lead,
            lead_unit=lead.schedule.unit.name if lead and lead.schedule.unit else None,
            units={name: own for name, own in units.items() if own},
            cell_size=cell_size(first),
        )

    def mesh(self) -> Mesh | None:
        places, axes = self._first.domain.places, self._first.first.axes
        if places is None or len(places[0]) != 2:
            return None
        return Mesh(
            places[0],
            {str(name): own for name, own in zip((axes.latitude, axes.longitude), places[1], strict=True)},
        )

    def _persistence(self, layer: Layer) -> GridColumn:
        assert layer.outcome is not None
        schedule, outcome = layer.schedule, layer.outcome.field
        earlier, exists = schedule.earlier_rounds(
            self._lag_of(schedule.lead_values), by_lead=self.lead in self.spec.by
        )
        if outcome.pieces[0].lead and schedule.from_start:  # Outcomes lie by start and lead.
            lags = self._lag_of(schedule.lead_values)
            order = np.argsort(outcome.wanted[:, 0], kind="stable")
            places = np.argsort(order)[:, None] - lags
            earlier, exists = outcome.wanted[order[np.maximum(places, 0)], 0], places >= 0
        pieces = tuple(replace(piece, is_in_step=False) for piece in outcome.pieces)
        column = Masked(
            replace(outcome, pieces=pieces, wanted=earlier),
            layer.domain.along((TIME_AXIS, LEAD_AXIS), ~exists),
        )
        return Scaled(column, 100) if self.spec.percent else column

    def _forecast_columns(self, layer: Layer) -> dict[str, GridColumn]:
        is_mixed = is_partly_percent(layer)
        return {
            name: Scaled(aligned.field, 100)
            if is_mixed and plain_units(aligned.stored[0].units) == "1"
            else aligned.field
            for name, aligned in layer.forecasts.items()
        }

    def _regions(self, layer: Layer) -> Regions | None:
        masks = {}
        for region in self.spec.regions:
            inside = np.ones([1] * len(layer.domain.shape), dtype=np.bool_)
            if region.box:
                longitude = (
                    None if region.box.is_band else layer.position("longitude", f"The region {region.name!r}")
                )
                inside = is_in_box(
                    region.box, layer.position("latitude", f"The region {region.name!r}"), longitude
                )
            elif region.mask:
                if (column := layer.column(region.mask)) is None:
                    raise no_such_mask(region, self._names)
                mask = layer.whole(column)
                if (wrong := mask[np.abs(mask * (mask - 1)) > 0]).size:
                    raise not_a_mask(region, wrong[0])
                inside = mask == 1
            if not inside.any():
                raise empty_region(region)
            masks[region.name] = inside
        return Regions.of(masks) if masks else None

    def blocks(self, variable: str, layer: Layer, names: Sequence[str]) -> Blocks:
        spec, domain = self.spec, layer.domain
        columns: dict[str, GridColumn | None] = dict(self._forecast_columns(layer))
        columns[spec.time[0]] = domain.along((TIME_AXIS, LEAD_AXIS), layer.schedule.rounds)
        if layer.outcome is not None:
            columns[str(spec.outcome)] = layer.outcome.field
        if self._previous_field:
            columns[spec.forecasts[-1].columns[0]] = self._persistence(layer)
        if spec.variables:
            columns[VARIABLE] = domain.along((), np.array(variable))
        for name in names:
            if name not in columns and name not in self._added_keys:
                columns[name] = layer.column(name)

        cell_axes = min(len(set(layer.horizontal_dims)) or 2, len(domain.dimensions))
        stored = layer.first
        chunks = stored.array.encoding.get("preferred_chunks") or {}
        chunk_sizes = [
            chunks.get(dim, 1)
            for dim in (stored.time_dim, stored.lead_dim, *(own.name for own in domain.dimensions))
        ]
        chunk_sizes = [chunk if isinstance(chunk, int) else 1 for chunk in chunk_sizes]
        width = len(columns) + sum(aligned.field.members for aligned in layer.forecasts.values())
        steps = block_shape(domain.shape, chunk_sizes, cell_axes, width)
        return Blocks(domain.shape, steps, cell_axes, columns, self._regions(layer), is_ensemble_score(spec))

    def _from(self, layer: Layer, blocks: Blocks, since: Since | None) -> Blocks:
        """Only the times that have a round at or after `since`."""
        rounds = layer.schedule.rounds
        if since is None or rounds.dtype.kind == "U":
            return blocks
        start = np.datetime64(since.value.replace(tzinfo=None)) if rounds.dtype.kind == "M" else since.value
        needed = np.flatnonzero((rounds >= start).any(axis=1))
        return replace(blocks, times=slice(needed[0], needed[-1] + 1) if len(needed) else slice(0, 0))

    @property
    def locations(self) -> list[str] | None:
        """None if some part is in memory."""
        locations = [part.location for part in self.parts]
        return None if None in locations else list(dict.fromkeys(map(str, locations)))

    def columns(self, request: Request) -> list[str]:
        return list(self._names)

    def read(self, request: Request) -> RawTable:
        names = list(request.names)
        layers = [
            self._from(layer, self.blocks(name, layer, names), request.since)
            for name, layer in self.layers.items()
        ]
        kinds = [pa.schema(layer.types().items()) for layer in layers]
        types = pa.unify_schemas(kinds, promote_options="permissive")
        schema = pa.schema([types.field(name) for name in names])
        for own in schema:
            if own.type == pa.null():
                raise InputError(
                    f"The grid has no variable or coordinate {own.name!r}. {nearest(own.name, self._names)}"
                )
        count = sum(map(len, layers))
        native = self._engine.generate(count, partial(flat_rows, layers, schema), schema, self.locations)
        return RawTable(
            native, pool=partial(self._pooled, layers) if self._can_pool(layers, schema) else None
        )

    def _can_pool(self, layers: Sequence[Blocks], schema: pa.Schema) -> bool:
        """What needs each row, or text to be read, takes the ordinary way."""
        spec = self.spec
        has_text = any(
            is_text(own.type) and (own.name not in spec.by or own.name == spec.lag) for own in schema
        )
        if not can_pool(spec) or spec.classes or has_text:
            return False
        cells = (
            math.prod(own.shape[axis] for axis in pooled_axes(own, (*spec.by, *spec.time))) for own in layers
        )
        return min(cells) >= LEAST_ROWS_WORTH_POOLING

    def _pooled(self, layers: Sequence[Blocks], plan: Plan, names: Mapping[str, str]) -> Frame:
        make = Pooling(layers, names, plan)
        rows: Frame = nw.from_native(
            self._engine.generate(sum(map(len, layers)), make, rows_schema(plan), self.locations)
        )
        # Pooled leads come out of time order, and a sort must not read the grid again.
        is_in_order = self.lead is None or self.lead in self.spec.by
        return rows if is_in_order else self._engine.keep(rows)
