"""The verdict is worded here, once, for the terminal, the notebook, the report and the nightly job.

It says what was compared, what to do about a champion, what was found, which warnings stand, and what is
guaranteed. Each of those is a part of a `Verdict`, so a caller that lays them out differently never has to
read their words. What was found is a list of claims, which count discoveries. The sizes of the differences,
and the evidence, are added where no table stands beside the verdict.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from savi_spark.findings.about import About
from savi_spark.findings.actions import advice, alarm_summary
from savi_spark.findings.findings import Findings, PairSums
from savi_spark.findings.names import CALIBRATION, COMPARISONS, COUNTERFACTUAL
from savi_spark.findings.scope import scope
from savi_spark.folding.arrow_values import spelled
from savi_spark.support.errors import counted, listed
from savi_spark.support.notices import Notice

# The tables cap each e-value far above this, so a mean up to here is exact.
_LARGEST_SHOWN = 1e100
_MOST_DIGITS = 6
_MOST_LINES = 10
_FEATURES_NAMED = 3
_PREDICTABLE = (
    "Predictable errors are those that won bets placed on what was known at issue: the forecast, earlier "
    "outcomes and any features. A model can match its reliability diagram and still have them, if it leaves "
    "out something known, such as a sharper rival."
)


class Claim(NamedTuple):
    """A claim is a line on what was found, with any `details` that are indented under it."""

    words: str
    details: Sequence[str] = ()
    total: Mapping[str, Any] | None = None  # The row of `Findings.totals` whose discoveries it counts.

    @property
    def lines(self) -> list[str]:
        return [self.words, *(f"  {detail}" for detail in self.details)]


def number(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.{digits}g}"


def _against(first: float, second: float) -> str:
    """Give two numbers with enough digits to tell them apart."""
    enough = (count for count in range(3, _MOST_DIGITS) if number(first, count) != number(second, count))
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


def _sizes(findings: Findings) -> list[Claim]:
    """Give each leading pair's mean losses over all its rounds. Variables are kept apart, for their units."""
    lines = []
    for total in findings.leading_pairs(_MOST_LINES):
        for sums in findings.sums_of(total):
            variable = "" if sums.variable is None else f", {spelled(sums.variable)}"
            models = " vs ".join(map(spelled, sums.models))
            lines.append(f"{models}{variable}: {_losses(findings, sums)}.")
    if not lines:
        return []
    unlisted = len(findings.sums.pairs) - len(lines[:_MOST_LINES])
    more = [f"... and {unlisted:,} more in the tables."] if unlisted else []
    return [
        Claim(f"Sizes so far{', over all groups' * bool(findings.about.by)}:", [*lines[:_MOST_LINES], *more])
    ]


def _e_value(total: Mapping[str, Any], name: str) -> str:
    mean = total[f"summed_{name}"] / total["groups"]
    return number(mean) if mean < _LARGEST_SHOWN else f"over {_LARGEST_SHOWN:g}"


def _evidence_line(findings: Findings, total: Mapping[str, Any]) -> str:
    over = f", over {counted(total['groups'], 'group')}" if findings.about.by else ""
    if findings.about.kind == CALIBRATION:
        return f"{spelled(total['model'])}: {_e_value(total, 'e')} for predictable errors{over}."
    a, b = spelled(total["model_a"]), spelled(total["model_b"])
    return f"{a} vs {b}: {_e_value(total, 'e_a')} for {a} and {_e_value(total, 'e_b')} for {b}{over}."


def _evidence(findings: Findings) -> list[Claim]:
    """Give the e-values of `overall`, averaged over the families too."""
    about = findings.about
    lines = [_evidence_line(findings, total) for total in findings.leading_pairs(_MOST_LINES)]
    what = "a model is better" if about.kind == COMPARISONS else "a model errs"
    evidence = f"Averaged evidence that {what} in some group" if about.by else "Evidence"
    return [Claim(f"{evidence}, as an e-value, where 1 is none:", lines)] if lines else []


def claim(about: About) -> str:
    """Say what a discovery shows of the winner, in words that follow its name."""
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
        return f"{model} has had predictable errors" + (f" in {found:,} of {among}." if about.by else ".")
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
        return f"{a} vs {b}: {leader} {claim(about)}."
    rest = groups - most - fewest - unestimated
    split = f"in {most:,} of {among}, {other} in {fewest:,}; {rest:,} undecided"
    return f"{a} vs {b}: {leader} {claim(about)} {split}.{unknown}"


def _unjudged(about: About, total: Mapping[str, Any]) -> str:
    """Account for the groups that the scope counts, and in which this pair or model has no result."""
    count = about.groups - total["groups"]
    if about.kind == COUNTERFACTUAL or count <= 0:
        return ""
    return f" {counted(count, 'more group has', 'more groups have')} no usable row."


def _feature_lines(findings: Findings, total: Mapping[str, Any]) -> list[str]:
    about = findings.about
    if not (about.features and total["discoveries"]):
        return []
    model = spelled(total["model"])
    exposures = [row for row in findings.exposures if row["model"] == total["model"]]
    lines = [
        f"{spelled(row['feature'])} exposes {model}"
        + f" in {counted(row['groups'], 'group')}" * bool(about.by)
        + (": " if row["like_this"] == row["groups"] else f", in {row['like_this']:,} like this: ")
        + f"{spelled(row['direction'], 200)}."
        for row in exposures[:_FEATURES_NAMED]
    ]
    if more := [spelled(row["feature"]) for row in exposures[_FEATURES_NAMED:]]:
        lines.append(f"Others that expose {model}: {listed(more)}.")
    return lines or [f"No single feature exposes {model}."]


def _skill_line(findings: Findings) -> list[str]:
    """Give the skill as a percentage, if there is only one group and one pair."""
    if not findings.has("skill") or findings.size != 1:
        return []
    (row,) = findings.rows(findings.main.frame)
    if row["skill"] is None:
        return []
    a, b = spelled(row["model_a"]), spelled(row["model_b"])
    ends = row["skill_lower"], row["skill_upper"]
    interval = "" if None in ends else " (its skill lies between {:.1%} and {:.1%})".format(*ends)
    loss = "squared error" if findings.about.score_name == "rmse" else "loss"
    return [f"The {loss} of {a} has been {change(row['skill'])} than that of {b}{interval}."]


def _margin_claim(about: About, total: Mapping[str, Any], counts: Mapping[str, int]) -> str:
    """A lasting claim is of some point in time, so two of them do not make the models about equal."""
    a, b = spelled(total["model_a"]), spelled(total["model_b"])
    is_within = "has at some point been no worse" if about.lasting else "is no worse"
    if about.by:
        among = counted(total["groups"], "group")
        equal = "" if about.lasting else f"; about equal in {counts['within_both']:,}"
        return f"{a} {is_within} in {counts['within_a']:,} of {among}, {b} in {counts['within_b']:,}{equal}."
    if counts["within_both"]:
        return f"each {is_within}." if about.lasting else "they are about equal."
    shown = a if counts["within_a"] else b if counts["within_b"] else None
    return f"{shown} {is_within}." if shown else "neither is shown to be no worse."


def _margin_line(findings: Findings, total: Mapping[str, Any]) -> str:
    about, variables = findings.about, findings.sums_of(total)
    counts = sum((Counter(sums.counts) for sums in variables), Counter[str]())
    pair = f"{spelled(total['model_a'])} vs {spelled(total['model_b'])}"
    unit = " in squared error" if about.score_name == "rmse" else ""
    line = f"{pair}, within a margin of {about.margin:g}{unit}: {_margin_claim(about, total, counts)}"
    for side in "ab":
        if broken := counts[f"broken_{side}"]:
            where = f" in {broken:,} of its groups, each taken alone" if about.by else ""
            line += f" But by now {spelled(total[f'model_{side}'])} is worse by more than the margin{where}."
    return line


def _perfect_lines(findings: Findings) -> list[str]:
    """Explain the leaderboard, where a model's loss is 0 against every other."""
    if findings.about.kind != COMPARISONS or len(findings.about.models) <= 2:
        return []
    losses = defaultdict(set)
    for sums in findings.sums.pairs:
        for model, loss in zip(sums.models, (sums.first, sums.second), strict=True):
            losses[model].add(loss)
    perfect = [spelled(model) for model in findings.about.models if losses[model] == {0}]
    if not perfect:
        return []
    return [f"The loss of {listed(perfect)} is exactly 0, so no model has a relative loss against it."]


def _unconfirmed_lines(findings: Findings) -> list[str]:
    """Count the winners that are not discoveries."""
    count = sum(sums.counts.get("unconfirmed", 0) for sums in findings.sums.pairs)
    if not count:
        return []
    steps = ["the guard on approximate results"] * findings.about.guard_acted
    if not steps or (findings.size > 1 and findings.about.correction != "none"):
        steps.append(f"correcting for all {findings.size:,}")
    amount = counted(count, "comparison has", "comparisons have")
    return [f"{amount} a winner when taken alone, but not after {' and '.join(steps)}."]


def _league(findings: Findings) -> list[str]:
    """For many models in one group, a line for each model says more than a line for each pair."""
    beaten = {
        (total[f"model_{side}"], total[f"model_{other}"])
        for total in findings.totals
        for side, other in ("ab", "ba")
        if total[f"discoveries_{side}"]
    }
    lines = []
    for model in findings.ranking[:_MOST_LINES]:
        if losers := [spelled(other) for other in findings.ranking if (model, other) in beaten]:
            whom = "every other model" if len(losers) == len(findings.ranking) - 1 else listed(losers)
            lines.append(f"{spelled(model)} {claim(findings.about)}, against {whom}.")
    open_pairs = len(findings.totals) - len(beaten)
    return lines + [f"Undecided: {open_pairs:,} of {counted(len(findings.totals), 'pair')}."] * bool(
        open_pairs
    )


def claims(findings: Findings, *, with_sizes: bool = False) -> list[Claim]:
    """Say what was found. Under rmse the sizes are always given, since no table holds the roots."""
    about, totals = findings.about, findings.totals
    if about.kind == COMPARISONS and not about.by and len(totals) > len(about.models):
        found = list(map(Claim, _league(findings)))
    else:
        found = [
            Claim(_line(about, total) + _unjudged(about, total), _feature_lines(findings, total), total)
            for total in findings.leading_pairs(_MOST_LINES)
        ]
        if len(totals) > _MOST_LINES:
            found.append(Claim(f"... and {len(totals) - _MOST_LINES:,} more in the tables."))
    if about.kind == CALIBRATION and any(total["discoveries"] for total in totals):
        found.append(Claim(_PREDICTABLE))
    found += map(Claim, _skill_line(findings))
    if about.margin:
        found += [Claim(_margin_line(findings, total)) for total in findings.leading_pairs(_MOST_LINES)]
    found += map(Claim, [*_unconfirmed_lines(findings), *_perfect_lines(findings)])
    if with_sizes or (about.kind == COMPARISONS and about.score_name == "rmse"):
        found += _sizes(findings)
    if with_sizes:
        found += _evidence(findings)
    return found or [Claim("There is nothing to compare yet: no row is usable.")]


def _looks(about: About) -> str:
    """Say when a user may look at the results without voiding the guarantee."""
    if about.correction == "none" or about.lasting:
        return "however often you look"
    if about.is_lag_one and about.hypothesis == "average":
        return "whenever you choose to look"
    return "on any night that was not picked for its result (--lasting lifts that condition)"


def guarantee(findings: Findings) -> str:
    about = findings.about
    level = f"{100 * about.alpha:g}%"
    if about.guarantee == "none":
        return "This estimator is for comparison only: its intervals carry no guarantee."
    if about.kind == COUNTERFACTUAL:
        looks = "however often you look" if about.time else "for one look"
        return (
            f"Each verdict is wrong with a chance of about {level}, {looks}, if the rows are independent and "
            "the features explain the abstentions. Groups are not corrected for one another."
        )
    within = f" within each {' and '.join(map(spelled, about.family))}" if about.family else ""
    promise = {
        "fdr": f"On average at most {level} of the discoveries{within} are false",
        "fwer": f"The chance of any false discovery{within} is at most {level}",
        "none": f"Without correction, each verdict by itself is wrong with a chance of at most {level}",
    }[about.correction]
    sentences = [f"{promise}, {_looks(about)}."]
    if about.guarantee != "finite-sample":
        sentences.append("This holds approximately.")
    if about.window:
        sentences.append(
            "The guarantee is for one period of the window: each move starts a new test, with a new chance "
            "of error."
        )
    if about.kind == CALIBRATION:
        return " ".join([*sentences, "No finding does not mean calibrated."])
    if findings.size > 1 and about.hypothesis == "average" and about.correction != "none":
        sentences.append("The intervals, adjusted or not, are not simultaneous: among many, some may miss.")
    return " ".join([*sentences, "Undecided does not mean equal."])


@dataclass(frozen=True)
class Verdict:
    """The parts of a verdict, in the order in which `str` gives them."""

    scope: list[str]
    alarms: list[str]  # How many alarms the champion has raised, and perhaps the latest of them.
    advice: str | None  # What switching models is expected to gain. It is None without a champion.
    claims: list[str]
    warnings: list[Notice]
    guarantee: str

    @property
    def body(self) -> list[str]:
        """List the lines between the scope and the guarantee."""
        return [*self.alarms, *filter(None, [self.advice]), *self.claims, *map(str, self.warnings)]

    def __str__(self) -> str:
        return "\n".join([*self.scope, *self.body, self.guarantee])


def verdict_of(findings: Findings, *, with_sizes: bool = False) -> Verdict:
    """Say what was compared, what was found, any warnings, and the guarantee.

    `with_sizes` adds the mean losses and the averaged evidence, for a night, which has no table beside it
    and lists its own alarms.
    """
    return Verdict(
        scope=scope(findings),
        alarms=alarm_summary(findings, lists_alarms=not with_sizes),
        advice=advice(findings),
        claims=[line for found in claims(findings, with_sizes=with_sizes) for line in found.lines],
        warnings=[notice for notice in findings.about.notices if notice.is_warning],
        guarantee=guarantee(findings),
    )
