"""Where a Delta table can be read by path, its log says which data files have come and gone."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.delta_files import (
    PHYSICAL_NAME,
    IndistinctFilesError,
    partition_values,
    physical_name,
    read_data_files,
)
from savi_spark.engines.storage import Commit, DeltaDetail, Native
from savi_spark.nightly.changes.delta_history import keeps_columns
from savi_spark.nightly.changes.tracker import RebuildNeededError
from savi_spark.support.locations import child


class ChangedFiles(NamedTuple):
    """A deletion vector hides some rows of a `masked` file, so any of them may be the ones that changed."""

    added: list[str]
    removed: list[str]
    masked: list[str]


def _commit_of(info: Mapping[str, Any]) -> Commit:
    parameters = {name: str(value) for name, value in (info.get("operationParameters") or {}).items()}
    return Commit(-1, 0, info.get("operation") or "", parameters, {})


class DeltaLog:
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
