"""Changes in a Delta table are found from its history, its change feed or its log.

The tracker first checks that the table has grown out of the one that was read, and was not recreated or put
back from a copy. It then takes the first of these ways that works:

1. The history shows that no commit has changed a row.
2. A catalog table has only gained rows, and its newest files hold just those.
3. The table has a change data feed.
4. A catalog table has only gained rows, and time travel reaches the version that was read.
5. The log can be read by path, and lists the files that have come and gone.

If none does, the job rebuilds.
"""

from __future__ import annotations

import datetime
import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.delta_files import widened_columns
from savi_spark.engines.storage import Commit, Native, Since
from savi_spark.engines.types import portable
from savi_spark.folding.arrow_values import cells, is_text, ticks
from savi_spark.nightly.changes.delta_history import (
    FEED_PROPERTY,
    FULL_REFRESH,
    AppendFinder,
    DeltaLog,
    Load,
    advice_to_set,
    changes_nothing,
    loads_in,
    only_adds,
    remaps_columns,
    rows_added,
    switches_feed,
)
from savi_spark.nightly.changes.tracker import Change, RebuildNeededError, Tracker
from savi_spark.sources.archive import Archive
from savi_spark.sources.decode import typed_table
from savi_spark.sources.expressions.on_table import STORED_TIME
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, canonical_type
from savi_spark.sources.formats.delta import DeltaSource
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import TypedTable, type_columns
from savi_spark.support.failures import is_outside_failure, unless_refused

_TIME_PROXY = "guide"
# Floors are kept for so many of the latest times.
_STEPS = 500
# Stored positions hold a hash of so many of a commit's fields.
_HASHED_FIELDS = 5
_LOG_RETENTION = "delta.logRetentionDuration"


class _Step(NamedTuple):
    time: int  # In ticks.
    least: Any  # None if it is unknown.


class TimeFloors:
    """Time floors locate the recent rows of a table whose time is text or is derived.

    A reader can skip files only by a stored column. So for each recent time, the job remembers the least
    value that such a column, the time's proxy, has in the rows from that time on. That holds however the time
    is spelled or made.
    """

    def __init__(self, kind: pa.DataType, dumped: list[list[Any]]) -> None:
        self._kind = kind
        texts = pa.array([text for _, text in dumped], pa.string())
        self._steps = [
            _Step(time, least) for (time, _), least in zip(dumped, cells(texts.cast(kind)), strict=True)
        ]

    def add(self, engine: Engine, rows: Frame, time: str) -> None:
        by_time = rows.group_by(time).agg(nw.col(_TIME_PROXY).min(), nulls=nw.col(_TIME_PROXY).null_count())
        found = engine.collect(by_time.drop_nulls(time).sort(time, descending=True).head(_STEPS + 1))
        columns = ticks(found[time]).tolist(), cells(found[_TIME_PROXY]), found["nulls"].to_pylist()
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


class _RecentRows(NamedTuple):
    """These are all the rows from a time on. They showed the new ones, and serve the replay too."""

    since: Since
    rows: RawTable


class DeltaTracker(Tracker):
    """A Delta table is followed by version. Rows that are only moved, as by compaction, are no change."""

    def __init__(self, archive: Archive, index: int, source: DeltaSource) -> None:
        super().__init__(archive, index)
        self._source = source
        self._table = source.table
        self._detail = source.table.detail()
        names = {*self.request.names, *source.partition}
        self._used = pa.schema([field for field in self._table.schema() if field.name in names])
        self._log = DeltaLog(archive.engine, self._detail, self._used)
        self._partition = {name: str(value) for name, value in source.partition.items()}
        self._time_proxy = self._choose_time_proxy()
        self._floors: TimeFloors | None = None
        self._commits: dict[int, Commit] = {}
        self._recent_rows: _RecentRows | None = None

    @property
    def version(self) -> str:
        return str(self._table.version())

    @property
    def signature(self) -> str:
        return f"{self._detail.id} {self._fingerprint}" if self._fingerprint else ""

    # The table's identity.

    def _history(self, first: int) -> list[Commit]:
        if first not in self._commits:
            self._commits |= {commit.version: commit for commit in self._table.history(first)}
        return [commit for version, commit in sorted(self._commits.items()) if version >= first]

    def _fingerprint_of(self, version: int) -> str:
        """Hash a commit, to tell it from one of the same number in a table that was restored from a copy."""
        if self._table.catalog_name:
            self._history(version)
            commit = self._commits.get(version)
            lines = [json.dumps(commit and commit[:_HASHED_FIELDS], sort_keys=True)]
        else:
            lines = sorted(self._log.lines([version]))
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:24]

    @cached_property
    def _fingerprint(self) -> str | None:
        with unless_refused():
            return self._fingerprint_of(self._table.version())
        return None

    def _layout(self) -> list[Any]:
        """Return the partitioning and the column mapping, which could give the same files another meaning."""
        return [self._detail.partitions, self._log.column_mapping]

    @property
    def _types(self) -> dict[str, str]:
        """Name the used columns' types alike on both engines, which differ on the parts of a nested one."""
        return {
            field.name: "nested" if field.type.num_fields else str(portable(field.type))
            for field in self._used
        }

    def bookmark(self) -> dict[str, Any]:
        return {
            "id": self._detail.id,
            "location": self._source.name,
            "partition": self._partition,
            "version": self._table.version(),
            "commit": self._fingerprint,
            "columns": self._layout(),
            "types": self._types,
        }

    def position(self, whole: TypedTable | None, added: Sequence[TypedTable]) -> dict[str, Any]:
        if whole is not None and self._time_proxy is not None:
            self._floors = self._load_floors()
            self.observe([whole])
        return self.bookmark() | {"floors": None if self._floors is None else self._floors.dump()}

    # Reading by time.

    @property
    def _time(self) -> InputColumn | None:
        return None if self.time is None else self.archive.columns[self.index][self.time]

    def _choose_time_proxy(self) -> pa.Field | None:
        """Choose the stored column to skip files by, where the time is text or derived. Else return None."""
        expressions, time = self.archive.expressions[self.index], self._time
        if time is None or not set(expressions.sources_of([time.name])) <= set(self._used.names):
            return None
        if not expressions.is_derived(time.name):
            stored = self._used.field(time.name)
            return stored if is_text(stored.type) else None
        name = expressions.time_proxy_of(time.name, self._used)
        return None if name is None else self._used.field(name)

    def _load_floors(self, dumped: list[list[Any]] | None = None) -> TimeFloors:
        assert self._time_proxy is not None
        return TimeFloors(
            canonical_type(self._time_proxy.type, ReadAs.UNREAD, self._time_proxy.name), dumped or []
        )

    @property
    def reads_exactly(self) -> bool:
        return self._time_proxy is None

    def observe(self, changed: Sequence[TypedTable]) -> None:
        if self._floors is None or self._time is None:
            return
        archive, time = self.archive, self._time
        proxy = STORED_TIME if archive.expressions[self.index].is_derived(time.name) else time.name
        columns = {str(self.time): time, _TIME_PROXY: InputColumn(proxy, ReadAs.UNREAD)}
        for typed in changed:
            rows = type_columns(archive.engine, typed.raw, columns, archive.spec, typed.reading).frame
            self._floors.add(archive.engine, rows, str(self.time))

    def _condition(self, since: pa.Scalar | None) -> Since | None:
        if since is None or self._time is None:
            return None
        if self._time_proxy is None:
            name = self._time.name
            is_plain = name in self._used.names and not pa.types.is_decimal(self._used.field(name).type)
            return Since(name, since.as_py()) if is_plain else None
        floor = None if self._floors is None else self._floors.floor(ticks(pa.array([since]))[0])
        is_plain = isinstance(floor, str | int | float | datetime.date) and not isinstance(floor, bool)
        return Since(self._time_proxy.name, floor) if is_plain else None

    def read(self, since: pa.Scalar | None = None) -> RawTable:
        condition, recent = self._condition(since), self._recent_rows
        if condition and recent and condition.value >= recent.since.value:
            return recent.rows
        return self._source.read(self.request._replace(since=condition))

    # Finding the changes.

    def _check_lineage(self, position: Mapping[str, Any]) -> None:
        """Raise RebuildNeededError unless this table has grown out of the one that was read."""
        version = position.get("version", -1)
        is_same = position.get("id") == self._detail.id and position.get("partition", {}) == self._partition
        if not is_same or version > self._table.version():
            raise RebuildNeededError("the source is another table")
        # A position in format 1 has no commit.
        if "commit" in position and position["commit"] != self._fingerprint_of(version):
            is_expired = self._table.catalog_name and version not in self._commits
            raise RebuildNeededError(
                f"version {version} of the source is another than was read, or its history is gone",
                advice_to_set(self._table, _LOG_RETENTION, "'interval 365 days'") if is_expired else None,
            )
        if version < self._table.version() and position["columns"] != self._layout():
            raise RebuildNeededError("the source's layout changed")
        if version < self._table.version() and self._is_retyped(position):
            raise RebuildNeededError("the source's columns changed their type")

    def change_since(self, position: Mapping[str, Any]) -> Change:
        self._check_lineage(position)
        if position["version"] == self._table.version():
            change = Change()
        else:
            change = self._by_sql(position["version"]) or self._by_log_or_advice(position["version"])
        if self._time_proxy is not None:
            self._floors = self._load_floors(position.get("floors"))
            if position.get("floors") is None:
                self.observe([typed_table(self.archive, self.index, self.read())])
        return change

    def has_same_rows(self, bookmark: Mapping[str, Any]) -> bool:
        if bookmark.get("types") != self._types:
            return False
        with suppress(RebuildNeededError), unless_refused():
            self._check_lineage(bookmark)
            if not self._table.catalog_name:
                return not any(self._log.changed_files(bookmark["version"], self._table.version()))
            commits = self._commits_since(bookmark["version"])
            return commits is not None and all(
                changes_nothing(commit, self._used.names) for commit in commits
            )
        return False

    @property
    def _has_feed(self) -> bool:
        return self._detail.properties.get(FEED_PROPERTY, "").lower() == "true"

    def _commits_since(self, version: int) -> list[Commit] | None:
        """List the commits after a version, or return None if the history lacks some."""
        commits = self._history(version + 1)
        return commits if len(commits) == self._table.version() - version else None

    def _by_sql(self, version: int) -> Change | None:
        """Find the change from the history or the change feed. Return None if neither serves."""
        names = self._used.names
        if not (self._has_feed or self._table.catalog_name) or not (commits := self._commits_since(version)):
            return None
        if self._log.is_mapped and any(remaps_columns(commit, names) for commit in commits):
            raise RebuildNeededError("a column of the source was dropped, renamed or replaced")
        if any(commit.operation == FULL_REFRESH for commit in commits):
            raise RebuildNeededError("the source had a full refresh")
        if all(changes_nothing(commit, names) for commit in commits):
            return Change()
        if not (self._table.catalog_name and all(only_adds(commit, names) for commit in commits)):
            return self._by_feed(version, commits)
        last_read = self._commits.get(version)
        loads = loads_in(last_read, commits, self._rows_added) if last_read else None
        return self._by_new_files(loads) or self._by_feed(version, commits) or self._by_travel(version, loads)

    def _rows_added(self, commit: Commit) -> int | None:
        """Some writers leave the count out of the history. They write by path, so the log may be at hand."""
        count = rows_added(commit)
        if count is None and commit.operation == "WRITE":
            with unless_refused():
                return self._log.rows_added(commit.version)
        return count

    def _is_retyped(self, position: Mapping[str, Any]) -> bool:
        """Tell whether a used column has another type. An older position has none, but the table tells."""
        if "types" in position:
            return any(position["types"].get(name, kind) != kind for name, kind in self._types.items())
        return bool(widened_columns(self._used))

    @property
    def _likely(self) -> Since | None:
        """Say from when rows are likely to have been added, if a reader can skip the others."""
        return self._condition(self.recent) if self._time_proxy is None else None

    def _some_columns(self, native: Native) -> RawTable:
        return replace(self._source.rows_of(native), offered=self._table.schema().names)

    def _by_new_files(self, loads: Sequence[Load] | None) -> Change | None:
        likely = self._likely
        with unless_refused():
            if loads and (
                found := AppendFinder(self.archive.engine, self._table, self._used, likely).find(loads)
            ):
                if likely and found.recent is not None:
                    self._recent_rows = _RecentRows(likely, self._some_columns(found.recent))
                return Change(added=list(map(self._some_columns, found.new)))
        return None

    def _by_feed(self, version: int, commits: Sequence[Commit]) -> Change | None:
        # A feed that was switched on meanwhile serves if no row had changed until then.
        start = max((commit.version for commit in commits if switches_feed(commit)), default=version)
        is_covered = all(
            changes_nothing(commit, self._used.names) for commit in commits if commit.version <= start
        )
        start = start if is_covered else version
        if not (feed := self._table.change_feed(start)):
            return None
        added, removed = map(self._source.rows_of, feed)
        return Change(added=[added], removed=[removed])

    def _by_travel(self, version: int, loads: Sequence[Load] | None) -> Change | None:
        count = sum(load.rows for load in loads) if loads else None
        with unless_refused():
            added = self._table.added_since(version, self._used.names, self._likely, count)
            return Change(added=[self._some_columns(added)])
        return None

    def _by_log_or_advice(self, version: int) -> Change:
        """Find the change from the log. If a rebuild is needed, advise a change feed where it would help."""
        advice = None if self._has_feed else advice_to_set(self._table, FEED_PROPERTY, "true")
        try:
            return self._by_log(version)
        except RebuildNeededError as error:
            raise RebuildNeededError(
                str(error), advice if self.archive.engine.name == "spark" else None
            ) from None
        except Exception as error:
            if not (self._table.catalog_name and is_outside_failure(error)):
                raise
            reason = (
                "the source's history does not show which rows changed, and its files cannot be read by path"
            )
            raise RebuildNeededError(reason, advice) from None

    def _by_log(self, version: int) -> Change:
        files = self._log.changed_files(version, self._table.version())
        added, removed, touched = (list(map(self._source.rows_of, self._log.read(paths))) for paths in files)
        return Change(added, removed, touched)
