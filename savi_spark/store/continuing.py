"""The tables that the state does not hold, and that a night therefore continues: `paths` and `rejected`."""

from __future__ import annotations

from dataclasses import replace

import narwhals as nw

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import DeltaTable, Since
from savi_spark.findings.names import ResultTable
from savi_spark.folding.columns import key_names, time_names
from savi_spark.sources.periods import time_at
from savi_spark.store.output import Output
from savi_spark.store.work import Work


def _stored(output: Output, table: DeltaTable, work: Work, since: Since | None) -> Frame:
    spec = work.plan.spec
    internal = [*key_names(len(spec.by)), *time_names(len(spec.time))]
    renamed = dict(zip(map(work.names.of, (*spec.by, *spec.time)), internal, strict=True))
    return output.as_table(table.read(since), renamed).frame


def _standing(output: Output, old: Frame, work: Work, also: nw.Expr | None = None) -> Frame:
    """The rows of untouched groups, and those of touched ones up to their floor that meet `also`."""
    if work.scope is None:
        return old
    keys = work.plan.canonical.keys.names
    rows = output.engine.join(old, work.scope.groups.select(*keys, "stale", "floor"), keys, "left")
    stands = ~nw.col("stale") & (nw.col("t0") <= nw.col("floor"))
    return rows.filter(nw.col("stale").is_null() | (stands if also is None else stands & also))


def continued_rejections(output: Output, table: DeltaTable, work: Work, new: Frame) -> Frame:
    old = _standing(output, _stored(output, table, work, None), work)
    return output.engine.keep(output.engine.concat([old.select(*new.columns), new]))


def paths_since(work: Work) -> Since | None:
    """From when the stored paths are replaced; None for all of them."""
    if work.scope is None or work.scope.earliest is None:
        return None
    kind = work.plan.canonical.times[0].type
    moved = (time_at(tick, kind) for tick in work.folded.counts.moved_ends)
    return Since(work.names.of(work.plan.spec.time[0]), min([work.scope.earliest, *moved]))


def continued_paths(output: Output, table: DeltaTable, work: Work, new: ResultTable) -> ResultTable:
    """The rows that replace those: the new ones, and the old ones that still hold."""
    since, columns = paths_since(work), [str(column.source) for column in new.columns]
    is_regular = nw.col("rounds") % work.plan.spec.paths == 0  # The fold gives each path's last row again.
    old = _standing(output, _stored(output, table, work, since), work, is_regular)
    rows = output.engine.concat([old.select(*columns), new.frame.select(*columns)])
    rows = rows if since is None else rows.filter(nw.col("t0") >= since.value)
    return replace(new, frame=output.engine.keep(rows))
