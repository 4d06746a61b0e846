"""Gridded forecasts and outcomes are read as one table, whose time is the valid time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.storage import Since
from savi_spark.folding.columns import FIELD_PERSISTENCE, is_text
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.pooled import LEAST_ROWS_WORTH_POOLING, can_pool, rows_schema
from savi_spark.sources.formats.tables import RawTable, Request, SourceTable
from savi_spark.sources.grids.blocks import Blocks, Regions, block_shape, flat_rows
from savi_spark.sources.grids.columns import Scaled
from savi_spark.sources.grids.descriptions.description import LATITUDE, LONGITUDE
from savi_spark.sources.grids.descriptions.units import plain_units
from savi_spark.sources.grids.facts import GridFacts, Mesh, cell_size
from savi_spark.sources.grids.fields import GridColumn
from savi_spark.sources.grids.flat_spec import FlatSpec
from savi_spark.sources.grids.interpolation.regridding import Regridder
from savi_spark.sources.grids.layers.alignment import is_ensemble_score
from savi_spark.sources.grids.layers.inputs import Inputs
from savi_spark.sources.grids.layers.layer import Layer
from savi_spark.sources.grids.layers.others import START_TIME, VALID_TIME, OtherColumns
from savi_spark.sources.grids.layers.persistence import Persistence, persistence_of
from savi_spark.sources.grids.notes import doubts, is_partly_percent, outside_notes, understanding
from savi_spark.sources.grids.pooling import Pooling, pooled_axes
from savi_spark.sources.steps.added_keys import VARIABLE, with_added_keys
from savi_spark.sources.steps.expressions.steps import Expressions
from savi_spark.sources.steps.regions import empty_region, is_in_box, no_such_mask, not_a_mask
from savi_spark.spec.kinds import Forecast
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import WARNING, InputError, listed, nearest, span

_PERSISTENCE = "persistence"
# A table of stations travels to the executors with their tasks, unless it is larger than this.
_MOST_BYTES_SENT = 250_000_000


class Grid(SourceTable):
    """`spec` describes the flat table. `lags` has the rounds of each lead, where they were counted.

    `layers`, `others` and `persistence` are by variable, which is "" if there is only one.
    """

    name = "the grid"

    def __init__(self, engine: Engine, source: Any, stated: Spec, *, lists_stores: bool = False) -> None:
        self._engine, self._stated = engine, stated
        if len(stated.time) > 1:
            raise InputError(
                f"Name the forecasts' one time dimension with --time, not {listed(stated.time)}."
            )
        self.inputs = inputs = Inputs(engine, source, stated, lists_stores=lists_stores)
        self.parts = [part for opened in inputs.sources for part in opened.parts]
        self._names = [name for opened in inputs.sources for name in opened.names]
        regridder = Regridder()
        self.layers = {
            variable: Layer(stated, *inputs.variables(variable or stated.outcome), regridder)
            for variable in stated.variables or [""]
        }
        self.others = {variable: OtherColumns(layer, inputs) for variable, layer in self.layers.items()}
        self.flat = FlatSpec(stated, inputs, list(self.layers.values()))
        self.spec, self.lags, self.lead = self.flat.spec, self.flat.lags, self.flat.lead
        self._added_keys = with_added_keys(replace(stated, by=())).by
        self.persistence = self._field_persistence()
        if self.persistence:
            others = tuple(name for name in self.spec.reference if name != _PERSISTENCE)
            columns = (FIELD_PERSISTENCE,) * self.flat.quantiles
            forecasts = (*self.spec.forecasts, Forecast(_PERSISTENCE, columns))
            self.spec = replace(self.spec, forecasts=forecasts, reference=others)
        self.understood = list(dict.fromkeys(self._describe()))

    def _lag_of(self, leads: NDArray[Any]) -> Ints:
        spec = self.spec
        if self.lags is not None:
            rounds = np.vectorize(self.lags.get)(leads, 1) + (spec.lag_offset or 0)
        else:
            rounds = spec.rounds_of(
                leads if isinstance(spec.lag, str) else np.full(leads.shape, spec.lag or 1.0)
            )
        return np.asarray(np.maximum(rounds, 1).astype(np.int64))

    def _lag_needed(self, layer: Layer) -> int:
        return max(layer.schedule.lags(by_lead=self.lead in self.spec.by).values())

    def _keys(self, variable: str) -> dict[str, GridColumn]:
        """Give the grid's own columns that the groups are made of, or derived from."""
        spec = self.spec
        compared = (*self._added_keys, *self.inputs.models, spec.outcome, *spec.time)
        names = Expressions(spec, (), filters=False).sources_of(spec.by)
        found = {name: self.others[variable].column(name) for name in names if name not in compared}
        return {name: column for name, column in found.items() if column is not None}

    def _pooled_dims(self, variable: str) -> list[str]:
        apart = {axis for key in self._keys(variable).values() for axis in key.varies}
        return [
            dimension.name for axis, dimension in self.layers[variable].domain.axes if axis not in apart and dimension.size > 1
        ]

    def _field_persistence(self) -> dict[str, Persistence]:
        """Make persistence from the outcomes' fields, unless the fold's own, by rounds, is the same thing."""
        spec, stated = self.spec, self._stated
        if _PERSISTENCE not in spec.reference or spec.classes or spec.outcome is None:
            return {}
        made = {}
        for variable, layer in self.layers.items():
            lags = self._lag_of(layer.schedule.lead_values)
            is_stated = isinstance(stated.lag, float) or stated.lag_step is not None
            is_late = bool(stated.lag_offset) or (is_stated and lags.max() > max(self._lag_needed(layer), 1))
            made[variable] = persistence_of(layer, lags, by_lead=self.lead in spec.by, is_late=is_late)
        is_needed = any(self._pooled_dims(name) or not persistence.is_by_rounds for name, persistence in made.items())
        return made if is_needed else {}

    def _describe(self) -> Iterator[str]:
        spec, told, models = self.spec, dict[str, list[str]](), self.inputs.models
        yield from self.inputs.notes
        for variable, layer in self.layers.items():
            pooled = self._pooled_dims(variable)
            pooled += [str(self.lead)] * (layer.schedule.shape[1] > 1 and self.lead not in spec.by)
            yield from layer.notes
            yield from doubts(layer)
            yield from outside_notes(layer, models)
            lags = self._lag_of(layer.schedule.lead_values)
            is_stated = isinstance(self._stated.lag, float) and layer.schedule.has_length
            if is_stated and lags.max() < (needed := self._lag_needed(layer)):
                yield (
                    f"{WARNING} the lag is {lags.max()}, but {needed} forecasts start within the "
                    "longest lead. Too small a lag gives false discoveries. Leave out --lag."
                )
            lag = f"the lag is {span(int(lags.min()), int(lags.max()))}"
            told.setdefault(understanding(layer, pooled, lag, models), []).append(variable)
        for text, variables in told.items():
            yield f"Understood{f' for {listed(variables)}' if spec.variables else ''}: {text}"
        for persistence in self.persistence.values():
            when = "as many rounds before as the lag" if persistence.is_by_rounds else "the latest known at the start"
            yield f"persistence forecasts each cell by its own outcome, {when}."

    @property
    def notes(self) -> list[str]:
        """List the notes that came up when the weights, masks and operands were read."""
        every = dict.fromkeys(note for layer in self.layers.values() for note in layer.notes)
        return [note for note in every if note not in self.understood]

    def _key_for(self, role: str) -> str | None:
        """Name the latitude or the longitude as the results do."""
        layer = next(iter(self.layers.values()))
        known = (layer.domain.cells.origin, *(aligned.first for aligned in layer.compared))
        names = [name for stored in known if (name := getattr(stored.axes, role))]
        return next((name for name in names if name in self.spec.by), next(iter(names), None))

    def facts(self) -> GridFacts:
        variable, first = next(iter(self.layers.items()))
        unit = next((layer.schedule.unit for layer in self.layers.values() if layer.lead), None)
        places = first.domain.cells.places
        facts = GridFacts(
            latitude=self._key_for(LATITUDE),
            longitude=self._key_for(LONGITUDE),
            lead=self.lead,
            lead_unit=unit.name if unit else None,
            units={name: units for name, layer in self.layers.items() if (units := layer.units)},
            cell_size=cell_size(places.position) if places and places.position else None,
        )
        if places and not places.is_mesh and (places.ids is not None or self._stated.interpolate):
            along = {first.domain.axis_of(places.dims[0])}
            facts["station_keys"] = [
                name for name, key in self._keys(variable).items() if key.varies == along
            ]
        if self._stated.interpolate:
            facts["is_interpolated"] = True
        return facts

    def mesh(self) -> Mesh | None:
        places = next(iter(self.layers.values())).domain.cells.places
        if places is None or places.position is None or len(places.dims) != 2:
            return None
        names = map(str, map(self._key_for, (LATITUDE, LONGITUDE)))
        return Mesh(places.dims, dict(zip(names, places.position, strict=True)))

    def _regions(self, variable: str) -> Regions | None:
        masks, others = {}, self.others[variable]
        for region in self.spec.regions:
            inside = np.ones([1] * len(self.layers[variable].domain.shape), dtype=np.bool_)
            purpose = f"The region {region.name!r}"
            if region.box:
                longitude = None if region.box.is_band else others.position(LONGITUDE, purpose)
                inside = is_in_box(region.box, others.position(LATITUDE, purpose), longitude)
            elif region.mask:
                if (column := others.column(region.mask)) is None:
                    raise no_such_mask(region, self._names)
                mask = others.whole(column)
                if (wrong := mask[np.abs(mask * (mask - 1)) > 0]).size:
                    raise not_a_mask(region, wrong[0])
                inside = mask == 1
            if not inside.any():
                raise empty_region(region)
            masks[region.name] = inside
        return Regions.of(masks) if masks else None

    def _columns(self, variable: str, names: Sequence[str]) -> dict[str, GridColumn | None]:
        spec, layer, others = self.spec, self.layers[variable], self.others[variable]
        columns: dict[str, GridColumn | None] = {}
        for name, aligned in layer.forecasts.items():
            is_fraction = is_partly_percent(layer) and plain_units(aligned.first.units) == "1"
            columns[name] = Scaled(aligned.column, 100) if is_fraction else aligned.column
        columns[spec.time[0]] = others.column(START_TIME if self.flat.shows_starts else VALID_TIME)
        if layer.outcome is not None:
            columns[str(spec.outcome)] = layer.outcome.column
        if self.persistence:
            earlier = self.persistence[variable].aligned.column
            columns[FIELD_PERSISTENCE] = Scaled(earlier, 100) if spec.percent else earlier
        if spec.variables:
            columns[VARIABLE] = layer.domain.along((), np.array(variable))
        rest = [name for name in names if name not in columns and name not in self._added_keys]
        return columns | {name: others.column(name) for name in rest}

    def blocks(self, variable: str, names: Sequence[str]) -> Blocks:
        layer, columns = self.layers[variable], self._columns(variable, names)
        domain, leader = layer.domain, layer.alignment.leader
        cell_axes = min(len(domain.cells.horizontal) or 2, len(domain.dimensions))
        chunks = leader.array.encoding.get("preferred_chunks") or {}
        dims = (leader.time_dim, leader.lead_dim, *(dimension.name for dimension in domain.dimensions))
        chunk_sizes = [chunks[dim] if isinstance(chunks.get(dim), int) else 1 for dim in dims]
        rows_a_time = max(math.prod(domain.shape[1:]), 1)
        width = len(columns) + sum(aligned.values_read // rows_a_time - 1 for aligned in layer.forecasts.values())
        steps = block_shape(domain.shape, chunk_sizes, cell_axes, max(width, len(columns)))
        has_ensembles = is_ensemble_score(self.spec) or self.flat.summarises_members
        return Blocks(domain.shape, steps, cell_axes, columns, self._regions(variable), has_ensembles)

    def _from(self, layer: Layer, blocks: Blocks, since: Since | None) -> Blocks:
        """Keep only the times that have a round at or after `since`."""
        rounds = layer.schedule.rounds
        if since is None or rounds.dtype.kind == "U":
            return blocks
        start = np.datetime64(since.value.replace(tzinfo=None)) if rounds.dtype.kind == "M" else since.value
        needed = np.flatnonzero((rounds >= start).any(axis=1))
        return replace(blocks, times=slice(needed[0], needed[-1] + 1) if len(needed) else slice(0, 0))

    @property
    def locations(self) -> list[str] | None:
        """List the files and stores, or give None if some grid is in memory."""
        locations = [part.location for part in self.parts if not part.table]
        return None if None in locations else list(dict.fromkeys(map(str, locations)))

    @property
    def _reachable(self) -> list[str] | None:
        sent = sum(part.dataset.nbytes for part in self.parts if part.table)
        return self.locations if sent <= _MOST_BYTES_SENT else None

    def columns(self, request: Request) -> list[str]:
        return list(self._names)

    def read(self, request: Request) -> RawTable:
        names = list(request.names)
        layers = [
            self._from(layer, self.blocks(name, names), request.since) for name, layer in self.layers.items()
        ]
        kinds = [pa.schema(layer.types().items()) for layer in layers]
        types = pa.unify_schemas(kinds, promote_options="permissive")
        schema = pa.schema([types.field(name) for name in names])
        for column in schema:
            if column.type == pa.null():
                raise InputError(
                    f"The grid has no variable or coordinate {column.name!r}. {nearest(column.name, self._names)}"
                )
        count = sum(map(len, layers))
        native = self._engine.generate(count, partial(flat_rows, layers, schema), schema, self._reachable)
        return RawTable(
            native, pool=partial(self._pooled, layers) if self._can_pool(layers, schema) else None
        )

    def _can_pool(self, layers: Sequence[Blocks], schema: pa.Schema) -> bool:
        """What needs each row, or text to be read, or a key to be derived, takes the ordinary way."""
        spec = self.spec
        has_text = any(
            is_text(column.type) and (column.name not in spec.by or column.name == spec.lag) for column in schema
        )
        has_derived_key = any(step.name in (*spec.by, *spec.time) for step in spec.derive)
        if not can_pool(spec) or spec.classes or has_text or has_derived_key:
            return False
        cells = (
            math.prod(layer.shape[axis] for axis in pooled_axes(layer, (*spec.by, *spec.time))) for layer in layers
        )
        return min(cells) >= LEAST_ROWS_WORTH_POOLING

    def _pooled(self, layers: Sequence[Blocks], plan: Plan, names: Mapping[str, str]) -> Frame:
        make = Pooling(layers, names, plan)
        rows: Frame = nw.from_native(
            self._engine.generate(sum(map(len, layers)), make, rows_schema(plan), self._reachable)
        )
        # Pooled leads come out of time order, and a sort must not read the grid again.
        is_in_order = self.lead is None or self.lead in self.spec.by
        return rows if is_in_order else self._engine.keep(rows)
