"""From a source's changes to the rows that must be folded again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Frame
from savi_spark.folding.columns import EARLIEST, cells, from_ticks, key_names, spelled
from savi_spark.folding.resuming import CHANGED
from savi_spark.sources import reshaping
from savi_spark.sources.archive import Archive, Assembled, Contents
from savi_spark.sources.reader import Raw, Typed, load_schema
from savi_spark.store.changes import Change, Tracker, UnplacedError
from savi_spark.store.state import Stored

_KEYS_PUSHED_DOWN = 1000


@dataclass(frozen=True)
class Scope:
    """`groups` has each touched group's key, when it `changed` and `settled`, and if it is `stale`."""

    groups: Frame
    touched: int
    stale: int
    new: int
    # The earliest time that a replay needs; null if every touched group is stale.
    start: pa.Scalar


class Replay:
    def __init__(self, archive: Archive, trackers: Sequence[Tracker], stored: Stored) -> None:
        self._archive, self._engine, self._trackers, self._stored = archive, archive.engine, trackers, stored
        self._keys = key_names(len(archive.spec.by))
        self.readings = list(stored.record.readings)
        self.contents = Contents(**stored.record.contents)
        self.added: list[list[Typed]] = [[] for _ in trackers]

    def _typed(self, part: int, raw: Raw) -> Typed:
        typed = self._archive.typed(part, raw, self.readings[part])
        if not typed.reads_like(self.readings[part], self._archive.wants[part]):
            raise UnplacedError("the source's columns changed their type or spelling")
        self.readings[part] = self.readings[part] | {key: typed.memory[key] for key in ("evidence", "unused")}
        return typed

    def _changed_rows(self, part: int, change: Change) -> list[Frame]:
        self.added[part] = [self._typed(part, raw) for raw in change.added]
        added = [typed.frame for typed in self.added[part]]
        removed, touched = (
            [self._typed(part, raw).frame for raw in raws] for raws in (change.removed, change.touched)
        )
        if part == 0:
            for frame in added + touched:
                self._check_contents(self._archive.survey(frame))
        if not (added and removed):
            return added + removed + touched
        # An update rewrites whole files. The rows that it merely copied cancel out.
        signed = [
            frame.with_columns(sign=nw.lit(sign))
            for frames, sign in ((added, 1), (removed, -1))
            for frame in frames
        ]
        net = nw.concat(signed).group_by(*added[0].columns).agg(nw.col("sign").sum())
        return [net.filter(nw.col("sign") != 0), *touched]

    def _check_contents(self, found: Contents) -> None:
        known = self.contents
        if not self._archive.spec.forecasts and set(found.models or ()) - set(known.models or ()):
            raise UnplacedError("new models joined")
        if set(found.members or ()) - set(known.members or ()) or (
            found.list_length and not known.list_length
        ):
            raise UnplacedError("the forecasts have new levels or classes")

    def _affected_by(self, outcomes: Frame) -> Frame:
        """The forecasts that these outcomes belong to."""
        engine, labels, time = self._engine, self._archive.join_labels, self._trackers[1].time
        outcomes = engine.keep(outcomes.select(*labels).unique())
        since = (
            engine.collect(outcomes.select(nw.col(str(time)).min()))[0][0] if self._shares_time(1) else None
        )
        forecasts = self._typed(
            0, self._trackers[0].read(since if since is not None and since.is_valid else None)
        )
        return engine.join(
            *reshaping.aligned(engine, forecasts.frame, outcomes, labels), list(labels), "semi"
        )

    @property
    def _time_type(self) -> pa.DataType:
        return self._engine.schema(self._stored.groups).field("settled").type

    def _shares_time(self, part: int) -> bool:
        """Whether a table has the rounds' time, and in the same type."""
        time = self._trackers[part].time
        return (
            time is not None
            and load_schema(self.readings[part]["schema"]).field(time).type == self._time_type
        )

    def _lost(self, part: int, start: int) -> Frame:
        """Groups that reach `start` may have lost rows. A replay mends that if none is settled there."""
        groups, reason = (
            self._stored.groups,
            "a file with rows from before the checkpoint was rewritten or removed",
        )
        if not self._shares_time(part) or start == EARLIEST:
            raise UnplacedError(reason)
        time = cells(from_ticks(np.array([start]), self._time_type))[0]
        if len(self._engine.collect(groups.filter(nw.col("settled") >= time).select("room").head(1))):
            raise UnplacedError(reason)
        reaching = groups.filter(nw.col("latest") >= time)
        return reaching.with_columns(t0=nw.lit(time).cast(groups.collect_schema()["latest"])).select(
            *self._keys, "t0"
        )

    def _every_group(self, start: Any) -> Frame:
        groups, time = self._stored.groups, cells(pa.array([start]).cast(self._time_type))[0]
        if len(self._engine.collect(groups.filter(nw.col("settled") >= time).select("room").head(1))):
            raise UnplacedError(f"the grid changed at {spelled(start)}, before a checkpoint")
        return groups.with_columns(t0=nw.lit(time).cast(groups.collect_schema()["latest"])).select(
            *self._keys, "t0"
        )

    def scope(self, changes: Sequence[Change]) -> Scope | None:
        """None if nothing that matters has changed."""
        engine, keys, places = self._engine, self._keys, []
        for part, change in enumerate(changes):
            for rows in self._changed_rows(part, change):
                places.append((self._affected_by(rows) if part else rows).select(*keys, "t0"))
            if change.lost_from is not None:
                places.append(self._lost(part, change.lost_from))
            if change.all_from is not None:
                places.append(self._every_group(change.all_from))
        if not places:
            return None
        first = [
            nw.col("t0").min().alias(CHANGED),
            nw.col("t0").null_count().alias("timeless"),
            nw.len().alias("rows"),
        ]
        every = nw.concat(places)
        touched = (
            every.group_by(*keys).agg(*first) if keys else every.select(*first).filter(nw.col("rows") > 0)
        )
        groups = engine.join(touched, self._stored.groups.select(*keys, "settled", "resume"), keys, "left")
        groups = engine.keep(
            groups.with_columns(stale=(nw.col(CHANGED) <= nw.col("settled")).fill_null(False))
        )
        start = nw.when(nw.col("resume") < nw.col(CHANGED)).then(nw.col("resume")).otherwise(nw.col(CHANGED))
        totals = engine.collect(
            groups.with_columns(start=nw.when(~nw.col("stale")).then(start)).select(
                nw.len(),
                nw.col("stale").cast(nw.Int64).sum(),
                nw.col("resume").null_count(),
                nw.col("timeless").sum(),
                nw.col("start").min(),
            )
        )
        count, stale, new, timeless = (column[0].as_py() for column in totals.columns[:4])
        if timeless:
            raise UnplacedError("some changed rows have no time")
        return (
            Scope(groups.select(*keys, CHANGED, "settled", "stale"), count, stale, new, totals["start"][0])
            if count
            else None
        )

    def states(self, scope: Scope | None) -> Frame:
        groups = self._stored.groups
        if scope is None:
            return groups.with_columns(nw.when(nw.col("room") < 0).then(nw.col("latest")).alias(CHANGED))
        return self._engine.join(groups, scope.groups.select(*self._keys, CHANGED), self._keys, "left")

    def rows(self, scope: Scope) -> Assembled:
        """Recent rows of every group, and all the rows of the stale ones. The fold skips what it has."""
        since = None if scope.stale else scope.start
        parts = [
            self._typed(part, tracker.read(since if self._shares_time(part) else None))
            for part, tracker in enumerate(self._trackers)
        ]
        frame, start = parts[0].frame, cells(pa.array([scope.start]))[0]
        pieces = [] if start is None else [frame.filter(nw.col("t0") >= start)]
        if scope.stale:
            older = frame if start is None else frame.filter(nw.col("t0") < start)
            pieces.insert(0, self._of_stale_groups(older, scope))
        parts[0] = replace(parts[0], frame=nw.concat(pieces))
        return self._archive.assemble(parts, self.contents)

    def _of_stale_groups(self, rows: Frame, scope: Scope) -> Frame:
        if not self._keys:
            return rows
        stale = scope.groups.filter(nw.col("stale")).select(*self._keys)
        if scope.stale <= _KEYS_PUSHED_DOWN:
            # Plain conditions let a reader skip files, which a join does not.
            keys: Mapping[str, Any] = self._engine.collect(stale).to_pydict()
            for name, values in keys.items():
                if all(type(value) in (int, str) for value in values):
                    rows = rows.filter(nw.col(name).is_in(list(set(values))))
        return self._engine.join(rows, stale, self._keys, "semi")
