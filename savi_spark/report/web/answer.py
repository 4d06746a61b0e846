"""The page's answer is a headline, and then the verdict's claims with tallies of the groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from savi_spark.findings.about import About
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COMPARISONS
from savi_spark.findings.verdict import claim
from savi_spark.folding.columns import spelled
from savi_spark.report.prepared.boards import Meeting, meetings_of
from savi_spark.report.prepared.shades import STRONG
from savi_spark.report.views import is_judged
from savi_spark.support.errors import counted, listed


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


def decided_count(findings: Findings) -> int:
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
    decided = decided_count(findings)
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
    if not decided_count(findings):
        return "No model has been shown to be better so far."
    about, has_one_pair = findings.about, len(findings.totals) == 1
    if has_one_pair and not about.by:
        (total,) = findings.totals
        return f"{spelled(total['model_a' if total['discoveries_a'] else 'model_b'])} {claim(about)}."
    words = _on_two(findings) if has_one_pair else _on_many(findings)
    is_plain = about.kind == COMPARISONS and about.hypothesis == "average" and not about.lasting
    return words if is_plain else f"{words} Here a winner {claim(about)}."


def tally(about: About, total: Mapping[str, Any] | None) -> list[Share]:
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
