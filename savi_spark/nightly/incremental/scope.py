"""A night's scope says which groups must be folded again, and from when.

Each stored group has three times: `settled`, the last that its checkpoint covers; `resume`, from which a
replay reads; and `latest`, the last that its head covers. A group's earliest change decides what happens:

- If it is at or before `settled`, the group is stale, and begins again from its first row.
- If it is later, the group is replayed from its checkpoint.
- If it is after `latest`, and the checkpoint lies unusually far back, the group follows on from its head.

Most groups need the same few recent rounds, which are read in one scan. The others are read apart, by key.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.arrow_values import cells
from savi_spark.folding.stored_states import CHANGED, FOLLOWS
from savi_spark.nightly.changes.tracker import RebuildNeededError
from savi_spark.sources.steps.periods import is_ancient

# A group whose replay is longer than this many usual ones is read apart, so that the others need not go back.
_USUAL_REPLAYS = 4


@dataclass(frozen=True)
class Scope:
    """A scope has a row in `groups` for each touched group, and counts of those rows.

    A row holds the key; when the group `changed`; the `floor`, up to which its rows stand; whether it is
    `stale` and begins again; whether it `follows` on from its head; and whether its rows are read `apart`,
    by key.
    """

    groups: Frame
    touched: int
    stale: int
    apart: int
    # The rows of all groups are read from this time on. It is None if every touched group is read apart.
    start: Any
    # No row before this time is needed. It is None if all rows may be.
    earliest: Any
    # No row in the window has changed before this time.
    first_change: Any


def lookback_start_of(engine: Engine, stored: Frame) -> Any:
    """Find the earliest time that an ordinary night reads. Return None until a group has a checkpoint."""
    settled, latest = (
        cells(column)[0] for column in engine.collect(stored.select(nw.col("settled", "latest").max()))
    )
    start = None
    with suppress(OverflowError):
        start = None if settled is None else latest - _USUAL_REPLAYS * (latest - settled)
    return None if is_ancient(start) else start


def scope_of(
    engine: Engine, change_points: Frame, stored: Frame, keys: Sequence[str], lookback_start: Any
) -> Scope | None:
    """Work out the scope from the key and time of every change. Return None if there is no change."""
    changed = nw.col(CHANGED)
    first = [nw.col("t0").min().alias(CHANGED), nw.col("t0").null_count().alias("timeless"), nw.len()]
    touched = (
        change_points.group_by(*keys).agg(*first)
        if keys
        else change_points.select(*first).filter(nw.col("len") > 0)
    )
    touched = engine.to_local(touched) if engine.is_local(stored) else touched
    groups = engine.join(touched, stored.select(*keys, "settled", "resume", "latest"), keys, "left")

    stale = (changed <= nw.col("settled")).fill_null(False)
    replay = nw.when(nw.col("resume") < changed).then(nw.col("resume")).otherwise(changed)
    is_slow = changed < changed if lookback_start is None else replay < lookback_start
    follows = (is_slow & (changed > nw.col("latest"))).fill_null(False)
    groups = groups.with_columns(
        follows.alias(FOLLOWS),
        stale=stale,
        start=nw.when(follows).then(changed).otherwise(replay),
        floor=nw.when(follows).then(nw.col("latest")).otherwise(nw.col("settled")),
    )
    apart = (
        nw.col("stale") if lookback_start is None else nw.col("stale") | (nw.col("start") < lookback_start)
    )
    groups = engine.keep(groups.with_columns(apart=apart))
    totals = engine.collect(
        groups.with_columns(shared=nw.when(~nw.col("apart")).then(nw.col("start"))).select(
            nw.col("stale", "apart").cast(nw.Int64).sum(),
            nw.col("timeless").sum(),
            nw.col("start", "shared", CHANGED).min(),
            touched=nw.len(),
        )
    )
    total = {name: cells(totals[name])[0] for name in totals.column_names}
    if total["timeless"]:
        raise RebuildNeededError("some changed rows have no time")
    if not total["touched"]:
        return None
    return Scope(
        groups=groups.select(*keys, CHANGED, FOLLOWS, "floor", "stale", "apart"),
        touched=total["touched"],
        stale=total["stale"],
        apart=total["apart"],
        start=total["shared"],
        earliest=None if total["stale"] else total["start"],
        first_change=total[CHANGED],
    )


def with_changes(engine: Engine, stored: Frame, keys: Sequence[str], scope: Scope | None) -> Frame:
    """Add to the stored states when each group changed, and whether it follows on from its head."""
    if scope is not None:
        return engine.join(stored, scope.groups.select(*keys, CHANGED, FOLLOWS), keys, "left")
    never = nw.col("room") < 0
    return stored.with_columns(nw.when(never).then(nw.col("latest")).alias(CHANGED), never.alias(FOLLOWS))
