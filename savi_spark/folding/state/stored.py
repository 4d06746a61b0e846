"""A group's row in the `state` table holds its two states, and a checksum of them."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import ticks, whole
from savi_spark.folding.plan import Plan
from savi_spark.folding.state.arrays import as_words
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import DamagedStateError

# This column is added to a stored row. It holds the earliest time at which the group's rows changed, or null.
CHANGED = "changed"
# This one says whether the group's new rows follow on from its head, so that it needs no replay.
FOLLOWS = "follows"


def state_schema(plan: Plan) -> pa.Schema:
    """Return the schema of the `state` table.

    `settled` is the checkpoint's last period, and `latest` is the head's. A replay starts at `resume`.
    """
    time = plan.canonical.times[0].type
    fields = [
        ("settled", time),
        ("resume", time),
        ("latest", time),
        ("room", pa.int64()),
        ("checksum", pa.int64()),
    ]
    return pa.schema(
        [*plan.canonical.keys, *fields, ("checkpoint", pa.large_binary()), ("head", pa.large_binary())]
    )


def checksum(table: pa.Table) -> Ints:
    total = np.zeros(len(table), dtype=np.int64)
    for name in ("checkpoint", "head"):
        words = as_words(whole(table[name]))
        total = total * 31 + words @ np.arange(1, 2 * words.shape[1], 2)
    for name in ("settled", "resume", "latest"):
        total = total * 31 + ticks(table[name])
    return total


def verify_checksum(stored: pa.Table) -> None:
    if (checksum(stored) != ticks(stored["checksum"])).any():
        raise DamagedStateError("The stored state fails its checksum.")
