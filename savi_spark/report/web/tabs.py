"""A tab holds all that the page says of one section: its answer, its pictures, its notes and its news.

Only a nightly job has news: when it last ran, what that changed, and which alarms are new. After an idle or a
failed run, the changes and the alarms are those of the last run that wrote results.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from savi_spark.findings.actions import NEW_ALARM, advice, alarm_summary
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION
from savi_spark.findings.scope import lag_source, scope
from savi_spark.findings.verdict import claims, guarantee
from savi_spark.report.prepared.boards import matrix_of
from savi_spark.report.stored import Night, Section
from savi_spark.report.views import View, leading_subjects
from savi_spark.report.web import listings
from savi_spark.report.web.answer import decided_count, headline, tally
from savi_spark.report.web.listings import Listing
from savi_spark.report.web.payload import Payload
from savi_spark.report.web.room import Room
from savi_spark.support.errors import counted
from savi_spark.support.notices import Notice, warning

LAST_RUN_FAILED = warning(
    "last_run_failed",
    "The job's last run failed, so the page shows the results of an earlier one.",
    "Correct what the run's error names, and run the job again.",
)


class News(NamedTuple):
    """`badge` is a word or two for the section's tab, if something there needs attention."""

    ran: str
    lines: list[str]
    alarms: list[str]
    warnings: list[Notice]
    changes: Listing | None
    badge: str


def _when(run: Mapping[str, Any]) -> str:
    return f"{run['started']:%Y-%m-%d at %H:%M} UTC"


def _what_it_did(run: Mapping[str, Any]) -> list[str]:
    new = counted(run["new_discoveries"], "new discovery", "new discoveries")
    why = f" ({run['reason']})" if run["reason"] else ""
    return [
        f"{new}, {run['withdrawn_discoveries']:,} withdrawn.",
        f"It read {counted(run['rows_read'], 'row')}. Of {counted(run['groups'], 'group')}, "
        f"{run['groups_updated']:,} were updated and {run['groups_recomputed']:,} recomputed{why}.",
    ]


def _news_of(findings: Findings, night: Night, room: Room) -> News:
    last, success = night.last, night.success
    has_failed, is_fresh = last["outcome"] == "failed", last["outcome"] == "success"
    # The result has its own warnings. One that was read from `runs` has no code, so the lines are compared.
    standing = {notice.text for notice in findings.about.notices}
    warnings = [
        notice for notice in night.notices_of(last) if notice.is_warning and notice.text not in standing
    ]
    if has_failed:
        warnings.insert(
            0, LAST_RUN_FAILED(f"the last run failed, so these results may be stale. {last['reason']}")
        )
    lines = []
    if not is_fresh:
        outcomes = {"unchanged": "It found nothing new.", "failed": "It failed."}
        lines.append(outcomes.get(last["outcome"], "Another run of the job overtook it."))
    if success and not is_fresh:
        lines[0] += f" The results, and the news below, are from {_when(success)}."
    lines += _what_it_did(success) if success else []
    alarms = [notice.text for notice in night.notices_of(success) if notice.code == NEW_ALARM.name]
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


def question(findings: Findings) -> str:
    is_calibration = findings.about.kind == CALIBRATION
    return "Are the forecasts calibrated?" if is_calibration else "Which forecaster is better?"


def where_the_rest_is(section: Section) -> str:
    if section.output is None:
        return "The result's tables hold everything, and result.plot draws any pair and group."
    return f"The tables in {section.output.name} hold everything, and savi.load(...).plot draws any part."


def tab_of(section: Section, room: Room) -> dict[str, Any]:
    """Gather what the template needs."""
    findings, about = section.findings, section.findings.about
    view = View(findings, leading_subjects(findings))
    payload = Payload(view, room) if findings.size else None
    news = section.night and _news_of(findings, section.night, room)
    notices = [*(news.warnings if news else ()), *findings.notices]
    warnings = room.fitted_notices([notice for notice in notices if notice.is_warning])
    actions = [*alarm_summary(findings, lists_alarms=False), *filter(None, [advice(findings)])]
    has_many = about.kind != CALIBRATION and len(about.models) > 2
    has_matrix = has_many and decided_count(findings) > 0
    left_out = payload.left_out if payload else []
    return {
        "name": room.clipped(section.name),
        "badge": (news and news.badge) or "warning" * bool(warnings),
        "question": question(findings),
        "about": about,
        "scope": room.clipped(" ".join(scope(findings))),
        "warnings": warnings,
        "headline": headline(findings),
        "claims": [
            {"words": room.clipped(words), "details": room.fitted(details), "tally": tally(about, total)}
            for words, details, total in claims(findings)
        ],
        "guarantee": guarantee(findings),
        "news": news,
        "advice": room.fitted(actions),
        "actions": listings.actions(findings, room.listed_rows),
        "leaderboard": listings.leaderboard(findings, room.listed_rows),
        "matrix": matrix_of(view, room.models) if has_matrix else None,
        "subjects": {subject: index for index, subject in enumerate(payload.subjects if payload else ())},
        "excerpt": listings.excerpt(findings, room.listed_rows),
        "notes": room.fitted(notice.text for notice in notices if not notice.is_warning),
        "left_out": [*left_out, room.clipped(where_the_rest_is(section))] if left_out else [],
        "lag": lag_source(about) or about.lag,
        "data": payload.data if payload else None,
    }
