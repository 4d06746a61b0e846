"""Changes in a Delta table are found from its change feed, its history or its log."""

from __future__ import annotations

import datetime
import hashlib
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import pyarrow as pa

from savi_spark.engines.delta_files import (
    PHYSICAL_NAME,
    IndistinctFilesError,
    partition_values,
    physical_name,
    read_data_files,
)
from savi_spark.engines.storage import Commit, Since
from savi_spark.folding.columns import is_text, ticks
from savi_spark.nightly.changes.delta_history import (
    FEED_PROPERTY,
    keeps_rows,
    only_adds,
    remaps_columns,
    switches_feed,
)
from savi_spark.nightly.changes.time_floors import TIME_PROXY, TimeFloors
from savi_spark.nightly.changes.tracker import Change, RebuildNeededError, Tracker
from savi_spark.sources.archive import Archive
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, canonical_type
from savi_spark.sources.formats.delta import DeltaSource
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import TypedTable, type_columns
from savi_spark.sources.pipeline import typed_table
from savi_spark.sources.steps.expressions.on_table import STORED_TIME
from savi_spark.support.failures import is_outside_failure
from savi_spark.support.locations import child


class DeltaTracker(Tracker):
    """A Delta table is followed by version. Rows that are only moved, as by compaction, are no change."""

    def __init__(self, archive: Archive, index: int, source: DeltaSource) -> None:
        super().__init__(archive, index)
        self._source = source
        self._table = source.table
        self._detail = source.table.detail()
        self._partition_values: dict[str, dict[str, str | None]] = {}
        names = {*self.request.names, *source.partition}
        self._used = pa.schema([field for field in self._table.schema() if field.name in names])
        self._partition = {name: str(value) for name, value in source.partition.items()}
        self._time_proxy = self._choose_time_proxy()
        self._floors: TimeFloors | None = None
        self._commits: dict[int, Commit] = {}

    @property
    def version(self) -> str:
        return str(self._table.version())

    @property
    def signature(self) -> str:
        return f"{self._detail.id} {self._fingerprint}" if self._fingerprint else ""

    # The table's identity.

    def _log_lines(self, versions: Sequence[int]) -> Iterator[str]:
        paths = [child(self._detail.root, f"_delta_log/{version:020d}.json") for version in versions]
        return filter(None, map(str.strip, self.archive.engine.storage.read_texts(paths)))

    def _history(self, first: int) -> list[Commit]:
        if first not in self._commits:
            self._commits |= {commit.version: commit for commit in self._table.history(first)}
        return [commit for version, commit in sorted(self._commits.items()) if version >= first]

    def _fingerprint_of(self, version: int) -> str:
        """Hash a commit, to tell it from one of the same number in a table that was restored from a copy."""
        if self._table.catalog_name:
            self._history(version)
            lines = [json.dumps(self._commits.get(version), sort_keys=True)]
        else:
            lines = sorted(self._log_lines([version]))
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:24]

    @cached_property
    def _fingerprint(self) -> str | None:
        try:
            return self._fingerprint_of(self._table.version())
        except Exception as error:
            if not is_outside_failure(error):
                raise
            return None

    def _layout(self) -> list[Any]:
        """Return the partitioning and the column mapping, which could give the same files another meaning."""
        return [self._detail.partitions, self._column_mapping]

    @property
    def _column_mapping(self) -> str:
        return self._detail.properties.get("delta.columnMapping.mode", "none")

    @property
    def _is_mapped(self) -> bool:
        return self._column_mapping != "none"

    def position(self, whole: TypedTable | None, added: Sequence[TypedTable]) -> dict[str, Any]:
        if whole is not None and self._time_proxy is not None:
            self._floors = self._load_floors()
            self.observe([whole])
        return {
            "id": self._detail.id,
            "location": self._source.name,
            "partition": self._partition,
            "version": self._table.version(),
            "commit": self._fingerprint,
            "columns": self._layout(),
            "floors": None if self._floors is None else self._floors.dump(),
        }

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
        columns = {str(self.time): time, TIME_PROXY: InputColumn(proxy, ReadAs.UNREAD)}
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
        return self._source.read(self.request._replace(since=self._condition(since)))

    # Finding the changes.

    def change_since(self, position: Mapping[str, Any]) -> Change:
        version = position.get("version", -1)
        is_same = position.get("id") == self._detail.id and position.get("partition", {}) == self._partition
        if not is_same or version > self._table.version():
            raise RebuildNeededError("the source is another table")
        # A position in format 1 has no commit.
        if "commit" in position and position["commit"] != self._fingerprint_of(version):
            raise RebuildNeededError(
                f"version {version} of the source is another than was read, or its history is gone"
            )
        if version == self._table.version():
            change = Change()
        elif position["columns"] != self._layout():
            raise RebuildNeededError("the source's layout changed")
        else:
            change = self._by_sql(version) or self._by_log_or_advice(version)
        if self._time_proxy is not None:
            self._floors = self._load_floors(position.get("floors"))
            if position.get("floors") is None:
                self.observe([typed_table(self.archive, self.index, self.read())])
        return change

    @property
    def _has_feed(self) -> bool:
        return self._detail.properties.get(FEED_PROPERTY, "").lower() == "true"

    def _by_sql(self, version: int) -> Change | None:
        """Find the change from the change feed or a history of appends. Return None if neither serves."""
        if not self._has_feed and not self._table.catalog_name:
            return None
        commits = self._history(version + 1)
        names = self._used.names
        if len(commits) < self._table.version() - version:
            return None
        if self._is_mapped and any(remaps_columns(commit, names) for commit in commits):
            raise RebuildNeededError("a column of the source was dropped, renamed or replaced")
        # A feed that was switched on meanwhile serves if no row had changed until then.
        switches = [commit.version for commit in commits if switches_feed(commit)]
        start = max(switches, default=version)
        is_covered = all(keeps_rows(commit) for commit in commits if commit.version <= start)
        if is_covered and start < self._table.version() and (feed := self._table.change_feed(start)):
            added, removed = map(self._source.rows_of, feed)
            return Change(added=[added], removed=[removed])
        if self._table.catalog_name and all(only_adds(commit, names) for commit in commits):
            likely = self._condition(self.recent) if self._time_proxy is None else None
            return Change(added=[self._source.rows_of(self._table.added_since(version, names, likely))])
        return None

    def _by_log_or_advice(self, version: int) -> Change:
        """Find the change from the log. If a rebuild is needed, advise a change feed where it would help."""
        name = self._table.catalog_name or f"delta.`{self._detail.root}`"
        statement = f"ALTER TABLE {name} SET TBLPROPERTIES ({FEED_PROPERTY} = true)"
        advice = None if self._has_feed else f"To end that, run: {statement}"
        try:
            return self._by_log(version)
        except RebuildNeededError as error:
            raise RebuildNeededError(
                str(error), advice if self.archive.engine.name == "spark" else None
            ) from None
        except Exception as error:
            if not (self._table.catalog_name and is_outside_failure(error)):
                raise
            reason = "the source's history shows more than added rows, and its files cannot be read by path"
            raise RebuildNeededError(reason, advice) from None

    def _by_log(self, version: int) -> Change:
        net, masked = Counter[str](), set[str]()
        for action in map(json.loads, self._log_lines(range(version + 1, self._table.version() + 1))):
            if "metaData" in action and self._is_mapped:
                raise RebuildNeededError("the source's columns may have been renamed")
            for kind, sign in (("add", 1), ("remove", -1)):
                if (file := action.get(kind)) and file.get("dataChange", True):
                    net[file["path"]] += sign
                    self._partition_values.setdefault(file["path"], {}).update(
                        file.get("partitionValues") or {}
                    )
                    if file.get("deletionVector"):
                        masked.add(file["path"])
        # A deletion vector hides some of a file's rows, so any of them may be the ones that changed.
        plain = {path: count for path, count in net.items() if path not in masked}
        return Change(
            added=self._read_files([path for path, count in plain.items() if count > 0]),
            removed=self._read_files([path for path, count in plain.items() if count < 0]),
            touched=self._read_files(sorted(masked)),
        )

    def _read_files(self, paths: list[str]) -> list[RawTable]:
        if not paths:
            return []
        if self._is_mapped and not all(PHYSICAL_NAME in (own.metadata or {}) for own in self._used):
            raise RebuildNeededError(
                "Spark traces a source with column mapping only through its change data feed"
            )
        unreadable = RebuildNeededError("the source's changed files cannot be read on their own")
        if any(re.match(r"\w+:/|/", path) for path in paths):
            raise unreadable
        partitions = {}
        for own in self._used:
            if own.name in self._detail.partitions:
                name = physical_name(own)
                logged = [self._partition_values[path] for path in paths]
                if not all(name in values for values in logged):
                    raise unreadable
                texts = pa.array([values[name] or None for values in logged], pa.string())
                partitions[own.name] = partition_values(self.archive.engine, texts, own.type)
        try:
            native = read_data_files(self.archive.engine, self._detail.root, paths, self._used, partitions)
        except IndistinctFilesError:
            raise unreadable from None
        return [self._source.rows_of(native)]
