"""What has changed in a source since a run read it, found without reading the archive."""

from __future__ import annotations

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import EARLIEST, LATEST, ticks
from savi_spark.sources import reader
from savi_spark.sources.archive import Archive
from savi_spark.sources.files import PARQUET, PATH_COLUMN, Files, find_files
from savi_spark.sources.reader import Raw, Typed, Want
from savi_spark.sources.types import Role
from savi_spark.support.errors import InputError, counted
from savi_spark.support.locations import File, absolute, scrubbed

# The span of a file of which the filter leaves nothing.
_NO_ROWS: list[int] | None = [int(LATEST), int(EARLIEST)]


class UnplacedError(Exception):
    """The change cannot be traced to groups and times, so everything is rebuilt. The text says why."""

    def __init__(self, reason: str, advice: str | None = None) -> None:
        """`advice` says how to end a rebuild that would otherwise recur."""
        super().__init__(reason)
        self.advice = advice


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
    # Any row after a checkpoint may have changed, and the user vouches for the others.
    is_unsettled: bool = False


class Tracker(ABC):
    """One source table, pinned for the run."""

    def __init__(self, archive: Archive, part: int) -> None:
        self.archive, self.part, self.request = archive, part, archive.request(part)
        # The internal column that holds a row's time. A table of outcomes may have none.
        timed = [key for key, want in archive.wants[0].items() if want.name == archive.spec.time[0]]
        self.time = next((key for key in timed if key in archive.wants[part]), None)
        # The time from which changes are likely, if the stored state tells.
        self.recent: pa.Scalar | None = None

    @property
    @abstractmethod
    def version(self) -> str: ...

    @property
    def signature(self) -> str:
        """It differs whenever the contents may. Empty if that cannot be told."""
        return self.version

    @property
    def reads_exactly(self) -> bool:
        """Whether `read` skips by the time itself, so that the fold sees about all that is read."""
        return True

    def observe(self, changed: Sequence[Typed]) -> None:
        """Take note of rows that may be new, before any reading by time."""
        return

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
    """For frames, views and hubs, where it can at most be seen that something has changed."""

    _advice: str | None = (
        "If rows before the checkpoint never change, say so in the job: trust_settled = true"
    )

    def __init__(self, archive: Archive, part: int, signature: str, *, trusts_settled: bool = False) -> None:
        super().__init__(archive, part)
        self._signature, self._trusts_settled = signature, trusts_settled

    @property
    def version(self) -> str:
        return self._signature

    def change_since(self, position: Mapping[str, Any]) -> Change:
        if self._signature and position.get("signature") == self._signature:
            return Change()
        if self._trusts_settled and "signature" in position:
            return Change(is_unsettled=True)
        raise UnplacedError(
            "changes cannot be traced in this kind of source", None if self._signature else self._advice
        )

    def position(self, whole: Typed | None, added: Sequence[Typed]) -> dict[str, Any]:
        return {"signature": self._signature}


class NixtlaTracker(WholeTracker):
    """A horizon depends on the other rows of its window, so any change is one to the whole."""

    _advice = None

    def __init__(self, table: Tracker) -> None:
        super().__init__(table.archive, table.part, table.signature)
        self._table = table

    @property
    def version(self) -> str:
        return self._table.version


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
        if (
            "id" in position
            and self._table.kind == PARQUET
            and position.get("location", self._location) == self._location
        ):
            raise InputError(
                f"{self._location} was a Delta table, and now has no _delta_log. Without it, deleted rows "
                "would be read. Run again once the log is back or, if these are plain files now, pass "
                "--rebuild."
            )
        if position.get("location") != self._location or "files" not in position:
            raise UnplacedError("the source is at another location")
        change, starts = Change(), []
        for name, (size, modified, span) in position["files"].items():
            file = self._files.get(name)
            # Spark lists milliseconds where Python lists nanoseconds.
            if file and file.size == size and modified in (file.modified, file.modified // 10**6 * 10**6):
                self._spans[name] = span
            elif span is None:
                raise UnplacedError(f"{scrubbed(self._table.root + name)} was rewritten or removed")
            elif span != _NO_ROWS:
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
        if self.time is not None and self.archive.spec.filter and set(spans) <= set(self._files):
            spans = dict.fromkeys(self._files, _NO_ROWS) | spans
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
