"""The state holds no `paths`, `rejected` or `alarms`, so a night continues them from their old rows."""

from __future__ import annotations

from dataclasses import replace

import narwhals as nw

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import DeltaTable, Since
from savi_spark.findings.actions import with_numbered_times
from savi_spark.findings.names import ResultTable, keys_in
from savi_spark.folding.columns import key_names, time_names
from savi_spark.folding.task.schemas import ALARMS, PATHS
from savi_spark.nightly.incremental.fold import FoldedNight
from savi_spark.sources.steps.periods import time_at
from savi_spark.store.output import Output


def _stored(
    output: Output, table: DeltaTable, night: FoldedNight, since: Since | None, name: str = PATHS
) -> Frame:
    spec = night.plan.spec
    internal = [*key_names(len(spec.by)), *time_names(len(spec.time))]
    labels = keys_in(name, [night.names.of(name) for name in (*spec.by, *spec.time)])
    renamed = dict(zip(labels, internal, strict=True))
    return output.as_table(table.read(since), renamed).frame


def _still_valid(output: Output, old: Frame, night: FoldedNight, also: nw.Expr | None = None) -> Frame:
    """Keep the rows of untouched groups, and those of touched ones up to their floor that meet `also`."""
    if night.scope is None:
        return old
    keys = night.plan.canonical.keys.names
    rows = output.engine.join(old, night.scope.groups.select(*keys, "stale", "floor"), keys, "left")
    is_valid = ~nw.col("stale") & (nw.col("t0") <= nw.col("floor"))
    return rows.filter(nw.col("stale").is_null() | (is_valid if also is None else is_valid & also))


def continued_rejections(output: Output, table: DeltaTable, night: FoldedNight, new: Frame) -> Frame:
    old = _still_valid(output, _stored(output, table, night, None), night)
    return output.engine.keep(output.engine.concat([old.select(*new.columns), new]))


def continued_alarms(output: Output, table: DeltaTable, night: FoldedNight, new: Frame) -> Frame:
    old = with_numbered_times(_stored(output, table, night, None, ALARMS), "began")
    return output.engine.keep(
        output.engine.concat([_still_valid(output, old, night).select(*new.columns), new])
    )


def paths_since(night: FoldedNight) -> Since | None:
    """Return the time from which the stored paths are replaced, or None if all of them are."""
    if night.scope is None or night.scope.earliest is None:
        return None
    kind = night.plan.canonical.times[0].type
    moved = (time_at(tick, kind) for tick in night.folded.counts.moved_ends)
    return Since(night.names.of(night.plan.spec.time[0]), min([night.scope.earliest, *moved]))


def continued_paths(output: Output, table: DeltaTable, night: FoldedNight, new: ResultTable) -> ResultTable:
    """Return the rows to write from `paths_since` on: the new ones, and the old ones that still hold."""
    since = paths_since(night)
    columns = [str(column.source) for column in new.columns]
    is_regular = nw.col("rounds") % night.plan.spec.paths == 0  # The fold gives each path's last row again.
    old = _still_valid(output, _stored(output, table, night, since), night, is_regular)
    rows = output.engine.concat([old.select(*columns), new.frame.select(*columns)])
    rows = rows if since is None else rows.filter(nw.col("t0") >= since.value)
    return replace(new, frame=output.engine.keep(rows))
