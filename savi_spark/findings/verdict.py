"""The verdict in plain words, and the short table for a terminal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from savi_spark.findings.about import About
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COMPARISONS, COUNTERFACTUAL
from savi_spark.folding.columns import spelled
from savi_spark.support.errors import counted, listed, span

MOST_LINES = 10
TABLE_ROWS = 20
_FEATURES_NAMED = 3


def _claim(about: About) -> str:
    if about.kind == COUNTERFACTUAL:
        return "would be better if both answered everything"
    if about.hypothesis == "every_round":
        return "was better at some time"
    if about.hypothesis == "periodwise":
        return "has been better on average in some stream of rounds"
    return "has at some point been better on average" if about.lasting else "has been better on average"


def _line(about: About, total: Mapping[str, Any]) -> str:
    groups, unestimated = total["groups"], total.get("unestimated", 0)
    among = f"{counted(groups, 'group')}"
    if about.kind == CALIBRATION:
        model, found = spelled(total["model"]), total["discoveries"]
        if not found:
            return f"{model}: no miscalibration has been shown" + (f" in {among}." if about.by else ".")
        return f"{model} is miscalibrated" + (f" in {found:,} of {among}." if about.by else ".")
    a, b = spelled(total["model_a"]), spelled(total["model_b"])
    unknown = f" No verdict in {counted(unestimated, 'group')}: see `reason`." if unestimated else ""
    if total["model_b"] is None:
        estimated = f"{groups - unestimated:,} of {among}"
        return f"{a}: its loss had it answered everything is estimated in {estimated}.{unknown}"
    (most, leader), (fewest, other) = sorted(
        [(total["discoveries_a"], a), (total["discoveries_b"], b)], reverse=True
    )
    if not most:
        return f"{a} vs {b}: undecided" + (f" in {among}." if about.by else ".") + unknown
    if not about.by:
        return f"{a} vs {b}: {leader} {_claim(about)}."
    rest = groups - most - fewest - unestimated
    split = f"in {most:,} of {among}, {other} in {fewest:,}; {rest:,} undecided"
    return f"{a} vs {b}: {leader} {_claim(about)} {split}.{unknown}"


def _feature_lines(findings: Findings, total: Mapping[str, Any]) -> list[str]:
    about = findings.about
    if not (about.features and total["discoveries"]):
        return []
    model = spelled(total["model"])
    own = [row for row in findings.exposures if row["model"] == total["model"]]
    lines = [
        f"  {spelled(row['feature'])} exposes {model}"
        + f" in {counted(row['groups'], 'group')}" * bool(about.by)
        + (": " if row["like_this"] == row["groups"] else f", in {row['like_this']:,} like this: ")
        + f"{spelled(row['direction'], 200)}."
        for row in own[:_FEATURES_NAMED]
    ]
    if more := [spelled(row["feature"]) for row in own[_FEATURES_NAMED:]]:
        lines.append(f"  Others that expose {model}: {listed(more)}.")
    return lines or [f"  No single feature exposes {model}."]


def _skill_line(findings: Findings) -> list[str]:
    """Only one group and pair has a single percentage to tell."""
    if not findings.has("skill") or findings.size != 1:
        return []
    (row,) = findings.rows(findings.main.frame)
    if row["skill"] is None:
        return []
    a, b = spelled(row["model_a"]), spelled(row["model_b"])
    ends = row["skill_lower"], row["skill_upper"]
    interval = "" if None in ends else " (its skill lies between {:.1%} and {:.1%})".format(*ends)
    direction = "lower" if row["skill"] >= 0 else "higher"
    return [f"The loss of {a} has been {abs(row['skill']):.1%} {direction} than that of {b}{interval}."]


def _margin_line(findings: Findings, total: Mapping[str, Any]) -> str:
    about, counts = findings.about, findings.within_margin[total["model_a"], total["model_b"]]
    a, b = spelled(total["model_a"]), spelled(total["model_b"])
    start = f"{a} vs {b}, within a margin of {about.margin:g}:"
    if about.by:
        return (
            f"{start} {a} is no worse in {counts['a']:,} of {counted(total['groups'], 'group')}, {b} in "
            f"{counts['b']:,}; about equal in {counts['both']:,}."
        )
    if counts["both"]:
        return f"{start} they are about equal."
    shown = a if counts["a"] else b if counts["b"] else None
    return f"{start} {shown} is no worse." if shown else f"{start} neither is shown to be no worse."


def _league(findings: Findings) -> list[str]:
    """For many models in one group, a line for each model says more than a line for each pair."""
    beaten = {
        (total[f"model_{side}"], total[f"model_{other}"])
        for total in findings.totals
        for side, other in ("ab", "ba")
        if total[f"discoveries_{side}"]
    }
    lines = []
    for model in findings.ranking[:MOST_LINES]:
        if losers := [spelled(other) for other in findings.ranking if (model, other) in beaten]:
            whom = "every other model" if len(losers) == len(findings.ranking) - 1 else listed(losers)
            lines.append(f"{spelled(model)} {_claim(findings.about)}, against {whom}.")
    open_pairs = len(findings.totals) - len(beaten)
    return lines + [f"Undecided: {open_pairs:,} of {counted(len(findings.totals), 'pair')}."] * bool(
        open_pairs
    )


def verdict(findings: Findings) -> list[str]:
    about, totals = findings.about, findings.totals
    if about.kind == COMPARISONS and not about.by and len(totals) > len(about.models):
        lines = _league(findings)
    else:
        lines = [
            line
            for total in findings.leading_pairs(MOST_LINES)
            for line in (_line(about, total), *_feature_lines(findings, total))
        ]
        if len(totals) > MOST_LINES:
            lines.append(f"... and {len(totals) - MOST_LINES:,} more in the tables.")
    lines += _skill_line(findings)
    if about.margin:
        lines += [_margin_line(findings, total) for total in findings.leading_pairs(MOST_LINES)]
    if findings.unconfirmed:
        amount = (
            "1 comparison has" if findings.unconfirmed == 1 else f"{findings.unconfirmed:,} comparisons have"
        )
        lines.append(
            f"{amount} a winner when taken alone, but not after correcting for all {findings.size:,}."
        )
    return lines or ["There is nothing to compare yet: no row is usable."]


def lag(about: About) -> list[str]:
    """Every guarantee rests on the lag, so it is always said."""
    if about.kind == COUNTERFACTUAL:
        return []
    column = f", from {spelled(about.lag)}" if about.lag in about.by else ""
    if not about.lags:  # A result from before they were stored.
        return [f"The lag is {about.lag}."]
    if about.lags == [1, 1]:
        return [f"The lag is 1 round{column}: each outcome is taken as known before the next forecast."]
    return [f"The lag is {span(*about.lags)} rounds{column}."]


def guarantee(about: About) -> str:
    level = f"{100 * about.alpha:g}%"
    if about.guarantee == "none":
        return "This estimator is for comparison only: its intervals carry no guarantee."
    if about.kind == COUNTERFACTUAL:
        looks = "however often you look" if about.time else "for one look"
        return (
            f"Each verdict is wrong with a chance of about {level}, {looks}, if the rows are independent and "
            "the features explain the abstentions. Groups are not corrected for one another."
        )
    within = f" within each {' and '.join(about.family)}" if about.family else ""
    promise = {
        "fdr": f"On average at most {level} of the discoveries{within} are false",
        "fwer": f"The chance of any false discovery{within} is at most {level}",
        "none": f"Without correction, each verdict by itself is wrong with a chance of at most {level}",
    }[about.correction]
    if about.correction == "none" or about.lasting:
        promise += ", however often you look"
    elif about.lag == "1" and about.hypothesis == "average":
        promise += ", whenever you choose to look"
    else:
        promise += ", on any night that was not picked for its result (--lasting lifts that condition)"
    exact = "" if about.guarantee == "finite-sample" else " This holds approximately."
    open_question = (
        "No finding does not mean calibrated."
        if about.kind == CALIBRATION
        else "Undecided does not mean equal."
    )
    return f"{promise}.{exact} {open_question}"


def cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and 1 < value < 1.1:  # A relative loss of 1.004 is not 1.
        return f"{value:.4g}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
    return spelled(value, 40)


def cells_of(rows: Sequence[Sequence[Any]], keys: int) -> list[list[str]]:
    """Keys keep all their digits."""
    return [
        [spelled(value, 40) for value in row[:keys]] + [cell(value) for value in row[keys:]] for row in rows
    ]


def _aligned(header: Sequence[str], rows: Sequence[Sequence[Any]], keys: int) -> list[str]:
    texts = [list(map(spelled, header)), *cells_of(rows, keys)]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    numeric = [any(isinstance(value, int | float) for value in column) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            text.rjust(width) if right else text.ljust(width)
            for text, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in texts
    ]


def leaders(findings: Findings) -> list[str]:
    header, rows = findings.leaders(TABLE_ROWS + 1)
    if not rows:
        return []
    more = [f"(the first {TABLE_ROWS} rows of the leaderboard)"] if len(rows) > TABLE_ROWS else []
    return [*_aligned(header, rows[:TABLE_ROWS], len(findings.about.family)), *more, ""]


def table(findings: Findings) -> list[str]:
    header, rows = findings.excerpt(TABLE_ROWS)
    if not rows:
        return []
    lines = _aligned(header, rows, len(findings.keys))
    if findings.size > len(rows):
        lines.append(f"(the {len(rows)} rows with the strongest evidence, of {findings.size:,})")
    return [*lines, ""]


def conclusion(findings: Findings) -> list[str]:
    about = findings.about
    return [*verdict(findings), *about.warnings, *lag(about), guarantee(about)]


def summary(findings: Findings) -> str:
    return "\n".join([*leaders(findings), *table(findings), *conclusion(findings)])
