"""What has changed in a source since a run read it, found without reading the archive."""

from __future__ import annotations

import hashlib
import json
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.engines.delta_files import PHYSICAL_NAME, IndistinctFilesError, physical_name, read_data_files
from savi_spark.engines.storage import Since
from savi_spark.folding.columns import EARLIEST, ticks
from savi_spark.sources import reader
from savi_spark.sources.archive import Archive
from savi_spark.sources.reader import Raw, Typed, Want
from savi_spark.sources.tables import PATH_COLUMN, Delta, Files, find_files
from savi_spark.sources.types import Role
from savi_spark.support.errors import InputError, counted
from savi_spark.support.locations import File, absolute, child, scrubbed


class UnplacedError(Exception):
    """The change cannot be traced to groups and times, so everything is rebuilt. The text says why."""


@dataclass
class Change:
    """Rows that are in both `added` and `removed` have not changed. All of `touched` may have."""

    added: list[Raw] = field(default_factory=list)
    removed: list[Raw] = field(default_factory=list)
    touched: list[Raw] = field(default_factory=list)
    # Rows from this time on, in ticks, are gone without a trace.
    lost_from: int | None = None
    # Every group's rows may have changed from this time on.
    all_from: Any = None

    def __bool__(self) -> bool:
        return bool(self.added or self.removed or self.touched) or (self.lost_from, self.all_from) != (
            None,
            None,
        )


class Tracker(ABC):
    """One source table, pinned for the run."""

    def __init__(self, archive: Archive, part: int) -> None:
        self.archive, self.part, self.request = archive, part, archive.request(part)
        # The internal column that holds a row's time. A table of outcomes may have none.
        timed = [key for key, want in archive.wants[0].items() if want.name == archive.spec.time[0]]
        self.time = next((key for key in timed if key in archive.wants[part]), None)

    @property
    @abstractmethod
    def version(self) -> str: ...

    @abstractmethod
    def change_since(self, position: Mapping[str, Any]) -> Change: ...

    @abstractmethod
    def position(self, whole: Typed | None, added: Sequence[Typed]) -> dict[str, Any]:
        """What to store, given the rows of a full read or else the added ones."""

    def read(self, since: pa.Scalar | None = None) -> Raw:
        return self.archive.tables[self.part].read(self.request)

    def confirm(self) -> None:
        """Raise if the source moved while it was being read."""
        return


def digest_of(files: Sequence[File]) -> str:
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()[:12]


class WholeTracker(Tracker):
    """For hubs and views, where it can at most be seen that something has changed."""

    def __init__(self, archive: Archive, part: int, version: str) -> None:
        super().__init__(archive, part)
        self._version = version

    @property
    def version(self) -> str:
        return self._version

    def change_since(self, position: Mapping[str, Any]) -> Change:
        if self._version and position.get("signature") == self._version:
            return Change()
        raise UnplacedError("changes cannot be traced in this kind of source")

    def position(self, whole: Typed | None, added: Sequence[Typed]) -> dict[str, Any]:
        return {"signature": self._version}


class FileTracker(Tracker):
    """Keeps each file's size, time of writing, and span of times."""

    def __init__(self, archive: Archive, part: int, table: Files) -> None:
        super().__init__(archive, part)
        self._table, self._location = table, scrubbed(table.name, archive.engine.storage.options)
        self._files = {file.path[len(table.root) :]: file for file in table.files}
        self._spans: dict[str, list[int] | None] = {}
        self.request = self.request._replace(names=[*self.request.names, PATH_COLUMN])

    @property
    def version(self) -> str:
        return f"{counted(len(self._files), 'file')}, {digest_of(self._table.files)}"

    def change_since(self, position: Mapping[str, Any]) -> Change:
        if position.get("location") != self._location:
            raise UnplacedError("the source is at another location")
        change, starts = Change(), []
        for name, (size, modified, span) in position["files"].items():
            file = self._files.get(name)
            # Spark lists milliseconds where Python lists nanoseconds.
            if file and file.size == size and modified in (file.modified, file.modified // 10**6 * 10**6):
                self._spans[name] = span
            elif span is None:
                raise UnplacedError(f"{scrubbed(self._table.root + name)} was rewritten or removed")
            else:
                starts.append(span[0])
        change.lost_from = min(starts, default=None)
        if new := [file.path for name, file in self._files.items() if name not in self._spans]:
            change.added.append(self._table.read_some(new, self.request))
        return change

    def read(self, since: pa.Scalar | None = None) -> Raw:
        start = EARLIEST if since is None else ticks(pa.array([since]))[0]
        spans = {file.path: self._spans.get(name) for name, file in self._files.items()}
        paths = [path for path, span in spans.items() if span is None or span[1] >= start]
        return self._table.read_some(paths or list(spans)[-1:], self.request)

    def position(self, whole: Typed | None, added: Sequence[Typed]) -> dict[str, Any]:
        spans = dict(self._spans) if whole is None else {}
        for typed in [whole] if whole else added:
            spans |= self._spans_in(typed)
        files = {name: [file.size, file.modified, spans.get(name)] for name, file in self._files.items()}
        return {"location": self._location, "files": files}

    def _spans_in(self, typed: Typed) -> dict[str, list[int] | None]:
        if self.time is None:
            return {}
        archive = self.archive
        wants = {self.time: archive.wants[self.part][self.time], "path": Want(PATH_COLUMN, Role.LABEL)}
        raw = Raw(typed.raw.native, typed.raw.untyped - {PATH_COLUMN}, typed.raw.semicolons)
        frame = reader.read(archive.engine, raw, wants, archive.spec, typed.memory).frame
        ends = nw.col(self.time).min().alias("first"), nw.col(self.time).max().alias("last")
        found = archive.engine.collect(frame.group_by("path").agg(*ends))
        spans = np.column_stack([ticks(found["first"]), ticks(found["last"])]).tolist()
        names = (absolute(path)[len(self._table.root) :] for path in found["path"].to_pylist())
        return {
            name if name in self._files else unquote(name): span
            for name, span in zip(names, spans, strict=True)
        }

    def confirm(self) -> None:
        now = {file.path: file for file in find_files(self.archive.engine, self._table.location)[1]}
        for file in self._files.values():
            if now.get(file.path) != file:
                raise InputError(
                    f"{scrubbed(file.path)} changed while it was being read. Run again once it is written."
                )


class DeltaTracker(Tracker):
    """Reads the log. Files that a commit only rearranges, as compaction does, are no change."""

    def __init__(self, archive: Archive, part: int, table: Delta) -> None:
        super().__init__(archive, part)
        self._table, self._detail = table.table, table.table.detail()
        self._partition_values: dict[str, dict[str, str | None]] = {}

    @property
    def version(self) -> str:
        return str(self._table.version())

    def position(self, whole: Typed | None, added: Sequence[Typed]) -> dict[str, Any]:
        return {"id": self._detail.id, "version": self._table.version(), "columns": self._columns()}

    def _columns(self) -> list[Any]:
        """Whatever could give the same files another meaning."""
        return [self._detail.partitions, self._detail.properties.get("delta.columnMapping.mode", "none")]

    def read(self, since: pa.Scalar | None = None) -> Raw:
        request, schema = self.request, self._table.schema()
        if since is not None and self.time is not None:
            name = self.archive.wants[self.part][self.time].name
            if not pa.types.is_string(schema.field(name).type) and not pa.types.is_decimal(
                schema.field(name).type
            ):
                request = request._replace(since=Since(name, since.as_py()))
        return self.archive.tables[self.part].read(request)

    def change_since(self, position: Mapping[str, Any]) -> Change:
        if position.get("id") != self._detail.id or position["version"] > self._table.version():
            raise UnplacedError("the source is another table")
        if position["version"] == self._table.version():
            return Change()
        if position["columns"] != self._columns():
            raise UnplacedError("the source's layout changed")
        if feed := self._table.change_feed(position["version"]):
            return Change(added=[Raw(feed[0])], removed=[Raw(feed[1])])

        net, masked = Counter[str](), set[str]()
        root, versions = self._detail.root, range(position["version"] + 1, self._table.version() + 1)
        for line in self.archive.engine.storage.read_texts(
            [child(root, f"_delta_log/{version:020d}.json") for version in versions]
        ):
            action = json.loads(line) if line.strip() else {}
            if "metaData" in action and self._columns()[1] != "none":
                raise UnplacedError("the source's columns may have been renamed")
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
            added=self._rows([path for path, count in plain.items() if count > 0]),
            removed=self._rows([path for path, count in plain.items() if count < 0]),
            touched=self._rows(sorted(masked)),
        )

    def _rows(self, paths: list[str]) -> list[Raw]:
        if not paths:
            return []
        used = pa.schema([field for field in self._table.schema() if field.name in self.request.names])
        if self._columns()[1] != "none" and not all(PHYSICAL_NAME in (own.metadata or {}) for own in used):
            raise UnplacedError("Spark traces a source with column mapping only through its change data feed")
        unreadable = UnplacedError("the source's changed files cannot be read on their own")
        if any(re.match(r"\w+:/|/", path) for path in paths):
            raise unreadable
        partitions = {}
        for own in used:
            if own.name in self._detail.partitions:
                name, logged = physical_name(own), [self._partition_values[path] for path in paths]
                if not all(name in values for values in logged):
                    raise unreadable
                # A zoned time whose text has no zone will fail: only its writer knew which was meant.
                partitions[own.name] = pa.array([values[name] or None for values in logged], pa.string())
        try:
            return [Raw(read_data_files(self.archive.engine, self._detail.root, paths, used, partitions))]
        except IndistinctFilesError:
            raise unreadable from None
