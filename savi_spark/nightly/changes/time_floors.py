"""Time floors locate the recent rows of a table whose time is text or is derived.

A reader can skip files only by a stored column. So for each recent time, the job remembers the least value
that such a column, the time's proxy, has in the rows from that time on. That holds however the time is
spelled or made.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import cells, ticks

TIME_PROXY = "guide"
_STEPS = 500


class _Step(NamedTuple):
    time: int  # In ticks.
    least: Any  # None if it is unknown.


class TimeFloors:
    def __init__(self, kind: pa.DataType, dumped: list[list[Any]]) -> None:
        self._kind = kind
        texts = pa.array([text for _, text in dumped], pa.string())
        self._steps = [
            _Step(time, least) for (time, _), least in zip(dumped, cells(texts.cast(kind)), strict=True)
        ]

    def add(self, engine: Engine, rows: Frame, time: str) -> None:
        by_time = rows.group_by(time).agg(nw.col(TIME_PROXY).min(), nulls=nw.col(TIME_PROXY).null_count())
        found = engine.collect(by_time.drop_nulls(time).sort(time, descending=True).head(_STEPS + 1))
        columns = ticks(found[time]).tolist(), cells(found[TIME_PROXY]), found["nulls"].to_pylist()
        new = [_Step(tick, None if nulls else least) for tick, least, nulls in zip(*columns, strict=True)]
        steps = sorted([*self._steps, *new], key=lambda step: -step.time)
        self._steps = steps[:_STEPS] + [_Step(step.time, None) for step in steps[_STEPS : _STEPS + 1]]

    def floor(self, since: int) -> Any:
        """Return the proxy's least value in the rows from a time on, in ticks, or None if it is unknown."""
        values = [step.least for step in self._steps if step.time >= since]
        return None if None in values else min(values, default=None)

    def dump(self) -> list[list[Any]]:
        texts = pa.array([step.least for step in self._steps], self._kind).cast(pa.string()).to_pylist()
        return [[step.time, text] for step, text in zip(self._steps, texts, strict=True)]
