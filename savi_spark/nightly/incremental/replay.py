"""A replay turns a source's changes into the rows that must be folded again.

It works in two steps. First it asks the trackers what has changed, and reduces that to change points: rows
that hold only a group's key and a time. From those comes the `Scope`. Then it reads the rows that the scope
asks for, and decodes them just as the stored run decoded the whole source. If the new rows cannot be read in
that way, as when a key has another type, it raises RebuildNeededError.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Frame
from savi_spark.folding.arrow_values import EARLIEST, cells, first_row, spelled, spelled_place, time_at
from savi_spark.folding.canonical import MODEL, key_names
from savi_spark.nightly.changes.tracker import Change, RebuildNeededError, Tracker
from savi_spark.nightly.incremental.scope import Scope, lookback_start_of, scope_of
from savi_spark.nightly.settings import MODELS_JOINED
from savi_spark.nightly.state import Stored
from savi_spark.sources.archive import FORECASTS, OUTCOMES, Archive
from savi_spark.sources.decode import CanonicalTable, Contents, decode, stored_contents, typed_table
from savi_spark.sources.formats.column_types import Role, labels_of
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import OPERANDS, TypedTable, load_schema
from savi_spark.sources.inventory import Inventory, feature_values, forecast_inventory
from savi_spark.sources.steps.outcomes import with_common_key_types
from savi_spark.sources.steps.periods import Window, is_ancient
from savi_spark.support.errors import InputError, counted
from savi_spark.support.notices import Notice, warning

ROUNDS_LOST = warning(
    "rounds_lost",
    "Under `trust_settled`, some groups' rows end earlier than they did at the last run.",
    "Give the job the whole source and run again or, if the rows are meant to be gone, pass `--rebuild`.",
)

# Up to so many groups are read apart by a condition on their keys, as well as by a join.
_KEYS_PUSHED_DOWN = 1000
_RETYPED = "the source's columns changed their type or spelling"


class Replay:
    """One night's reading of the source. It gathers what the next record needs, and the notices."""

    def __init__(self, archive: Archive, trackers: Sequence[Tracker], stored: Stored) -> None:
        self.archive, self.trackers, self.stored = archive, trackers, stored
        self._engine = archive.engine
        self.keys = key_names(len(archive.spec.by))
        self.readings = list(stored.record.readings)
        self.inventory = Inventory(**stored.record.contents)
        self.added: list[list[TypedTable]] = [[] for _ in trackers]
        # These changed rows of a long table are from models that the stored run did not know.
        self.new_model_rows: list[Frame] = []
        # These rows of the forecasts' table have been added. The column `new` says how many times each.
        self.new_rows: list[Frame] = []
        # These come from all the rows that are read tonight, also those read only to find the changes.
        self.reading_notices: list[Notice] = []
        self.lost_round_warnings: list[Notice] = []
        # The rows read are counted here only where they may be far more than the fold is given.
        self.rows_scanned = 0
        self._decoded: list[Contents] = []
        self._tables_with_lost_files: set[int] = set()
        self._all_change_points: Frame | None = None

    def typed(self, index: int, raw: RawTable) -> TypedTable:
        """Type some of a table's rows as the stored run typed all of them."""
        self.reading_notices += raw.notices
        typed = typed_table(self.archive, index, raw, self.readings[index])
        if not typed.reads_like(self.readings[index], self.archive.columns[index]):
            raise RebuildNeededError(_RETYPED)
        grown = (key for key in ("evidence", "unused", OPERANDS) if key in typed.reading)
        self.readings[index] = self.readings[index] | {key: typed.reading[key] for key in grown}
        return typed

    def contents(self) -> Contents:
        """Describe the whole source from the record, with the notices of all that has been read tonight."""
        contents = stored_contents(self.archive, self.inventory, self.readings[FORECASTS], self._decoded)
        return replace(contents, notices=(*contents.notices, *self.reading_notices))

    @cached_property
    def time_type(self) -> pa.DataType:
        return self._engine.schema(self.stored.groups).field("settled").type

    @cached_property
    def lookback_start(self) -> Any:
        """Return the earliest time that an ordinary night reads, or None if it may read everything."""
        return lookback_start_of(self._engine, self.stored.groups)

    @cached_property
    def window_start(self) -> Any:
        """Return the first time that the stored results cover, or None if they cover all."""
        period = self.stored.record.period
        return None if period is None else Window(self.archive.spec, self.time_type).first_covered(period)

    def _within_window(self, start: Any) -> Any:
        """Return the first time from `start` on that the stored results cover."""
        return start if self.window_start is None else max(start, self.window_start)

    def _shares_time(self, index: int) -> bool:
        """Tell whether a table has the rounds' time, and in the same type."""
        time = self.trackers[index].time
        return (
            time is not None
            and load_schema(self.readings[index]["schema"]).field(time).type == self.time_type
        )

    def _start_in(self, index: int, time: Any) -> pa.Scalar | None:
        """Give a time as a table's tracker takes it, or None if that table cannot be read by time."""
        return pa.scalar(time, self.time_type) if time is not None and self._shares_time(index) else None

    def read(self, index: int, since: Any) -> TypedTable:
        """Read a table's rows from a time on, and perhaps older ones."""
        return self.typed(index, self.trackers[index].read(self._start_in(index, since)))

    # Finding the changes.

    def change_points(self) -> list[Frame]:
        """Return frames with the group's key and the time of each change in the source."""
        change_points = []
        is_unsettled = False
        for index, (tracker, position) in enumerate(
            zip(self.trackers, self.stored.record.positions, strict=True)
        ):
            tracker.recent = self._start_in(index, self.lookback_start)
            change = tracker.change_since(position)
            change_points += [
                rows if index == FORECASTS else self._affected_by(rows)
                for rows in self._changed_rows(index, change)
            ]
            if change.lost_from is not None:
                change_points.append(self._lost(index, change.lost_from))
            if change.all_from is not None:
                change_points.append(self._every_group(change.all_from))
            is_unsettled |= change.is_unsettled
        if is_unsettled:
            change_points += self._unsettled()
        return [frame.select(*self.keys, "t0") for frame in change_points]

    def scope(self, change_points: Sequence[Frame]) -> Scope | None:
        """Work out which groups to fold again, and from when. Return None if no change matters."""
        if not change_points:
            return None
        self._all_change_points = every = self._engine.concat(change_points)
        period = self.stored.record.period
        if period is not None:
            every = Window(self.archive.spec, self.time_type).covered(every, period)
        return scope_of(self._engine, every, self.stored.groups, self.keys, self.lookback_start)

    def stored_among(self, groups: pa.Table) -> Frame:
        """Give the stored states of those groups whose keys are in a small table."""
        if not self.keys:
            return self.stored.groups
        keys = self._engine.small_frame(pl.DataFrame(groups.select(self.keys)))
        return self._engine.join(self.stored.groups, keys, self.keys, "semi")

    def scope_with_restarts(self, groups: pa.Table) -> Scope:
        """Widen the scope, so that these groups begin again."""
        restarts = self.stored_among(groups).select(*self.keys, t0="resume")
        earlier = [] if self._all_change_points is None else [self._all_change_points]
        scope = self.scope([*earlier, restarts])
        assert scope is not None
        return scope

    def first_change(self, scope: Scope | None) -> Any:
        """Find the time of the earliest change, in the window or before it. Return None if there is none."""
        if self.window_start is None or self._all_change_points is None:
            return scope.first_change if scope else None
        return cells(self._engine.collect(self._all_change_points.select(nw.col("t0").min()))[0])[0]

    def _changed_rows(self, index: int, change: Change) -> list[Frame]:
        """Give the rows of one table that were added, removed or perhaps altered."""
        self.added[index] = [self.typed(index, raw) for raw in change.added]
        touched = [self.typed(index, raw) for raw in change.touched]
        self.trackers[index].observe([*self.added[index], *touched])
        added = [typed.frame for typed in self.added[index]]
        doubtful = [typed.frame for typed in touched]
        removed = [self.typed(index, raw).frame for raw in change.removed]
        if index == FORECASTS:
            added, doubtful = (list(map(self._of_known_models, frames)) for frames in (added, doubtful))
            added, removed, doubtful = (
                list(map(self._of_named_models, frames)) for frames in (added, removed, doubtful)
            )
        if not (added and removed):
            if index == FORECASTS:
                self.new_rows = [frame.with_columns(new=nw.lit(1)) for frame in added]
            return added + removed + doubtful
        # An update rewrites whole files. The rows that it merely copied cancel out.
        signed = [
            frame.with_columns(sign=nw.lit(sign))
            for frames, sign in ((added, 1), (removed, -1))
            for frame in frames
        ]
        net = nw.concat(signed).group_by(*added[0].columns).agg(nw.col("sign").sum())
        if index == FORECASTS:
            self.new_rows = [net.filter(nw.col("sign") > 0).rename({"sign": "new"})]
        return [net.filter(nw.col("sign") != 0), *doubtful]

    def _of_known_models(self, rows: Frame) -> Frame:
        """Return the rows, less any of models that join by appearing. Those go to `new_model_rows`."""
        found = forecast_inventory(self.archive, rows)
        known = Inventory(**self.stored.record.contents)
        if known.unshared:
            levels = ",".join(map(str, known.members or ()))
            raise RebuildNeededError(
                "the shared quantile levels may have changed", f'Name them: score = "wis:{levels}"'
            )
        if (found.members and (found.unshared or found.members != known.members)) or (
            found.list_length and not known.list_length
        ):
            raise RebuildNeededError("the forecasts have new levels or classes")
        new = sorted(set(found.models or ()) - set(known.models or ()))
        if new:
            self.inventory = replace(self.inventory, models=sorted({*new, *(self.inventory.models or ())}))
        if not new or self.archive.spec.forecasts:
            return rows
        self.new_model_rows.append(rows.filter(nw.col(MODEL).is_in(new)))
        return rows.filter(~nw.col(MODEL).is_in(new) | nw.col(MODEL).is_null())

    def _of_named_models(self, rows: Frame) -> Frame:
        """Drop a long table's rows of models that the stored run did not name, if it named any."""
        spec, named = self.archive.spec, self.stored.record.settings["forecasts"]
        if spec.model is None or not named:
            return rows
        names = [columns[0] for _, columns in named] + ([spec.baseline] if spec.baseline else [])
        return rows.filter(nw.col(MODEL).is_in(names))

    def _affected_by(self, outcomes: Frame) -> Frame:
        """Find the forecasts that these outcomes belong to."""
        engine = self._engine
        labels = labels_of(self.archive.columns[FORECASTS], Role.JOIN_KEY)
        time = self.trackers[OUTCOMES].time
        outcomes = engine.keep(outcomes.select(*labels).unique())
        since = None
        if self._shares_time(OUTCOMES):
            since = cells(engine.collect(outcomes.select(nw.col(str(time)).min()))[0])[0]
        forecasts = self.read(FORECASTS, since).frame
        return engine.join(*with_common_key_types(engine, forecasts, outcomes, labels), list(labels), "semi")

    def is_settled_at(self, time: Any) -> bool:
        """Tell whether some group's checkpoint covers a time."""
        covering = self.stored.groups.filter(nw.col("settled") >= time)
        return len(self._engine.collect(covering.select("room").head(1))) > 0

    def _changed_at(self, groups: Frame, time: Any) -> Frame:
        return groups.with_columns(t0=nw.lit(time).cast(groups.collect_schema()["latest"]))

    def _lost(self, index: int, start: int) -> Frame:
        """Mark the groups that reach `start` as having lost rows. Raise if a checkpoint covers that time."""
        has_time = self._shares_time(index) and start != EARLIEST
        if not has_time or self.is_settled_at(time := time_at(start, self.time_type)):
            raise RebuildNeededError("a file with rows from before the checkpoint was rewritten or removed")
        self._tables_with_lost_files.add(index)
        # The loss reaches into the window, however long before it the file began.
        time = self._within_window(time)
        return self._changed_at(self.stored.groups.filter(nw.col("latest") >= time), time)

    def _every_group(self, start: Any) -> Frame:
        if self.is_settled_at(time := cells(pa.array([start]).cast(self.time_type))[0]):
            raise RebuildNeededError(f"the grid changed at {spelled(start)}, before a checkpoint")
        return self._changed_at(self.stored.groups, self._within_window(time))

    def after_checkpoints(self, since: Any) -> Frame:
        """Return change points that make the groups which reach a time replay from their checkpoints."""
        groups = self.stored.groups if since is None else self.stored.groups.filter(nw.col("latest") >= since)
        return groups.select(*self.keys, t0="latest")

    def _unsettled(self) -> list[Frame]:
        """Return change points for a source in which any row after a checkpoint may have changed."""
        rows = self.read(FORECASTS, self.lookback_start).frame
        if self.lookback_start is not None:
            rows = rows.filter((nw.col("t0") >= self.lookback_start) | nw.col("t0").is_null())
        rows = self._of_known_models(rows).select(*self.keys, "t0")
        if self.new_model_rows:
            raise RebuildNeededError(MODELS_JOINED)
        known = self.stored.groups.select(*self.keys, "settled", "latest")
        self.lost_round_warnings += self._lost_rounds(rows, known)
        rows = self._engine.join(rows, known, self.keys, "left")
        change_points = [
            rows.filter(~(nw.col("t0") <= nw.col("settled")).fill_null(False)),
            self.after_checkpoints(self.lookback_start),
        ]
        # A new group may bring a history.
        new = self._engine.keep(rows.filter(nw.col("latest").is_null()).select(*self.keys, "t0"))
        if self.keys and len(self._engine.collect(new.head(1))):
            change_points.append(
                self._engine.join(self.read(FORECASTS, None).frame, new.drop("t0"), self.keys, "semi")
            )
        return change_points

    def _lost_rounds(self, recent_rows: Frame, known: Frame) -> Iterator[Notice]:
        """Warn of groups whose rows now end before their stored state does."""
        engine, spec = self._engine, self.archive.spec
        end = nw.col("t0").max().alias("end")
        ends = recent_rows.group_by(*self.keys).agg(end) if self.keys else recent_rows.select(end)
        ends = engine.to_local(ends) if engine.is_local(known) else ends
        if self.lookback_start is not None:
            known = known.filter(nw.col("latest") >= self.lookback_start)
        groups = engine.join(known, ends, self.keys, "left")
        lost = engine.keep(groups.filter((nw.col("end") < nw.col("latest")).fill_null(True)))
        count = engine.count(lost)
        if not count:
            return
        first = engine.collect(lost.sort(*self.keys, "latest", nulls_last=True).head(1))
        labels = dict(zip([*self.keys, "latest"], [*spec.by, spec.time[0]], strict=True))
        place = spelled_place(first_row(first), labels)
        yield ROUNDS_LOST(
            f"the source has lost the latest rounds of {counted(count, 'group')}, such as the one "
            f"at {place}. Under trust_settled, lost rounds before a checkpoint still count. Give the job "
            "the whole source and run again or, if the rows are meant to be gone, pass --rebuild."
        )

    # Reading the rows to fold.

    def _tables(self, since: Any) -> list[TypedTable]:
        tables = [self.read(index, since) for index in range(len(self.trackers))]
        for index in self._tables_with_lost_files:
            # A file that has been mended or removed may have been all that made a key text.
            with suppress(InputError):
                raw = self.trackers[index].read(self._start_in(index, since))
                fresh = typed_table(self.archive, index, raw)
                if not fresh.has_types_of(self.readings[index], self.archive.columns[index]):
                    raise RebuildNeededError(_RETYPED)
        return tables

    def _canonical(self, tables: list[TypedTable]) -> CanonicalTable:
        known = self.inventory.feature_values or {}
        for name, values in (feature_values(self.archive, tables[FORECASTS].frame) or {}).items():
            if name not in known or not set(values) <= set(known[name]):
                raise RebuildNeededError(f"the feature {name!r} has a new value")
        table = decode(self.archive, tables, self.inventory)
        self._decoded.append(table.contents)
        return table

    def rows_since(self, start: Any) -> CanonicalTable:
        """Read the rows of every group from a time on."""
        start = None if is_ancient(start) else start
        tables = self._tables(start)
        if start is not None:
            tables[FORECASTS] = replace(
                tables[FORECASTS], frame=tables[FORECASTS].frame.filter(nw.col("t0") >= start)
            )
        return self._canonical(tables)

    def rows(self, scope: Scope) -> CanonicalTable:
        """Read recent rows of every group, and older ones of those read apart.

        Some of them are in a group's stored state already, and the fold skips those.
        """
        tables = self._tables(scope.earliest)
        frame, time = tables[FORECASTS].frame, nw.col("t0")
        if not self.trackers[FORECASTS].reads_exactly and scope.earliest is not None:
            self.rows_scanned = self._engine.count(frame)
        pieces = [] if scope.start is None else [frame.filter(time >= scope.start)]
        if scope.apart:
            older = frame if scope.start is None else frame.filter(time < scope.start)
            older = older if scope.earliest is None else older.filter(time >= scope.earliest)
            pieces.insert(0, self._read_apart(older, scope))
        tables[FORECASTS] = replace(tables[FORECASTS], frame=nw.concat(pieces))
        return self._canonical(tables)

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
