"""Rows that were appended to a catalog table are found without reading the version before them.

Delta refuses time travel to a version that is more than a week old. But appended rows lie in files that were
written after the commit before them, and the history says how many there are. If those files hold just so
many rows, they are the appended ones.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Column, Engine, Frame
from savi_spark.engines.storage import Commit, DeltaTable, Native, Since
from savi_spark.nightly.changes.delta_history import rewrites_files, rows_added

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
        if rewrites_files(commit):
            if rows:
                loads.append(Load(commit.version - 1, written_after, rows))
            start, rows = commit.time, 0
    if rows:
        loads.append(Load(commits[-1].version, written_after, rows))
    return loads


@dataclass(frozen=True)
class AppendFinder:
    """A finder reads the `used` columns, and looks first among the rows from `likely` on."""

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
