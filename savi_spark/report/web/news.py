"""The news of a nightly job is when it last ran, what that changed, and which alarms are new."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from savi_spark.findings.actions import ALARM
from savi_spark.findings.findings import Findings
from savi_spark.report.stored import Night
from savi_spark.report.web import listings
from savi_spark.report.web.listings import Listing
from savi_spark.report.web.room import Room
from savi_spark.support.errors import WARNING, counted, is_warning


class News(NamedTuple):
    """`badge` is a word or two for the section's tab, if something there needs attention."""

    ran: str
    lines: list[str]
    alarms: list[str]
    warnings: list[str]
    changes: Listing | None
    badge: str


def _when(run: Mapping[str, Any]) -> str:
    return f"{run['started']:%Y-%m-%d at %H:%M} UTC"


def _notes(run: Mapping[str, Any] | None) -> list[str]:
    return str(run["notes"] or "").splitlines() if run else []


def _what_it_did(run: Mapping[str, Any]) -> list[str]:
    new = counted(run["new_discoveries"], "new discovery", "new discoveries")
    why = f" ({run['reason']})" if run["reason"] else ""
    return [
        f"{new}, {run['withdrawn_discoveries']:,} withdrawn.",
        f"It read {counted(run['rows_read'], 'row')}. Of {counted(run['groups'], 'group')}, "
        f"{run['groups_updated']:,} were updated and {run['groups_recomputed']:,} recomputed{why}.",
    ]


def news_of(findings: Findings, night: Night, room: Room) -> News:
    last, success = night.last, night.success
    has_failed, is_fresh = last["outcome"] == "failed", last["outcome"] == "success"
    warnings = [note for note in _notes(last) if is_warning(note) and note not in findings.about.warnings]
    if has_failed:
        warnings.insert(0, f"{WARNING} the last run failed, so these results may be stale. {last['reason']}")
    lines = []
    if not is_fresh:
        outcomes = {"unchanged": "It found nothing new.", "failed": "It failed."}
        lines.append(outcomes.get(last["outcome"], "Another run of the job overtook it."))
    if success and not is_fresh:
        lines[0] += f" The results, and the news below, are from {_when(success)}."
    lines += _what_it_did(success) if success else []
    alarms = [note for note in _notes(success) if note.startswith(ALARM)]
    if findings.about.champion and not alarms:
        lines.append("No alarm is new.")
    alarm_badge = "new alarm" if is_fresh else "alarm"
    return News(
        ran=_when(last),
        lines=room.fitted(lines),
        alarms=room.fitted(alarms),
        warnings=warnings,
        changes=listings.changes(findings, night.changes, room.listed_rows) if night.changes else None,
        badge="failed" if has_failed else alarm_badge * bool(alarms),
    )
