"""A field reads any block of a stored variable, from however many files, in the order of the domain.

A block is a slice along each axis of the domain: the time, the lead, and then the cells' dimensions. Anything
that can read one is a `GridColumn`. What does not vary along an axis has the length 1 there, so a land mask
is never repeated for each time. An ensemble's members are one more axis, which comes last.

A `Field` has a `Piece` for each file. A piece knows by its `Lookup`s where the domain's leads and cells are
in that file, and searches for the times as each block is read. It reads one box of the file and picks from
that in memory, since the back ends are slow at scattered indices.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from savi_spark.sources.grids.descriptions.calendars import Times, is_cftime, plain
from savi_spark.sources.grids.descriptions.decoding import Decoding, without_default_fill
from savi_spark.sources.grids.descriptions.places import exact_indices_in
from savi_spark.support.arrays import Bools, Ints

if TYPE_CHECKING:
    import xarray as xr

Block: TypeAlias = tuple[slice, ...]
TIME_AXIS, LEAD_AXIS = 0, 1


class Values(NamedTuple):
    """These are a column's values in one block. `absent` marks those that no file holds."""

    array: NDArray[Any]
    absent: Bools | None = None  # It broadcasts to the array.


class GridColumn(Protocol):
    def read(self, block: Block) -> Values: ...

    @property
    def varies(self) -> frozenset[int]:
        """Give the axes along which the values can differ."""

    @property
    def dtype(self) -> np.dtype[Any]: ...


def within(array: NDArray[Any], block: Block) -> NDArray[Any]:
    """Cut a block from an array that broadcasts to the domain."""
    return array[
        tuple(span if size > 1 else slice(None) for span, size in zip(block, array.shape, strict=False))
    ]


@dataclass(frozen=True, eq=False)
class InMemory:
    """This column is an array that broadcasts to the domain, such as a coordinate."""

    array: NDArray[Any]

    @property
    def varies(self) -> frozenset[int]:
        return frozenset(axis for axis, size in enumerate(self.array.shape) if size > 1)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.array.dtype

    def read(self, block: Block) -> Values:
        return Values(within(self.array, block))


class Lookup(NamedTuple):
    """A lookup says where the domain's points along some `axes` are in one file.

    The `indices` are flat ones into the file's `dims`, with -1 for a point that the file lacks. Without
    `dims` the file has just one value, and the indices only say where that belongs.
    """

    axes: tuple[int, ...]
    dims: tuple[str, ...]
    indices: Ints


def _span_of(indices: Ints) -> tuple[slice | Ints, Ints]:
    """Give what to ask the file for, and where the indices are within that. A dense range is quickest."""
    wanted = np.unique(indices[indices >= 0])
    first, stop = int(wanted[0]), int(wanted[-1]) + 1
    if stop - first <= 2 * len(wanted) or len(wanted) > 100:
        return slice(first, stop), np.maximum(indices - first, 0)
    return wanted, np.searchsorted(wanted, indices)


def _take(array: NDArray[Any], indices: Ints, axis: int) -> NDArray[Any]:
    is_whole = len(indices) == array.shape[axis] and (indices == np.arange(len(indices))).all()
    return array if is_whole else array.take(indices, axis=axis, mode="clip")


@dataclass(frozen=True, eq=False)
class Piece:
    """A piece is the part of a field that one file holds."""

    variable: xr.Variable
    time_dim: str | None
    times: Times | None  # This is None if it holds at all times.
    lead: Lookup | None
    lookups: tuple[Lookup, ...]  # They find the cells and members, in the order of their axes.
    # This is true if its times are just those wanted, in their order, so that even repeated ones match.
    is_in_step: bool = False
    # A climatology has one of these for each cycle, with an index for each time and lead.
    cycles: tuple[Lookup, ...] = ()
    decoding: Decoding = field(default_factory=Decoding)

    def _time_positions(self, wanted: Times, rows: slice) -> Ints:
        if self.times is None:
            return np.zeros((1, 1), dtype=np.int64)
        if self.is_in_step:
            return np.arange(len(self.times))[rows, None]
        return exact_indices_in(wanted, self.times)

    def locate(self, block: Block, wanted: Times, shape: Sequence[int]) -> tuple[Ints, dict[str, Ints]]:
        """Find a block's times and leads in this file.

        Give the flat indices of those that it has, and for each of its dimensions the indices where they are.
        """
        found = [(self.time_dim, self._time_positions(wanted, block[TIME_AXIS]))]
        if self.lead:
            found.append((next(iter(self.lead.dims), None), self.lead.indices[block[LEAD_AXIS]]))
        found += [(next(iter(cycle.dims), None), within(cycle.indices, block)) for cycle in self.cycles]
        flat = [(dim, np.broadcast_to(indices, shape).ravel()) for dim, indices in found]
        present = np.flatnonzero(np.all([indices >= 0 for _, indices in flat], axis=0))
        return present, {dim: indices[present] for dim, indices in flat if dim}

    def read(self, block: Block, count: int, located: Mapping[str, Ints]) -> Values | None:
        """Read the `count` times and leads that were `located`, laid along one axis.

        Give None if the file has none of the block's cells.
        """
        spans: dict[str, slice | Ints] = {}
        outer: dict[str, Ints] = {}
        for dim, indices in located.items():
            spans[dim], outer[dim] = _span_of(indices)
        shape, takes, absent = [1] * (len(block) - 2), [], None
        for lookup in self.lookups:
            indices = lookup.indices[tuple(block[axis] for axis in lookup.axes)]
            if (indices < 0).all():
                return None
            lookup_shape = [1] * len(shape)
            for axis, size in zip(lookup.axes, indices.shape, strict=True):
                lookup_shape[axis - 2] = size
                shape[axis - 2] = size if lookup.dims else 1
            if (indices < 0).any():
                lacking = (indices < 0).reshape(1, *lookup_shape)
                absent = lacking if absent is None else absent | lacking
            if len(lookup.dims) == 1:
                spans[lookup.dims[0]], indices = _span_of(indices)
            if lookup.dims:
                takes.append((lookup.dims, indices.ravel()))

        # The box is reshaped to one axis for its times and leads and one for each lookup, and picked from.
        chosen = self.variable.isel(spans).load()
        order = [*outer, *(dim for dims, _ in takes for dim in dims)]
        values = chosen.transpose(*order).values
        values = values.reshape(-1, *(math.prod(chosen.sizes[dim] for dim in dims) for dims, _ in takes))
        for axis, (_, indices) in enumerate(takes, 1):
            values = _take(values, indices, axis)
        rows = np.zeros(count, dtype=np.int64)
        for dim, indices in outer.items():
            rows = rows * chosen.sizes[dim] + indices
        return Values(_take(values, rows, 0).reshape(count, *shape), absent)


@dataclass(frozen=True, eq=False)
class Field:
    """A field is a stored variable as a column.

    `wanted` is the time to look up in the files, for each time and lead of the domain, or just for each time.
    Where pieces overlap, a later one overwrites an earlier one, unless the first fills the whole block.
    """

    pieces: tuple[Piece, ...]
    wanted: Times
    members: int = 0
    # This is false for a key, whose values are labels and are not decoded.
    is_measured: bool = True
    # Several pieces may hold the same time, as outcomes by start and lead do. Each fills the others' gaps.
    has_repeats: bool = False

    @cached_property
    def varies(self) -> frozenset[int]:
        lookups = (lookup for piece in self.pieces for lookup in (piece.lead, *piece.cycles, *piece.lookups))
        axes = {axis for lookup in lookups if lookup for axis in lookup.axes}
        if any(piece.times is not None for piece in self.pieces):
            axes |= {TIME_AXIS} if self.wanted.shape[1] == 1 else {TIME_AXIS, LEAD_AXIS}
        return frozenset(axes)

    @cached_property
    def _spans(self) -> list[tuple[Any, Any] | None]:
        """List each piece's first and last time, so that a block need not search every file."""
        timed = (
            None if piece.times is None or piece.is_in_step else piece.times[piece.times == piece.times]
            for piece in self.pieces
        )
        return [
            None if times is None or not times.size else tuple(np.sort(times)[[0, -1]]) for times in timed
        ]

    def _decoded(self, piece: Piece, values: NDArray[Any]) -> NDArray[Any]:
        if values.dtype.kind == "m":
            return np.asarray(values / np.timedelta64(3600, "s"))
        if self.is_measured and values.dtype.kind in "iuf":
            values = piece.decoding(without_default_fill(values, piece.variable.encoding))
        return plain(values)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        first = self.pieces[0].variable
        if first.dtype == object and is_cftime(np.atleast_1d(first[(0,) * first.ndim].values)):
            return np.dtype("datetime64[us]")
        kinds = [self._decoded(piece, np.zeros(0, piece.variable.dtype)).dtype for piece in self.pieces]
        return np.dtype(object) if kinds[0].kind == "U" else np.result_type(*kinds)

    def read(self, block: Block) -> Values:
        block = (*block, slice(0, self.members)) if self.members else block
        shape = [span.stop - span.start if axis in self.varies else 1 for axis, span in enumerate(block)]
        wanted = within(self.wanted, block)
        known = np.sort(wanted[wanted == wanted], axis=None)
        found: Values | None = None
        for piece, span in zip(self.pieces, self._spans, strict=True):
            if span and (not known.size or span[1] < known[0] or span[0] > known[-1]):
                continue
            present, located = piece.locate(block, wanted, shape[:2])
            if not len(present) or (held := piece.read(block, len(present), located)) is None:
                continue
            values = self._decoded(piece, held.array).astype(self.dtype, copy=False)
            is_whole = held.absent is None and values.size == math.prod(shape)
            if is_whole and found is None and not self.has_repeats:
                return Values(values.reshape(shape))
            found = found or self._empty(shape)
            self._fill(found, present, Values(values, held.absent))
        return found or self._empty(shape)

    def _fill(self, found: Values, present: Ints, held: Values) -> None:
        """Write one piece's values into the block, at the times and leads that are `present` in it."""
        assert found.absent is not None
        array, absent = (each.reshape(-1, *each.shape[2:]) for each in (found.array, found.absent))
        lacking = held.absent
        if self.has_repeats and array.dtype.kind == "f":
            lacking = np.isnan(as_floats(held))
        array[present] = held.array if lacking is None else np.where(lacking, array[present], held.array)
        absent[present] = False if lacking is None else absent[present] & lacking

    def _empty(self, shape: list[int]) -> Values:
        return Values(
            np.full(shape, "", object) if self.dtype == object else np.zeros(shape, self.dtype),
            np.ones(shape, np.bool_),
        )


def as_floats(values: Values) -> NDArray[Any]:
    """Give the values as floats, with NaN where they are absent. Single precision is kept."""
    array = values.array if values.array.dtype.kind == "f" else values.array.astype(np.float64)
    return array if values.absent is None else np.where(values.absent, np.nan, array)
