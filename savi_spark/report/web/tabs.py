"""A tab holds all that the page says of one section."""

from __future__ import annotations

from typing import Any

from savi_spark.findings.actions import action_lines
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION
from savi_spark.findings.scope import lag_source, scope
from savi_spark.findings.verdict import guarantee
from savi_spark.report.prepared.answer import Claim, claims_of, decided_count, headline
from savi_spark.report.prepared.matrix import matrix_of
from savi_spark.report.stored import Section
from savi_spark.report.views import View, leading_subjects
from savi_spark.report.web import listings
from savi_spark.report.web.news import news_of
from savi_spark.report.web.payload import Payload
from savi_spark.report.web.room import Room
from savi_spark.support.errors import is_warning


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
    news = section.night and news_of(findings, section.night, room)
    warnings = room.fitted([*(news.warnings if news else ()), *about.warnings])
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
            Claim(room.clipped(words), tally, room.fitted(details))
            for words, tally, details in claims_of(findings)
        ],
        "guarantee": guarantee(findings),
        "news": news,
        "advice": room.fitted(action_lines(findings, lists_alarms=False)),
        "actions": listings.actions(findings, room.listed_rows),
        "leaderboard": listings.leaderboard(findings, room.listed_rows),
        "matrix": matrix_of(view, room.models) if has_matrix else None,
        "subjects": {subject: index for index, subject in enumerate(payload.subjects if payload else ())},
        "excerpt": listings.excerpt(findings, room.listed_rows),
        "notes": room.fitted(note for note in findings.notes if not is_warning(note)),
        "left_out": [*left_out, room.clipped(where_the_rest_is(section))] if left_out else [],
        "lag": lag_source(about) or about.lag,
        "data": payload.data if payload else None,
    }
