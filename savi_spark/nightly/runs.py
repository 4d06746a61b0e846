"""Each run is logged in the `runs` table, and is summarised for its user.

`Run` is what `savi.run` returns. The protocol fills it in as the night goes on, and `log` adds its row last.
So a row with a success proves that the run wrote all of its tables, and later runs rely on that.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import narwhals as nw
import polars as pl

from savi_spark.engines.storage import STAMP_KEY, DeltaTable, Since, Write
from savi_spark.findings.actions import NEW_ALARM
from savi_spark.findings.findings import Findings, small_table
from savi_spark.findings.names import RUN_ID, RUNS
from savi_spark.findings.verdict import verdict_of
from savi_spark.folding.arrow_values import cells
from savi_spark.folding.monitors.stray_times import HELD_WINDOW
from savi_spark.nightly.changes.delta_history import keeps_rows
from savi_spark.nightly.state import Record
from savi_spark.spec.options import Spec
from savi_spark.store.output import FORMAT, Output
from savi_spark.support.errors import counted
from savi_spark.support.notices import Notice, from_stored_line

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
_STORED_ADVICE = "Advice, and no test:"


def is_signed_by(table: DeltaTable, record: Record) -> bool:
    """Tell whether the last commit that changed a table's rows bears the signature of the record's run."""
    changes = [commit for commit in table.latest_commits() if not keeps_rows(commit)]
    return bool(changes) and changes[-1].note == record.signature


class StandingVerdict(NamedTuple):
    """The `text` of the verdict that stands after a run, and the parts of it that a summary treats apart."""

    text: str
    advice: str | None
    warnings: list[str]

    @classmethod
    def of(cls, findings: Findings, load_notices: Sequence[Notice] = ()) -> StandingVerdict:
        """Word the verdict without the `load_notices`, which are about one night and are given once."""
        verdict = verdict_of(findings, with_sizes=True)
        warnings = [notice for notice in verdict.warnings if notice not in load_notices]
        return cls(str(replace(verdict, warnings=warnings)), verdict.advice, list(map(str, warnings)))

    @classmethod
    def from_stored_text(cls, text: str) -> StandingVerdict:
        """Migrate a verdict that a release stored as text alone. Its parts show by their first words."""
        lines = text.splitlines()
        advice = next((line for line in lines if line.startswith(_STORED_ADVICE)), None)
        return cls(text, advice, [line for line in lines if from_stored_line(line).is_warning])


def stored_verdict(
    record: Record, output: Output, tables: Mapping[str, DeltaTable], spec: Spec
) -> StandingVerdict:
    """Give the verdict of the stored run. If its record holds none, word it from the result tables."""
    if not record.verdict:
        findings = output.findings_in(tables)
        return StandingVerdict.of(replace(findings, about=findings.about.with_subject(spec)))
    if record.warnings is None:
        return StandingVerdict.from_stored_text(record.verdict)
    return StandingVerdict(record.verdict, record.advice, record.warnings)


@dataclass
class Run:
    """A run holds a row of `runs`, its notices, what changed and the verdict. `str` gives a summary."""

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
    new_alarms: int = 0  # The latest of them are listed in `notices`.
    notices: list[Notice] = field(default_factory=list)  # `notes` holds their lines.
    route: str | None = None  # The way that the rows took to the fold. An idle night folds nothing.

    def __post_init__(self) -> None:
        # This is no field, since the fields are public and make up the JSON record.
        self._verdict: StandingVerdict | None = None

    def __str__(self) -> str:
        if self.sections:
            return "\n\n".join(f"[{name}] {run}" for name, run in self.sections.items())
        advice = self._verdict.advice if self._verdict else None
        lines = [notice.text for notice in self.notices if notice.code == NEW_ALARM.name]
        if advice:
            lines = [f"{counted(self.new_alarms, 'new alarm')}.", *lines, advice]
        lines.append(self._summary())
        if self.dry_run:
            lines.append("This was a dry run: nothing was written.")
        if self.verified:
            lines.append("Verified: a run from scratch gives the same tables.")
        if self.verdict:
            lines += ["", *(line for line in self.verdict.splitlines() if line != advice)]
        return "\n".join(lines)

    def _set_notices(self, notices: Iterable[Notice]) -> None:
        """Set `notices` and `notes` together."""
        self.notices = list(notices)
        self.notes = [notice.text for notice in self.notices]

    def _set_verdict(self, verdict: StandingVerdict | None) -> None:
        self._verdict = verdict
        self.verdict = verdict.text if verdict else None

    def _summary(self) -> str:
        in_verdict = self._verdict.warnings if self._verdict else []
        warnings = [str(notice) for notice in self.notices if notice.is_warning]
        warnings = [line for line in warnings if line not in in_verdict]
        if self.outcome == UNCHANGED:
            where = "window" if any(notice.code == HELD_WINDOW.name for notice in self.notices) else "source"
            return "\n".join(
                [f"Run {self.run_id}: nothing new in the {where}, so the results stand.", *warnings]
            )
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
            [head, f"{new}, {self.withdrawn_discoveries:,} withdrawn.", *self.changes, *warnings]
        )


def log(output: Output, run: Run, finished: Record | None) -> None:
    """Add the run's row. It is signed for the `finished` run whose tables stand: this one, or the last."""
    values = {name: getattr(run, name) for name in _COLUMNS} | {"notes": "\n".join(run.notes) or None}
    row = pl.DataFrame([values], schema=_COLUMNS)
    output.write(
        RUNS,
        small_table(output.engine, row),
        Write(FORMAT, "append", note=finished.signature if finished else None),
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


def was_quiet(existing: Mapping[str, DeltaTable], kind: str, record: Record) -> bool:
    """Tell that the record's run wrote all its tables and had no news, so that `runs` need not be asked.

    The main table is written last, and in a catalog its schema names its writer. So this takes no query.
    """
    if record.had_news or not {kind, RUNS} <= set(existing):
        return False
    return existing[kind].mark(STAMP_KEY) == record.run_id


def _distinct(values: Iterable[str | None]) -> str | None:
    return "; ".join(dict.fromkeys(filter(None, values))) or None


def together(sections: Mapping[str, Run]) -> Run:
    """Combine the runs of a job's sections into one with their totals. Each is kept under `sections`."""
    runs = list(sections.values())
    # The whole has the worst of the sections' outcomes, and of their checks.
    outcomes, checks = {run.outcome for run in runs}, {run.verified for run in runs}
    counts: dict[str, Any] = {name: sum(getattr(run, name) for run in runs) for name in _SUMMED}
    verdicts = [f"[{name}] {run.verdict}" for name, run in sections.items() if run.verdict]
    whole = replace(
        runs[0],
        outcome=min(outcomes, key=(FAILED, SUPERSEDED, SUCCESS, UNCHANGED).index),
        source=_distinct(run.source for run in runs) or "",
        source_version=_distinct(run.source_version for run in runs),
        route=_distinct(run.route for run in runs),
        verified=min(checks, key=(False, None, True).index),
        reason=_distinct(f"{name}: {run.reason}" for name, run in sections.items() if run.reason),
        changes=[change for run in runs for change in run.changes],
        sections=dict(sections),
        verdict="\n\n".join(verdicts) or None,
        **counts,
    )
    whole._set_notices(
        replace(notice, text=f"{notice} [{name}]") for name, run in sections.items() for notice in run.notices
    )
    return whole
