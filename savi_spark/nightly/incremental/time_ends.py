"""A night sees only recent times, so the ends of the archive's times are kept from run to run."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyarrow as pa

from savi_spark.folding.rows.stray_times import strays_of
from savi_spark.folding.rows.time_ends import TimeEnds
from savi_spark.sources.archive import FORECASTS

_KEY = "time_ends"


def stored_ends(readings: Sequence[Mapping[str, Any]]) -> TimeEnds:
    """Read the ends that a run stored. They are empty if it stored none."""
    return TimeEnds(*readings[FORECASTS].get(_KEY, ([], [])))


def with_ends(readings: Sequence[dict[str, Any]], ends: TimeEnds) -> list[dict[str, Any]]:
    return [readings[FORECASTS] | {_KEY: ends}, *readings[FORECASTS + 1 :]]


def continued_ends(
    stored: TimeEnds,
    seen: TimeEnds,
    kind: pa.DataType,
    *,
    first_change: int | None,
    read_from: int | None,
    measure: Callable[[], TimeEnds],
) -> TimeEnds:
    """Join the stored ends with those `seen` tonight, when every row was read from `read_from` on.

    An older stored time may have lost its rows. So where a stray time is new or may have gone, the ends are
    taken from `measure`, which reads the whole source.
    """
    if first_change is None:
        return stored
    unread = TimeEnds(*([time for time in end if read_from is None or time < read_from] for end in stored))
    # A change before the window is not folded, but its time may be a stray.
    ends = TimeEnds.merged([unread, seen, TimeEnds([first_change], [])])
    strays = strays_of(ends, kind)
    unseen = set(strays.times) - {*seen.earliest, *seen.latest}
    is_new = bool(strays.times) and strays != strays_of(stored, kind)
    if is_new or any(time >= first_change for time in unseen):
        return measure()
    return ends
