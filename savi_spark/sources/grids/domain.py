"""The times, leads and cells of the forecasts, and placing any variable on them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.calendars import Times, Unit, plain, unit_of
from savi_spark.sources.grids.fields import LEAD_AXIS, Field, Known, Lookup, Piece
from savi_spark.sources.grids.matching import NO_REGRIDDING, nearest_cells, positions, same_places, shown
from savi_spark.sources.grids.schedule import Schedule
from savi_spark.sources.grids.variables import StoredVariable
from savi_spark.support.arrays import Bools, Ints
from savi_spark.support.errors import InputError, listed


class Dimension(NamedTuple):
    name: str
    size: int
    values: NDArray[Any] | None
    role: str | None  # latitude, longitude or level

    def find_in(self, available: NDArray[Any]) -> Ints:
        assert self.values is not None
        is_angle = self.role in ("latitude", "longitude")
        return positions(self.values, available, degrees=is_angle, wraps=self.role == "longitude")


def dimension_of(every: Sequence[StoredVariable], dim: str) -> Dimension:
    """With the values of all the files."""
    first = every[0]
    values = first.values_along(dim)
    dimension = Dimension(dim, first.array.sizes.get(dim, 1), values, first.role_of(dim))
    for stored in every[1:] if values is not None else ():
        if (more := stored.values_along(dim)) is not None:
            assert dimension.values is not None
            new = more[dimension._replace(values=more).find_in(dimension.values) < 0]
            dimension = dimension._replace(
                values=np.append(dimension.values, new), size=dimension.size + len(new)
            )
    return dimension


def leads_of(stored: StoredVariable, unit: Unit | None) -> NDArray[Any]:
    """Its leads in `unit`, which is that of the first model."""
    lead = stored.array[str(stored.axes.lead)]
    values, own = plain(stored.raw(str(stored.axes.lead))), unit_of(lead)
    if own is None or unit is None or own == unit:
        return values
    if bool(own.months) != bool(unit.months):
        raise InputError(
            f"The leads of {stored.name} are in {own.name} ({shown(values)}), and the first model's in "
            f"{unit.name}. Months have no fixed length, so give both in one unit."
        )
    return values.astype(np.float64) * own.size / unit.size


@dataclass(frozen=True, eq=False)
class Domain:
    """The cells are those of the first model, which `first` is from. `renamed` holds the pairs of --on."""

    schedule: Schedule
    dimensions: tuple[Dimension, ...]
    first: StoredVariable
    renamed: Mapping[str, str]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.schedule.shape, *(dimension.size for dimension in self.dimensions))

    def axis_of(self, dim: str) -> int:
        return 2 + [dimension.name for dimension in self.dimensions].index(dim)

    def along(self, axes: Sequence[int], values: NDArray[Any]) -> Known:
        shape = [1] * len(self.shape)
        for axis, size in zip(axes, values.shape, strict=True):
            shape[axis] = size
        return Known(values.reshape(shape), frozenset(axis for axis in axes if shape[axis] > 1))

    def _counterpart(self, dimension: Dimension, stored: StoredVariable) -> str | None:
        """Its dimension, or a scalar coordinate, that stands for one of ours."""
        by_role = getattr(stored.axes, dimension.role) if dimension.role else None
        names = self.renamed.get(dimension.name), dimension.name, by_role
        return next((name for name in names if name in stored.other_dims), None)

    def _places(self, stored: StoredVariable) -> tuple[tuple[str, ...], list[NDArray[Any]]] | None:
        """The dimensions, latitudes and longitudes of cells that are not a product of the two."""
        names = [name for name in (stored.axes.latitude, stored.axes.longitude) if name]
        dims = tuple(
            dim
            for dim in map(str, stored.array.dims)
            if any(dim in stored.array[name].dims for name in names)
        )
        if not dims or any(name in dims for name in names) or stored.time_dim in dims:
            return None
        sizes = {dim: stored.array.sizes[dim] for dim in dims}
        both = (stored.axes.latitude, stored.axes.longitude)
        shape = tuple(sizes.values())
        return dims, [
            stored.array[name].variable.set_dims(sizes).values if name else np.zeros(shape) for name in both
        ]

    @cached_property
    def places(self) -> tuple[tuple[str, ...], list[NDArray[Any]]] | None:
        return self._places(self.first)

    def _by_place(self, stored: StoredVariable) -> Lookup | None:
        """For cells that only their latitude and longitude identify."""
        if stored.part is self.first.part or self.places is None or (other := self._places(stored)) is None:
            return None
        (dims, ours), (their_dims, theirs) = self.places, other
        axes = tuple(map(self.axis_of, dims))
        has_ids = all(
            self.first.values_along(dim) is not None and stored.values_along(dim) is not None for dim in dims
        )
        is_whole = ours[0].shape == tuple(self.shape[axis] for axis in axes)
        if not is_whole or (has_ids and len(dims) == 1):
            return None
        if same_places(ours, theirs):
            return Lookup(axes, their_dims, np.arange(ours[0].size).reshape(ours[0].shape))
        found = nearest_cells(ours, theirs)
        lacking = np.flatnonzero((found < 0) & np.isfinite(ours[0] + ours[1]).ravel())
        # Stations come and go. A curvilinear grid that differs anywhere is another grid.
        if len(lacking) and (len(dims) > 1 or len(lacking) == len(found)):
            north, east = (own.ravel()[lacking[0]] for own in ours)
            raise InputError(
                f"{stored.name} lacks {len(lacking):,} of the forecasts' {len(found):,} cells, the first at "
                f"latitude {north:g}, longitude {east:g}. Its own latitudes are {shown(theirs[0])} and its "
                f"longitudes {shown(theirs[1])}.\n{NO_REGRIDDING}"
            )
        return Lookup(axes, their_dims, found.reshape(ours[0].shape))

    def lookup(self, stored: StoredVariable, dimension: Dimension, dim: str, axis: int) -> Lookup:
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

    def _only_value(self, stored: StoredVariable, dim: str) -> int:
        """Where we have no such dimension: its only value, or the one that our scalar coordinate names."""
        ours = self.first.axes.level if stored.role_of(dim) == "level" else dim
        theirs = stored.values_along(dim)
        if ours in self.first.array.coords and self.first.array[ours].ndim == 0 and theirs is not None:
            (found,) = positions(plain(self.first.raw(str(ours))), theirs)
            if found >= 0:
                return int(found)
        if stored.array.sizes[dim] == 1:
            return 0
        if dim == stored.member_dim:
            raise InputError(
                f"{stored.name} is an ensemble along {dim!r}, which only a forecast can be. "
                "Select one member."
            )
        ours_named = listed(dimension.name for dimension in self.dimensions) or "none but time and lead"
        values = "" if theirs is None else f" ({shown(theirs)})"
        raise InputError(
            f"{stored.name} has the dimension {dim!r}{values}, which the forecasts lack: they have "
            f"{ours_named}.\nIf it is one of those, pass --on OURS={dim}. If it holds members, pass "
            f"--member {dim}. Otherwise select one value of it."
        )

    def _lead(self, stored: StoredVariable, is_forecast: bool) -> Lookup | None:
        leads = self.schedule.leads
        is_scalar = stored.axes.lead is not None and stored.array[stored.axes.lead].ndim == 0
        if leads is None or len(leads) > 1 or not (stored.lead_dim or (is_scalar and is_forecast)):
            return None
        found = positions(leads[0], leads_of(stored, self.schedule.unit))
        return Lookup((LEAD_AXIS,), (stored.lead_dim,) if stored.lead_dim else (), found)

    def piece(
        self, stored: StoredVariable, times: Times | None, members: Dimension | None, is_forecast: bool
    ) -> Piece:
        lookups = [by_place] if (by_place := self._by_place(stored)) else []
        matched_axes = by_place.axes if by_place else ()
        for axis, dimension in enumerate(self.dimensions, 2):
            if axis not in matched_axes and (dim := self._counterpart(dimension, stored)):
                lookups.append(self.lookup(stored, dimension, dim, axis))
        if members and stored.member_dim:
            lookups.append(self.lookup(stored, members, stored.member_dim, len(self.shape)))
        lead = self._lead(stored, is_forecast)
        used = {stored.time_dim, *(dim for lookup in (lead, *lookups) if lookup for dim in lookup.dims)}
        strays = {
            dim: self._only_value(stored, dim) for dim in map(str, stored.array.dims) if dim not in used
        }
        lookups.sort(key=lambda lookup: lookup.axes)
        return Piece(
            stored.array.variable.to_base_variable().isel(strays),
            stored.time_dim,
            times,
            lead,
            tuple(lookups),
        )

    def coverage(self, field: Field) -> list[Bools]:
        """For each of our other dimensions, or set of them: where some file has a value."""
        covered: dict[tuple[int, ...], Bools] = {}
        for piece in field.pieces:
            for lookup in piece.lookups:
                if lookup.axes[0] < len(self.shape):
                    covered[lookup.axes] = covered.get(lookup.axes, False) | (lookup.indices >= 0)
        return list(covered.values())


def first_overlap(pieces: Sequence[Piece]) -> tuple[int, int, Any] | None:
    """Two pieces that hold the same time, lead and cell, and that time."""
    holders: dict[Any, list[int]] = {}
    for index, piece in enumerate(pieces):
        for time in () if piece.times is None else set(piece.times[piece.times == piece.times].tolist()):
            holders.setdefault(time, []).append(index)
    for indices, time in {tuple(indices): time for time, indices in reversed(holders.items())}.items():
        for one, other in itertools.combinations(indices, 2):
            ours, theirs = (
                {own.axes: own.indices >= 0 for own in (pieces[i].lead, *pieces[i].lookups) if own}
                for i in (one, other)
            )
            if all((ours[axes] & theirs[axes]).any() for axes in ours.keys() & theirs.keys()):
                return one, other, time
    return None
