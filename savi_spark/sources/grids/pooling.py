"""Scoring a block's cells and summing them into rounds, without making a row of each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from savi_spark.folding.accumulator import Accumulator
from savi_spark.folding.batch import Batch
from savi_spark.folding.columns import nullable
from savi_spark.folding.plan import Plan
from savi_spark.folding.pooled import PooledSums, pooled_width, rows_schema, sum_runs
from savi_spark.folding.problems import Problems
from savi_spark.scores._base import missing
from savi_spark.sources.grids.blocks import Blocks, Regions, nth_block
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS, Block, within
from savi_spark.sources.regions import REGION
from savi_spark.support.arrays import Bools, Floats, Ints, Workspace

# Cells are scored this many at a time, so that they stay in the processor's cache.
_VALUES_AT_ONCE = 200_000
_SPACE = Workspace()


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

    @property
    def _places(self) -> pa.Schema:
        return pa.schema([*self.plan.canonical.keys, *self.plan.canonical.times])

    def __call__(self, index: int) -> pa.Table:
        layer, block = nth_block(self.layers, index)
        shape = [span.stop - span.start for span in block]
        pooled = pooled_axes(layer, (self.names[name] for name in self._places.names))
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
            if name not in self._places.names and (column := layer.columns[self.names[name]])
        }
        sums = self._sum(pa.table(values), math.prod(outer), patterns, regions.members)
        problems = None if sums is not None else self._problems(layer, block)
        if sums is None:
            sums = np.zeros((math.prod(outer), len(regions.names), pooled_width(self.plan)))

        is_held = regions.members[np.unique(patterns)].any(axis=0)
        slabs, own = np.nonzero(np.broadcast_to(is_held, sums.shape[:2]))
        columns = []
        for place in self._places:
            if layer.regions and self.names[place.name] == REGION:
                columns.append(pa.array(regions.names, place.type).take(own))
            elif (column := layer.columns[self.names[place.name]]) is None:
                columns.append(pa.nulls(len(slabs), place.type))
            else:
                columns.append(
                    _nulls_for_nan(layer.flat(column.read(block), outer).cast(place.type)).take(slabs)
                )
        offsets = np.arange(len(slabs) + 1) * sums.shape[2]
        columns.append(pa.LargeListArray.from_arrays(offsets, sums[slabs, own].ravel()))
        columns.append(pa.array([problems, *[None] * len(slabs)][: len(slabs)], pa.large_string()))
        return pa.table(columns, schema=rows_schema(self.plan))

    def _sum(self, table: pa.Table, slabs: int, patterns: Ints, members: Bools) -> Floats | None:
        """For each slab of cells and each region, the values of PooledSums. None if a row is bad."""
        plan, question, problems = self.plan, self.plan.question, Problems({})
        placeless = replace(plan.canonical, spec=replace(plan.spec, by=(), time=()))
        counted = np.flatnonzero(members.sum(axis=1)[patterns])
        if 0 < len(counted) < len(patterns):  # Cells in no region are not part of the archive.
            table = table.take((np.arange(slabs)[:, None] * len(patterns) + counted).ravel())
            patterns = patterns[counted]
        batch = Batch(placeless, table, problems, _SPACE)
        if not batch.sound:
            return None

        # A run is some neighbouring cells of one slab that lie in the same regions.
        firsts = np.append(0, np.flatnonzero(np.diff(patterns)) + 1)
        starts = (np.arange(slabs)[:, None] * len(patterns) + firsts).ravel()
        targets = (np.arange(slabs)[:, None] * len(members) + patterns[firsts]).ravel()
        totals = np.zeros((slabs * len(members), pooled_width(plan)))
        sums = PooledSums.of(plan, totals)
        by_pair = np.zeros(sums.pairs.shape)
        step = max(_VALUES_AT_ONCE // (len(question.pairs) * question.channels + batch.values_a_row), 256)
        for start in range(0, len(table) if len(counted) else 0, step):
            stop = min(start + step, len(table))
            if (given := batch.take(np.arange(start, stop), is_range=True)) is None:
                return None
            values = _SPACE("values", len(question.pairs), question.channels, stop - start)
            question.fill(given.forecasts, given.outcome, given.alternative, values)
            if any(
                (wrong & (given.weights > 0)).any()
                for _, wrong, _ in question.faults(values, plan.spec.models)
            ):
                return None
            first, last = np.searchsorted(starts, (start + 1, stop))
            edges, own = (
                np.append(np.maximum(starts[first - 1 : last], start), stop) - start,
                targets[first - 1 : last],
            )
            sum_runs(values, given.weights, edges, own, by_pair)

            lacking = np.isnan(given.outcome)
            np.add.at(sums.rows, own, np.diff(edges))
            np.add.at(sums.outcome_count, own, np.diff(edges))
            if lacking.any():
                np.subtract.at(sums.outcome_count, own, np.add.reduceat(lacking, edges[:-1], dtype=np.int64))
                given.outcome[lacking] = 0
            np.add.at(sums.outcome_total, own, np.add.reduceat(given.outcome, edges[:-1]))
            for model, forecast in enumerate(given.forecasts):
                if (absent := missing(forecast)).any():
                    np.add.at(sums.absent[:, model], own, np.add.reduceat(absent, edges[:-1], dtype=np.int64))
        totals[:, totals.shape[1] - by_pair[0].size :] = by_pair.reshape(len(totals), -1)
        return np.asarray(members.T.astype(np.float64) @ totals.reshape(slabs, len(members), -1))

    def _problems(self, layer: Blocks, block: Block) -> str:
        """The bad rows of a block, as the ordinary fold would name them."""
        schema, rows = self.plan.canonical.schema, layer.rows(block)
        table = pa.table([rows[self.names[own.name]].cast(own.type) for own in schema], schema=schema)
        accumulator = Accumulator(replace(self.plan, takes_pooled_rows=False, settle=None))
        accumulator.feed(table.sort_by("t0"))
        return accumulator.problems.dump()


def _nulls_for_nan(keys: pa.Array) -> pa.Array:
    return nullable(np.asarray(keys)).cast(keys.type) if pa.types.is_floating(keys.type) else keys
