"""A grid offers its blocks to be summed into rounds, along the axes that no key tells apart."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from savi_spark.sources.grids.blocks import Blocks
from savi_spark.sources.grids.fields import LEAD_AXIS, TIME_AXIS
from savi_spark.sources.steps.added_keys import REGION


class PoolableBlocks(NamedTuple):
    """These blocks hold no text to be read and no key to be derived, so their cells need not become rows."""

    layers: Sequence[Blocks]
    # The files and stores that a worker must be able to open, or None if the blocks stay on this machine.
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
