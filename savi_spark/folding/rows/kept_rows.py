"""Under `bad_rows`, the fold's own checks tell beforehand which rows it will keep."""

from __future__ import annotations

import json
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from savi_spark.folding.canonical import Canonical
from savi_spark.folding.problems import Problems
from savi_spark.folding.rows.batch import Batch


def latest_kept_time(canonical: Canonical, tables: Iterable[pa.Table]) -> str:
    """Find the latest time of a row that will not be rejected. Return its ticks as a JSON list, or `[]`."""
    latest = []
    for table in filter(len, tables):
        batch = Batch(canonical, table, Problems({}))
        is_kept = np.ones(len(table), dtype=np.bool_)
        # A batch that is not sound is left for the fold to refuse.
        if batch.sound and (values := batch.take(np.arange(len(table)), is_range=True)):
            for rejection in values.rejections:
                is_kept[rejection.places] = False
        if is_kept.any():
            latest.append(int(batch.times[0][is_kept].max()))
    return json.dumps(sorted(latest)[-1:])
