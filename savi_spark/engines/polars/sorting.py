"""Putting rows in time order, on disk where they do not fit in memory."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Iterator

import numpy as np
import polars as pl


def in_time_order(rows: pl.LazyFrame, times: list[str], most: int) -> Iterator[pl.DataFrame]:
    """Slabs of about `most` rows, each sorted, and each later than the one before."""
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
