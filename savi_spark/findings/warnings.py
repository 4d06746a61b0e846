"""Warnings: notes that say that the answer may be wrong, most often because the lag is too small."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence

import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.folding.columns import TICKS_A_DAY, is_instant, key_name, spelled
from savi_spark.folding.plan import Plan, derives_lags
from savi_spark.folding.rows.stray_times import strays_of
from savi_spark.folding.rows.time_ends import TimeEnds
from savi_spark.folding.task.counts import Counts
from savi_spark.sources.column_names import (
    is_named_like_a_lead,
    is_named_like_a_merit,
    is_named_like_an_issue_time,
)
from savi_spark.sources.formats.sql_names import sql_name
from savi_spark.sources.steps.added_keys import REGION
from savi_spark.sources.steps.periods import Window, spelled_time, time_at
from savi_spark.sources.steps.regions import box_hint
from savi_spark.spec.options import Spec
from savi_spark.support.errors import WARNING, counted, listed

# The outcome "hardly ever" changes below this share of the changes that unrelated outcomes would show,
# and only where those would be this many.
_FEW_CHANGES, _ENOUGH_EXPECTED = 0.05, 20
# Pooling is material once more than this share of the rows join another's round. A repeated hour is not.
_MATERIAL_POOLING = 0.01
# These are 0001-01-01 and 9999-12-31, in days since 1970.
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896


def is_lag_unexamined(spec: Spec) -> bool:
    """Neither stated, nor set by a layout or a grid, nor derived from issue times."""
    return spec.lag is None and spec.lag_offset is None and not derives_lags(spec)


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
        if is_named_like_an_issue_time(spec.time[0], holds_times=True):
            yield (
                f"{WARNING} the time {spec.time[0]!r} looks like the time of issue, but no lag is stated, so "
                "1 is used. Too small a lag gives false discoveries. Give --lag the number of rounds until "
                f"an outcome is known; or give --time the time of the outcome, and pass --issued "
                f"{spec.time[0]}. {settle}"
            )
        if (overlaps := counts.overlaps).are_beyond_chance:
            share = f", as in {overlaps.flagged:,} of the {overlaps.winners:,} comparisons with a winner"
            yield (
                f"{WARNING} each round's difference of losses follows the one before: their correlation is "
                f"{overlaps.correlation:.2f} for {overlaps.example}{share * (overlaps.winners > 1)}. "
                "Outcomes that overlap do that, and at a lag of 1 they give false discoveries. Give --lag "
                "the number of rounds that are forecast before an outcome is known, such as 24 for hourly "
                f"day-ahead forecasts, or name the issue times with --issued. {settle}"
            )
        for name in filter(is_named_like_an_issue_time, unused):
            layout = ", or --layout nixtla for a cross-validation table" if name == "cutoff" else ""
            yield (
                f"{WARNING} the unused column {name!r} looks like the time of issue, but no lag is stated, "
                f"so 1 is used. Too small a lag gives false discoveries. Pass --issued {name} to set the "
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
            "the events out of --by; or give --lag the number of rounds that share an outcome. If "
            "instead the rows are sorted by their outcome, the time depends on the results, which voids the "
            "guarantee: give --time their true order, or shuffle the rows and number them afresh."
        )


def region_warnings(engine: Engine, spec: Spec, by: Sequence[str], results: Frame) -> Iterator[str]:
    """Warn of each region that has no row in the `results`, whose keys are named by `by`."""
    if not spec.regions:
        return
    found = engine.collect(results.select(key_name(by.index(REGION))).unique())[0].to_pylist()
    for region in spec.regions:
        if region.name not in found:
            yield (
                f"{WARNING} the region {region.name!r} holds no usable row, so it has no result."
                f"{box_hint(region)} Correct it, or take it out of --regions."
            )


def _limit_between(stray: int, other: int, kind: pa.DataType) -> str:
    """Spell a value of `since` or `until` that parts a stray time from the nearest of the others."""
    if is_instant(kind):
        # The limit lies beside the stray, so that it leaves the archive room to grow.
        day = stray // TICKS_A_DAY + (1 if stray < other else -1)
        return spelled_time(min(max(day, _FIRST_DAY), _LAST_DAY) * TICKS_A_DAY, pa.date32())
    middle = time_at(stray, kind) / 2 + time_at(other, kind) / 2
    return spelled(round(middle) if pa.types.is_integer(kind) else middle)


def _stray_warning(spec: Spec, kind: pa.DataType, end: Sequence[int], count: int, effect: str) -> str:
    """Word the warning for the first `count` times of one end."""
    stray, other = end[count - 1], end[count]
    side, option = ("before", "since") if stray < other else ("after", "until")
    times = listed(spelled_time(tick, kind) for tick in sorted(end[:count]))
    return (
        f"{WARNING} {spec.time[0]!r} has {counted(count, 'time')} far {side} all the rest: {times}.{effect} "
        f"If that is a mistake, correct or remove those rows, or pass --{option} "
        f"{_limit_between(stray, other, kind)}, with --rebuild in a nightly job."
    )


def held_window_warning(spec: Spec, kind: pa.DataType, ends: TimeEnds, period: int | None) -> str | None:
    """Give the warning of stray times that hold the window, whose latest period is `period`, if any do."""
    count = len(strays_of(ends, kind).late)
    if period is None or not count or Window(spec, kind).period_of(ends.latest[count]) >= period:
        return None
    effect = " The window has moved there, so the results leave out rows that they should cover."
    return _stray_warning(spec, kind, ends.latest, count, effect)


def time_warnings(spec: Spec, kind: pa.DataType, ends: TimeEnds, period: int | None) -> Iterator[str]:
    """Warn of times that lie far from all the rest. `period` is the window's latest."""
    strays = strays_of(ends, kind)
    if strays.early:
        yield _stray_warning(spec, kind, ends.earliest, len(strays.early), "")
    if strays.late:
        held = held_window_warning(spec, kind, ends, period)
        yield held or _stray_warning(spec, kind, ends.latest, len(strays.late), "")


def lead_warnings(plan: Plan, counts: Counts) -> Iterator[str]:
    """Warn of whole leads that start at 0. Where some are shorter than a round, 0 is the moment of issue."""
    spec = plan.spec
    is_examined = spec.lag_offset is not None or spec.issued or spec.layout or plan.canonical.lags
    if counts.leads_of_zero and not counts.leads_within_a_round and not is_examined and counts.lags != [1]:
        yield (
            f"{WARNING} the leads in {spec.lag!r} start at 0, so leads 0 and 1 both get a lag of 1. If the "
            "outcome at lead 0 is still unknown at issue, every later lag is one too small, which gives "
            "false discoveries: pass --lag-offset 1. If it is known by then, pass --lag-offset 0."
        )


def _merit_warnings(spec: Spec) -> Iterator[str]:
    columns = [spec.value] if spec.value else [own.columns[0] for own in spec.inputs]
    derived = {own.name for own in spec.derive}
    if merits := [name for name in columns if is_named_like_a_merit(name) and name not in derived]:
        yield (
            f"{WARNING} --score loss takes lower as better, but {listed(map(repr, merits))} looks like a "
            "score for which higher is better, and then the worse model wins. Turn it round with --derive "
            f"{shlex.quote(f'{merits[0]}=-{sql_name(merits[0])}')}. If lower really is better, derive it "
            "without the minus."
        )


def value_warnings(plan: Plan, counts: Counts) -> Iterator[str]:
    spec = plan.spec
    if spec.score_name == "loss":
        yield from _merit_warnings(spec)
    for model, above_zero, above_one in zip(spec.models, counts.above_zero, counts.above_one, strict=False):
        if above_zero and not above_one:
            yield (
                f"{WARNING} no forecast of {model} is above 1, yet --percent divides it by 100. If it is a "
                "probability already, give all the models in the same way."
            )
    is_pooled = counts.rows - counts.rounds > _MATERIAL_POOLING * counts.rows
    for name in spec.reference if is_pooled else ():
        is_running_mean = name.lower() in ("climatology", "laplace") and not plan.canonical.is_binary
        if name.lower() == "persistence" or is_running_mean:
            yield (
                f"{WARNING} {name} forecasts every row of a round by a mean over all its rows, which "
                "flatters any model that tells them apart. Add the columns that do to --by, or give it in "
                "--forecasts."
            )
