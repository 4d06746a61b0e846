"""Keys, weights, masks and the operands of expressions are found by name, in whichever source has them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.axes import STARTS
from savi_spark.sources.grids.descriptions.coordinates import NAME_THE_POSITION
from savi_spark.sources.grids.descriptions.description import LATITUDE, LONGITUDE, Description
from savi_spark.sources.grids.descriptions.source import GridSource
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, GridColumn, Known, as_floats
from savi_spark.sources.grids.interpolation.weights import NEAREST
from savi_spark.sources.grids.layers.inputs import Inputs
from savi_spark.sources.grids.layers.layer import Layer
from savi_spark.sources.grids.matching.areas import cosines, ring_areas
from savi_spark.sources.grids.matching.domain import Domain
from savi_spark.sources.grids.matching.placing import Reading, place
from savi_spark.support.errors import WARNING, InputError, listed

COS_LAT = "cos_lat"
# These names give the start and the valid time of any grid.
START_TIME, VALID_TIME = "start time", "valid time"
# More places than this, without identifiers, are the cells of a grid and not stations.
_MOST_STATIONS = 500


def _with_real_times(every: Sequence[Description]) -> Sequence[Description]:
    """Drop a scalar time that a variable has only because xarray attaches it to everything in a file."""
    first = every[0]
    if any(stored.time_dim for stored in every):
        return every
    is_field = first.array.name in first.part.dataset.data_vars
    is_a_time = first.array.name in (first.axes.time, first.axes.valid_time, *first.axes.starts)
    has_times = len({str(stored.timing.times) for stored in every if stored.timing}) > 1
    changes = (
        is_field and has_times and not all(first.array.variable.equals(stored.array.variable) for stored in every)
    )
    return every if changes or (is_a_time and has_times) else [replace(stored, timing=None) for stored in every]


class OtherColumns:
    """These are a layer's columns beside its forecasts and outcome. `readings` has those read from files."""

    def __init__(self, layer: Layer, inputs: Inputs) -> None:
        self._layer, self._inputs, self._domain = layer, inputs, layer.domain
        self._known: dict[str, GridColumn | None] = {}
        self.readings: dict[str, Reading] = {}
        self.areas: NDArray[Any] | None = None  # Of the cells, if cos_lat is not their cosine.

    def column(self, name: str) -> GridColumn | None:
        """Give None if this layer's variable lacks the column."""
        if name not in self._known:
            self._known[name] = self._of_domain(name) or self._stored(name) or self._implied(name)
        return self._known[name]

    def _by_time(self, values: NDArray[Any]) -> Known:
        return self._domain.along((TIME_AXIS, LEAD_AXIS), values)

    def _of_domain(self, name: str) -> GridColumn | None:
        """The lead and the dimensions go by the name that any of the compared variables gives them."""
        layer, domain = self._layer, self._domain
        compared = [aligned.first for aligned in layer.compared]
        leads = domain.schedule.leads
        if leads is not None and any(
            aligned.first.has_lead and aligned.first.axes.lead == name for aligned in layer.forecasts.values()
        ):
            return self._by_time(leads)
        for axis, dimension in domain.axes:
            if name == dimension.name or any(
                domain.cells.counterpart(dimension, stored) == name for stored in compared
            ):
                values = np.arange(dimension.size) if dimension.values is None else dimension.values
                return domain.along((axis,), values)
        for role in (LATITUDE, LONGITUDE) if layer.spec.interpolate else ():
            ours = getattr(domain.cells.origin.axes, role)
            if name != ours and any(getattr(stored.axes, role) == name for stored in compared):
                return self.column(ours)
        return None

    def _implied(self, name: str) -> GridColumn | None:
        schedule = self._domain.schedule
        if name in (VALID_TIME, "valid_time"):
            return self._by_time(schedule.rounds)
        if name in (START_TIME, *STARTS) and schedule.has_length:
            return self._by_time(schedule.starts)
        return self._cosines() if name == COS_LAT else None

    def _holders(self, name: str) -> list[GridSource]:
        """List the sources that have a name. The outcomes' is first for what they define."""
        layer, truth = self._layer, self._inputs.truth
        holders = [source for source in self._inputs.sources if source.has(name)]
        is_their_time = layer.outcome is not None and name == layer.outcome.first.axes.time
        if truth in holders and (layer.spec.interpolate or is_their_time):
            return [truth]
        return holders

    def _stored(self, name: str) -> GridColumn | None:
        holders = self._holders(name)
        if not holders:
            return None
        every = _with_real_times(holders[0].variable(name))
        first, layer = every[0], self._layer
        if name in first.array.dims and layer.spec.variables and name != first.time_dim:
            return None  # It is a dimension that only other variables have.
        cells = self._domain.cells
        is_elsewhere = layer.spec.interpolate and holders[0] is not self._inputs.truth
        regridding = layer.regridder.of(every, cells, NEAREST) if is_elsewhere else None
        domain = Domain(self._domain.schedule, regridding.cells if regridding else cells)
        reading = self._place(every, holders[0], domain)
        if (
            first.timing is None
            and not regridding
            and not all(is_covered.all() for is_covered in reading.coverage.values())
        ):
            reading = self._from_all(name, holders) or reading
        self._check_agreement(name, holders)
        self.readings[name] = reading
        field = replace(reading.field, is_measured=name not in layer.spec.by)
        return regridding(field) if regridding else field

    def _place(self, every: Sequence[Description], source: GridSource, domain: Domain) -> Reading:
        alignment, first = self._layer.alignment, every[0]
        outcome = alignment.outcome
        has_forecasts = source is not self._inputs.truth or source.has_forecasts
        shares_their_time = outcome is not None and first.time_dim == outcome.first.time_dim
        is_apart = not has_forecasts or first.time_dim != alignment.leader.time_dim
        with_outcome = source is self._inputs.truth and shares_their_time and is_apart and not first.lead_dim
        by_period = first.timing is not None and with_outcome
        every = alignment.as_outcome(every) if by_period else alignment.as_forecast(every)
        by_scalars = any(stored.labels for stored in every) or (first.timing is not None and len(every) > 1)
        return place(domain, every, by_scalars=by_scalars, by_period=by_period)

    def _from_all(self, name: str, holders: Sequence[GridSource]) -> Reading | None:
        """Read from every source what the first lacks at some cells. The last piece of a field wins."""
        every = [stored for source in reversed(holders) for stored in _with_real_times(source.variable(name))]
        if len(holders) == 1 or any(stored.timing for stored in every):
            return None
        return place(
            self._domain,
            self._layer.alignment.as_forecast(every),
            by_scalars=any(stored.labels for stored in every),
        )

    def _check_agreement(self, name: str, holders: Sequence[GridSource]) -> None:
        """Warn if the models each have a variable of this name, since only the first one's is used."""
        parts = [source.parts[0] for source in holders if source is not self._inputs.truth]
        held = [part for part in parts if name in part.dataset.data_vars]
        if len(held) < 2:
            return
        variables = [part.dataset[name].variable for part in held]
        is_fixed = self._layer.alignment.leader.time_dim not in variables[0].dims
        if not (is_fixed and all(variables[0].equals(variable) for variable in variables)):
            self._layer.notes.append(
                f"{WARNING} several models have a variable {name!r}, and that of {held[0].name} is used. "
                "Keep it in one source, or give each a name of its own."
            )

    def position(self, role: str, purpose: str) -> NDArray[Any]:
        """Give the latitudes or longitudes, which broadcast to the whole domain."""
        origin = self._domain.cells.origin
        known = (origin, *(aligned.first for aligned in self._layer.compared))
        name = next(filter(None, (getattr(stored.axes, role) for stored in known)), None)
        column = None if name is None else self.column(name)
        if column is None:
            raise InputError(
                f"{purpose} needs a {role}, and {origin.name} has none: {listed(origin.array.coords)}. "
                f"{NAME_THE_POSITION}"
            )
        return self.whole(column).astype(np.float64)

    def whole(self, column: GridColumn) -> NDArray[Any]:
        return as_floats(column.read(tuple(slice(0, size) for size in self._domain.shape)))

    def _cosines(self) -> Known:
        weights = cosines(self.position(LATITUDE, "--weight cos_lat"))
        places, notes = self._domain.cells.places, self._layer.notes
        if places and places.position and places.ids is None and not places.is_mesh:
            areas = ring_areas(places.position)
            if areas is not None and not np.array_equal(areas, weights.ravel()):
                self.areas = weights = areas.reshape(weights.shape)
                notes.append(
                    "The grid has fewer cells towards the poles, so cos_lat weights each by its area."
                )
            elif areas is None and places.size > _MOST_STATIONS:
                notes.append(
                    f"{WARNING} the cells are not in rows of latitude, so cos_lat is not their area. Give "
                    "--weight a variable of areas or, if the cells are of one size, leave it out."
                )
        elif places and places.is_mesh:
            notes.append(
                "On a curvilinear grid cos_lat may not be the cells' area. --weight takes a variable too."
            )
        return Known(weights, frozenset(axis for axis, size in enumerate(weights.shape) if size > 1))
