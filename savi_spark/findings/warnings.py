"""Warnings: notes that say that the answer may be wrong, most often because the lag is too small."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from savi_spark.folding.plan import Plan
from savi_spark.folding.task.counts import Counts
from savi_spark.sources.column_names import is_named_like_a_lead, is_named_like_an_issue_time
from savi_spark.spec.options import Spec
from savi_spark.support.errors import WARNING, counted

# The outcome "hardly ever" changes below this share of the changes that unrelated outcomes would show,
# and only where those would be this many.
_FEW_CHANGES, _ENOUGH_EXPECTED = 0.05, 20


def is_lag_unexamined(spec: Spec) -> bool:
    """Neither stated, nor set by a layout or a grid, nor checked against issue times."""
    is_checked = spec.issued is not None and spec.issued != spec.time[0]
    return spec.lag is None and spec.lag_offset is None and not is_checked


def _hardly_changes(spec: Spec, counts: Counts) -> bool:
    # A pooled round's mean can stay the same while its rows change, as when each has one winner.
    if (
        spec.outcome is None
        or not counts.outcomes
        or (counts.rows > counts.rounds and not is_lag_unexamined(spec))
    ):
        return False
    if not counts.outcome_changes:
        return counts.outcome_steps >= _ENOUGH_EXPECTED
    # A rare event seldom changes either, so the measure is the chance that two outcomes differ.
    differ = 1 - (counts.outcome_zeros / counts.outcomes) ** 2 - (counts.outcome_ones / counts.outcomes) ** 2
    return counts.outcome_changes < _FEW_CHANGES * differ * counts.outcome_steps


def lag_warnings(spec: Spec, counts: Counts, unused: Sequence[str]) -> Iterator[str]:
    """`unused` names the source's columns that no option does."""
    if is_lag_unexamined(spec):
        settle = "If each outcome really is known before the next forecast is made, pass --lag 1."
        for name in filter(is_named_like_a_lead, spec.by):
            yield (
                f"{WARNING} {name!r} looks like a lead, but no lag is stated, so 1 is used. Too small a lag "
                f"gives false discoveries. Pass --lag {name}, with --lag-step if it is not in rounds. "
                f"{settle}"
            )
        for name in filter(is_named_like_a_lead, unused if counts.rows > counts.rounds else ()):
            yield (
                f"{WARNING} the unused column {name!r} looks like a lead, and rows are pooled at lag 1. Add "
                f"it to --by and pass --lag {name}, or give --lag the longest lead in rounds. {settle}"
            )
        for name in filter(is_named_like_an_issue_time, unused):
            layout = ", or --layout nixtla for a cross-validation table" if name == "cutoff" else ""
            yield (
                f"{WARNING} the unused column {name!r} looks like the time of issue, but no lag is stated, "
                f"so 1 is used. Too small a lag gives false discoveries. Pass --issued {name} to find the "
                f"right one{layout}. {settle}"
            )
    if spec.issued == spec.time[0]:
        yield (
            f"{WARNING} --issued names the time column {spec.issued!r} itself, so it checks nothing. Give "
            "--time the time at which each outcome became known, or leave out --issued and state --lag."
        )
    if _hardly_changes(spec, counts):
        yield (
            f"{WARNING} the outcome {spec.outcome!r} hardly ever changes within a group: "
            f"{counted(counts.outcome_changes, 'time')} in {counted(counts.outcomes, 'round')}. Many "
            "forecasts of one event are one piece of evidence. Give --time the time of the event, and take "
            "the events out of --by; or give --lag the number of rounds that share an outcome."
        )


def value_warnings(plan: Plan, counts: Counts) -> Iterator[str]:
    spec = plan.spec
    for model, above_zero, above_one in zip(spec.models, counts.above_zero, counts.above_one, strict=False):
        if above_zero and not above_one:
            yield (
                f"{WARNING} no forecast of {model} is above 1, yet --percent divides it by 100. If it is a "
                "probability already, give all the models in the same way."
            )
    for name in spec.reference if counts.rows > counts.rounds else ():
        is_running_mean = name.lower() in ("climatology", "laplace") and not plan.canonical.is_binary
        if name.lower() == "persistence" or is_running_mean:
            yield (
                f"{WARNING} {name} forecasts every row of a round by a mean over all its rows, which "
                "flatters any model that tells them apart. Add the columns that do to --by, or give it in "
                "--forecasts."
            )
