"""Each run is logged in the `runs` table, and is summarised for its user."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import narwhals as nw
import polars as pl

from savi_spark.engines.storage import DeltaTable, Since, Write
from savi_spark.findings.actions import ADVICE, ALARM
from savi_spark.findings.findings import Findings, small_table
from savi_spark.findings.names import RUN_ID, RUNS
from savi_spark.findings.verdict import verdict
from savi_spark.folding.columns import cells
from savi_spark.nightly.changes.delta_history import keeps_rows
from savi_spark.nightly.state import Record
from savi_spark.spec.options import Spec
from savi_spark.store.output import FORMAT, Output
from savi_spark.support.errors import counted, is_warning
from savi_spark.support.notices import Notice

SUCCESS, UNCHANGED, SUPERSEDED, FAILED = "success", "unchanged", "superseded", "failed"
_SUMMED = (
    "seconds",
    "rows_read",
    "groups",
    "groups_updated",
    "groups_recomputed",
    "new_discoveries",
    "withdrawn_discoveries",
    "new_alarms",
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
_SIGNATURE = re.compile(r"savi run (\w+), started (\S+)")


class Signature(NamedTuple):
    """A run signs its commits to catalog tables, whose history is far cheaper to read than their rows."""

    run_id: str
    started: str

    @property
    def note(self) -> str:
        return f"savi run {self.run_id}, started {self.started}"


def last_signature(table: DeltaTable) -> Signature | None:
    """Return the signature on the last commit that changed a table's rows, or None if there is none."""
    changes = [commit for commit in table.latest_commits() if not keeps_rows(commit)]
    signed = _SIGNATURE.fullmatch(changes[-1].note or "") if changes else None
    return Signature(*signed.groups()) if signed else None


def is_signed_by(table: DeltaTable, record: Record) -> bool:
    return last_signature(table) == Signature(record.run_id, record.started)


@dataclass
class Run:
    """A run holds a row of `runs`, its notes, what changed and the verdict. `str` gives a summary."""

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
    verdict: str | None = None  # The verdict that stands after the run, with its sizes and its evidence.
    new_alarms: int = 0  # The latest of them are listed in `notes`.

    def __str__(self) -> str:
        if self.sections:
            return "\n\n".join(f"[{name}] {run}" for name, run in self.sections.items())
        verdict = (self.verdict or "").splitlines()
        alarms = [note for note in self.notes if note.startswith(ALARM)]
        advice = [line for line in verdict if line.startswith(ADVICE)]
        head = [f"{counted(self.new_alarms, 'new alarm')}."] if advice else []
        lines = [*head, *alarms, *advice, self._summary()]
        if self.dry_run:
            lines.append("This was a dry run: nothing was written.")
        if self.verified:
            lines.append("Verified: a run from scratch gives the same tables.")
        if self.verdict:
            lines += ["", *(line for line in verdict if line not in advice)]
        return "\n".join(lines)

    @property
    def _own_warnings(self) -> list[str]:
        """List the warnings that the verdict does not give already."""
        return [note for note in self.notes if is_warning(note) and note not in (self.verdict or "")]

    def _summary(self) -> str:
        if self.outcome == UNCHANGED:
            where = "window" if any(map(is_warning, self.notes)) else "source"
            head = f"Run {self.run_id}: nothing new in the {where}, so the results stand."
            return "\n".join([head, *self._own_warnings])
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
            [head, f"{new}, {self.withdrawn_discoveries:,} withdrawn.", *self.changes, *self._own_warnings]
        )


def standing_verdict(findings: Findings, passing_notes: Sequence[Notice]) -> str:
    """Word the verdict without the `passing_notes`, which are about one night's load and are given once."""
    notes = [note for note in findings.about.notices if note not in passing_notes]
    return verdict(replace(findings, about=replace(findings.about, notices=notes)), with_sizes=True)


def verdict_in_tables(output: Output, tables: Mapping[str, DeltaTable], spec: Spec) -> str:
    """Word the verdict of a job whose state holds none, from its result tables and its options."""
    findings = output.findings_in(tables)
    return standing_verdict(replace(findings, about=findings.about.with_subject(spec)), ())


def signature_of(run: Run) -> Signature:
    return Signature(run.run_id, run.started.isoformat())


def log(output: Output, run: Run, finished: Signature | None = None) -> None:
    """Add the run's row. It is signed for the `finished` run whose tables stand: this one, or the last."""
    values = {name: getattr(run, name) for name in _COLUMNS} | {"notes": "\n".join(run.notes) or None}
    row = pl.DataFrame([values], schema=_COLUMNS)
    output.write(
        RUNS,
        small_table(output.engine, row),
        Write(FORMAT, "append", note=finished.note if finished else None),
    )


def last_success(output: Output, runs: DeltaTable | None) -> datetime.datetime | None:
    """Return the start time of the last run that logged a success, or None if there is none."""
    if runs is None:
        return None
    frame = output.as_table(runs.read_latest(), {}).frame.filter(nw.col("outcome") == SUCCESS)
    latest = output.engine.collect(frame.select(nw.col("started").max()))
    started: datetime.datetime | None = cells(latest["started"])[0]
    return started


def has_finished(output: Output, runs: DeltaTable | None, record: Record) -> bool:
    """Tell whether the record's run logged a success. That comes last, so it vouches for all the tables."""
    if runs is None:
        return False
    if is_signed_by(runs, record):
        return True
    started = Since("started", datetime.datetime.fromisoformat(record.started))
    frame = output.as_table(runs.read_latest(started), {}).frame
    successes = frame.filter(nw.col(RUN_ID) == record.run_id, nw.col("outcome") == SUCCESS)
    return len(output.engine.collect(successes.select(RUN_ID).head(1))) > 0


def _all_verified(runs: Sequence[Run]) -> bool | None:
    """Return False if any run failed its check, else None if any was not checked, else True."""
    checks = [run.verified for run in runs]
    if False in checks:
        return False
    return None if None in checks else True


def together(sections: Mapping[str, Run]) -> Run:
    """Combine the runs of a job's sections into one with their totals. Each is kept under `sections`."""
    every = list(sections.values())
    outcome = next(
        outcome
        for outcome in (FAILED, SUPERSEDED, SUCCESS, UNCHANGED)
        if any(run.outcome == outcome for run in every)
    )
    counts: dict[str, Any] = {name: sum(getattr(run, name) for run in every) for name in _SUMMED}
    verdicts = [f"[{name}] {run.verdict}" for name, run in sections.items() if run.verdict]
    return replace(
        every[0],
        outcome=outcome,
        source="; ".join(dict.fromkeys(run.source for run in every)),
        source_version="; ".join(dict.fromkeys(filter(None, (run.source_version for run in every)))) or None,
        verified=_all_verified(every),
        reason="; ".join(f"{name}: {run.reason}" for name, run in sections.items() if run.reason) or None,
        changes=[change for run in every for change in run.changes],
        notes=[f"{note} [{name}]" for name, run in sections.items() for note in run.notes],
        sections=dict(sections),
        verdict="\n\n".join(verdicts) or None,
        **counts,
    )
