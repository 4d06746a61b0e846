"""A layer's columns are flattened into rows, a block at a time.

`Blocks` cuts the domain into numbered blocks that follow the files' chunks, and `flat_rows` makes the Arrow
table of any one of them. The engine calls that for each number. On Spark the executors do, so `Blocks` is
pickled and sent to them. It holds indices and lazily opened variables, and none of the files' values.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, Block, GridColumn, Values, as_floats, within
from savi_spark.sources.steps.added_keys import REGION
from savi_spark.support.arrays import Bools, Ints

# A block has about this many values, and at most the second where the file's own chunks are larger.
CHUNK_VALUES, _MOST_BLOCK_VALUES = 4_000_000, 48_000_000


class Regions(NamedTuple):
    """Regions may overlap, so the cells that lie in just the same regions share a numbered pattern."""

    names: tuple[str, ...]
    patterns: Ints  # This has each cell's pattern, and broadcasts to the domain.
    members: Bools  # This says, for each pattern and region, whether such cells lie in it.

    @classmethod
    def of(cls, masks: Mapping[str, Bools]) -> Regions:
        stacked = np.stack(np.broadcast_arrays(*masks.values()), axis=-1)
        packed = np.packbits(stacked.reshape(-1, len(masks)), axis=1)
        _, firsts, patterns = np.unique(
            packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
        )
        return cls(
            tuple(masks), patterns.reshape(stacked.shape[:-1]), stacked.reshape(-1, len(masks))[firsts]
        )


def block_shape(
    shape: Sequence[int], chunks: Sequence[int], cell_axes: int, values_a_row: int
) -> tuple[int, ...]:
    """Choose a block's length along each axis, as many whole chunks of the file as fit.

    The last `cell_axes` axes make up one field, which is never cut. A chunk that is too large is halved.
    """
    outer = len(shape) - cell_axes
    steps = [min(chunk, size) for chunk, size in zip(chunks[:outer], shape, strict=False)] + list(
        shape[outer:]
    )
    for axis in range(outer):
        while steps[axis] > 1 and math.prod(steps) * values_a_row > _MOST_BLOCK_VALUES:
            steps[axis] = -(-steps[axis] // 2)
    for axis in reversed(range(outer)):
        room = max(CHUNK_VALUES // max(math.prod(steps) * values_a_row, 1), 1)
        steps[axis] = max(min(steps[axis] * room, shape[axis]), 1)
    return tuple(steps)


def _lists(values: NDArray[Any], shape: Sequence[int], cell_axes: int, is_ensemble: bool) -> pa.Array:
    """Make a list of each row's members.

    In an ensemble, a member that is absent from a whole field is padding, and is dropped. Any other gap
    stays, and so leaves the forecast missing.
    """
    kept = np.ones(1, dtype=np.bool_)
    if is_ensemble:
        kept = ~np.isnan(values).all(axis=tuple(range(len(shape) - cell_axes, len(shape))), keepdims=True)
    whole = (*shape, values.shape[-1])
    values = np.broadcast_to(values.astype(np.float64), whole)
    if kept.all():
        flat, lengths = values.ravel(), np.full(math.prod(shape), whole[-1])
    else:
        kept = np.broadcast_to(kept, whole)
        flat, lengths = values[kept], kept.sum(axis=-1).ravel()
    return pa.LargeListArray.from_arrays(np.append(0, np.cumsum(lengths)), flat)


@dataclass(frozen=True, eq=False)
class Blocks:
    """These are the blocks of one layer, each `steps` long within the domain's `shape`.

    A column is None for a key that this variable lacks. The last `cell_axes` axes make up one field. Only the
    domain's `times` are read.
    """

    shape: tuple[int, ...]
    steps: tuple[int, ...]
    cell_axes: int
    columns: Mapping[str, GridColumn | None]
    regions: Regions | None
    has_ensembles: bool
    times: slice = field(default_factory=lambda: slice(None))

    @property
    def _counts(self) -> list[int]:
        """Count the blocks along each axis."""
        first, stop, _ = self.times.indices(self.shape[0])
        sizes = stop - first // self.steps[0] * self.steps[0] if stop > first else 0, *self.shape[1:]
        return [-(-size // max(step, 1)) for size, step in zip(sizes, self.steps, strict=True)]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def block(self, index: int) -> Block:
        """Give the block of this number. They come in time order, and in step with the file's chunks."""
        first, stop, _ = self.times.indices(self.shape[0])
        places = list(map(int, np.unravel_index(index, self._counts)))
        places[0] += first // self.steps[0]
        spans = [
            slice(place * step, min((place + 1) * step, size))
            for place, step, size in zip(places, self.steps, self.shape, strict=True)
        ]
        return (slice(max(spans[0].start, first), min(spans[0].stop, stop)), *spans[1:])

    def flat(self, values: Values, shape: Sequence[int], order: Sequence[int] | None = None) -> pa.Array:
        """Give a value for each row of a block of that shape. `order` may put its axes in another order."""
        array, absent = values
        if order is not None:
            members = range(len(shape), array.ndim)
            array = array.transpose(*order, *members)
            absent = None if absent is None else absent.transpose(*order, *members)
            shape = [shape[axis] for axis in order]
        if array.ndim > len(shape):
            return _lists(as_floats(Values(array, absent)), shape, self.cell_axes, self.has_ensembles)
        mask = None if absent is None else np.broadcast_to(absent, shape).ravel()
        if array.dtype.kind in "OU":
            places = np.broadcast_to(np.arange(array.size).reshape(array.shape), shape).ravel()
            return pa.array(array.ravel().tolist(), pa.large_string()).take(pa.array(places, mask=mask))
        return pa.array(np.broadcast_to(array, shape).ravel(), mask=mask)

    def types(self) -> dict[str, pa.DataType]:
        kinds = {}
        for name, column in self.columns.items():
            if column is None:
                kinds[name] = pa.null()
            elif len(self.shape) in column.varies:
                kinds[name] = pa.large_list(pa.float64())
            else:
                kinds[name] = (
                    pa.large_string() if column.dtype.kind in "OU" else pa.from_numpy_dtype(column.dtype)
                )
        return kinds | ({REGION: pa.large_string()} if self.regions else {})

    def rows(self, block: Block) -> pa.Table:
        """Read a block as a table. With regions, a row comes once for each region that it lies in."""
        shape = [span.stop - span.start for span in block]
        table = pa.table(
            {
                name: pa.nulls(math.prod(shape)) if column is None else self.flat(column.read(block), shape)
                for name, column in self.columns.items()
            }
        )
        if self.regions is None:
            return table
        patterns = within(self.regions.patterns, block)
        parts = []
        for name, members in zip(self.regions.names, self.regions.members.T, strict=True):
            part = table.filter(np.broadcast_to(members[patterns], shape).ravel())
            parts.append(part.append_column(REGION, pa.repeat(pa.scalar(name, pa.large_string()), len(part))))
        return pa.concat_tables(parts)


class PoolableBlocks(NamedTuple):
    """These blocks hold no text to be read and no key to be derived, so their cells need not become rows."""

    layers: Sequence[Blocks]
    # A worker must be able to open these files and stores. They are None if the blocks stay on this machine.
    locations: Sequence[str] | None
    # The sums are out of time order where leads are pooled.
    is_in_time_order: bool


def pooled_axes(layer: Blocks, keys: Iterable[str]) -> list[int]:
    """List the axes along which no key and no time varies. Regions must vary along these alone."""
    columns = (layer.columns[name] for name in keys if name != REGION or not layer.regions)
    apart = {TIME_AXIS, LEAD_AXIS, *(axis for column in columns if column for axis in column.varies)}
    if layer.regions and any(layer.regions.patterns.shape[axis] > 1 for axis in apart):
        return []
    return [axis for axis in range(len(layer.shape)) if axis not in apart]


def nth_block(layers: Sequence[Blocks], index: int) -> tuple[Blocks, Block]:
    """Find a block by its number among those of all the layers."""
    for layer in layers:
        if index < len(layer):
            return layer, layer.block(index)
        index -= len(layer)
    raise IndexError(index)


def flat_rows(layers: Sequence[Blocks], schema: pa.Schema, index: int) -> pa.Table:
    layer, block = nth_block(layers, index)
    return layer.rows(block).select(schema.names).cast(schema)
