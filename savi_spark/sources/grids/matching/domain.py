"""A domain has the times, leads and cells of a comparison, and finds them in any one file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.calendars import place_in_cycle, plain
from savi_spark.sources.grids.descriptions.coordinates import NO_REGRIDDING, positions, shown
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.places import Places
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, Known, Lookup, Piece
from savi_spark.sources.grids.matching.cells import Cells, Dimension
from savi_spark.sources.grids.matching.schedule import Schedule
from savi_spark.sources.grids.matching.times import leads_in
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import InputError, listed

# The cells' axes come after those of the time and the lead.
FIRST_CELL_AXIS = 2


@dataclass(frozen=True, eq=False)
class Domain:
    schedule: Schedule
    cells: Cells

    @property
    def dimensions(self) -> tuple[Dimension, ...]:
        return self.cells.dimensions

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.schedule.shape, *(dimension.size for dimension in self.dimensions))

    @property
    def axes(self) -> Iterator[tuple[int, Dimension]]:
        return enumerate(self.dimensions, FIRST_CELL_AXIS)

    def axis_of(self, dim: str) -> int:
        return next(axis for axis, dimension in self.axes if dimension.name == dim)

    def along(self, axes: Sequence[int], values: NDArray[Any]) -> Known:
        shape = [1] * len(self.shape)
        for axis, size in zip(axes, values.shape, strict=True):
            shape[axis] = size
        return Known(values.reshape(shape), frozenset(axis for axis in axes if shape[axis] > 1))

    def _by_place(self, stored: Description, by_scalars: bool) -> Lookup | None:
        """Match stations and irregular cells, by their identifiers or else their positions."""
        ours, theirs = self.cells.places, stored.places
        if ours is None or theirs is None or not (theirs.dims or (by_scalars and ours.size > 1)):
            return None
        if ours.is_mesh and stored.part is self.cells.origin.part:
            return None  # They share their dimensions.
        found = ours.find_in(theirs)
        if found is None:
            return None
        dims = tuple(dim for dim in theirs.dims if dim in stored.array.dims)
        if ours.is_mesh and dims:
            self._refuse_other_mesh(stored, ours, theirs, found)
        return Lookup(tuple(map(self.axis_of, ours.dims)), dims, found.reshape(ours.shape))

    def _refuse_other_mesh(self, stored: Description, ours: Places, theirs: Places, found: Ints) -> None:
        """Stations come and go, but a curvilinear grid that differs anywhere is another grid."""
        assert ours.position is not None and theirs.position is not None
        has_position = np.isfinite(ours.position.latitude + ours.position.longitude).ravel()
        lacking = np.flatnonzero((found < 0) & has_position)
        if len(lacking) > ours.size - self.cells.smallest_mesh:
            north, east = (angles.ravel()[lacking[0]] for angles in ours.position)
            raise InputError(
                f"{stored.name} lacks {len(lacking):,} of the forecasts' {len(found):,} cells, the first at "
                f"latitude {north:g}, longitude {east:g}. Its own latitudes are "
                f"{shown(theirs.position.latitude)} and its longitudes {shown(theirs.position.longitude)}.\n"
                f"{NO_REGRIDDING}"
            )

    def _lookup(self, stored: Description, dimension: Dimension, dim: str, axis: int) -> Lookup:
        theirs, dims = stored.values_along(dim), (dim,) if dim in stored.array.dims else ()
        if theirs is not None and dimension.values is not None:
            return Lookup((axis,), dims, dimension.find_in(theirs))
        if stored.array.sizes.get(dim, 1) != dimension.size:
            raise InputError(
                f"{dim!r} has {stored.array.sizes.get(dim, 1):,} places in {stored.name} and "
                f"{dimension.size:,} in the forecasts, and no coordinate to match them by. Give it one in "
                f"both. {NO_REGRIDDING}"
            )
        return Lookup((axis,), dims, np.arange(dimension.size))

    def _cell_lookups(self, stored: Description, by_scalars: bool) -> list[Lookup]:
        lookups = [by_place] if (by_place := self._by_place(stored, by_scalars)) else []
        for axis, dimension in self.axes:
            dim = self.cells.counterpart(dimension, stored, or_scalar=by_scalars and dimension.size > 1)
            if dim and not (by_place and axis in by_place.axes):
                lookups.append(self._lookup(stored, dimension, dim, axis))
        return lookups

    def _only_place(self, stored: Description, dim: str) -> int | None:
        """Find, among a variable's stations or cells, the single place that the forecasts are for."""
        ours, theirs = self.cells.origin.places, stored.places
        if ours is None or ours.dims or theirs is None or dim not in theirs.dims:
            return None
        found = ours.find_in(theirs)
        if found is None or found[0] < 0:
            return None
        return int(np.unravel_index(found[0], theirs.shape)[theirs.dims.index(dim)])

    def _only_value(self, stored: Description, dim: str) -> int:
        """Choose along a dimension that we lack: its only value, or the one that the forecasts name."""
        if (place := self._only_place(stored, dim)) is not None:
            return place
        ours, theirs = self.cells.only_value(dim, stored.role_of(dim)), stored.values_along(dim)
        if ours is not None and theirs is not None and (found := ours.find_in(theirs)[0]) >= 0:
            return int(found)
        is_horizontal = dim in stored.horizontal_dims
        if stored.array.sizes[dim] == 1 and not (is_horizontal and stored.places and self.cells.horizontal):
            return 0
        if dim == stored.member_dim:
            raise InputError(
                f"{stored.name} is an ensemble along {dim!r}, which only a forecast can be. "
                "Select one member."
            )
        ours_named = listed(dimension.name for dimension in self.dimensions) or "none but time and lead"
        values = "" if theirs is None else f" ({shown(theirs)})"
        remedy = f"If it holds members, pass --member {dim}. Otherwise select one value of it."
        raise InputError(
            f"{stored.name} has the dimension {dim!r}{values}, which the forecasts lack: they have "
            f"{ours_named}.\nIf it is one of those, pass --on OURS={dim}. "
            f"{NO_REGRIDDING if is_horizontal else remedy}"
        )

    def _lead(self, stored: Description, by_scalars: bool) -> Lookup | None:
        leads, timing = self.schedule.leads, stored.timing
        if leads is None or self.schedule.leads_follow_time:
            return None
        is_scalar = by_scalars and timing is not None and stored.has_lead and not timing.leads_follow_time
        if not (stored.lead_dim or is_scalar):
            return None
        found = positions(leads[0], leads_in(stored, self.schedule.unit))
        return Lookup((LEAD_AXIS,), (stored.lead_dim,) if stored.lead_dim else (), found)

    def _cycles(self, stored: Description, by_scalars: bool) -> Iterator[Lookup]:
        """Look a climatology up at the valid times."""
        schedule = self.schedule
        for name, cycle in stored.cycles.items():
            dims = tuple(map(str, stored.array[name].dims))
            is_ours = any(dimension.name in dims for dimension in self.dimensions)
            if is_ours or not (dims or by_scalars):
                continue
            if schedule.rounds.dtype.kind != "M":
                raise InputError(
                    f"{stored.name} is by {name!r}, which needs times that are dates. Give such."
                )
            if cycle in ("dayofyear", "month") and 0 in stored.raw(name):
                raise InputError(f"{name!r} of {stored.name} counts from 0. Count days and months from 1.")
            wanted = place_in_cycle(schedule.rounds if schedule.period else schedule.valid, cycle)
            found = positions(wanted.ravel(), plain(stored.raw(name))).reshape(wanted.shape)
            yield Lookup((TIME_AXIS, LEAD_AXIS), dims, found)

    def piece(self, stored: Description, members: Dimension | None, *, by_scalars: bool) -> Piece:
        """Find our times, leads and cells in one file.

        With `by_scalars`, a scalar coordinate says where the file's values belong. Otherwise they hold at
        all of our values of that coordinate.
        """
        lookups = self._cell_lookups(stored, by_scalars)
        if members and stored.member_dim:
            lookups.append(self._lookup(stored, members, stored.member_dim, len(self.shape)))
        lead, cycles = self._lead(stored, by_scalars), tuple(self._cycles(stored, by_scalars))
        used = {stored.time_dim, *(dim for lookup in (lead, *cycles, *lookups) if lookup for dim in lookup.dims)}
        strays = {
            dim: self._only_value(stored, dim) for dim in map(str, stored.array.dims) if dim not in used
        }
        return Piece(
            stored.array.variable.to_base_variable().isel(strays),
            stored.time_dim,
            stored.timing.instants if stored.timing else None,
            lead,
            tuple(sorted(lookups, key=lambda lookup: lookup.axes)),
            cycles=cycles,
        )
