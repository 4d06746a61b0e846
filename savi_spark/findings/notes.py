"""Notes on what was pooled and skipped, on the method, and on the guarantee."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from savi_spark.findings.guard import exact_alternative
from savi_spark.findings.warnings import is_lag_unexamined
from savi_spark.folding.columns import as_numbers
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.mase_scale import LEAST_CHANGES
from savi_spark.folding.task.counts import Counts
from savi_spark.scores._probabilities import ProbabilityScore
from savi_spark.scores._relative import Percentage
from savi_spark.sources.column_names import is_named_like_an_issue_time, leading_date_parts
from savi_spark.spec.options import Spec
from savi_spark.support.errors import counted, listed, share_text, span

_MANY_SKIPPED = 0.05
_PAIRS_NAMED = 6


def _on_finer_times(spec: Spec, counts: Counts) -> Iterable[str]:
    """Note the rounds that share a first time. The parts of a date count as one time."""
    date = leading_date_parts(spec.time)
    if len(date) == len(spec.time):
        return
    if date:
        sharing = f"Several rounds may share a date in {listed(map(repr, date))}"
    else:
        sharing = f"On average {counts.rounds / counts.periods:.3g} rounds share a value of {spec.time[0]!r}"
    yield (
        f"{sharing}, and the lag is 1. If they were forecast before their outcomes were known, --lag must "
        f"cover them all; --time {','.join(date or spec.time[:1])} alone pools them safely."
    )


def _on_the_lag(spec: Spec, counts: Counts, unused: Sequence[str]) -> Iterable[str]:
    if counts.rows > counts.rounds:
        yield (
            f"{counts.rows:,} rows were pooled into {counted(counts.rounds, 'round')}: the rows of a group "
            "that share a time are averaged. A finer --time would make more rounds, but needs a larger --lag "
            "too: one that covers every round whose outcome was unknown when a forecast was made."
        )
    if is_lag_unexamined(spec) and counts.rounds > counts.periods:
        yield from _on_finer_times(spec, counts)
    if not is_lag_unexamined(spec) and spec.issued is None and spec.layout is None:
        for name in filter(is_named_like_an_issue_time, unused):
            yield f"If {name!r} holds the times of issue, --issued {name} checks the lag against them."


def _on_the_values(plan: Plan) -> Iterable[str]:
    spec, score = plan.spec, plan.canonical.score
    if spec.odds and score.vector:
        classes = spec.classes or [str(index) for index in range(plan.canonical.values_needed or 0)]
        pairs = listed(
            [f"{own} for {label}" for own, label in zip(spec.inputs[0].columns, classes, strict=False)]
        )
        order = f" They are read as {pairs}." * (len(spec.inputs[0].columns) > 1)
        yield f"The bookmaker's margin is taken off the odds in proportion.{order}"
    elif spec.odds:
        yield (
            "With the odds of one outcome only, the bookmaker's margin stays in, and counts against them. "
            "Give both to take it off, those for outcome 0 first: name=away+home."
        )
    if isinstance(score, ProbabilityScore) and not (spec.percent or spec.odds) and spec.threshold is None:
        for code in (code for code in as_numbers(spec.missing) if 0 <= code <= 1):
            yield (
                f"--missing {code:g} drops forecasts of {code:g} too. For the outcome alone, pass --derive "
                f'"{spec.outcome}=NULLIF({spec.outcome}, {code:g})" in its place.'
            )
    if isinstance(score, Percentage):
        yield "mape divides by the outcome, so it favours low forecasts, and small outcomes can decide it."
    if scaled := plan.canonical.running_scale:
        yield (
            "The scale of mase is the mean size of the outcome's changes over "
            f"{counted(scaled.season, 'round')}, among those known when each forecast was made. Rows are "
            f"skipped until there are {LEAST_CHANGES}."
        )


def _on_the_method(plan: Plan, counts: Counts) -> Iterable[str]:
    """It follows from the archive's shape alone: a choice by who is ahead would void the guarantee."""
    spec, method = plan.spec, plan.question.method
    if spec.method == "auto" and plan.interval_kernel:
        is_pooled, is_lagged = counts.rows > counts.rounds, max(counts.lags) > 1
        once = "Choose by the archive's shape, once, and not by the result."
        if method == "asymptotic":
            yield (
                "--method long_run suits this score better than the default, asymptotic: it has the same "
                f"kind of guarantee, and beyond lag 1 it decides far sooner. {once}"
            )
        elif is_lagged:
            exact = " For an exact one, --method adaptive suits pooled rounds." if is_pooled else ""
            yield (
                f"Beyond lag 1, --method long_run decides far sooner than the default, {method}, with an "
                f"approximate guarantee that starts after {spec.min_rounds} rounds or more.{exact} {once}"
            )
        elif is_pooled:
            yield (
                f"On pooled rounds, --method adaptive decides far sooner than the default, {method}, with "
                f"the same guarantee. {once}"
            )
    if plan.guarantee == "asymptotic":
        kernel = plan.interval_kernel
        earliest = [kernel.earliest_result(lag) if kernel else spec.min_rounds for lag in counts.lags]
        start = span(min(earliest), max(earliest))
        yield (
            f"The guarantee is approximate: it starts after {start} rounds, and can fail on skewed "
            f"differences. {exact_alternative(plan)} gives an exact one."
        )


def fold_notes(plan: Plan, counts: Counts, unused: Sequence[str]) -> Iterable[str]:
    spec, pairs = plan.spec, plan.question.pairs
    noun = "model" if plan.is_calibration else "pair"
    yield from _on_the_lag(spec, counts, unused)
    if spec.model is not None or min(counts.used) < counts.rows:
        shares = [
            f"{' and '.join(dict.fromkeys(spec.models[model] for model in pairs[index]))} "
            f"{counts.used[index]:,} ({share_text(counts.used[index], counts.rows)})"
            for index in sorted(range(len(pairs)), key=counts.used.__getitem__)
        ]
        yield (
            f"Overlap: of {counted(counts.rows, 'row')}, those usable for each {noun} are "
            f"{listed(shares, _PAIRS_NAMED)}. A row is skipped if it lacks the outcome or a forecast, fails "
            "--where, or has no weight."
        )
    if counts.empty:
        amount = counted(counts.empty, "combination")
        yield f"No result for {amount} of a group and a {noun}: no row there is usable."
    for model, absent in zip(spec.models, counts.absent, strict=False):
        if not plan.is_calibration and absent - min(counts.absent) > _MANY_SKIPPED * counts.rows:
            yield (
                f"{model} has no forecast in {share_text(absent, counts.rows)} of the rows, and is judged "
                "on the others only. If it skips its hard cases it looks better than it is: see `savi "
                "counterfactual`."
            )
    yield from _on_the_values(plan)
    yield from _on_the_method(plan, counts)
    if spec.classical:
        yield "The one_look columns are valid for one look only. Rerun every night, they raise false alarms."
