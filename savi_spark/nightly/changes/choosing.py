"""Each table of an archive gets the tracker that suits its kind."""

from __future__ import annotations

from savi_spark.nightly.changes.delta import DeltaTracker
from savi_spark.nightly.changes.files import FileTracker
from savi_spark.nightly.changes.grids import grid_tracker
from savi_spark.nightly.changes.tracker import Tracker
from savi_spark.nightly.changes.whole import AnyChangeTracker, WholeTracker
from savi_spark.nightly.job import Job
from savi_spark.sources.archive import Archive
from savi_spark.sources.formats.delta import DeltaSource
from savi_spark.sources.formats.files import Files
from savi_spark.sources.grids.grid import Grid


def _tracker(archive: Archive, index: int, job: Job) -> Tracker:
    match archive.tables[index]:
        case Files() as files:
            return FileTracker(archive, index, files)
        case DeltaSource() as source if source.table.is_traceable():
            return DeltaTracker(archive, index, source)
        case Grid() as grid:
            return grid_tracker(archive, grid, job)
    signature = archive.layout.tracking().signature
    return WholeTracker(archive, index, signature, trusts_settled=job.trust_settled)


def trackers_of(archive: Archive, job: Job) -> list[Tracker]:
    trackers = [_tracker(archive, index, job) for index in range(len(archive.tables))]
    if archive.layout.rows_stand_alone:
        return trackers
    return [AnyChangeTracker(tracker) for tracker in trackers]
