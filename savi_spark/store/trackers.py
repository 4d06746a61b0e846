"""Choosing how to follow each table of an archive."""

from __future__ import annotations

from savi_spark.sources.archive import Archive
from savi_spark.sources.tables import Delta, Files
from savi_spark.store.changes import DeltaTracker, FileTracker, Tracker, WholeTracker, digest_of
from savi_spark.store.grid_changes import GridTracker


def trackers_of(archive: Archive, settle: int) -> list[Tracker]:
    if archive.grid:
        return [GridTracker(archive, archive.grid, settle)]
    found: list[Tracker] = []
    for part, table in enumerate(archive.tables):
        tracker: Tracker = WholeTracker(archive, part, digest_of(archive.listing) if archive.listing else "")
        if isinstance(table, Files):
            tracker = FileTracker(archive, part, table)
        elif isinstance(table, Delta):
            is_delta = table.table.version() >= 0
            tracker = DeltaTracker(archive, part, table) if is_delta else WholeTracker(archive, part, "")
        # A Nixtla horizon depends on the other rows of its window.
        found.append(
            WholeTracker(archive, part, tracker.version) if archive.spec.layout == "nixtla" else tracker
        )
    return found
