"""Reading a block of a variable, from however many files, onto the forecasts' times and cells.

A block has the axes time, lead, and then the forecasts' other dimensions. What does not vary along an axis
has the length 1 there. An ensemble's members come last.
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
from savi_spark.sources.grids.descriptions.decoding import Decoding
from savi_spark.sources.grids.descriptions.places import exact_indices_in
from savi_spark.support.arrays import Bools, Ints

if TYPE_CHECKING:
    import xarray as xr

Block: TypeAlias = tuple[slice, ...]
TIME_AXIS, LEAD_AXIS = 0, 1
# What NetCDF leaves where nothing was written, by type. netCDF4 masks these, and xarray does not.
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "u2": 65535, "u4": 4294967295, "i8": -9223372036854775806}
_FLOAT_FILL = 9.969209968386869e36


class Values(NamedTuple):
    array: NDArray[Any]
    absent: Bools | None = None  # It broadcasts to the array.


class GridColumn(Protocol):
    def read(self, block: Block) -> Values: ...

    @property
    def varies(self) -> frozenset[int]:
        """The axes along which it does."""

    @property
    def dtype(self) -> np.dtype[Any]: ...


def within(array: NDArray[Any], block: Block) -> NDArray[Any]:
    return array[
        tuple(span if size > 1 else slice(None) for span, size in zip(block, array.shape, strict=False))
    ]


@dataclass(frozen=True, eq=False)
class InMemory:
    """A column that is in memory."""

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
    """Where the positions along some axes are along a variable's dimensions: flat indices, or -1.

    Without `dims` the file has just one value, and the indices only say where that belongs.
    """

    axes: tuple[int, ...]
    dims: tuple[str, ...]
    indices: Ints


def _without_default_fill(values: NDArray[Any], encoding: Mapping[str, Any]) -> NDArray[Any]:
    stored = np.dtype(encoding.get("dtype", values.dtype))
    if stored.kind == "f":
        is_filled = values.size and np.fmax.reduce(values, axis=None) >= 0.999 * _FLOAT_FILL
        return np.where(np.abs(values / _FLOAT_FILL - 1) < 1e-6, np.nan, values) if is_filled else values
    fill = _DEFAULT_FILLS.get(stored.str[1:])
    if fill is None or "source" not in encoding or "_FillValue" in encoding:
        return values
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    return np.where(np.abs(values - (fill * float(scale) + float(offset))) < abs(scale) / 2, np.nan, values)


def _span_of(indices: Ints) -> tuple[slice | Ints, Ints]:
    """What to ask the file for, and where the indices are in that. A dense range is quickest."""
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
    """One file's share of a field."""

    variable: xr.Variable
    time_dim: str | None
    times: Times | None  # None if it holds at all times.
    lead: Lookup | None
    lookups: tuple[Lookup, ...]  # In the order of their axes.
    # Whether its times are the forecasts' own, in their order, so that even repeated ones match.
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
        """Find which of a block's times and leads it has, flattened, and where along its own dimensions."""
        found = [(self.time_dim, self._time_positions(wanted, block[TIME_AXIS]))]
        if self.lead:
            found.append((next(iter(self.lead.dims), None), self.lead.indices[block[LEAD_AXIS]]))
        found += [(next(iter(cycle.dims), None), within(cycle.indices, block)) for cycle in self.cycles]
        flat = [(dim, np.broadcast_to(indices, shape).ravel()) for dim, indices in found]
        present = np.flatnonzero(np.all([indices >= 0 for _, indices in flat], axis=0))
        return present, {dim: indices[present] for dim, indices in flat if dim}

    def read(self, block: Block, count: int, located: Mapping[str, Ints]) -> Values | None:
        """Read the `count` times and leads that were located, along one axis, or None without a cell."""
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
    """`wanted` is the time to look up for each time and lead, or for each time."""

    pieces: tuple[Piece, ...]
    wanted: Times
    members: int = 0
    is_measured: bool = True  # Whether it holds numbers in which NetCDF's default fill means "missing".
    # Whether several pieces hold the same time, as outcomes by start and lead do. Any of them may have a gap.
    has_repeats: bool = False

    @cached_property
    def varies(self) -> frozenset[int]:
        axes = set()
        for piece in self.pieces:
            axes |= {
                axis
                for lookup in (piece.lead, *piece.cycles, *piece.lookups)
                if lookup
                for axis in lookup.axes
            }
            if piece.times is not None:
                axes |= {TIME_AXIS} if self.wanted.shape[1] == 1 else {TIME_AXIS, LEAD_AXIS}
        return frozenset(axes)

    @cached_property
    def _spans(self) -> list[tuple[Any, Any] | None]:
        """Each piece's first and last time, so that a block need not search every file."""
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
            values = piece.decoding(_without_default_fill(values, piece.variable.encoding))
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
    """With NaN where a value is absent. Single precision is kept."""
    array = values.array if values.array.dtype.kind == "f" else values.array.astype(np.float64)
    return array if values.absent is None else np.where(values.absent, np.nan, array)
