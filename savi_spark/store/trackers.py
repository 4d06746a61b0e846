"""Choosing how to follow each table of an archive."""

from __future__ import annotations

from savi_spark.sources.archive import Archive
from savi_spark.sources.files import Files
from savi_spark.sources.tables import Delta
from savi_spark.store.changes import FileTracker, NixtlaTracker, Tracker, WholeTracker, digest_of
from savi_spark.store.delta_changes import DeltaTracker
from savi_spark.store.grid_changes import GridTracker
from savi_spark.store.job import Job


def _tracker(archive: Archive, part: int, job: Job) -> Tracker:
    table = archive.tables[part]
    if isinstance(table, Files):
        return FileTracker(archive, part, table)
    if isinstance(table, Delta) and table.table.version() >= 0:
        return DeltaTracker(archive, part, table)
    signature = digest_of(archive.listing) if archive.listing else ""
    return WholeTracker(archive, part, signature, trusts_settled=job.trust_settled)


def trackers_of(archive: Archive, job: Job) -> list[Tracker]:
    if archive.grid and archive.grid.locations is not None:
        return [GridTracker(archive, archive.grid, job.settle)]
    found = [_tracker(archive, part, job) for part in range(len(archive.tables))]
    return list(map(NixtlaTracker, found)) if archive.spec.layout == "nixtla" else found
