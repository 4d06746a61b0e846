"""Keys, weights, masks and the operands of expressions are found by name, in whichever source has them.

A name may be a dimension of the domain, or a variable or coordinate in the files. Any grid also has its start
and valid times, and the weight cos_lat. That weight stands for a cell's area. On a reduced Gaussian or a
HEALPix grid, which has fewer cells towards the poles, the area is worked out from the rings of cells instead.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.computed_columns import doubles
from savi_spark.sources.grids.descriptions.axes import STARTS
from savi_spark.sources.grids.descriptions.description import LATITUDE, LONGITUDE, Description, GridSource
from savi_spark.sources.grids.descriptions.places import NAME_THE_POSITION, Position
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, GridColumn, InMemory
from savi_spark.sources.grids.inputs import Inputs
from savi_spark.sources.grids.layer import Layer
from savi_spark.sources.grids.matching.interpolation import NEAREST
from savi_spark.sources.grids.matching.placing import Domain, Reading, place
from savi_spark.sources.grids.matching.start_or_valid import with_time_doubts
from savi_spark.sources.steps.added_keys import empty_region, is_in_box, no_such_mask, not_a_mask
from savi_spark.spec.kinds import Region
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import InputError, listed
from savi_spark.support.notices import Notice, note, warning

# Cells are in one ring if their latitudes agree to this many decimals.
_RING_DECIMALS = 4
# A grid is made of rings if it has this many, and the evenly spaced ones hold this share of its cells.
_LEAST_RINGS, _IN_RINGS = 3, 0.9
# Rounded longitudes may miss their even spacing by this share of it.
_UNEVEN = 0.05
COS_LAT = "cos_lat"
# These names give the start and the valid time of any grid.
START_TIME, VALID_TIME = "start time", "valid time"
# More places than this, without identifiers, are the cells of a grid and not stations.
_MOST_STATIONS = 500

VARIABLE_IN_SEVERAL_MODELS = warning(
    "variable_in_several_models",
    "Several models' grids have a variable of the name that an option uses, and the first one's was taken.",
    "Keep it in one source, or give each a name of its own.",
)
CELL_AREAS = note("cell_areas", "The grid is not regular, which bears on the weight `cos_lat`.")
COS_LAT_NOT_AREA = warning(
    "cos_lat_not_area",
    "The cells do not lie in rows of latitude, so `cos_lat` does not stand for their area.",
    "Give `--weight` a variable of areas or, if the cells are of one size, leave it out.",
)


def _cosines(latitude: NDArray[Any]) -> Floats:
    # Rounding must not make a pole's weight negative.
    return np.asarray(np.cos(np.deg2rad(latitude.astype(np.float64))).clip(0))


def _spacing(longitudes: Floats) -> float:
    """Give the step between a ring's cells, some of which may be masked, or NaN if there is no one step."""
    values = np.unique(longitudes % 360)
    if len(values) < 3:
        return math.nan
    gaps = np.sort(np.diff(values, append=values[0] + 360))[:-1]
    step = gaps[gaps < 1.5 * gaps[0]].mean()
    steps = np.round(gaps / step)
    return float(step) if (np.abs(gaps / step - steps) < _UNEVEN * steps).all() else math.nan


def _is_healpix(latitudes: Floats, counts: Ints) -> bool:
    """Tell from its rings' latitudes and counts whether a grid is HEALPix, whose cells are of one area."""
    side = (len(counts) + 1) // 4
    rings = np.arange(1, 4 * side)
    has_its_counts = np.array_equal(counts, 4 * np.minimum(np.minimum(rings, rings[::-1]), side))
    last_ring = math.degrees(math.asin(1 - 1 / (3 * side**2)))
    return has_its_counts and np.allclose(latitudes[[0, -1]], [-last_ring, last_ring], atol=0.01)


def _ring_areas(cells: Position) -> Floats | None:
    """Give the relative areas of cells that lie evenly along rings of latitude, or None if they do not."""
    latitude, longitude = (angles.astype(np.float64) for angles in cells)
    if not np.isfinite(latitude + longitude).all():
        return None
    rings, ring, counts = np.unique(latitude.round(_RING_DECIMALS), return_inverse=True, return_counts=True)
    if not _LEAST_RINGS <= len(rings) <= len(ring) / 3:
        return None
    if _is_healpix(rings, counts):
        return np.ones(len(ring))
    by_ring = np.split(longitude[np.argsort(ring, kind="stable")], np.cumsum(counts)[:-1])
    widths = np.array([_spacing(longitudes) for longitudes in by_ring])
    is_even = np.isfinite(widths)
    if counts[is_even].sum() < _IN_RINGS * len(ring):
        return None
    widths = np.interp(rings, rings[is_even], widths[is_even])
    if np.ptp(widths) < 1e-3 * widths.min():  # It is a regular grid, laid out in one line.
        return _cosines(latitude)
    gaps = np.pad(np.diff(rings), 1, "edge")
    # A gap that is far wider than the next is where rings are left out.
    heights = np.minimum((gaps[:-1] + gaps[1:]) / 2, 1.25 * np.minimum(gaps[:-1], gaps[1:]))
    areas = _cosines(latitude) * (widths * heights)[ring]
    return np.asarray(areas / areas.max())


def _with_real_times(files: Sequence[Description]) -> Sequence[Description]:
    """Drop a scalar time that a variable has only because xarray attaches it to everything in a file.

    The time is kept if the variable differs between files of different times, or is itself that time.
    """
    first = files[0]
    if any(stored.time_dim for stored in files):
        return files
    is_field = first.array.name in first.part.dataset.data_vars
    is_a_time = first.array.name in (first.axes.time, first.axes.valid_time, *first.axes.starts)
    has_times = len({str(stored.timing.times) for stored in files if stored.timing}) > 1
    changes = (
        is_field
        and has_times
        and not all(first.array.variable.equals(stored.array.variable) for stored in files)
    )
    return (
        files if changes or (is_a_time and has_times) else [replace(stored, timing=None) for stored in files]
    )


class NamedColumn(NamedTuple):
    """A column that was asked for by name comes with all that finding it brought up."""

    column: GridColumn
    # These stored variables are behind it, by name. The nightly job watches their files.
    readings: Mapping[str, Reading] = {}
    notices: Sequence[Notice] = ()
    # For cos_lat, these are the cells' areas where they are not the cosines.
    areas: Floats | None = None


class NamedColumns:
    """This finds a layer's columns beside its forecasts and outcome. Each is looked for only once."""

    def __init__(self, layer: Layer, inputs: Inputs) -> None:
        self._layer, self._inputs, self._domain = layer, inputs, layer.domain
        self._found: dict[str, NamedColumn | None] = {}

    def find(self, name: str) -> NamedColumn | None:
        """Look among the domain's axes, then in the files, and then among the names that any grid has."""
        if name not in self._found:
            self._found[name] = self._of_domain(name) or self._stored(name) or self._implied(name)
        return self._found[name]

    def _by_time(self, values: NDArray[Any]) -> NamedColumn:
        return NamedColumn(self._domain.along((TIME_AXIS, LEAD_AXIS), values))

    def _of_domain(self, name: str) -> NamedColumn | None:
        """Find the lead or a dimension, by the name that any of the compared variables gives it."""
        layer, domain = self._layer, self._domain
        compared = [aligned.first for aligned in layer.compared]
        leads = [aligned.first.axes.lead for aligned in layer.forecasts.values() if aligned.first.has_lead]
        if domain.schedule.leads is not None and name in leads:
            return self._by_time(domain.schedule.leads)
        for axis, dimension in domain.axes:
            if name in (
                dimension.name,
                *(domain.cells.counterpart(dimension, stored) for stored in compared),
            ):
                values = np.arange(dimension.size) if dimension.values is None else dimension.values
                return NamedColumn(domain.along((axis,), values))
        for role in (LATITUDE, LONGITUDE) if layer.spec.interpolate else ():
            ours = getattr(domain.cells.origin.axes, role)
            if name != ours and name in layer.names_of(role):
                return self.find(ours)
        return None

    def _implied(self, name: str) -> NamedColumn | None:
        schedule = self._domain.schedule
        if name in (VALID_TIME, "valid_time"):
            return self._by_time(schedule.rounds)
        if name in (START_TIME, *STARTS) and schedule.has_length:
            return self._by_time(schedule.starts)
        return self._cos_lat() if name == COS_LAT else None

    def _holders(self, name: str) -> list[GridSource]:
        """List the sources that have a name. The outcomes' alone counts for their time and their places."""
        layer, truth = self._layer, self._inputs.truth
        holders = [source for source in self._inputs.sources if source.has(name)]
        is_their_time = layer.outcome is not None and name == layer.outcome.first.axes.time
        return [truth] if truth in holders and (layer.spec.interpolate or is_their_time) else holders

    def _stored(self, name: str) -> NamedColumn | None:
        holders = self._holders(name)
        if not holders:
            return None
        files = _with_real_times(holders[0].variable(name))
        first, layer, cells = files[0], self._layer, self._domain.cells
        if name in first.array.dims and layer.spec.variables and name != first.time_dim:
            return None  # It is a dimension that only other variables have.
        is_elsewhere = layer.spec.interpolate and holders[0] is not self._inputs.truth
        regridding = layer.regridder.of(files, cells, NEAREST) if is_elsewhere else None
        domain = Domain(self._domain.schedule, regridding.cells if regridding else cells)
        reading = self._place(files, holders[0], domain)
        has_all_cells = all(is_covered.all() for is_covered in reading.coverage.values())
        if first.timing is None and not regridding and not has_all_cells:
            reading = self._from_all(name, holders) or reading
        # The alignment's notices are passed, so that a doubt that was told on opening gets no second example.
        notices = (*with_time_doubts(layer.alignment.notices, reading.files), *self._rivals(name, holders))
        field = replace(reading.field, is_measured=name not in layer.spec.by)
        return NamedColumn(regridding(field) if regridding else field, {name: reading}, notices)

    def _place(self, files: Sequence[Description], source: GridSource, domain: Domain) -> Reading:
        """Read a variable at the outcome's times if it is kept with the outcome, else at the forecasts'."""
        alignment, first = self._layer.alignment, files[0]
        shares_their_time = (
            alignment.outcome is not None and first.time_dim == alignment.outcome.first.time_dim
        )
        is_apart = not source.has_forecasts or first.time_dim != alignment.leader.time_dim
        with_outcome = source is self._inputs.truth and shares_their_time and is_apart and not first.lead_dim
        by_period = first.timing is not None and with_outcome
        files = alignment.as_outcome(files) if by_period else alignment.as_forecast(files)
        by_scalars = any(stored.labels for stored in files) or (first.timing is not None and len(files) > 1)
        return place(domain, files, by_scalars=by_scalars, by_period=by_period)

    def _from_all(self, name: str, holders: Sequence[GridSource]) -> Reading | None:
        """Read a mask or a weight from all the sources together, since the first lacks some of the cells."""
        files = [stored for source in reversed(holders) for stored in _with_real_times(source.variable(name))]
        if len(holders) == 1 or any(stored.timing for stored in files):
            return None
        by_scalars = any(stored.labels for stored in files)
        return place(self._domain, self._layer.alignment.as_forecast(files), by_scalars=by_scalars)

    def _rivals(self, name: str, holders: Sequence[GridSource]) -> Iterator[Notice]:
        """Warn if the models each have a variable of this name, since only the first one's is used."""
        parts = [source.parts[0] for source in holders if source is not self._inputs.truth]
        held = [part for part in parts if name in part.dataset.data_vars]
        if len(held) < 2:
            return
        variables = [part.dataset[name].variable for part in held]
        is_fixed = self._layer.alignment.leader.time_dim not in variables[0].dims
        if not (is_fixed and all(map(variables[0].equals, variables))):
            yield VARIABLE_IN_SEVERAL_MODELS(
                f"several models have a variable {name!r}, and that of {held[0].name} is used. Keep it in "
                "one source, or give each a name of its own."
            )

    def _position(self, role: str, purpose: str) -> NamedColumn:
        """Find the latitudes or the longitudes. `purpose` says what needs them, in a refusal."""
        names, origin = self._layer.names_of(role), self._domain.cells.origin
        if not names or (position := self.find(names[0])) is None:
            raise InputError(
                f"{purpose} needs a {role}, and {origin.name} has none: {listed(origin.array.coords)}. "
                f"{NAME_THE_POSITION}"
            )
        return position

    def _whole(self, named: NamedColumn) -> Floats:
        """Read a column for the whole domain, to which the result broadcasts."""
        return doubles(named.column, tuple(slice(0, size) for size in self._domain.shape))

    def _cos_lat(self) -> NamedColumn:
        latitude, places = self._position(LATITUDE, "--weight cos_lat"), self._domain.cells.places
        weights, areas, notices = _cosines(self._whole(latitude)), None, list(latitude.notices)
        if places and places.is_mesh:
            notices.append(
                CELL_AREAS(
                    "On a curvilinear grid cos_lat may not be the cells' area. --weight takes a variable too."
                )
            )
        elif places and places.position and places.ids is None:
            in_rings = _ring_areas(places.position)
            if in_rings is not None and not np.array_equal(in_rings, weights.ravel()):
                areas = weights = in_rings.reshape(weights.shape)
                notices.append(
                    CELL_AREAS(
                        "The grid has fewer cells towards the poles, so cos_lat weights each by its area."
                    )
                )
            elif in_rings is None and places.size > _MOST_STATIONS:
                notices.append(
                    COS_LAT_NOT_AREA(
                        "the cells are not in rows of latitude, so cos_lat is not their area. Give --weight "
                        "a variable of areas or, if the cells are of one size, leave it out."
                    )
                )
        return NamedColumn(InMemory(weights), latitude.readings, notices, areas)

    def region(self, region: Region) -> tuple[Bools, list[NamedColumn]]:
        """Say which cells lie in a region, and list the columns that were read to find that out."""
        inside, purpose = np.ones([1] * len(self._domain.shape), np.bool_), f"The region {region.name!r}"
        used: list[NamedColumn] = []
        if region.box:
            roles = (LATITUDE,) if region.box.is_band else (LONGITUDE, LATITUDE)
            used = [self._position(role, purpose) for role in roles]
            longitude = None if region.box.is_band else self._whole(used[0])
            inside = is_in_box(region.box, self._whole(used[-1]), longitude)
        elif region.mask:
            if (named := self.find(region.mask)) is None:
                raise no_such_mask(region, self._inputs.names)
            mask, used = self._whole(named), [named]
            if (wrong := mask[np.abs(mask * (mask - 1)) > 0]).size:
                raise not_a_mask(region, wrong[0])
            inside = mask == 1
        if not inside.any():
            raise empty_region(region)
        return inside, used
