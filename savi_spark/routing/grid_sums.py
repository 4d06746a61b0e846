"""A grid's cells are scored and summed into rounds block by block, without making a row of each.

The axes of a block that no key tells apart are put last, so that the cells of one round lie side by side, as
a slab. Regions may overlap. So cells are first summed by their pattern, which is the set of regions that they
lie in, and each region then adds up its patterns.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Frame
from savi_spark.folding.arrow_values import nullable
from savi_spark.folding.plan import Plan
from savi_spark.folding.pooling import SPACE, problems_in, summed
from savi_spark.folding.problems import Problems
from savi_spark.folding.rows.batch import Batch
from savi_spark.folding.rows.pooled import can_pool, pooled_schema, pooled_table, pooled_width
from savi_spark.sources.archive import FORECASTS, Archive
from savi_spark.sources.formats.column_types import labels_of
from savi_spark.sources.formats.missing_codes import table_without_codes
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.grids.blocks import Blocks, PoolableBlocks, Regions, nth_block, pooled_axes
from savi_spark.sources.grids.fields import Block, within
from savi_spark.sources.steps.added_keys import REGION
from savi_spark.sources.steps.periods import within_limits
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Bools, Floats, Ints


def cells_a_round(spec: Spec, raw: RawTable) -> int:
    """Count the cells that one row of a grid's sums stands for. Give 0 if the table cannot be summed so."""
    if not isinstance(raw.pool, PoolableBlocks) or not can_pool(spec) or spec.classes:
        return 0
    places = (*spec.by, *spec.time)
    return min(
        math.prod(layer.shape[axis] for axis in pooled_axes(layer, places)) for layer in raw.pool.layers
    )


def grid_sums(archive: Archive, plan: Plan, raw: RawTable, *, keep: bool) -> Frame:
    """Give a grid's pooled rows. They are made when they are read, or at once if they are to be kept."""
    engine, blocks, names = archive.engine, raw.pool, labels_of(archive.columns[FORECASTS])
    plan = replace(plan, takes_pooled_rows=True)
    assert isinstance(blocks, PoolableBlocks)
    make, count = _BlockSums(blocks.layers, names, plan, archive.spec.missing), sum(map(len, blocks.layers))
    sums: Frame = nw.from_native(engine.generate(count, make, pooled_schema(plan), blocks.locations))
    sums = within_limits(engine, sums, archive.spec)
    # A sort must not read the grid again.
    return engine.keep(sums) if keep or not blocks.is_in_time_order else sums


@dataclass(frozen=True, eq=False)
class _BlockSums:
    """Called with a block's number, this gives that block's pooled rows. It can be sent to a worker.

    `names` has the grid's name for each column of the canonical table.
    """

    layers: Sequence[Blocks]
    names: Mapping[str, str]
    plan: Plan
    # These cells do not pass through the typing of a table, which would make its missing codes null.
    missing: Sequence[str]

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
        cells = table_without_codes(pa.table(values), self.missing)
        sums = self._sum(cells, math.prod(outer), patterns, regions.members)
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
        """Give the values of PooledSums for each slab of cells and each region, or None if a row is bad."""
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
        values = table_without_codes(table.drop_columns(self.plan.canonical.places.names), self.missing)
        for name in values.column_names:
            table = table.set_column(schema.get_field_index(name), name, values[name])
        return problems_in(self.plan, table)


def _nulls_for_nan(keys: pa.Array) -> pa.Array:
    return nullable(np.asarray(keys)).cast(keys.type) if pa.types.is_floating(keys.type) else keys
