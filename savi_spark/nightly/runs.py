"""The `runs` table, and what a run tells its user."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals as nw
import polars as pl

from savi_spark.engines.storage import DeltaTable, Since, Write
from savi_spark.findings.findings import small_table
from savi_spark.findings.names import RUN_ID
from savi_spark.folding.columns import cells
from savi_spark.nightly.state import Record
from savi_spark.store.output import FORMAT, RUNS, Output
from savi_spark.support.errors import counted, is_warning

SUCCESS, UNCHANGED, SUPERSEDED, FAILED = "success", "unchanged", "superseded", "failed"
_SUMMED = (
    "seconds",
    "rows_read",
    "groups",
    "groups_updated",
    "groups_recomputed",
    "new_discoveries",
    "withdrawn_discoveries",
)
_COLUMNS = {
    RUN_ID: pl.String(),
    "started": pl.Datetime("us", "UTC"),
    "seconds": pl.Float64(),
    **dict.fromkeys(("outcome", "engine", "source", "source_version"), pl.String()),
    **dict.fromkeys(("rows_read", "groups", "groups_updated", "groups_recomputed"), pl.Int64()),
    **dict.fromkeys(("new_discoveries", "withdrawn_discoveries"), pl.Int64()),
    "reason": pl.String(),
    "notes": pl.String(),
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
    dry_run: bool = False
    verified: bool | None = None  # Whether the tables equal those of a run from scratch, if that was checked.
    sections: dict[str, Run] = field(default_factory=dict)

    def __str__(self) -> str:
        if self.sections:
            return "\n\n".join(f"[{name}] {run}" for name, run in self.sections.items())
        after = ["This was a dry run: nothing was written."] * self.dry_run
        after += ["Verified: a run from scratch gives the same tables."] * bool(self.verified)
        return "\n".join([self._summary(), *after])

    def _summary(self) -> str:
        if self.outcome == UNCHANGED:
            return f"Run {self.run_id}: nothing new in the source, so the results stand."
        if self.outcome != SUCCESS:
            return f"Run {self.run_id}: {self.outcome}."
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
    values = {name: getattr(run, name) for name in _COLUMNS} | {"notes": "\n".join(run.notes) or None}
    row = pl.DataFrame([values], schema=_COLUMNS)
    output.write(RUNS, small_table(output.engine, row), Write(FORMAT, "append"))


def last_success(output: Output, runs: DeltaTable | None) -> datetime.datetime | None:
    """When the last run began that logged its success."""
    if runs is None:
        return None
    frame = output.as_table(runs.read_latest(), {}).frame.filter(nw.col("outcome") == SUCCESS)
    started: datetime.datetime | None = cells(
        output.engine.collect(frame.select(nw.col("started").max()))[0]
    )[0]
    return started


def has_finished(output: Output, runs: DeltaTable | None, record: Record) -> bool:
    """A run logs its success last, so that row vouches for all of its tables."""
    if runs is None:
        return False
    started = Since("started", datetime.datetime.fromisoformat(record.started))
    frame = output.as_table(runs.read_latest(started), {}).frame
    own = frame.filter(nw.col(RUN_ID) == record.run_id, nw.col("outcome") == SUCCESS)
    return len(output.engine.collect(own.select(RUN_ID).head(1))) > 0


def together(sections: Mapping[str, Run]) -> Run:
    """The record of a job with sections: their totals, and each one's own under `sections`."""
    every = list(sections.values())
    outcome = next(
        own for own in (FAILED, SUPERSEDED, SUCCESS, UNCHANGED) if any(run.outcome == own for run in every)
    )
    checks = [run.verified for run in every]
    counts: dict[str, Any] = {name: sum(getattr(run, name) for run in every) for name in _SUMMED}
    return replace(
        every[0],
        outcome=outcome,
        source="; ".join(dict.fromkeys(run.source for run in every)),
        source_version="; ".join(dict.fromkeys(filter(None, (run.source_version for run in every)))) or None,
        verified=False if False in checks else None if None in checks else True,
        reason="; ".join(f"{name}: {run.reason}" for name, run in sections.items() if run.reason) or None,
        changes=[change for run in every for change in run.changes],
        notes=[f"{note} [{name}]" for name, run in sections.items() for note in run.notes],
        sections=dict(sections),
        **counts,
    )
