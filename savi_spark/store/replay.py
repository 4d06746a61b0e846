"""From a source's changes to the rows that must be folded again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Frame
from savi_spark.folding.columns import EARLIEST, MODEL, cells, key_names, spelled
from savi_spark.sources import reshaping
from savi_spark.sources.archive import Archive, Assembled
from savi_spark.sources.contents import Contents
from savi_spark.sources.periods import Window, time_at
from savi_spark.sources.reader import OPERANDS, Raw, Typed, load_schema
from savi_spark.store.changes import Change, Tracker, UnplacedError
from savi_spark.store.scope import Scope, horizon_of, scope_of
from savi_spark.store.state import Stored
from savi_spark.support.errors import InputError

_KEYS_PUSHED_DOWN = 1000
_RETYPED = "the source's columns changed their type or spelling"


class Replay:
    def __init__(self, archive: Archive, trackers: Sequence[Tracker], stored: Stored) -> None:
        self.archive, self.trackers, self.stored = archive, trackers, stored
        self._engine, self.keys = archive.engine, key_names(len(archive.spec.by))
        self.readings = list(stored.record.readings)
        self.contents = Contents(**stored.record.contents)
        self.added: list[list[Typed]] = [[] for _ in trackers]
        # The changed rows of a long table whose models were not known.
        self.arrivals: list[Frame] = []
        # How many rows were read, where that may be far more than the fold is given.
        self.scanned = 0
        self._lost_files: set[int] = set()

    def typed(self, part: int, raw: Raw) -> Typed:
        typed = self.archive.typed(part, raw, self.readings[part])
        if not typed.reads_like(self.readings[part], self.archive.wants[part]):
            raise UnplacedError(_RETYPED)
        grown = (key for key in ("evidence", "unused", OPERANDS) if key in typed.memory)
        self.readings[part] = self.readings[part] | {key: typed.memory[key] for key in grown}
        return typed

    @cached_property
    def time_type(self) -> pa.DataType:
        return self._engine.schema(self.stored.groups).field("settled").type

    @cached_property
    def horizon(self) -> Any:
        return horizon_of(self._engine, self.stored.groups)

    def _shares_time(self, part: int) -> bool:
        """Whether a table has the rounds' time, and in the same type."""
        time = self.trackers[part].time
        return (
            time is not None and load_schema(self.readings[part]["schema"]).field(time).type == self.time_type
        )

    def _scalar(self, time: Any) -> pa.Scalar | None:
        return None if time is None else pa.scalar(time, self.time_type)

    def read(self, part: int, since: Any) -> Typed:
        """The rows from a time on, and perhaps older ones."""
        return self.typed(
            part, self.trackers[part].read(self._scalar(since) if self._shares_time(part) else None)
        )

    # Where the source has changed.

    def places(self) -> list[Frame]:
        """The keys and times of the changes."""
        places, is_unsettled = [], False
        for part, (tracker, position) in enumerate(
            zip(self.trackers, self.stored.record.positions, strict=True)
        ):
            tracker.recent = self._scalar(self.horizon) if self._shares_time(part) else None
            change = tracker.change_since(position)
            places += [self._affected_by(rows) if part else rows for rows in self._changed_rows(part, change)]
            if change.lost_from is not None:
                places.append(self._lost(part, change.lost_from))
            if change.all_from is not None:
                places.append(self._every_group(change.all_from))
            is_unsettled |= change.is_unsettled
        return [own.select(*self.keys, "t0") for own in places + (self._unsettled() if is_unsettled else [])]

    def scope(self, places: Sequence[Frame]) -> Scope | None:
        """None if nothing that matters has changed."""
        if not places:
            return None
        every, period = self._engine.concat(places), self.stored.record.period
        if period is not None:
            every = Window(self.archive.spec, self.time_type).covered(every, period)
        return scope_of(self._engine, every, self.stored.groups, self.keys, self.horizon)

    def _changed_rows(self, part: int, change: Change) -> list[Frame]:
        self.added[part] = [self.typed(part, raw) for raw in change.added]
        touched = [self.typed(part, raw) for raw in change.touched]
        self.trackers[part].observe([*self.added[part], *touched])
        added, maybe = ([typed.frame for typed in own] for own in (self.added[part], touched))
        removed = [self.typed(part, raw).frame for raw in change.removed]
        if part == 0:
            added, maybe = (list(map(self._of_known_models, frames)) for frames in (added, maybe))
            added, removed, maybe = (list(map(self._of_named_models, own)) for own in (added, removed, maybe))
        if not (added and removed):
            return added + removed + maybe
        # An update rewrites whole files. The rows that it merely copied cancel out.
        signed = [
            frame.with_columns(sign=nw.lit(sign))
            for frames, sign in ((added, 1), (removed, -1))
            for frame in frames
        ]
        net = nw.concat(signed).group_by(*added[0].columns).agg(nw.col("sign").sum())
        return [net.filter(nw.col("sign") != 0), *maybe]

    def _of_known_models(self, rows: Frame) -> Frame:
        """Rows of other models are set aside as `arrivals`."""
        found, known = self.archive.survey.of_forecasts(rows), Contents(**self.stored.record.contents)
        if known.unshared:
            levels = ",".join(map(str, known.members or ()))
            raise UnplacedError(
                "the shared quantile levels may have changed", f'Name them: score = "wis:{levels}"'
            )
        if (found.members and (found.unshared or found.members != known.members)) or (
            found.list_length and not known.list_length
        ):
            raise UnplacedError("the forecasts have new levels or classes")
        new = sorted(set(found.models or ()) - set(known.models or ()))
        if new:
            self.contents = replace(self.contents, models=sorted({*new, *(self.contents.models or ())}))
        if not new or self.archive.spec.forecasts:
            return rows
        self.arrivals.append(rows.filter(nw.col(MODEL).is_in(new)))
        return rows.filter(~nw.col(MODEL).is_in(new) | nw.col(MODEL).is_null())

    def _of_named_models(self, rows: Frame) -> Frame:
        """Where the stored run named its models, a long table's other rows are no change to them."""
        spec, named = self.archive.spec, self.stored.record.settings["forecasts"]
        if spec.model is None or not named:
            return rows
        names = [columns[0] for _, columns in named] + ([spec.baseline] if spec.baseline else [])
        return rows.filter(nw.col(MODEL).is_in(names))

    def _affected_by(self, outcomes: Frame) -> Frame:
        """The forecasts that these outcomes belong to."""
        engine, labels, time = self._engine, self.archive.join_labels, self.trackers[1].time
        outcomes, since = engine.keep(outcomes.select(*labels).unique()), None
        if self._shares_time(1):
            since = cells(engine.collect(outcomes.select(nw.col(str(time)).min()))[0])[0]
        forecasts = self.read(0, since).frame
        return engine.join(*reshaping.aligned(engine, forecasts, outcomes, labels), list(labels), "semi")

    def is_settled_at(self, time: Any) -> bool:
        """Whether some group's checkpoint covers a time."""
        covering = self.stored.groups.filter(nw.col("settled") >= time)
        return len(self._engine.collect(covering.select("room").head(1))) > 0

    def _changed_at(self, groups: Frame, time: Any) -> Frame:
        return groups.with_columns(t0=nw.lit(time).cast(groups.collect_schema()["latest"]))

    def _lost(self, part: int, start: int) -> Frame:
        """Groups that reach `start` may have lost rows. A replay mends that if none is settled there."""
        is_placed = self._shares_time(part) and start != EARLIEST
        if not is_placed or self.is_settled_at(time := time_at(start, self.time_type)):
            raise UnplacedError("a file with rows from before the checkpoint was rewritten or removed")
        self._lost_files.add(part)
        return self._changed_at(self.stored.groups.filter(nw.col("latest") >= time), time)

    def _every_group(self, start: Any) -> Frame:
        if self.is_settled_at(time := cells(pa.array([start]).cast(self.time_type))[0]):
            raise UnplacedError(f"the grid changed at {spelled(start)}, before a checkpoint")
        return self._changed_at(self.stored.groups, time)

    def after_checkpoints(self, since: Any) -> Frame:
        """Places that make the groups which reach a time replay from their checkpoints."""
        groups = self.stored.groups if since is None else self.stored.groups.filter(nw.col("latest") >= since)
        return groups.select(*self.keys, t0="latest")

    def _unsettled(self) -> list[Frame]:
        rows = self.read(0, self.horizon).frame
        if self.horizon is not None:
            rows = rows.filter((nw.col("t0") >= self.horizon) | nw.col("t0").is_null())
        rows = self._of_known_models(rows).select(*self.keys, "t0")
        if self.arrivals:
            raise UnplacedError("new models joined")
        known = self.stored.groups.select(*self.keys, "settled", "latest")
        rows = self._engine.join(rows, known, self.keys, "left")
        places = [
            rows.filter(~(nw.col("t0") <= nw.col("settled")).fill_null(False)),
            self.after_checkpoints(self.horizon),
        ]
        # A new group may bring a history.
        new = self._engine.keep(rows.filter(nw.col("latest").is_null()).select(*self.keys, "t0"))
        if self.keys and len(self._engine.collect(new.head(1))):
            places.append(self._engine.join(self.read(0, None).frame, new.drop("t0"), self.keys, "semi"))
        return places

    # The rows.

    def _parts(self, since: Any) -> list[Typed]:
        parts = [self.read(part, since) for part in range(len(self.trackers))]
        for part in self._lost_files:
            # A file that has been mended or removed may have been all that made a key text.
            with suppress(InputError):
                raw = self.trackers[part].read(self._scalar(since))
                fresh = self.archive.typed(part, raw)
                if not fresh.has_types_of(self.readings[part], self.archive.wants[part]):
                    raise UnplacedError(_RETYPED)
        return parts

    def _assembled(self, parts: list[Typed]) -> Assembled:
        known = self.contents.feature_values or {}
        for name, values in (self.archive.survey.feature_values(parts[0].frame) or {}).items():
            if name not in known or not set(values) <= set(known[name]):
                raise UnplacedError(f"the feature {name!r} has a new value")
        return self.archive.assemble(parts, self.contents)

    def rows_since(self, start: Any) -> Assembled:
        """Of every group."""
        parts = self._parts(start)
        if start is not None:
            parts[0] = replace(parts[0], frame=parts[0].frame.filter(nw.col("t0") >= start))
        return self._assembled(parts)

    def rows(self, scope: Scope) -> Assembled:
        """Recent rows of every group, and older ones of those read apart. The fold skips what it has."""
        parts = self._parts(scope.earliest)
        frame, time = parts[0].frame, nw.col("t0")
        if not self.trackers[0].reads_exactly and scope.earliest is not None:
            self.scanned = self._engine.collect(frame.select(nw.len()))[0][0].as_py()
        pieces = [] if scope.start is None else [frame.filter(time >= scope.start)]
        if scope.apart:
            older = frame if scope.start is None else frame.filter(time < scope.start)
            older = older if scope.earliest is None else older.filter(time >= scope.earliest)
            pieces.insert(0, self._read_apart(older, scope))
        parts[0] = replace(parts[0], frame=nw.concat(pieces))
        return self._assembled(parts)

    def _read_apart(self, rows: Frame, scope: Scope) -> Frame:
        if not self.keys:
            return rows
        apart = scope.groups.filter(nw.col("apart")).select(*self.keys)
        if scope.apart <= _KEYS_PUSHED_DOWN:
            # Plain conditions let a reader skip files, which a join does not.
            keys: Mapping[str, Any] = self._engine.collect(apart).to_pydict()
            for name, values in keys.items():
                if all(type(value) in (int, str) for value in values):
                    rows = rows.filter(nw.col(name).is_in(list(set(values))))
        return self._engine.join(rows, apart, self.keys, "semi")
