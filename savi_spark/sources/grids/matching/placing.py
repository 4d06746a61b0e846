"""A variable is placed on the domain by finding the domain's times, leads and cells in each of its files.

The `Domain` is the schedule and the cells together, as the axes of one array. `Domain.piece` works out the
indices for one file, and `place` joins the pieces into a `Reading`, whose field can read any block. A file
need not have every point of the domain. But a variable that has none of them is refused, and so are a
dimension that cannot be accounted for and a value that is held twice.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.folding.arrow_values import spelled
from savi_spark.sources.grids.descriptions.calendars import Times, distinct, place_in_cycle, plain
from savi_spark.sources.grids.descriptions.decoding import Decoding
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.places import NO_REGRIDDING, Places, indices_in, shown
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, Field, InMemory, Lookup, Piece
from savi_spark.sources.grids.matching.cells import Cells, Dimension
from savi_spark.sources.grids.matching.schedule import Schedule, leads_in
from savi_spark.support.arrays import Bools, Ints
from savi_spark.support.errors import InputError, listed
from savi_spark.support.notices import Notice

# The cells' axes come after those of the time and the lead.
FIRST_CELL_AXIS = 2


@dataclass(frozen=True, eq=False)
class Domain:
    """A domain's axes are the time and the lead of its `schedule`, and then the dimensions of its `cells`."""

    schedule: Schedule
    cells: Cells

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.schedule.shape, *(dimension.size for dimension in self.cells.dimensions))

    @property
    def axes(self) -> Iterator[tuple[int, Dimension]]:
        """Pair each of the cells' dimensions with the number of its axis."""
        return enumerate(self.cells.dimensions, FIRST_CELL_AXIS)

    def axis_of(self, dim: str) -> int:
        return next(axis for axis, dimension in self.axes if dimension.name == dim)

    def along(self, axes: Sequence[int], values: NDArray[Any]) -> InMemory:
        """Make a column of values that lie along these axes."""
        shape = [1] * len(self.shape)
        for axis, size in zip(axes, values.shape, strict=True):
            shape[axis] = size
        return InMemory(values.reshape(shape))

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
        """Match one dimension by its values. If either side has none, the two must be of one length."""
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
        ours_named = listed(dimension.name for dimension in self.cells.dimensions) or "none but time and lead"
        values = "" if theirs is None else f" ({shown(theirs)})"
        remedy = f"If it holds members, pass --member {dim}. Otherwise select one value of it."
        raise InputError(
            f"{stored.name} has the dimension {dim!r}{values}, which the forecasts lack: they have "
            f"{ours_named}.\nIf it is one of those, pass --on OURS={dim}. "
            f"{NO_REGRIDDING if is_horizontal else remedy}"
        )

    def _lead(self, stored: Description, by_scalars: bool) -> Lookup | None:
        """Find the schedule's leads in a file. Give None if its values are the same at every lead."""
        leads, timing = self.schedule.leads, stored.timing
        if leads is None or self.schedule.leads_follow_time:
            return None
        is_scalar = by_scalars and timing is not None and stored.has_lead and not timing.leads_follow_time
        if not (stored.lead_dim or is_scalar):
            return None
        found = indices_in(leads[0], leads_in(stored, self.schedule.unit))
        return Lookup((LEAD_AXIS,), (stored.lead_dim,) if stored.lead_dim else (), found)

    def _cycles(self, stored: Description, by_scalars: bool) -> Iterator[Lookup]:
        """Look a climatology up at the valid times."""
        schedule = self.schedule
        for name, cycle in stored.cycles.items():
            dims = tuple(map(str, stored.array[name].dims))
            is_ours = any(dimension.name in dims for dimension in self.cells.dimensions)
            if is_ours or not (dims or by_scalars):
                continue
            if schedule.rounds.dtype.kind != "M":
                raise InputError(
                    f"{stored.name} is by {name!r}, which needs times that are dates. Give such."
                )
            if cycle in ("dayofyear", "month") and 0 in stored.raw(name):
                raise InputError(f"{name!r} of {stored.name} counts from 0. Count days and months from 1.")
            wanted = place_in_cycle(schedule.rounds if schedule.period else schedule.valid, cycle)
            found = indices_in(wanted.ravel(), plain(stored.raw(name))).reshape(wanted.shape)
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
        used = {
            stored.time_dim,
            *(dim for lookup in (lead, *cycles, *lookups) if lookup for dim in lookup.dims),
        }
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


@dataclass(frozen=True, eq=False)
class Reading:
    """A reading is one stored variable on a domain. Its field has a piece for each of the `files`."""

    field: Field
    files: Sequence[Description]
    domain: Domain
    notices: Sequence[Notice] = ()  # They say how its values are decoded.

    def at(self, wanted: Times) -> Reading:
        """Look the same files up at other times."""
        wanted = wanted[:, :1] if (wanted == wanted[:, :1]).all() else wanted
        pieces = tuple(replace(piece, is_in_step=_is_in_step(piece, wanted)) for piece in self.field.pieces)
        return replace(self, field=replace(self.field, pieces=pieces, wanted=wanted))

    @cached_property
    def coverage(self) -> dict[tuple[int, ...], Bools]:
        """Say, for each axis of the cells or set of them, where some file has a value."""
        covered: dict[tuple[int, ...], Bools] = {}
        for piece in self.field.pieces:
            for lookup in piece.lookups:
                if lookup.axes[0] < len(self.domain.shape):
                    covered[lookup.axes] = covered.get(lookup.axes, False) | (lookup.indices >= 0)
        return covered

    @cached_property
    def times_held(self) -> Bools:
        """Say, for each time and lead, whether some file has it."""
        is_present = np.zeros(self.domain.schedule.shape, dtype=np.bool_)
        by_leads: dict[bytes, list[Piece]] = {}
        for piece in self.field.pieces:
            if piece.times is None:
                is_present |= np.all([cycle.indices >= 0 for cycle in piece.cycles], axis=0)
            else:
                by_leads.setdefault(piece.lead.indices.tobytes() if piece.lead else b"", []).append(piece)
        for pieces in by_leads.values():
            times = np.concatenate([piece.times for piece in pieces if piece.times is not None])
            has_lead = pieces[0].lead.indices >= 0 if pieces[0].lead else True
            is_present |= np.isin(self.field.wanted, times) & has_lead
        return is_present


def _is_in_step(piece: Piece, wanted: Times) -> bool:
    """Tell whether a file's times are just those that are wanted, in the same order."""
    if piece.times is None or wanted.shape != (len(piece.times), 1):
        return False
    return bool((wanted[:, 0].astype(str) == piece.times.astype(str)).all())


def _times_to_look_up(schedule: Schedule, stored: Description) -> Times:
    """Give the time to look up for each of the schedule's: the start, or the valid time."""
    if stored.timing is None or stored.timing.is_start == schedule.from_start:
        return plain(schedule.times)[:, None]
    return schedule.starts if stored.timing.is_start else plain(schedule.valid)


def place(
    domain: Domain,
    files: Sequence[Description],
    *,
    by_scalars: bool,
    by_period: bool = False,
    members: Dimension | None = None,
    decodings: Sequence[Decoding] = (),
    has_repeats: bool = False,
) -> Reading:
    """Find the domain in each of a variable's files. Raise if it has none of the cells.

    Its times are looked up as starts or as valid times, whichever it has. With `by_period` they are looked up
    by round, as outcomes are. `by_scalars` is explained at `Domain.piece`.
    """
    timed = [stored for stored in files if stored.timing is not None]
    if others := [stored for stored in timed if stored.when.is_start != timed[0].when.is_start]:
        raise InputError(
            f"Of {timed[0].name} and {others[0].name}, one is by start and the other by valid time. Store "
            "all the files of a source in one way."
        )
    schedule = domain.schedule
    pieces = []
    for stored, decoding in zip(files, decodings or [Decoding()] * len(files), strict=True):
        piece = domain.piece(stored, members, by_scalars=by_scalars)
        times = schedule.period_start(piece.times) if by_period and piece.times is not None else piece.times
        pieces.append(replace(piece, times=times, decoding=decoding))
    wanted = schedule.rounds if by_period else _times_to_look_up(schedule, (timed or files)[0])
    field = Field(tuple(pieces), wanted, members.size if members else 0, has_repeats=has_repeats)
    reading = Reading(field, files, domain).at(wanted)
    for axes, is_covered in reading.coverage.items():
        if not is_covered.any():
            raise _no_shared_value(reading, axes, np.ones(is_covered.shape, np.bool_))
    return reading


def _no_shared_value(reading: Reading, axes: tuple[int, ...], of_others: Bools) -> InputError:
    """Say that a variable has none of the values along some axes that the other forecasts have."""
    stored, cells = reading.files[0], reading.domain.cells
    ours = cells.dimensions[axes[0] - FIRST_CELL_AXIS]
    is_horizontal = ours.name in cells.horizontal
    remedy = NO_REGRIDDING if is_horizontal else "Give both in the same unit and spelling."
    if is_horizontal and cells.places and stored.places:
        names = cells.places.names(stored.places)
        if names is None and cells.places.position and stored.places.position:
            return InputError(
                f"{stored.name} and the forecasts share no place: its latitudes are "
                f"{shown(stored.places.position.latitude)}, and theirs are "
                f"{shown(cells.places.position.latitude[of_others])}.\n{remedy}"
            )
        our_values, their_values = names or (None, None)
    else:
        our_values = ours.values
        their_values = stored.values_along(str(cells.counterpart(ours, stored, or_scalar=True)))
    assert our_values is not None and their_values is not None
    return InputError(
        f"{stored.name} and the forecasts share no value of {ours.name!r}: it has {shown(their_values)}, and "
        f"they have {shown(our_values[of_others])}.\n{remedy}"
    )


def refuse_disjoint_models(readings: Sequence[Reading]) -> None:
    """Raise if a model shares no cell with any other. All must be on the same cells."""
    for reading in reversed(readings):
        for axes, is_covered in reading.coverage.items():
            others = [other.coverage.get(axes) for other in readings if other is not reading]
            if others and all(theirs is not None and not (theirs & is_covered).any() for theirs in others):
                raise _no_shared_value(reading, axes, np.asarray(np.any(others, axis=0)))  # type: ignore[arg-type]


def _first_overlap(pieces: Sequence[Piece]) -> tuple[int, int, Any] | None:
    """Find two pieces that hold the same time, lead and cell, and the earliest such time."""
    holders: dict[Any, list[int]] = {}
    for index, piece in enumerate(pieces):
        for time in () if piece.times is None else distinct(piece.times).tolist():
            holders.setdefault(time, []).append(index)
    for indices, time in {tuple(indices): time for time, indices in reversed(holders.items())}.items():
        for one, other in itertools.combinations(indices, 2):
            ours, theirs = (
                {
                    lookup.axes: lookup.indices >= 0
                    for lookup in (pieces[i].lead, *pieces[i].lookups)
                    if lookup
                }
                for i in (one, other)
            )
            if all((ours[axes] & theirs[axes]).any() for axes in ours.keys() & theirs.keys()):
                return one, other, time
    return None


def refuse_repeats(reading: Reading, remedy: str) -> None:
    """Raise if a value is held twice: by two files, for which there is the `remedy`, or within one."""
    pieces = reading.field.pieces
    if overlap := _first_overlap(pieces):
        one, other, time = overlap
        names = reading.files[one].name, reading.files[other].part.name
        raise InputError(f"{names[0]} has the time {spelled(time)}, and so has {names[1]}.\n{remedy}")
    for piece, stored in zip(pieces, reading.files, strict=True):
        if piece.times is not None and not piece.is_in_step:
            times, counts = np.unique(
                piece.times[np.isin(piece.times, reading.field.wanted)], return_counts=True
            )
            if (counts > 1).any():
                raise InputError(
                    f"{stored.name} has the time {times[counts > 1][0]} more than once. Keep one of each."
                )
