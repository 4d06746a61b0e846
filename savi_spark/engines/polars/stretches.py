"""A table is taken in time order, a stretch at once, so that its length costs no memory.

Rows that are in order already are only cut where the time changes. Others are sorted: in memory if they fit,
and otherwise by dealing them into files for ranges of time, each of which is then sorted by itself.
"""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark.support.threads import made_ahead

STRETCH_ROWS = 400_000
# Up to this many rows are taken in one stretch, whatever their order.
ROWS_TAKEN_WHOLE = 4_000_000
_ROWS_SORTED_IN_MEMORY = 20_000_000


def in_time_order(rows: pl.LazyFrame, times: list[str], most: int) -> Iterator[pl.DataFrame]:
    """Yield slabs of about `most` rows. Each is sorted, and is later than the one before."""
    count = rows.select(pl.len()).collect().item()
    if count <= most:
        yield rows.collect().sort(times)
        return
    slabs = math.ceil(2 * count / most)
    sample = rows.select(times[0]).gather_every(max(count // (1000 * slabs), 1)).collect().to_series().sort()
    edges = sample.gather(np.arange(1, slabs) * len(sample) // slabs).drop_nulls().unique().sort()
    with tempfile.TemporaryDirectory(prefix="savi-") as folder:
        files: dict[int, list[str]] = {}
        for index, batch in enumerate(rows.collect_batches(chunk_size=max(most // 8, 1))):
            marked = batch.with_columns(slab=edges.search_sorted(batch[times[0]], "right"))
            for (slab,), part in marked.partition_by("slab", as_dict=True, include_key=False).items():
                files.setdefault(slab, []).append(os.path.join(folder, f"{slab}-{index}.arrow"))
                part.write_ipc(files[slab][-1], compression="lz4")
        for slab in sorted(files):
            yield pl.scan_ipc(files[slab], glob=False).collect().sort(times)


def _is_in_order(rows: pl.LazyFrame, time: str) -> bool:
    latest = pl.Series(dtype=rows.collect_schema()[time])
    for batch in rows.select(time).collect_batches(chunk_size=2_000_000):
        times = batch.to_series()
        if times.has_nulls() or not times.is_sorted() or not latest.append(times.head(1)).is_sorted():
            return False
        latest = times.tail(1)
    return True


def _whole_periods(batches: Iterable[pl.DataFrame], time: str) -> Iterator[pl.DataFrame]:
    """Yield the same rows, cut only where the time changes."""
    held: list[pl.DataFrame] = []
    for batch in filter(len, batches):
        times = batch[time]
        if cut := times.eq_missing(times.tail(1)).arg_max():
            yield pl.concat([*held, batch[:cut]])
            held = []
        elif held and not held[-1][time].tail(1).equals(times.head(1)):
            yield pl.concat(held)
            held = []
        held.append(batch[cut:])
    if held:
        yield pl.concat(held)


def _stretches(rows: pl.LazyFrame, times: Sequence[str]) -> Iterator[pl.DataFrame]:
    if not times or rows.select(times[0]).head(ROWS_TAKEN_WHOLE + 1).collect().height <= ROWS_TAKEN_WHOLE:
        return filter(len, [rows.collect()])
    if _is_in_order(rows, times[0]):
        return _whole_periods(rows.collect_batches(chunk_size=STRETCH_ROWS), times[0])
    slabs = in_time_order(rows, list(times[:1]), _ROWS_SORTED_IN_MEMORY)
    return _whole_periods((part for slab in slabs for part in slab.iter_slices(STRETCH_ROWS)), times[0])


def map_stretches(
    rows: pl.LazyFrame, times: Sequence[str], function: Callable[[pa.Table], pa.Table]
) -> Iterator[pl.DataFrame]:
    """Apply a function to stretches that each hold all the rows of some times, and yield in time order."""

    def apply(stretch: pl.DataFrame) -> pl.DataFrame:
        made = pl.DataFrame(function(stretch.to_arrow()))
        return made if not times or made.is_sorted(times) else made.sort(times)

    return made_ahead(apply, _stretches(rows, times))
