"""Checks that need only the options, the names of the columns, or the tables that the fold has made.

Each takes a `Run` and gives notices, and `CHECKS` lists them in the order of their lines. A check that must
see the rows is a monitor of the fold instead, and `_monitors` brings its notices here. Reading a table costs
a job on Spark, so a check first rules out all that it can from the options and the counts.
"""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine, Folded, Frame
from savi_spark.folding.arrow_values import (
    first_row,
    spelled_place,
    time_at,
)
from savi_spark.folding.canonical import key_name
from savi_spark.folding.counts import Counts
from savi_spark.folding.monitors import notices_of
from savi_spark.folding.monitors.keys import lookalike_words
from savi_spark.folding.monitors.monitor import Context
from savi_spark.folding.monitors.outcome_changes import OutcomeCounts
from savi_spark.folding.monitors.overlap import IF_LAG_IS_ONE
from savi_spark.folding.monitors.stray_times import HELD_WINDOW, TimeEnds, stray_warnings, strays_of
from savi_spark.folding.plan import Plan, is_lag_unexamined
from savi_spark.folding.tables import MODELS, PAIRS, REJECTED
from savi_spark.scores import Winkler
from savi_spark.sources.archive import Archive
from savi_spark.sources.column_names import (
    LossRange,
    is_named_like_a_lead,
    is_named_like_a_merit,
    is_named_like_an_issue_time,
    range_of_loss,
)
from savi_spark.sources.decode import Contents
from savi_spark.sources.formats.tables import sql_name
from savi_spark.sources.steps.added_keys import REGION, box_hint
from savi_spark.sources.steps.periods import Window, time_literal
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, counted, listed
from savi_spark.support.lookalikes import caseless, lookalikes
from savi_spark.support.notices import Notice, note, warning

EMPTY_REGION = warning(
    "empty_region",
    "A region holds no usable row, so it has no result.",
    "Correct it, or take it out of `--regions`.",
)
LEAD_WITHOUT_LAG = warning(
    "lead_without_lag",
    "A column is named like a lead, but no lag is stated. Too small a lag gives false discoveries.",
    "Put it in `--by` and name it in `--lag`. If each outcome is known by the next round, pass `--lag 1`.",
)
ISSUE_TIME_WITHOUT_LAG = warning(
    "issue_time_without_lag",
    "A column is named like the time of issue, but no lag is stated, which can give false discoveries.",
    "Give `--time` the time of the outcome and `--issued` the time of issue, or state `--lag`.",
)
ISSUED_IS_TIME = warning(
    "issued_is_the_time",
    "`--issued` names the time column itself, so it checks nothing.",
    "Give `--time` the time at which each outcome became known, or leave out `--issued` and state `--lag`.",
)
HIGHER_IS_BETTER = warning(
    "loss_named_like_a_merit",
    "A ready-made loss is named like a score for which higher is better, and then the worse model wins.",
    "Turn it round with `--derive`. If lower really is better, derive it without the minus.",
)
IMPOSSIBLE_LOSS = warning(
    "impossible_loss",
    "The mean of a ready-made loss is impossible for the score that it is named after, so it may be negated.",
    "Turn it round with `--derive`. If lower really is better, derive it without the minus.",
)
POOLED_REFERENCE = warning(
    "reference_on_pooled_rows",
    "A reference forecasts a round's rows by one mean, which flatters any model that tells them apart.",
    "Add the columns that tell them apart to `--by`, or give the reference in `--forecasts`.",
)
LOOKALIKE_MODELS = warning(
    "lookalike_models",
    "Some models' names differ only in spaces, case or Unicode form, and count as different models.",
    "If they are one model, give them one spelling.",
)
BEATEN_IN_A_CIRCLE = warning(
    "every_model_beaten",
    "In some group every model is beaten on average by another, so none can be called the best.",
    "Choose a time when all the models were running, or compare each with one `--baseline`.",
)
NO_BEST_THROUGHOUT = note("no_model_best_throughout", "In some group no model has been the best throughout.")
BAD_ROWS_SKIPPED = note(
    "bad_rows_skipped",
    "Rows with bad values were skipped, and are listed in the table `rejected`.",
    "Correct them, or name a code for a missing value with `--missing`.",
)

# Pooling is material once more than this share of the rows join another's round. A repeated hour is not.
_MATERIAL_POOLING = 0.01
# A mean may leave its range by this much through rounding alone.
_ROUNDING = 1e-9
# `bad_rows` skips at most this share of the rows.
MOST_SKIPPED = 0.01


@dataclass(frozen=True)
class FinishedFold:
    """This holds what the stages before the findings have made.

    `plan.spec` has the fold's options as decoding has completed them. `archive.spec` has those for reading.
    """

    archive: Archive
    contents: Contents
    plan: Plan
    folded: Folded
    period: int | None  # The window's latest.

    @property
    def engine(self) -> Engine:
        return self.archive.engine

    @property
    def counts(self) -> Counts:
        return self.folded.counts

    @property
    def time_type(self) -> pa.DataType:
        return self.plan.canonical.times[0].type


def region_warnings(engine: Engine, spec: Spec, by: Sequence[str], results: Frame) -> Iterator[Notice]:
    """Warn of each region that has no row in the `results`, whose keys are named by `by`."""
    if not spec.regions:
        return
    found = engine.collect(results.select(key_name(by.index(REGION))).unique())[0].to_pylist()
    for region in spec.regions:
        if region.name not in found:
            yield EMPTY_REGION(
                f"the region {region.name!r} holds no usable row, so it has no result."
                f"{box_hint(region)} Correct it, or take it out of --regions."
            )


def _regions(run: FinishedFold) -> Iterator[Notice]:
    return region_warnings(run.engine, run.archive.spec, run.plan.spec.by, run.folded.tables[PAIRS])


def _names_that_suggest_a_lag(run: FinishedFold) -> Iterator[Notice]:
    spec, counts, unused = run.plan.spec, run.counts, run.contents.unused
    if not is_lag_unexamined(spec):
        return
    for name in filter(is_named_like_a_lead, spec.by):
        yield LEAD_WITHOUT_LAG(
            f"{name!r} looks like a lead, but no lag is stated, so 1 is used. Too small a lag "
            f"gives false discoveries. Pass --lag {name}, with --lag-step if it is not in rounds. "
            f"{IF_LAG_IS_ONE}"
        )
    for name in filter(is_named_like_a_lead, unused if counts.rows > counts.rounds else ()):
        yield LEAD_WITHOUT_LAG(
            f"the unused column {name!r} looks like a lead, and rows are pooled at lag 1. Add "
            f"it to --by and pass --lag {name}, or give --lag the longest lead in rounds. {IF_LAG_IS_ONE}"
        )
    if is_named_like_an_issue_time(spec.time[0], holds_times=True):
        yield ISSUE_TIME_WITHOUT_LAG(
            f"the time {spec.time[0]!r} looks like the time of issue, but no lag is stated, so "
            "1 is used. Too small a lag gives false discoveries. Give --lag the number of rounds until "
            f"an outcome is known; or give --time the time of the outcome, and pass --issued "
            f"{spec.time[0]}. {IF_LAG_IS_ONE}"
        )
    for name in filter(is_named_like_an_issue_time, unused):
        layout = ", or --layout nixtla for a cross-validation table" if name == "cutoff" else ""
        yield ISSUE_TIME_WITHOUT_LAG(
            f"the unused column {name!r} looks like the time of issue, but no lag is stated, "
            f"so 1 is used. Too small a lag gives false discoveries. Pass --issued {name} to set the "
            f"right one{layout}. {IF_LAG_IS_ONE}"
        )


def _issued_is_the_time(run: FinishedFold) -> Iterator[Notice]:
    spec = run.plan.spec
    if spec.issued == spec.time[0]:
        yield ISSUED_IS_TIME(
            f"--issued names the time column {spec.issued!r} itself, so it checks nothing. Give "
            "--time the time at which each outcome became known, or leave out --issued and state --lag."
        )


def _loss_columns(run: FinishedFold) -> dict[str, str]:
    """Give the column of each model's ready-made losses. One that the user has derived is taken as meant."""
    if run.plan.spec.score_name != "loss":
        return {}
    reading = run.archive.spec
    derived = {column.name for column in reading.derive}
    columns = {model.name: reading.value or model.columns[0] for model in run.plan.spec.inputs}
    return {model: column for model, column in columns.items() if column not in derived}


def _turning_round(column: str) -> str:
    return f"--derive {shlex.quote(f'{column}=-{sql_name(column)}')}"


def _losses_named_like_merits(run: FinishedFold) -> Iterator[Notice]:
    if merits := list(filter(is_named_like_a_merit, dict.fromkeys(_loss_columns(run).values()))):
        yield HIGHER_IS_BETTER(
            f"--score loss takes lower as better, but {listed(map(repr, merits))} looks like a score for "
            "which higher is better, and then the worse model wins. Turn it round with "
            f"{_turning_round(merits[0])}. If lower really is better, derive it without the minus."
        )


def _mean_losses(engine: Engine, pairs: Frame) -> dict[str, float]:
    """Give each model's mean loss over all the rounds of its comparisons."""
    totals = {f"total_{side}": nw.col(f"loss_{side}") * nw.col("rounds") for side in "ab"}
    used = pairs.filter(nw.col("rounds") > 0).with_columns(**totals)
    summed = used.group_by("model_a", "model_b").agg(nw.col("rounds", *totals).sum())
    losses: dict[str, float] = defaultdict(float)
    rounds: dict[str, int] = defaultdict(int)
    for row in engine.collect(summed).to_pylist():
        for side in "ab":
            losses[row[f"model_{side}"]] += row[f"total_{side}"]
            rounds[row[f"model_{side}"]] += row["rounds"]
    return {model: losses[model] / rounds[model] for model in losses}


def _range_fault(mean: float, limits: LossRange) -> str | None:
    if mean < -_ROUNDING:
        return f"{mean:.3g}, and {limits.score} is never below 0"
    if mean > limits.most + _ROUNDING:
        return f"{mean:.3g}, and {limits.score} is never above {limits.most:g}"
    return None


def _impossible_losses(run: FinishedFold) -> Iterator[Notice]:
    """Warn of a mean loss that is impossible for the score that its column is named after."""
    columns = _loss_columns(run)
    ranges = {model: limits for model, column in columns.items() if (limits := range_of_loss(column))}
    if not ranges:
        return
    means = _mean_losses(run.engine, run.folded.tables[PAIRS])
    faults = {model: _range_fault(means[model], limits) for model, limits in ranges.items() if model in means}
    found = [(model, fault) for model, fault in faults.items() if fault]
    if not found:
        return
    model, fault = found[0]
    subject = f"{columns[model]!r} for {model}" if run.archive.spec.value else repr(columns[model])
    others = f" The same goes for {listed(name for name, _ in found[1:])}." if found[1:] else ""
    # All the columns of that score are turned, since a good model's points may happen to lie in the range.
    alike = dict.fromkeys(columns[name] for name in ranges if ranges[name] == ranges[model])
    flags = " ".join(map(_turning_round, alike))
    yield IMPOSSIBLE_LOSS(
        f"--score loss takes lower as better, but the mean of {subject} is {fault}.{others} If "
        f"these are points, or a negated score, higher is better and the worse model wins. Turn them round "
        f"with {flags}. If lower really is better, derive them without the minus."
    )


def _pooled_references(run: FinishedFold) -> Iterator[Notice]:
    plan, counts = run.plan, run.counts
    is_pooled = counts.rows - counts.rounds > _MATERIAL_POOLING * counts.rows
    for name in plan.spec.reference if is_pooled else ():
        is_running_mean = name.lower() in ("climatology", "laplace") and not plan.canonical.is_binary
        if name.lower() == "persistence" or is_running_mean:
            yield POOLED_REFERENCE(
                f"{name} forecasts every row of a round by a mean over all its rows, which "
                "flatters any model that tells them apart. Add the columns that do to --by, or give it in "
                "--forecasts."
            )


def _window_has_passed(spec: Spec, kind: pa.DataType, period: int | None) -> Callable[[int], bool]:
    return lambda tick: period is not None and Window(spec, kind).period_of(tick) < period


def held_window_warning(spec: Spec, kind: pa.DataType, ends: TimeEnds, period: int | None) -> Notice | None:
    """Give the warning of stray times that hold the window, whose latest period is `period`, if any do."""
    context = Context(window_has_passed=_window_has_passed(spec, kind, period))
    warnings = stray_warnings(spec, kind, ends, context)
    return next((notice for notice in warnings if notice.code == HELD_WINDOW.name), None)


def _monitors(run: FinishedFold) -> list[Notice]:
    def keys_among(key: str, texts: list[str]) -> list[str]:
        found = run.folded.tables[PAIRS].select(key).filter(nw.col(key).is_in(texts)).unique()
        return list(run.engine.collect(found)[0].to_pylist())

    reading = run.archive.spec
    context = Context(
        has_variables=bool(reading.variables),
        has_layout=bool(reading.layout),
        checks_earlier_outcomes=run.archive.layout.checks_earlier_outcomes,
        window_has_passed=_window_has_passed(reading, run.time_type, run.period),
        keys_among=keys_among,
    )
    return notices_of(run.plan, run.counts, context)


def _champion_meets_a_rival(run: FinishedFold) -> list[Notice]:
    """Raise if there are outcomes, and the champion meets no rival on any of them."""
    spec, rivals, counts = run.plan.spec, run.plan.rivals, run.counts
    if (
        rivals
        and counts.summary(OutcomeCounts).rounds
        and not any(counts.used[pair] for pair in rivals.pairs)
    ):
        raise InputError(
            f"The champion {spec.champion!r} has no rival: no row has an outcome, its forecast and that of a "
            "model that it is paired with. Name a champion that has forecasts there, or add a --reference."
        )
    return []


def _lookalike_models(run: FinishedFold) -> Iterator[Notice]:
    if found := lookalikes(run.contents.inventory.models or (), caseless):
        yield LOOKALIKE_MODELS(lookalike_words(str(run.archive.spec.model), found, "models"))


def _can_sets_be_empty(plan: Plan, folded: Folded) -> bool:
    """On average, models can beat each other in a circle only if their advantages do not add up."""
    if plan.is_calibration:
        return False
    if plan.spec.hypothesis != "average":
        return True
    has_circle = len(plan.question.pairs) >= len(plan.spec.models)
    share_rows = min(folded.counts.used) == folded.counts.rows
    return has_circle and (not share_rows or isinstance(plan.canonical.score, Winkler))


def _empty_model_sets(run: FinishedFold) -> Iterator[Notice]:
    """Warn of the groups in which every model has been beaten.

    Under the other hypotheses that is a sound finding, since each model can have been better at some time.
    """
    engine, plan, folded = run.engine, run.plan, run.folded
    if not _can_sets_be_empty(plan, folded):
        return
    keys = plan.canonical.keys.names
    members = folded.tables[MODELS].with_columns(nw.col("in_set").cast(nw.Int64), whole=nw.lit(0))
    empty = members.group_by("whole", *keys).agg(nw.col("in_set").sum()).filter(nw.col("in_set") == 0)
    count = engine.count(empty)
    if not count:
        return
    where = ""
    if keys:
        first = engine.collect(engine.in_order(empty, keys).head(1))
        place = spelled_place(first_row(first), dict(zip(keys, plan.spec.by, strict=True)))
        where = f" in {counted(count, 'group')}, the first at {place}"
    if plan.spec.hypothesis != "average":
        yield NO_BEST_THROUGHOUT(f"The model set is empty{where}: no model has been the best throughout.")
        return
    cause = "The pairs are judged on different rows, so choose a time when all the models were running"
    if isinstance(plan.canonical.score, Winkler):
        cause = "Winkler skills need not put the models in one order, so choose --score log"
    yield BEATEN_IN_A_CIRCLE(
        f"the model set is empty{where}: every model is beaten by another, so none can be called "
        f"the best. {cause}, or compare each with one --baseline."
    )


def _window(run: FinishedFold) -> Iterator[Notice]:
    if run.period is not None:
        yield Window(run.archive.spec, run.time_type).note(run.period)


def _count_beyond_the_window(run: FinishedFold) -> int:
    """Count the rejected rows at stray times after the window, which no result would have covered."""
    ends, kind = run.counts.summary(TimeEnds), run.time_type
    strays = strays_of(ends, kind).late
    if run.period is None or not strays or Window(run.archive.spec, kind).period_of(strays[-1]) <= run.period:
        return 0
    last_sound_time = time_literal(time_at(ends.latest[len(strays)], kind))
    return run.engine.count(run.folded.tables[REJECTED].filter(nw.col("t0") > last_sound_time))


def _rejected_rows(run: FinishedFold) -> Iterator[Notice]:
    """Say how many rows were skipped for bad values, or raise if they are too many."""
    canonical, rejected = run.plan.canonical, run.folded.tables.get(REJECTED)
    if rejected is None or not (count := run.engine.count(rejected)):
        return
    earliest = rejected.sort(*canonical.times.names, *canonical.keys.names, nulls_last=True).head(1)
    first = first_row(run.engine.collect(earliest))
    place = spelled_place(first, canonical.labels)
    example = f"The first is at {place}, where {first['bad_column']!r} is {first['problem']}."
    if count - _count_beyond_the_window(run) > MOST_SKIPPED * run.counts.rows:
        raise InputError(
            f"{count:,} of {counted(run.counts.rows, 'row')} have bad values, and --bad-rows skip passes "
            f"over at most {MOST_SKIPPED:.0%}. {example}\nCorrect them, or name a code for a missing value "
            "with --missing."
        )
    yield BAD_ROWS_SKIPPED(
        f"{counted(count, 'row')} with bad values skipped, and listed in `rejected`. {example}"
    )


CHECKS: list[Callable[[FinishedFold], Iterable[Notice]]] = [
    _champion_meets_a_rival,
    _regions,
    _names_that_suggest_a_lag,
    _issued_is_the_time,
    _losses_named_like_merits,
    _pooled_references,
    _impossible_losses,
    _monitors,
    _lookalike_models,
    _empty_model_sets,
    _window,
    _rejected_rows,
]
