"""The `runs` table, and what a run tells its user."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.engines.storage import DeltaTable, Since, Write
from savi_spark.findings.findings import Findings, small_table
from savi_spark.findings.names import RUN_ID
from savi_spark.folding.columns import spelled
from savi_spark.store.output import FORMAT, RUNS, Output
from savi_spark.store.state import Record
from savi_spark.support.errors import counted, is_warning

SUCCESS, UNCHANGED, SUPERSEDED, FAILED = "success", "unchanged", "superseded", "failed"
_LISTED = 10
_COLUMNS = {
    RUN_ID: pl.String(),
    "started": pl.Datetime("us", "UTC"),
    "seconds": pl.Float64(),
    **dict.fromkeys(("outcome", "engine", "source", "source_version"), pl.String()),
    **dict.fromkeys(("rows_read", "groups", "groups_updated", "groups_recomputed"), pl.Int64()),
    **dict.fromkeys(("new_discoveries", "withdrawn_discoveries"), pl.Int64()),
    "reason": pl.String(),
}


@dataclass
class Run:
    """A row of `runs`, with notes and the first of the changed discoveries. `str` gives a summary."""

    run_id: str
    started: datetime.datetime
    engine: str
    source: str
    seconds: float = 0.0
    outcome: str = FAILED
    source_version: str | None = None
    rows_read: int = 0
    groups: int = 0
    groups_updated: int = 0
    groups_recomputed: int = 0
    new_discoveries: int = 0
    withdrawn_discoveries: int = 0
    reason: str | None = None
    changes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        if self.outcome == UNCHANGED:
            return f"Run {self.run_id}: nothing new in the source, so the results stand."
        why = f" ({self.reason})" if self.reason else ""
        head = (
            f"Run {self.run_id}: read {counted(self.rows_read, 'row')} in {self.seconds:.1f} s. Of "
            f"{counted(self.groups, 'group')}, {self.groups_updated:,} updated and "
            f"{self.groups_recomputed:,} recomputed{why}."
        )
        new = counted(self.new_discoveries, "new discovery", "new discoveries")
        return "\n".join(
            [
                head,
                f"{new}, {self.withdrawn_discoveries:,} withdrawn.",
                *self.changes,
                *filter(is_warning, self.notes),
            ]
        )


def log(output: Output, run: Run) -> None:
    run.seconds = (datetime.datetime.now(datetime.UTC) - run.started).total_seconds()
    row = pl.DataFrame({name: [getattr(run, name)] for name in _COLUMNS}, schema=_COLUMNS)
    output.write(RUNS, small_table(output.engine, row), Write(FORMAT, "append"))


def has_finished(output: Output, runs: DeltaTable | None, record: Record) -> bool:
    """A run logs its success last, so that row vouches for all of its tables."""
    if runs is None:
        return False
    frame = output.as_table(
        runs.read(Since("started", datetime.datetime.fromisoformat(record.started))), {}
    ).frame
    own = frame.filter(nw.col(RUN_ID) == record.run_id, nw.col("outcome") == SUCCESS)
    return len(output.engine.collect(own.select(RUN_ID).head(1))) > 0


def note_changes(run: Run, findings: Findings, before: Frame | None) -> None:
    """Compare the discoveries with those that were published before."""
    engine, key = findings.engine, [*findings.keys, "model_a", "model_b", "discovery"]
    now = findings.main.frame.filter(~nw.col("discovery").is_null()).select(*key)
    changed = now.with_columns(change=nw.lit(1))
    if before is not None:
        then = before.filter(~nw.col("discovery").is_null()).select(*key).with_columns(change=nw.lit(-1))
        changed = (
            nw.concat([changed, then])
            .group_by(*key)
            .agg(nw.col("change").sum())
            .filter(nw.col("change") != 0)
        )
        changed = engine.keep(changed)
    totals = {row["change"]: row["len"] for row in findings.rows(changed.group_by("change").agg(nw.len()))}
    run.new_discoveries, run.withdrawn_discoveries = totals.get(1, 0), totals.get(-1, 0)
    for sign, word in ((1, "new"), (-1, "withdrawn")):
        if sign not in totals:
            continue
        for row in findings.rows(changed.filter(nw.col("change") == sign).sort(*key).head(_LISTED)):
            loser = row["model_b"] if row["discovery"] == row["model_a"] else row["model_a"]
            place = ", ".join(f"{name}={spelled(row[internal])}" for internal, name in findings.keys.items())
            run.changes.append(
                f"  {word}: {spelled(row['discovery'])} beats {spelled(loser)}" + (place and f" at {place}")
            )
        if totals[sign] > _LISTED:
            run.changes.append(f"  ... and {totals[sign] - _LISTED:,} more {word}")
