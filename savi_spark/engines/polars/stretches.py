"""Mapping over a table a stretch of time at once, so that its length costs no memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl
import pyarrow as pa

from savi_spark.engines.polars.sorting import in_time_order
from savi_spark.support.threads import made_ahead

STRETCH_ROWS = 400_000
# Up to this many rows are taken in one stretch, whatever their order.
ROWS_TAKEN_WHOLE = 4_000_000
_ROWS_SORTED_IN_MEMORY = 20_000_000


def _is_in_order(rows: pl.LazyFrame, time: str) -> bool:
    latest = pl.Series(dtype=rows.collect_schema()[time])
    for batch in rows.select(time).collect_batches(chunk_size=2_000_000):
        times = batch.to_series()
        if times.has_nulls() or not times.is_sorted() or not latest.append(times.head(1)).is_sorted():
            return False
        latest = times.tail(1)
    return True


def _whole_periods(batches: Iterable[pl.DataFrame], time: str) -> Iterator[pl.DataFrame]:
    """The same rows, cut only where the time changes."""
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
    """Each call gets all the rows of some values of the first time. The results come in time order."""

    def apply(stretch: pl.DataFrame) -> pl.DataFrame:
        made = pl.DataFrame(function(stretch.to_arrow()))
        return made if not times or made.is_sorted(times) else made.sort(times)

    return made_ahead(apply, _stretches(rows, times))
