"""A tab holds all that the page says of one section: its answer, its pictures, its notes and its news.

The answer is a headline, and then the verdict's claims, each with a tally of its groups. Only a nightly job
has news: when it last ran, what that changed, and which alarms are new. After an idle or a failed run, the
changes and the alarms are those of the last run that wrote results.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from savi_spark.findings.about import About
from savi_spark.findings.actions import NEW_ALARM, advice, alarm_summary
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COMPARISONS
from savi_spark.findings.scope import lag_source, scope
from savi_spark.findings.verdict import claim, claims, guarantee
from savi_spark.folding.arrow_values import spelled
from savi_spark.report.prepared.boards import Meeting, matrix_of, meetings_of
from savi_spark.report.prepared.shades import STRONG
from savi_spark.report.stored import Night, Section
from savi_spark.report.views import View, is_judged, leading_subjects
from savi_spark.report.web import listings
from savi_spark.report.web.payload import Payload
from savi_spark.report.web.room import Room
from savi_spark.support.errors import counted, listed
from savi_spark.support.notices import warning

LAST_RUN_FAILED = warning(
    "last_run_failed",
    "The job's last run failed, so the page shows the results of an earlier one.",
    "Correct what the run's error names, and run the job again.",
)


class Share(NamedTuple):
    """So many groups of a tally have this shade and label."""

    shade: int
    label: str
    groups: int


def _on_calibration(findings: Findings) -> str:
    erring = [spelled(total["model"]) for total in findings.totals if total["discoveries"]]
    if not erring:
        return "No miscalibration has been shown so far."
    if not findings.about.by:
        return f"Predictable errors have been shown for {listed(erring, 4)}."
    found = sum(total["discoveries"] for total in findings.totals)
    return f"Predictable errors have been shown in {found:,} of {counted(findings.size, 'test')}."


def _decided_count(findings: Findings) -> int:
    """Count the comparisons in which either model is a discovery."""
    return sum(total["discoveries_a"] + total["discoveries_b"] for total in findings.totals)


def _some(count: int) -> str:
    return f"{count:,}" if count else "none"


def _on_two(findings: Findings) -> str:
    (total,) = findings.totals
    wins = [(total[f"discoveries_{side}"], spelled(total[f"model_{side}"])) for side in "ab"]
    (most, leader), (fewest, other) = sorted(wins, reverse=True)
    split = (
        f"{leader} wins in {most:,} of {counted(total['groups'], 'group')}, and {other} in {_some(fewest)}."
    )
    if 2 * (most + fewest) < total["groups"]:
        return f"Most groups are undecided. {split}"
    return f"It depends on the group: {split}" if fewest else split


def _record(findings: Findings, model: str) -> Meeting:
    meetings = [meeting for (first, _), meeting in meetings_of(findings.totals).items() if first == model]
    return Meeting(*map(sum, zip(Meeting(0, 0, 0), *meetings, strict=True)))


def _on_many(findings: Findings) -> str:
    best, second = (_record(findings, model) for model in findings.ranking[:2])
    decided = _decided_count(findings)
    counts = (
        f"{decided:,} of {counted(findings.size, 'comparison')} {'is' if decided == 1 else 'are'} decided"
    )
    if best.won - best.lost == second.won - second.lost:
        return f"No one model has the best record: {counts}."
    name = spelled(findings.ranking[0])
    if 2 * best.won < best.groups:
        return f"There is no clear winner: {counts}. {name} wins {best.won:,}, and loses {_some(best.lost)}."
    record = f"it wins {best.won:,} of its {counted(best.groups, 'comparison')}, and loses {_some(best.lost)}"
    return f"{name} has the best record: {record}."


def headline(findings: Findings) -> str:
    """Sum the verdict up in a few words, which count discoveries and nothing else."""
    if not findings.size:
        return "There is nothing to compare yet."
    if findings.about.kind == CALIBRATION:
        return _on_calibration(findings)
    if len(findings.about.models) == 1:
        return "This estimates the model's loss had it answered everything."
    if not _decided_count(findings):
        return "No model has been shown to be better so far."
    about, has_one_pair = findings.about, len(findings.totals) == 1
    if has_one_pair and not about.by:
        (total,) = findings.totals
        return f"{spelled(total['model_a' if total['discoveries_a'] else 'model_b'])} {claim(about)}."
    words = _on_two(findings) if has_one_pair else _on_many(findings)
    is_plain = about.kind == COMPARISONS and about.hypothesis == "average" and not about.lasting
    return words if is_plain else f"{words} Here a winner {claim(about)}."


def _tally(about: About, total: Mapping[str, Any] | None) -> list[Share]:
    """Share out the groups of a claim's `total`. There is no tally of one group, or without a discovery."""
    if total is None or about.groups <= 1 or not is_judged(about):
        return []
    groups = total["groups"]
    if about.kind == CALIBRATION:
        found = total["discoveries"]
        shares = [Share(-STRONG, "◆ predictable errors", found), Share(0, "none shown", groups - found)]
    else:
        first, second = total["discoveries_a"], total["discoveries_b"]
        shares = [
            Share(STRONG, f"▲ {spelled(total['model_a'])}", first),
            Share(0, "undecided", groups - first - second),
            Share(-STRONG, f"▼ {spelled(total['model_b'])}", second),
        ]
    return shares if any(share.shade and share.groups for share in shares) else []


def _when(run: Mapping[str, Any]) -> str:
    return f"{run['started']:%Y-%m-%d at %H:%M} UTC"


def _night_lines(night: Night) -> list[str]:
    """Say how the last run ended, unless it was a success, and what the last success did."""
    lines, run = [], night.success
    if night.last["outcome"] != "success":
        outcomes = {"unchanged": "It found nothing new.", "failed": "It failed."}
        outcome = outcomes.get(night.last["outcome"], "Another run of the job overtook it.")
        lines.append(f"{outcome} The results, and the news below, are from {_when(run)}." if run else outcome)
    if run:
        new = counted(run["new_discoveries"], "new discovery", "new discoveries")
        why = f" ({run['reason']})" if run["reason"] else ""
        lines += [
            f"{new}, {run['withdrawn_discoveries']:,} withdrawn.",
            f"It read {counted(run['rows_read'], 'row')}. Of {counted(run['groups'], 'group')}, "
            f"{run['groups_updated']:,} were updated and {run['groups_recomputed']:,} recomputed{why}.",
        ]
    return lines


def _news_of(findings: Findings, night: Night, room: Room) -> dict[str, Any]:
    """Gather the news. Its `badge` is a word or two for the tab, if something there needs attention."""
    last, lines = night.last, _night_lines(night)
    alarms = [notice.text for notice in night.success_notices if notice.code == NEW_ALARM.name]
    if findings.about.champion and not alarms:
        lines.append("No alarm is new.")
    badge = ("new alarm" if last["outcome"] == "success" else "alarm") * bool(alarms)
    # The verdict's warnings are shown anyway. Those read from `runs` have no codes, so lines are compared.
    standing = {notice.text for notice in findings.about.notices}
    warnings = [notice for notice in night.last_notices if notice.is_warning and notice.text not in standing]
    if last["outcome"] == "failed":
        failure = LAST_RUN_FAILED(f"the last run failed, so these results may be stale. {last['reason']}")
        badge, warnings = "failed", [failure, *warnings]
    return {
        "ran": _when(last),
        "lines": room.fitted(lines),
        "alarms": room.fitted(alarms),
        "warnings": warnings,
        "changes": listings.changes(findings, night.changes, room.listed_rows) if night.changes else None,
        "badge": badge,
    }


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
    notices = [*(news["warnings"] if news else ()), *findings.notices]
    warnings = room.fitted_notices([notice for notice in notices if notice.is_warning])
    actions = [*alarm_summary(findings, lists_alarms=False), *filter(None, [advice(findings)])]
    has_many = about.kind != CALIBRATION and len(about.models) > 2
    has_matrix = has_many and _decided_count(findings) > 0
    left_out = payload.left_out if payload else []
    return {
        "name": room.clipped(section.name),
        "badge": (news and news["badge"]) or "warning" * bool(warnings),
        "question": question(findings),
        "about": about,
        "scope": room.clipped(" ".join(scope(findings))),
        "warnings": warnings,
        "headline": headline(findings),
        "claims": [
            {"words": room.clipped(words), "details": room.fitted(details), "tally": _tally(about, total)}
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
