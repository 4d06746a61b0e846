"""Changes in a folder of files are found by listing it.

The stored position has each file's size, its time of writing, and its span: the first and last time of its
rows. A file that is new or differs is read as added rows. The old rows of a rewritten or removed file
cannot be read any more, so its span says from when rows may have been lost. The spans also let a night skip
the files that end before the rows that it needs.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import unquote

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import EARLIEST, LATEST, ticks
from savi_spark.nightly.changes.tracker import Change, RebuildNeededError, Tracker
from savi_spark.sources.archive import Archive
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.listing import PARQUET, digest_of, find_files
from savi_spark.sources.formats.tables import PATH_COLUMN, RawTable
from savi_spark.sources.formats.typed_table import TypedTable, type_columns
from savi_spark.support.errors import InputError, counted
from savi_spark.support.locations import absolute, scrubbed
from savi_spark.support.lookalikes import caseless

# A file has this span if the filter leaves none of its rows.
_NO_ROWS: list[int] | None = [int(LATEST), int(EARLIEST)]
# These are keys of the stored position.
_TWO_SPELLINGS, _FOLDER_ZONE = "two_spellings", "folder_zone"


class FileTracker(Tracker):
    """Files are followed by the size, the time of writing, and the span of times of each."""

    def __init__(self, archive: Archive, index: int, table: Files) -> None:
        super().__init__(archive, index)
        self._table = table
        self._location = scrubbed(table.name, archive.engine.storage.options)
        self._files = {file.path[len(table.root) :]: file for file in table.files}
        self._spans: dict[str, list[int] | None] = {}
        self._had_two_spellings = False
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
            raise RebuildNeededError("the source is at another location")
        if position.get(_FOLDER_ZONE) != self._table.zone_of(self.request.names):
            raise RebuildNeededError("the times that name its folders are now read in another zone")
        change, starts = Change(), []
        for name, (size, modified, span) in position["files"].items():
            file = self._files.get(name)
            # Spark lists milliseconds where Python lists nanoseconds.
            if file and file.size == size and modified in (file.modified, file.modified // 10**6 * 10**6):
                self._spans[name] = span
            elif span is None:
                raise RebuildNeededError(f"{scrubbed(self._table.root + name)} was rewritten or removed")
            elif span != _NO_ROWS:
                starts.append(span[0])
        change.lost_from = min(starts, default=None)
        if new := [file.path for name, file in self._files.items() if name not in self._spans]:
            change.added.append(self._table.read_some(new, self.request))
            if self._has_two_spellings(change.added[0]) and not position.get(_TWO_SPELLINGS):
                raise RebuildNeededError("columns that differ only in case may have been taken for one")
        self._had_two_spellings = bool(position.get(_TWO_SPELLINGS))
        return change

    def _has_two_spellings(self, raw: RawTable) -> bool:
        """Tell whether the files offer a wanted column in two cases, which may change what is borrowed."""
        spellings = Counter(map(caseless, set(raw.offered)))
        return any(spellings[caseless(name)] > 1 for name in self.request.names)

    def read(self, since: pa.Scalar | None = None) -> RawTable:
        start = EARLIEST if since is None else ticks(pa.array([since]))[0]
        spans = {file.path: self._spans.get(name) for name, file in self._files.items()}
        paths = [path for path, span in spans.items() if span is None or span[1] >= start]
        return self._table.read_some(paths or list(spans)[-1:], self.request)

    def position(self, whole: TypedTable | None, added: Sequence[TypedTable]) -> dict[str, Any]:
        spans = dict(self._spans) if whole is None else {}
        for typed in [whole] if whole else added:
            spans |= self._spans_in(typed)
        drops_rows = self.archive.spec.filter or self.request.conditions
        if self.time is not None and drops_rows and set(spans) <= set(self._files):
            spans = dict.fromkeys(self._files, _NO_ROWS) | spans
        files = {name: [file.size, file.modified, spans.get(name)] for name, file in self._files.items()}
        has_two = self._had_two_spellings if whole is None else self._has_two_spellings(whole.raw)
        zone = self._table.zone_of(self.request.names)
        return {"location": self._location, "files": files, _TWO_SPELLINGS: has_two, _FOLDER_ZONE: zone}

    def _spans_in(self, typed: TypedTable) -> dict[str, list[int] | None]:
        """Find the first and last time, in ticks, of each file that these rows came from."""
        if self.time is None:
            return {}
        archive = self.archive
        columns = {
            self.time: archive.columns[self.index][self.time],
            "path": InputColumn(PATH_COLUMN, ReadAs.LABEL),
        }
        raw = RawTable(typed.raw.native, typed.raw.untyped - {PATH_COLUMN}, typed.raw.semicolons)
        frame = type_columns(archive.engine, raw, columns, archive.spec, typed.reading).frame
        ends = nw.col(self.time).min().alias("first"), nw.col(self.time).max().alias("last")
        found = archive.engine.collect(frame.group_by("path").agg(*ends))
        spans = np.column_stack([ticks(found["first"]), ticks(found["last"])]).tolist()
        names = (absolute(path)[len(self._table.root) :] for path in found["path"].to_pylist())
        return {
            name if name in self._files else unquote(name): span
            for name, span in zip(names, spans, strict=True)
        }

    def confirm(self) -> None:
        now = {file.path: file for file in find_files(self.archive.engine, self._table.location).files}
        for file in self._files.values():
            if now.get(file.path) != file:
                raise InputError(
                    f"{scrubbed(file.path)} changed while it was being read. Run again once it is written."
                )
