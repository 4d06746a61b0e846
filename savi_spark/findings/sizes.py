"""The size of a difference, and the evidence for it, are put into words."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COMPARISONS
from savi_spark.findings.pair_sums import PairSums
from savi_spark.folding.columns import spelled
from savi_spark.support.errors import counted

# The tables cap each e-value far above this, so a mean up to here is exact.
_LARGEST_SHOWN = 1e100
_MOST_DIGITS = 6


def number(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.{digits}g}"


def _against(first: float, second: float) -> str:
    """Give two numbers with enough digits to tell them apart."""
    enough = (own for own in range(3, _MOST_DIGITS) if number(first, own) != number(second, own))
    digits = next(enough, _MOST_DIGITS)
    return f"{number(first, digits)} against {number(second, digits)}"


def change(share: float) -> str:
    """Word a skill, which is the share of the other model's loss that is saved."""
    return f"{abs(share):.1%} {'lower' if share >= 0 else 'higher'}"


def _losses(findings: Findings, sums: PairSums) -> str:
    score, first, second = findings.about.score_name, sums.first, sums.second
    if findings.about.kind == CALIBRATION:
        return f"stated and observed, {_against(first, second)}"
    measure = "mean loss"
    if score == "rmse":
        measure, first, second = "RMSE", math.sqrt(first), math.sqrt(second)
    words = f"{measure} {_against(first, second)}"
    if first >= 0 and second > 0:
        words += f", {change(1 - first / second)}"
    if score != "rmse":
        words += f"; advantage {number(sums.advantage)}"
        if sums.groups == 1 and sums.lower is not None and sums.upper is not None:
            words += f", between {number(sums.lower)} and {number(sums.upper)}"
    return words


def size_lines(findings: Findings, most: int) -> list[str]:
    """Give each leading pair's mean losses over all its rounds. Variables are kept apart, for their units."""
    lines = []
    for total in findings.leading_pairs(most):
        for sums in findings.sums_of(total):
            variable = "" if sums.variable is None else f", {spelled(sums.variable)}"
            models = " vs ".join(map(spelled, sums.models))
            lines.append(f"  {models}{variable}: {_losses(findings, sums)}.")
    if not lines:
        return []
    unlisted = len(findings.sums.pairs) - len(lines[:most])
    more = [f"  ... and {unlisted:,} more in the tables."] if unlisted else []
    return [f"Sizes so far{', over all groups' * bool(findings.about.by)}:", *lines[:most], *more]


def _e_value(total: Mapping[str, Any], name: str) -> str:
    mean = total[f"summed_{name}"] / total["groups"]
    return number(mean) if mean < _LARGEST_SHOWN else f"over {_LARGEST_SHOWN:g}"


def _evidence(findings: Findings, total: Mapping[str, Any]) -> str:
    over = f", over {counted(total['groups'], 'group')}" if findings.about.by else ""
    if findings.about.kind == CALIBRATION:
        return f"  {spelled(total['model'])}: {_e_value(total, 'e')} for predictable errors{over}."
    a, b = spelled(total["model_a"]), spelled(total["model_b"])
    return f"  {a} vs {b}: {_e_value(total, 'e_a')} for {a} and {_e_value(total, 'e_b')} for {b}{over}."


def evidence_lines(findings: Findings, most: int) -> list[str]:
    """Give the e-values of `overall`, averaged over the families too."""
    about, lines = findings.about, [_evidence(findings, total) for total in findings.leading_pairs(most)]
    if not lines:
        return []
    if not about.by:
        return ["Evidence, as an e-value, where 1 is none:", *lines]
    claim = "a model is better" if about.kind == COMPARISONS else "a model errs"
    return [f"Averaged evidence that {claim} in some group, as an e-value, where 1 is none:", *lines]
