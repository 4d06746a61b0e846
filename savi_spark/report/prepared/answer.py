"""The answer is one sentence, and then the verdict's own lines, each with a tally of its groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION
from savi_spark.findings.verdict import MOST_LINES, claim, claims
from savi_spark.folding.columns import spelled
from savi_spark.report.prepared.matrix import meetings_of
from savi_spark.report.prepared.shades import DEEPEST
from savi_spark.report.views import subject_of
from savi_spark.support.errors import counted, listed


class Share(NamedTuple):
    """So many groups of a tally have this shade and label."""

    shade: int
    label: str
    groups: int


class Claim(NamedTuple):
    words: str
    tally: list[Share]


def _on_calibration(findings: Findings) -> str:
    erring = [spelled(total["model"]) for total in findings.totals if total["discoveries"]]
    if not erring:
        return "No miscalibration has been shown so far."
    found = sum(total["discoveries"] for total in findings.totals)
    where = f", in {found:,} of {counted(findings.size, 'test')}" * (findings.size > 1)
    return f"Predictable errors have been shown for {listed(erring, 4)}{where}."


def _on_two(findings: Findings) -> str:
    about, (total,) = findings.about, findings.totals
    wins = sorted(
        ((total[f"discoveries_{side}"], spelled(total[f"model_{side}"])) for side in "ab"), reverse=True
    )
    (most, leader), (fewest, other) = wins
    if not about.by:
        return (
            f"{leader} {claim(about)} than {other}."
            if claim(about).endswith("average")
            else f"{leader} {claim(about)}."
        )
    among = f"in {most:,} of {counted(total['groups'], 'group')}"
    if fewest:
        return f"It depends on the group: {leader} wins {among}, and {other} in {fewest:,}."
    return f"{leader} wins {among}, and {other} in none."


def _on_many(findings: Findings) -> str:
    records = {model: [0, 0, 0] for model in findings.ranking[:2]}
    for (model, _), meeting in meetings_of(findings.totals).items():
        if model in records:
            records[model] = [sum(counts) for counts in zip(records[model], meeting, strict=True)]
    (best, (won, lost, met)), (_, (next_won, next_lost, _)) = records.items()
    if won - lost == next_won - next_lost:
        return "Some comparisons are decided, but no one model has the best record."
    return (
        f"{spelled(best)} has the best record: it wins {won:,} of its {counted(met, 'comparison')}, "
        f"and loses {f'{lost:,}' if lost else 'none'}."
    )


def headline(findings: Findings) -> str:
    """Sum the verdict up in one sentence, which counts discoveries and nothing else."""
    if not findings.size:
        return "There is nothing to compare yet."
    if findings.about.kind == CALIBRATION:
        return _on_calibration(findings)
    if len(findings.about.models) == 1:
        return "This estimates the model's loss had it answered everything."
    if not any(total["discoveries_a"] or total["discoveries_b"] for total in findings.totals):
        return "No model has been shown to be better so far."
    return _on_two(findings) if len(findings.totals) == 1 else _on_many(findings)


def _tally(total: Mapping[str, Any]) -> list[Share]:
    groups = total["groups"]
    if "model" in total:
        found = total["discoveries"]
        return [Share(-DEEPEST, "◆ predictable errors", found), Share(0, "none shown", groups - found)]
    first, second = total["discoveries_a"], total["discoveries_b"]
    return [
        Share(DEEPEST, f"▲ {spelled(total['model_a'])}", first),
        Share(0, "undecided", groups - first - second),
        Share(-DEEPEST, f"▼ {spelled(total['model_b'])}", second),
    ]


def claims_of(findings: Findings) -> list[Claim]:
    """Give the verdict's lines. The first that is about a subject in several groups has its tally."""
    is_judged = findings.about.kind == CALIBRATION or len(findings.about.models) > 1
    totals = findings.leading_pairs(MOST_LINES) if is_judged and findings.about.groups > 1 else []
    waiting = [(" vs ".join(map(spelled, subject_of(findings, total))), total) for total in totals]
    lines = []
    for words in claims(findings):
        is_next = bool(waiting) and words.startswith((f"{waiting[0][0]}:", f"{waiting[0][0]} has had"))
        lines.append(Claim(words, _tally(waiting.pop(0)[1]) if is_next else []))
    return lines
