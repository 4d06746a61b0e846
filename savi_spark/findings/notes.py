"""Notes say how the data was judged: what was pooled and skipped, by which method, and with what guarantee.

None of them doubts the answer, so none stops a run under `strict`. The guard's notes take another pass over
the results, so they stand apart, and are made only when someone reads them.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.findings.checks import FinishedFold
from savi_spark.findings.corrections import confirmed, with_cuts_of
from savi_spark.folding.arrow_values import as_numbers
from savi_spark.folding.counts import Counts
from savi_spark.folding.monitors.claims import GuardCounts
from savi_spark.folding.plan import Plan, is_lag_unexamined
from savi_spark.folding.rows import mase_scale
from savi_spark.folding.tables import claims_of
from savi_spark.scores import Squared
from savi_spark.scores._amounts import Percentage
from savi_spark.scores._probabilities import ProbabilityScore
from savi_spark.sources.column_names import is_named_like_an_issue_time, leading_date_parts
from savi_spark.spec.fold_options import FoldOptions
from savi_spark.stats._guard import LEAST_CHANGES
from savi_spark.support.errors import counted, listed, share_text, span
from savi_spark.support.notices import Notice, note

ROWS_POOLED = note("rows_pooled", "The rows of a group that share a time were averaged into one round.")
SHARED_TIMES = note(
    "rounds_share_a_time",
    "Several rounds share a value of the first time column, and the lag is 1.",
    "If they were forecast before their outcomes were known, raise `--lag`, or pool them with `--time`.",
)
UNUSED_ISSUE_TIMES = note(
    "issue_times_unused",
    "An unused column is named like the time of issue.",
    "Name it in `--issued` to have the lag checked against it.",
)
ODDS_MARGIN = note(
    "bookmaker_margin",
    "The bookmaker's margin is taken off the odds of all the outcomes, and stays in those of only one.",
)
CODE_IS_A_PROBABILITY = note(
    "missing_code_is_a_probability",
    "A code in `--missing` lies between 0 and 1, so it drops forecasts of that value too.",
    "To drop it from the outcome alone, use `--derive` with NULLIF.",
)
MAPE = note("mape_favours_low", "The score mape favours low forecasts, and small outcomes can decide it.")
MASE_SCALE = note(
    "mase_scale", "The scale of mase is taken from the outcomes that were known at each forecast."
)
FASTER_METHOD = note(
    "faster_method",
    "Another method decides sooner than the default on an archive of this shape.",
    "Choose `--method` once, by the archive's shape and not by the result.",
)
APPROXIMATE = note(
    "approximate_guarantee",
    "The guarantee is approximate: it starts after some rounds, and can fail on skewed differences.",
    "For an exact one, state the score's limits or a `--bound`, and choose an exact `--method`.",
)
USABLE_ROWS = note("usable_rows", "This says how many of the rows each pair or model could use.")
NO_RESULT = note(
    "no_usable_rows", "Some pairs or models have no usable row in some group, and so no result there."
)
SKIPS_ROWS = note(
    "model_skips_rows",
    "A model has no forecast in many of the rows, and looks better than it is if those are its hard cases.",
    "Estimate its loss on all the rows with `savi counterfactual`.",
)
ONE_LOOK = note(
    "one_look_only", "The classical tests are valid for one look only, and not for a nightly job."
)
HELD_BACK = note(
    "guard_held_back",
    "The guard held back approximate findings that rare large differences or a steady outcome put in doubt.",
    "An exact `--method` needs no guard.",
)
PARTLY_GUARDED = note(
    "partly_guarded",
    "The stored state had no guard, so the guard rests on fewer rounds than the result.",
    "Pass `--rebuild` once.",
)

_MANY_SKIPPED = 0.05
_PAIRS_NAMED = 6


def _exact_alternative(plan: Plan) -> str:
    """Name the options that give the same question an exact guarantee."""
    score = plan.canonical.score
    method = "adaptive" if plan.interval_kernel else "auto"
    if score.has_range or plan.spec.bound:
        return f"--method {method}"
    if isinstance(score, Squared):
        return f"--method {method} with --score squared:LOW,HIGH, which states the outcome's limits,"
    return f"--method {method} with a --bound on the difference of losses"


def _on_finer_times(spec: FoldOptions, counts: Counts) -> Iterator[Notice]:
    """Note the rounds that share a first time. The parts of a date count as one time."""
    date = leading_date_parts(spec.time)
    if len(date) == len(spec.time):
        return
    if date:
        sharing = f"Several rounds may share a date in {listed(map(repr, date))}"
    else:
        sharing = f"On average {counts.rounds / counts.periods:.3g} rounds share a value of {spec.time[0]!r}"
    yield SHARED_TIMES(
        f"{sharing}, and the lag is 1. If they were forecast before their outcomes were known, --lag must "
        f"cover them all; --time {','.join(date or spec.time[:1])} alone pools them safely."
    )


def _on_the_lag(run: FinishedFold) -> Iterator[Notice]:
    spec, counts = run.plan.spec, run.counts
    if counts.rows > counts.rounds:
        yield ROWS_POOLED(
            f"{counts.rows:,} rows were pooled into {counted(counts.rounds, 'round')}: the rows of a group "
            "that share a time are averaged. A finer --time would make more rounds, but needs a larger --lag "
            "too: one that covers every round whose outcome was unknown when a forecast was made."
        )
    if is_lag_unexamined(spec) and counts.rounds > counts.periods:
        yield from _on_finer_times(spec, counts)
    if not is_lag_unexamined(spec) and spec.issued is None and run.archive.spec.layout is None:
        for name in filter(is_named_like_an_issue_time, run.contents.unused):
            yield UNUSED_ISSUE_TIMES(
                f"If {name!r} holds the times of issue, --issued {name} checks the lag against them."
            )


def _on_the_values(run: FinishedFold) -> Iterator[Notice]:
    plan, spec, score = run.plan, run.plan.spec, run.plan.canonical.score
    if spec.odds and score.vector:
        classes = spec.classes or [str(index) for index in range(plan.canonical.values_needed or 0)]
        pairs = listed(
            [f"{column} for {label}" for column, label in zip(spec.inputs[0].columns, classes, strict=False)]
        )
        order = f" They are read as {pairs}." * (len(spec.inputs[0].columns) > 1)
        yield ODDS_MARGIN(f"The bookmaker's margin is taken off the odds in proportion.{order}")
    elif spec.odds:
        yield ODDS_MARGIN(
            "With the odds of one outcome only, the bookmaker's margin stays in, and counts against them. "
            "Give both to take it off, those for outcome 0 first: name=away+home."
        )
    if isinstance(score, ProbabilityScore) and not (spec.percent or spec.odds) and spec.threshold is None:
        for code in (code for code in as_numbers(run.archive.spec.missing) if 0 <= code <= 1):
            yield CODE_IS_A_PROBABILITY(
                f"--missing {code:g} drops forecasts of {code:g} too. For the outcome alone, pass --derive "
                f'"{spec.outcome}=NULLIF({spec.outcome}, {code:g})" in its place.'
            )
    if isinstance(score, Percentage):
        yield MAPE(
            "mape divides by the outcome, so it favours low forecasts, and small outcomes can decide it."
        )
    if scaled := plan.canonical.running_scale:
        yield MASE_SCALE(
            "The scale of mase is the mean size of the outcome's changes over "
            f"{counted(scaled.season, 'round')}, among those known when each forecast was made. Rows are "
            f"skipped until there are {mase_scale.LEAST_CHANGES}."
        )


def _on_the_method(plan: Plan, counts: Counts) -> Iterator[Notice]:
    """Advise on the method by the archive's shape alone. A choice by who is ahead voids the guarantee."""
    spec, method = plan.spec, plan.question.method
    if spec.method == "auto" and plan.interval_kernel:
        is_pooled, is_lagged = counts.rows > counts.rounds, max(counts.lags) > 1
        once = "Choose by the archive's shape, once, and not by the result."
        if method == "asymptotic":
            yield FASTER_METHOD(
                "--method long_run suits this score better than the default, asymptotic: it has the same "
                f"kind of guarantee, and beyond lag 1 it decides far sooner. {once}"
            )
        elif is_lagged:
            exact = " For an exact one, --method adaptive suits pooled rounds." if is_pooled else ""
            yield FASTER_METHOD(
                f"Beyond lag 1, --method long_run decides far sooner than the default, {method}, with an "
                f"approximate guarantee that starts after {spec.min_rounds} rounds or more.{exact} {once}"
            )
        elif is_pooled:
            yield FASTER_METHOD(
                f"On pooled rounds, --method adaptive decides far sooner than the default, {method}, with "
                f"the same guarantee. {once}"
            )
    if plan.guarantee == "asymptotic":
        kernel = plan.interval_kernel
        earliest = [kernel.earliest_result(lag) if kernel else spec.min_rounds for lag in counts.lags]
        start = span(min(earliest), max(earliest))
        yield APPROXIMATE(
            f"The guarantee is approximate: it starts after {start} rounds, and can fail on skewed "
            f"differences. {_exact_alternative(plan)} gives an exact one."
        )


def fold_notes(run: FinishedFold) -> Iterator[Notice]:
    plan, counts, spec, pairs = run.plan, run.counts, run.plan.spec, run.plan.question.pairs
    noun = "model" if plan.is_calibration else "pair"
    yield from _on_the_lag(run)
    if run.archive.spec.model is not None or min(counts.used) < counts.rows:
        shares = [
            f"{' and '.join(dict.fromkeys(spec.models[model] for model in pairs[index]))} "
            f"{counts.used[index]:,} ({share_text(counts.used[index], counts.rows)})"
            for index in sorted(range(len(pairs)), key=counts.used.__getitem__)
        ]
        yield USABLE_ROWS(
            f"Overlap: of {counted(counts.rows, 'row')}, those usable for each {noun} are "
            f"{listed(shares, _PAIRS_NAMED)}. A row is skipped if it lacks the outcome or a forecast, fails "
            "--where, or has no weight."
        )
    if counts.empty:
        amount = counted(counts.empty, "combination")
        yield NO_RESULT(f"No result for {amount} of a group and a {noun}: no row there is usable.")
    for model, absent in zip(spec.models, counts.absent, strict=False):
        if not plan.is_calibration and absent - min(counts.absent) > _MANY_SKIPPED * counts.rows:
            yield SKIPS_ROWS(
                f"{model} has no forecast in {share_text(absent, counts.rows)} of the rows, and is judged "
                "on the others only. If it skips its hard cases it looks better than it is: see `savi "
                "counterfactual`."
            )
    yield from _on_the_values(run)
    yield from _on_the_method(plan, counts)
    if spec.classical:
        yield ONE_LOOK(
            "The one_look columns are valid for one look only. Rerun every night, they raise false alarms."
        )


def _count_held_back(plan: Plan, tables: Iterator[pa.Table]) -> str:
    count = 0
    for table in tables:
        is_held = [
            confirmed(plan, table, claim.unguarded, side) & ~confirmed(plan, table, claim, side)
            for claim in claims_of(plan)
            for side in plan.sides
        ]
        count += int(np.any(is_held, axis=0).sum())
    return str(count)


def guard_notes(engine: Engine, plan: Plan, counts: Counts, pairs: Frame) -> Iterator[Notice]:
    """Say what the guard has held back, given the corrected `pairs`. That takes a second correction."""
    guarded = counts.summary(GuardCounts)
    if guarded.weakened:
        pairs = with_cuts_of(engine, plan, pairs, [claim.unguarded for claim in claims_of(plan)])
        if held := sum(map(int, engine.digest(pairs, partial(_count_held_back, plan)))):
            sparse = f"the outcome has changed fewer than {LEAST_CHANGES} times, or " * bool(
                plan.spec.outcome
            )
            yield HELD_BACK(
                f"The guard held back the finding of {counted(held, 'comparison')}. An approximate result "
                f"cannot be trusted where {sparse}rare large differences go against it. "
                f"{_exact_alternative(plan)} is exact, and needs no guard."
            )
    if guarded.partly_guarded:
        yield PARTLY_GUARDED(
            f"In {counted(guarded.partly_guarded, 'comparison')} the guard on approximate discoveries rests "
            "on fewer rounds than the result, since the stored state had none. --rebuild gives it all."
        )
