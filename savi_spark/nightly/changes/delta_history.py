"""What the commits of a Delta table have done is read from its history or from its log.

The history can be had through SQL alone, so it serves for catalog tables whose files are out of bounds. It
names each commit's operation and counts its rows, which can prove that a commit only added rows, or changed
none. `AppendFinder` then finds the added rows. Where the table can be read by path, `DeltaLog` reads the log
itself, which says exactly which data files have come and gone.
"""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Column, Engine, Frame
from savi_spark.engines.delta_files import (
    PHYSICAL_NAME,
    IndistinctFilesError,
    partition_values,
    physical_name,
    read_data_files,
)
from savi_spark.engines.storage import Commit, DeltaDetail, DeltaTable, Native, Since
from savi_spark.nightly.changes.tracker import RebuildNeededError
from savi_spark.support.locations import child

FEED_PROPERTY = "delta.enableChangeDataFeed"
# These operations move rows to new files without changing them.
_REWRITE_FILES = ("OPTIMIZE", "REORG")
_KEEP_EVERY_ROW = (
    *_REWRITE_FILES,
    "VACUUM START",
    "VACUUM END",
    "SET TBLPROPERTIES",
    "UNSET TBLPROPERTIES",
    "UPGRADE PROTOCOL",
    "ADD CONSTRAINT",
    "DROP CONSTRAINT",
    "CLUSTER BY",
    "COMPUTE STATS",
    "ROW TRACKING BACKFILL",
    "ROW TRACKING UNBACKFILL",
    "DROP FEATURE",
    "OPTIMIZE CHECKPOINT",
    "DOMAIN METADATA CLEANUP",
    # These may also change a column's type, which the tracker sees in the schema.
    "CHANGE COLUMN",
    "CHANGE COLUMNS",
    "DLT SETUP",
)
_NAME_COLUMNS = ("ADD COLUMNS", "DROP COLUMNS", "RENAME COLUMN")
FULL_REFRESH = "DLT REFRESH"
# An operation that only adds rows counts them under one of these names. The second of each is deltalake's.
_ADDED = {
    "WRITE": ("numOutputRows", "num_added_rows"),
    "MERGE": ("numTargetRowsInserted", "num_target_rows_inserted"),
    "STREAMING UPDATE": ("numOutputRows",),
    "COPY INTO": ("numOutputRows",),
}
# An operation has touched no old row if all of these counts are 0.
_TOUCHED = {
    "MERGE": ("numTargetRowsUpdated", "numTargetRowsDeleted"),
    "DELETE": ("numDeletedRows",),
    "UPDATE": ("numUpdatedRows",),
}


def _names_any(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit may name any of these columns.

    This errs towards yes, because the history gives the names inside JSON, in several forms.
    """
    parameters = " ".join(commit.parameters.values()).lower()
    return any(not name.isidentifier() or re.search(rf"\b{name.lower()}\b", parameters) for name in columns)


def keeps_rows(commit: Commit) -> bool:
    return commit.operation in _KEEP_EVERY_ROW


def rows_added(commit: Commit) -> int | None:
    """Count the rows of a commit that only adds, or return None if the history does not tell."""
    if commit.operation not in _ADDED:
        return 0
    counts = (commit.metrics.get(name, "") for name in _ADDED[commit.operation])
    return next((int(count) for count in counts if count.isdecimal()), None)


def changes_nothing(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit adds no row and removes none, and leaves these columns their values."""
    return only_adds(commit, columns) and rows_added(commit) == 0


def only_adds(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit leaves every earlier row in place, with the same values in these columns."""
    if commit.operation in ("WRITE", "STREAMING UPDATE"):
        return "Append" in (commit.parameters.get("mode"), commit.parameters.get("outputMode"))
    if commit.operation in _TOUCHED:
        return all(commit.metrics.get(count) == "0" for count in _TOUCHED[commit.operation])
    if commit.operation in _NAME_COLUMNS:
        return not _names_any(commit, columns)
    return commit.operation == "COPY INTO" or keeps_rows(commit)


def keeps_columns(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit is known to leave these names on the columns that had them."""
    return commit.operation in _TOUCHED or only_adds(commit, columns)


def remaps_columns(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether, under column mapping, a commit may give these names other values with no row changed."""
    if commit.operation in ("DROP COLUMNS", "RENAME COLUMN"):
        return _names_any(commit, columns)
    return any(word in commit.operation for word in ("REPLACE", "RESTORE", "CLONE"))


def switches_feed(commit: Commit) -> bool:
    """Tell whether a commit is one that sets the feed's property. A pipeline's own commits are not."""
    is_named = FEED_PROPERTY.lower() in " ".join(commit.parameters.values()).lower()
    return is_named and not _is_of_a_pipeline(commit)


def _is_of_a_pipeline(commit: Commit) -> bool:
    return commit.operation.startswith("DLT ")


def advice_to_set(table: DeltaTable, name: str, value: str) -> str:
    """Say how to end a rebuild by setting a table's property. A streaming table refuses ALTER TABLE."""
    setting, detail = f"TBLPROPERTIES ({name} = {value})", table.detail()
    if "pipelines.pipelineId" in detail.properties or any(map(_is_of_a_pipeline, table.latest_commits())):
        in_python = json.dumps({name: value.strip("'")})
        return (
            f"To end that, add {setting} to the streaming table's definition or, in Python, "
            f"table_properties={in_python}. Then run its pipeline."
        )
    spelled = table.catalog_name or f"delta.`{detail.root}`"
    return f"To end that, run: ALTER TABLE {spelled} SET {setting}"


# Files and commits may be dated by different clocks. So a file counts as new only from halfway between the
# commit before its load and the load's first commit, within these limits on the wait.
_LEAST_MILLISECONDS, _MOST_MILLISECONDS = 1000, 600_000
# Each load costs queries of its own.
_MOST_LOADS = 3
# After a load of at most so many rows, the recent rows are few enough to be brought to this machine.
_SMALL_LOAD = 5_000
_IS_NEW = "is_new"


class Load(NamedTuple):
    """A load is a series of appends with no compaction among them. It ends with `version`."""

    version: int
    written_after: int  # Milliseconds since 1970.
    rows: int


class Appended(NamedTuple):
    """The `new` rows were appended. `recent` holds all rows from the likely time on, if they were fetched."""

    new: list[Native]
    recent: Native | None = None


def loads_in(
    last_read: Commit, commits: Sequence[Commit], count: Callable[[Commit], int | None] = rows_added
) -> list[Load] | None:
    """Cut commits that only add rows into loads. Return None if the `count` of some commit is unknown."""
    loads, start, written_after, rows = [], last_read.time, 0, 0
    for commit in commits:
        if (added := count(commit)) is None:
            return None
        if added and not rows:
            halfway = (commit.time - start) // 2
            written_after = start + min(max(halfway, _LEAST_MILLISECONDS), _MOST_MILLISECONDS)
        rows += added
        if commit.operation in _REWRITE_FILES:
            if rows:
                loads.append(Load(commit.version - 1, written_after, rows))
            start, rows = commit.time, 0
    if rows:
        loads.append(Load(commits[-1].version, written_after, rows))
    return loads


@dataclass(frozen=True)
class AppendFinder:
    """This finds the rows that were appended to a catalog table, without reading the version before them.

    Delta refuses time travel to a version that is more than a week old. But appended rows lie in files that
    were written after the commit before them, and the history says how many there are. If those files hold
    just so many rows, they are the appended ones. The finder reads the `used` columns, and looks first among
    the rows from `likely` on.
    """

    engine: Engine
    table: DeltaTable
    used: pa.Schema
    likely: Since | None

    def find(self, loads: Sequence[Load]) -> Appended | None:
        """Find the loads' rows, or return None if the files' dates do not single them out."""
        if len(loads) > _MOST_LOADS:
            return None
        may_fetch = len(loads) == 1 and loads[0].rows <= _SMALL_LOAD and all(map(_is_plain, self.used.types))
        if may_fetch and self.likely:
            recent = self.engine.to_local(self._rows(loads[0], self.likely))
            if self.engine.count(new := recent.filter(nw.col(_IS_NEW))) == loads[0].rows:
                return Appended([self._named(new)], self._named(recent))
        found = []
        for load in loads:
            places = [self.likely, None] if self.likely and not may_fetch else [None]
            candidates = (self._rows(load, since).filter(nw.col(_IS_NEW)) for since in places)
            fetched = map(self.engine.to_local, candidates) if may_fetch else candidates
            if (
                rows := next((frame for frame in fetched if self.engine.count(frame) == load.rows), None)
            ) is None:
                return None
            found.append(self._named(rows))
        return Appended(found)

    def _rows(self, load: Load, since: Since | None) -> Frame:
        native = self.table.with_new_files_marked(load.version, self.used.names, since, load.written_after)
        *values, mark = self.engine.native_schema(native)
        columns = {f"c{index}": (field.name, field.type) for index, field in enumerate(values)}
        return self.engine.select(native, columns | {_IS_NEW: (mark.name, mark.type)})

    def _named(self, rows: Frame) -> Native:
        columns = [Column(name, f"c{index}") for index, name in enumerate(self.used.names)]
        return self.engine.named(rows, columns, restore_types=False)


def _is_plain(kind: pa.DataType) -> bool:
    """Tell whether a column holds one small value for each row."""
    return bool(pa.types.is_primitive(kind) or pa.types.is_string(kind) or pa.types.is_decimal(kind))


class ChangedFiles(NamedTuple):
    """A deletion vector hides some rows of a `masked` file, so any of them may be the ones that changed."""

    added: list[str]
    removed: list[str]
    masked: list[str]


def _commit_of(info: Mapping[str, Any]) -> Commit:
    parameters = {name: str(value) for name, value in (info.get("operationParameters") or {}).items()}
    return Commit(-1, 0, info.get("operation") or "", parameters, {})


class DeltaLog:
    """This reads the log of a table that can be reached by path, and the `used` columns of its files."""

    def __init__(self, engine: Engine, detail: DeltaDetail, used: pa.Schema) -> None:
        self._engine, self._detail, self._used = engine, detail, used
        self._partition_values: dict[str, dict[str, str | None]] = {}
        self.column_mapping = detail.properties.get("delta.columnMapping.mode", "none")
        self.is_mapped = self.column_mapping != "none"

    def lines(self, versions: Sequence[int]) -> Iterator[str]:
        paths = [child(self._detail.root, f"_delta_log/{version:020d}.json") for version in versions]
        return filter(None, map(str.strip, self._engine.storage.read_texts(paths)))

    def rows_added(self, version: int) -> int | None:
        """Count the rows in the files that a commit added, or return None if some have no statistics."""
        files = (action["add"] for action in map(json.loads, self.lines([version])) if "add" in action)
        counts = [json.loads(file.get("stats") or "{}").get("numRecords") for file in files]
        return None if None in counts else sum(counts)

    def changed_files(self, after: int, last: int) -> ChangedFiles:
        """List the files that changed from one version to another. Those that only move rows do not count."""
        net, masked = Counter[str](), set[str]()
        has_new_metadata, commits_keeping_columns = False, 0
        for action in map(json.loads, self.lines(range(after + 1, last + 1))):
            has_new_metadata |= "metaData" in action
            if "commitInfo" in action:
                commits_keeping_columns += keeps_columns(_commit_of(action["commitInfo"]), self._used.names)
            for kind, sign in (("add", 1), ("remove", -1)):
                if (file := action.get(kind)) and file.get("dataChange", True):
                    net[file["path"]] += sign
                    self._partition_values.setdefault(file["path"], {}).update(
                        file.get("partitionValues") or {}
                    )
                    if file.get("deletionVector"):
                        masked.add(file["path"])
        if self.is_mapped and has_new_metadata and commits_keeping_columns < last - after:
            raise RebuildNeededError("the source's columns may have been renamed")
        plain = {path: count for path, count in net.items() if path not in masked}
        return ChangedFiles(
            added=[path for path, count in plain.items() if count > 0],
            removed=[path for path, count in plain.items() if count < 0],
            masked=sorted(masked),
        )

    def read(self, paths: list[str]) -> list[Native]:
        """Read the used columns of some changed files as one frame, or as none if there are no files."""
        if not paths:
            return []
        if self.is_mapped and not all(PHYSICAL_NAME in (field.metadata or {}) for field in self._used):
            raise RebuildNeededError(
                "Spark traces a source with column mapping only through its change data feed"
            )
        unreadable = RebuildNeededError("the source's changed files cannot be read on their own")
        if any(re.match(r"\w+:/|/", path) for path in paths):
            raise unreadable
        partitions = {}
        for field in self._used:
            if field.name in self._detail.partitions:
                name = physical_name(field)
                logged = [self._partition_values[path] for path in paths]
                if not all(name in values for values in logged):
                    raise unreadable
                texts = pa.array([values[name] or None for values in logged], pa.string())
                partitions[field.name] = partition_values(self._engine, texts, field.type)
        try:
            native = read_data_files(self._engine, self._detail.root, paths, self._used, partitions)
        except IndistinctFilesError:
            raise unreadable from None
        return [native]
