"""Scoring a block's cells and summing them into rounds, without making a row of each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import nullable
from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import Problems
from savi_spark.folding.rows.batch import Batch
from savi_spark.folding.rows.pooled import pooled_table, pooled_width
from savi_spark.folding.task.pooling import SPACE, problems_in, summed
from savi_spark.sources.grids.blocks import Blocks, Regions, nth_block
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, Block, within
from savi_spark.sources.steps.added_keys import REGION
from savi_spark.support.arrays import Bools, Floats, Ints


def pooled_axes(layer: Blocks, keys: Iterable[str]) -> list[int]:
    """The axes along which no key and no time varies. Regions must vary along these alone."""
    columns = (layer.columns[name] for name in keys if name != REGION or not layer.regions)
    apart = {TIME_AXIS, LEAD_AXIS, *(axis for column in columns if column for axis in column.varies)}
    if layer.regions and any(layer.regions.patterns.shape[axis] > 1 for axis in apart):
        return []
    return [axis for axis in range(len(layer.shape)) if axis not in apart]


@dataclass(frozen=True, eq=False)
class Pooling:
    """`names` has the grid's name for each column of the canonical table."""

    layers: Sequence[Blocks]
    names: Mapping[str, str]
    plan: Plan

    def __call__(self, index: int) -> pa.Table:
        layer, block = nth_block(self.layers, index)
        shape = [span.stop - span.start for span in block]
        pooled = pooled_axes(layer, (self.names[name] for name in self.plan.canonical.places.names))
        order = [*(axis for axis in range(len(shape)) if axis not in pooled), *pooled]
        outer = [1 if axis in pooled else size for axis, size in enumerate(shape)]

        regions = layer.regions or Regions(
            ("",), np.zeros([1] * len(shape), np.int64), np.ones((1, 1), np.bool_)
        )
        inner = [size if axis in pooled else 1 for axis, size in enumerate(shape)]
        patterns = np.broadcast_to(within(regions.patterns, block), inner).ravel()
        values = {
            name: layer.flat(column.read(block), shape, order)
            for name in self.plan.canonical.schema.names
            if name not in self.plan.canonical.places.names and (column := layer.columns[self.names[name]])
        }
        sums = self._sum(pa.table(values), math.prod(outer), patterns, regions.members)
        problems = None if sums is not None else self._problems(layer, block)
        if sums is None:
            sums = np.zeros((math.prod(outer), len(regions.names), pooled_width(self.plan)))

        is_held = regions.members[np.unique(patterns)].any(axis=0)
        slabs, held_regions = np.nonzero(np.broadcast_to(is_held, sums.shape[:2]))
        columns = []
        for place in self.plan.canonical.places:
            if layer.regions and self.names[place.name] == REGION:
                columns.append(pa.array(regions.names, place.type).take(held_regions))
            elif (column := layer.columns[self.names[place.name]]) is None:
                columns.append(pa.nulls(len(slabs), place.type))
            else:
                columns.append(
                    _nulls_for_nan(layer.flat(column.read(block), outer).cast(place.type)).take(slabs)
                )
        return pooled_table(self.plan, columns, sums[slabs, held_regions], problems)

    def _sum(self, table: pa.Table, slabs: int, patterns: Ints, members: Bools) -> Floats | None:
        """For each slab of cells and each region, the values of PooledSums. None if a row is bad."""
        plan = self.plan
        placeless = replace(plan.canonical, spec=replace(plan.spec, by=(), time=()))
        counted = np.flatnonzero(members.sum(axis=1)[patterns])
        if 0 < len(counted) < len(patterns):  # Cells in no region are not part of the archive.
            table = table.take((np.arange(slabs)[:, None] * len(patterns) + counted).ravel())
            patterns = patterns[counted]
        batch = Batch(placeless, table, Problems({}), SPACE)
        if not batch.sound:
            return None

        # A run is some neighbouring cells of one slab that lie in the same regions.
        firsts = np.append(0, np.flatnonzero(np.diff(patterns)) + 1)
        starts = (np.arange(slabs)[:, None] * len(patterns) + firsts).ravel()
        targets = (np.arange(slabs)[:, None] * len(members) + patterns[firsts]).ravel()
        totals: Floats | None = np.zeros((slabs * len(members), pooled_width(plan)))
        if len(counted):
            totals = summed(plan, batch, starts, targets, slabs * len(members))
        if totals is None:
            return None
        return np.asarray(members.T.astype(np.float64) @ totals.reshape(slabs, len(members), -1))

    def _problems(self, layer: Blocks, block: Block) -> str:
        schema, rows = self.plan.canonical.schema, layer.rows(block)
        table = pa.table([rows[self.names[field.name]].cast(field.type) for field in schema], schema=schema)
        return problems_in(self.plan, table)


def _nulls_for_nan(keys: pa.Array) -> pa.Array:
    return nullable(np.asarray(keys)).cast(keys.type) if pa.types.is_floating(keys.type) else keys
