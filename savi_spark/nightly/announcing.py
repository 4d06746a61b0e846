"""A run announces its new alarms, and those that a crashed run left unannounced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from savi_spark.engines.storage import DeltaTable
from savi_spark.findings.actions import ALARM
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import RUNS
from savi_spark.nightly.incremental.alarms import AlarmRecord, Announcer
from savi_spark.nightly.runs import Run, has_finished
from savi_spark.nightly.state import Record
from savi_spark.store.output import Output


def announce_alarms(
    run: Run,
    output: Output,
    existing: Mapping[str, DeltaTable],
    findings: Findings,
    test: list[Any],
    earlier: Record | None,
) -> AlarmRecord:
    """Put the news of alarms in the run's record, and return what the state must keep of it."""
    is_announced = earlier is None or has_finished(output, existing.get(RUNS), earlier)
    announcer = Announcer(output, existing, findings)
    alarms = announcer.record(run.run_id, test, AlarmRecord.of(earlier), is_announced=is_announced)
    run.new_alarms = sum(news.alarms for news in alarms.news)
    run.notes[:0] = [note for news in reversed(alarms.news) for note in news.notes]
    return alarms


def take_back_news(run: Run) -> None:
    """Clear what a run was about to announce. It has failed, so the next one will."""
    run.new_discoveries = run.withdrawn_discoveries = run.new_alarms = 0
    run.notes = [note for note in run.notes if not note.startswith(ALARM)]
    run.changes = []
    run.verdict = None
