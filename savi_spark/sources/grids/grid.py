"""Gridded forecasts and outcomes are read as one flat table, whose time is the valid time.

It has a row for each variable, time, lead and cell, and a column for each model. Opening a `Grid` makes all
the decisions, in the steps that the package's docstring lists. Reading it changes nothing, so a nightly job
may do so many times.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.storage import Since
from savi_spark.folding.arrow_values import is_text
from savi_spark.folding.canonical import FIELD_PERSISTENCE
from savi_spark.sources.expressions.evaluation import Expressions
from savi_spark.sources.formats.tables import RawTable, Request, SourceTable
from savi_spark.sources.grids.blocks import Blocks, PoolableBlocks, Regions, block_shape, flat_rows
from savi_spark.sources.grids.computed_columns import Scaled
from savi_spark.sources.grids.descriptions.calendars import Times
from savi_spark.sources.grids.descriptions.decoding import plain_units
from savi_spark.sources.grids.descriptions.description import LATITUDE, LONGITUDE, no_such_variable
from savi_spark.sources.grids.doubts import doubts
from savi_spark.sources.grids.facts import GridFacts, Mesh, cell_size
from savi_spark.sources.grids.fields import GridColumn
from savi_spark.sources.grids.flat_spec import FlatSpec
from savi_spark.sources.grids.inputs import Inputs
from savi_spark.sources.grids.layer import Layer, Persistence, persistence_of
from savi_spark.sources.grids.matching.alignment import is_ensemble_score
from savi_spark.sources.grids.matching.interpolation import Regridder
from savi_spark.sources.grids.named_columns import START_TIME, VALID_TIME, NamedColumn, NamedColumns
from savi_spark.sources.grids.summary import outside_notes, understanding, understood_notes
from savi_spark.sources.steps.added_keys import VARIABLE, with_added_keys
from savi_spark.spec.kinds import Forecast
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, listed
from savi_spark.support.notices import Notice

_PERSISTENCE = "persistence"
# A table of stations travels to the executors with their tasks, unless it is larger than this.
_MOST_BYTES_SENT = 250_000_000


def _block_steps(layer: Layer, cell_axes: int, columns: int) -> tuple[int, ...]:
    """Choose the shape of a layer's blocks, from its files' chunks and the values that a row needs."""
    domain, leader = layer.domain, layer.alignment.leader
    chunks = leader.array.encoding.get("preferred_chunks") or {}
    dims = (leader.time_dim, leader.lead_dim, *(dimension.name for dimension in domain.cells.dimensions))
    chunk_sizes = [chunks[dim] if isinstance(chunks.get(dim), int) else 1 for dim in dims]
    rows_a_time = max(math.prod(domain.shape[1:]), 1)
    # Members, operands and interpolation each make a forecast need more than one value for a row.
    more = sum(aligned.values_read // rows_a_time - 1 for aligned in layer.forecasts.values())
    return block_shape(domain.shape, chunk_sizes, cell_axes, columns + max(more, 0))


def _from(since: Since | None, blocks: Blocks, rounds: Times) -> Blocks:
    """Keep only the times that have a round at or after `since`."""
    if since is None or rounds.dtype.kind == "U":
        return blocks
    start = np.datetime64(since.value.replace(tzinfo=None)) if rounds.dtype.kind == "M" else since.value
    needed = np.flatnonzero((rounds >= start).any(axis=1))
    return replace(blocks, times=slice(needed[0], needed[-1] + 1) if len(needed) else slice(0, 0))


class Grid(SourceTable):
    """A grid is a source table that `spec` describes. `opening_notices` say how it was understood.

    `layers` and `persistence` are by variable, which is "" if there is only one.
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
        regridder = Regridder()
        self.layers = {
            name: Layer(stated, *compared, regridder) for name, compared in inputs.compared.items()
        }
        self._named = {name: NamedColumns(layer, inputs) for name, layer in self.layers.items()}
        self.flat = FlatSpec(stated, inputs, list(self.layers.values()))
        self.spec = self.flat.spec
        self._added_keys = with_added_keys(replace(stated, by=())).by
        self._keys = {name: self._find_keys(name) for name in self.layers}
        self.persistence = self._field_persistence()
        if self.persistence:
            others = tuple(name for name in self.spec.reference if name != _PERSISTENCE)
            columns = (FIELD_PERSISTENCE,) * self.flat.quantiles
            forecasts = (*self.spec.forecasts, Forecast(_PERSISTENCE, columns))
            self.spec = replace(self.spec, forecasts=forecasts, reference=others)
        self.opening_notices = tuple(dict.fromkeys(self._notices_on_opening()))

    def _find_keys(self, variable: str) -> dict[str, NamedColumn]:
        """Find the grid's own columns that the groups are made of, or derived from."""
        spec = self.spec
        compared = (*self._added_keys, *self.inputs.models, spec.outcome, *spec.time)
        names = Expressions(spec, (), filters=False).sources_of(spec.by)
        return {
            name: key for name in names if name not in compared and (key := self._named[variable].find(name))
        }

    def _pooled_dims(self, variable: str) -> list[str]:
        """Name the cells' dimensions that a round averages over, since no key varies along them."""
        apart = {axis for key in self._keys[variable].values() for axis in key.column.varies}
        axes = self.layers[variable].domain.axes
        return [dimension.name for axis, dimension in axes if axis not in apart and dimension.size > 1]

    def _field_persistence(self) -> dict[str, Persistence]:
        """Make persistence from the outcomes' fields, unless the fold's own would be the same thing.

        The fold takes a group's outcome of some rounds before, which is right only for a single cell.
        """
        spec, flat = self.spec, self.flat
        if _PERSISTENCE not in spec.reference or spec.classes or spec.outcome is None:
            return {}
        by_lead = flat.lead in spec.by
        made = {
            name: persistence_of(layer, flat.lags_of(layer), by_lead=by_lead, is_late=flat.is_late(layer))
            for name, layer in self.layers.items()
        }
        is_needed = any(self._pooled_dims(name) or not made[name].is_by_rounds for name in made)
        return made if is_needed else {}

    def _notices_on_opening(self) -> Iterator[Notice]:
        flat, models, understood = self.flat, self.inputs.models, {}
        yield from self.inputs.notices
        for variable, layer in self.layers.items():
            yield from layer.notices
            yield from (notice for key in self._keys[variable].values() for notice in key.notices)
            yield from doubts(layer)
            yield from outside_notes(layer, models)
            yield from flat.lag_warnings(layer)
            pools_leads = layer.schedule.shape[1] > 1 and flat.lead not in self.spec.by
            pooled = self._pooled_dims(variable) + [str(flat.lead)] * pools_leads
            understood[variable] = understanding(layer, pooled, flat.lags_of(layer), models)
        yield from understood_notes(understood, self.persistence.values())

    def _key_for(self, role: str) -> str | None:
        """Name the latitude or the longitude as the results do."""
        names = next(iter(self.layers.values())).names_of(role)
        return next((name for name in names if name in self.spec.by), next(iter(names), None))

    def facts(self) -> GridFacts:
        variable, first = next(iter(self.layers.items()))
        unit = next((layer.schedule.unit for layer in self.layers.values() if layer.lead), None)
        places = first.domain.cells.places
        facts = GridFacts(
            latitude=self._key_for(LATITUDE),
            longitude=self._key_for(LONGITUDE),
            lead=self.flat.lead,
            lead_unit=unit.name if unit else None,
            units={name: units for name, layer in self.layers.items() if (units := layer.units)},
            cell_size=cell_size(places.position) if places and places.position else None,
        )
        if places and not places.is_mesh and (places.ids is not None or self._stated.interpolate):
            along = {first.domain.axis_of(places.dims[0])}
            facts["station_keys"] = [
                name for name, key in self._keys[variable].items() if key.column.varies == along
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

    def _compared_columns(self, variable: str) -> dict[str, GridColumn | None]:
        """Give the forecasts and the outcome under their names in the flat table."""
        spec, layer = self.spec, self.layers[variable]
        columns: dict[str, GridColumn | None] = {}
        for name, aligned in layer.forecasts.items():
            is_fraction = layer.is_partly_percent and plain_units(aligned.first.units) == "1"
            columns[name] = Scaled([aligned.column], 100) if is_fraction else aligned.column
        if layer.outcome is not None:
            columns[str(spec.outcome)] = layer.outcome.column
        if self.persistence:
            earlier = self.persistence[variable].aligned.column
            columns[FIELD_PERSISTENCE] = Scaled([earlier], 100) if spec.percent else earlier
        if spec.variables:
            columns[VARIABLE] = layer.domain.along((), np.array(variable))
        return columns

    def select(self, variable: str, names: Sequence[str]) -> tuple[Blocks, list[NamedColumn]]:
        """Prepare to read a variable's forecasts, outcome and time, and any other columns among `names`.

        Also list every column that was found by name for that, including the keys and the regions' masks.
        """
        layer, finder = self.layers[variable], self._named[variable]
        columns, (time,) = self._compared_columns(variable), self.spec.time
        found = {time: finder.find(START_TIME if self.flat.shows_starts else VALID_TIME)}
        found |= {
            name: finder.find(name) for name in names if name not in (time, *columns, *self._added_keys)
        }
        columns |= {name: named.column if named else None for name, named in found.items()}
        used, masks = [*self._keys[variable].values(), *filter(None, found.values())], {}
        for region in self.spec.regions:
            masks[region.name], behind_region = finder.region(region)
            used += behind_region
        domain = layer.domain
        cell_axes = min(len(domain.cells.horizontal) or 2, len(domain.cells.dimensions))
        steps = _block_steps(layer, cell_axes, len(columns))
        has_ensembles = is_ensemble_score(self.spec) or self.flat.summarises_members
        regions = Regions.of(masks) if masks else None
        return Blocks(domain.shape, steps, cell_axes, columns, regions, has_ensembles), used

    @property
    def locations(self) -> list[str] | None:
        """List the files and stores, or give None if some grid is in memory."""
        locations = [part.location for part in self.parts if not part.table]
        return None if None in locations else list(dict.fromkeys(map(str, locations)))

    @property
    def _reachable(self) -> list[str] | None:
        """List what executors must open to make the rows, or give None if this machine must make them."""
        sent = sum(part.dataset.nbytes for part in self.parts if part.table)
        return self.locations if sent <= _MOST_BYTES_SENT else None

    def columns(self, request: Request) -> list[str]:
        return list(self.inputs.names)

    def read(self, request: Request) -> RawTable:
        """Give the rows lazily. The engine makes each block's rows when and where it needs them."""
        layers, notices = [], list[Notice]()
        for variable, layer in self.layers.items():
            blocks, used = self.select(variable, request.names)
            layers.append(_from(request.since, blocks, layer.schedule.rounds))
            notices += [notice for named in used for notice in named.notices]
        schemas = [pa.schema(blocks.types().items()) for blocks in layers]
        types = pa.unify_schemas(schemas, promote_options="permissive")
        schema = pa.schema([types.field(name) for name in request.names])
        for column in schema:
            if column.type == pa.null():
                raise no_such_variable(column.name, self.inputs.names)
        count = sum(map(len, layers))
        return RawTable(
            self._engine.generate(count, partial(flat_rows, layers, schema), schema, self._reachable),
            pool=self._poolable(layers, schema),
            notices=[notice for notice in dict.fromkeys(notices) if notice not in self.opening_notices],
        )

    def _poolable(self, layers: Sequence[Blocks], schema: pa.Schema) -> PoolableBlocks | None:
        """Offer the blocks to be summed directly, unless text must be parsed or a key derived row by row."""
        spec, lead = self.spec, self.flat.lead
        has_text = any(
            is_text(column.type) and (column.name not in spec.by or column.name == spec.lag)
            for column in schema
        )
        if has_text or any(step.name in (*spec.by, *spec.time) for step in spec.derive):
            return None
        return PoolableBlocks(layers, self._reachable, is_in_time_order=lead is None or lead in spec.by)
