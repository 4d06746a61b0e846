"""The counterfactual comparison, on either engine."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import narwhals as nw

from savi_spark.abstaining import learners
from savi_spark.abstaining.estimates import Estimates
from savi_spark.abstaining.rows import CAPPED, CHANCE, EXPECTED, LOSS, TERM, Rows
from savi_spark.engines.computing import Engine, Frame
from savi_spark.findings.about import About
from savi_spark.findings.checks import region_warnings
from savi_spark.findings.findings import Findings, span_of
from savi_spark.findings.names import COUNTERFACTUAL, Names
from savi_spark.folding.arrow_values import is_list, is_text
from savi_spark.folding.canonical import FEATURE, forecast_columns
from savi_spark.folding.monitors.forecast_values import not_percent_warning
from savi_spark.folding.monitors.keys import LOOKALIKE_KEYS, lookalike_words
from savi_spark.folding.monitors.monitor import Context
from savi_spark.folding.monitors.stray_times import stray_warnings
from savi_spark.folding.problems import Problems
from savi_spark.routing.fold_input import ends_of
from savi_spark.scores import Dominance, Winkler
from savi_spark.scores._amounts import ScaledAbsolute
from savi_spark.sources.archive import Archive, refuse_empty, resolve
from savi_spark.sources.decode import CanonicalTable, decode
from savi_spark.sources.formats.column_types import InputColumn, ReadAs, Role
from savi_spark.sources.layouts.layout import Source
from savi_spark.spec.options import CounterfactualSpec
from savi_spark.support.errors import InputError, counted
from savi_spark.support.lookalikes import lookalikes, plain
from savi_spark.support.notices import Notice, note

_MOST_CATEGORIES = 200

ROWS_NOT_COUNTED = note(
    "rows_not_counted", "`counterfactual` left out rows that have no outcome, or that fail `--where`."
)
CHANCE_CAPPED = note(
    "chance_capped",
    "In some rows a model is all but sure to abstain, so little shows how it would have done there.",
    "Try `--learner tuned`, or leave out the kinds of row that the model never answers.",
)


def _check(spec: CounterfactualSpec) -> None:
    if not 0 < spec.epsilon < 1:
        raise InputError(f"--epsilon must lie between 0 and 1, not {spec.epsilon:g}.")
    if not 2 <= spec.folds <= 100 or spec.min_answered < 10 or spec.seed >= 2**32:
        raise InputError("--folds must be from 2 to 100, --min-answered at least 10, and --seed below 2^32.")
    if spec.abstention_columns or spec.loss_columns:
        if spec.features:
            raise InputError("Give --features to learn from, or ready-made columns, but not both.")
        return
    if not spec.features:
        raise InputError("Name the columns that explain why a model abstains with --features.")
    scored = {
        spec.outcome,
        spec.value,
        *spec.value_parts,
        *(column for model in spec.inputs for column in model.columns),
    }
    if leaks := [name for name in spec.features if name in scored]:
        raise InputError(
            f"{leaks[0]!r} cannot be a feature: features must be known before a model answers or abstains."
        )
    learners.check(spec)


def _check_categories(engine: Engine, rows: Rows, frame: Frame) -> None:
    labels = dict(zip(rows.stems(FEATURE), rows.spec.features, strict=True))
    if texts := [name for name in labels if is_text(rows.canonical.schema.field(name).type)]:
        for name, (count,) in engine.collect(frame.select(nw.col(*texts).n_unique())).to_pydict().items():
            if count > _MOST_CATEGORIES:
                raise InputError(
                    f"The feature {labels[name]!r} is text with {count:,} different values, and the limit is "
                    f"{_MOST_CATEGORIES}. If it is an identifier leave it out; otherwise turn it into "
                    "numbers."
                )


def _notices(spec: CounterfactualSpec, totals: dict[str, Any]) -> Iterator[Notice]:
    if skipped := totals["all"] - totals["used"]:
        yield ROWS_NOT_COUNTED(
            f"{counted(int(skipped), 'row')} had no outcome or failed --where, and did not count."
        )
    advice = ""
    if spec.features and not learners.is_tuned(learners.for_chances(spec)):
        option = "--learner" if spec.abstention_learner is None else "--abstention-learner"
        advice = f" A noisy learner overshoots too, and widens the interval: try {option} tuned."
    for index, model in enumerate(spec.models):
        if capped := totals[f"{CAPPED}{index}"]:
            yield CHANCE_CAPPED(
                f"The chance that {model} abstains was capped at {1 - spec.epsilon:g} in "
                f"{counted(int(capped), 'row')}. Where a model always abstains, nothing shows how it would "
                f"do, and the estimate cannot be trusted.{advice}"
            )


def _row_warnings(engine: Engine, table: CanonicalTable, groups: Frame) -> Iterator[Notice]:
    """Check the times, percentages and keys by the rules of the fold's monitors, which do not run here."""
    canonical = table.canonical
    if canonical.spec.time:
        ends = ends_of(engine, engine.keep(table.frame.select("t0").unique()))
        yield from stray_warnings(canonical.spec, canonical.times[0].type, ends, Context())
    for index, model in enumerate(canonical.spec.models if canonical.spec.percent else ()):
        columns = forecast_columns(canonical.schema, index)
        if not is_list(canonical.schema.field(columns[0]).type):
            largest = engine.collect(
                table.frame.select(nw.col(columns).cast(nw.Float64).fill_nan(None).max())
            )
            if 0 < max(column[0].as_py() or 0 for column in largest.columns) <= 1:
                yield not_percent_warning(model)
    for key in (key.name for key in canonical.keys if is_text(key.type)):
        texts = engine.collect(groups.select(key).drop_nulls().unique())[0].to_pylist()
        if found := lookalikes(texts, plain):
            yield LOOKALIKE_KEYS(lookalike_words(canonical.labels[key], found, "groups"))


def _extra_columns(spec: CounterfactualSpec) -> dict[str, InputColumn]:
    """List the columns that only this command reads, by their internal names."""
    stems = ((FEATURE, spec.features), (CHANCE, spec.abstention_columns), (EXPECTED, spec.loss_columns))
    return {
        f"{stem}{index}": InputColumn(
            name, ReadAs.FEATURE if stem == FEATURE else ReadAs.NUMBER, Role.CASE_VALUE
        )
        for stem, names in stems
        for index, name in enumerate(names)
    }


def estimate(source: Source) -> Findings:
    """Resolve and decode the source as `compare` does, and estimate in the place of the fold."""
    assert isinstance(source.spec, CounterfactualSpec)
    _check(source.spec)
    archive = resolve(source, extra=_extra_columns(source.spec), needs_time=False)
    with archive.refusals_explained():
        return _findings(archive, decode(archive))


def _findings(archive: Archive, decoded: CanonicalTable) -> Findings:
    engine = archive.engine
    canonical, frame, spec = decoded.canonical, decoded.frame, decoded.canonical.spec
    assert isinstance(spec, CounterfactualSpec)
    if isinstance(canonical.score, ScaledAbsolute):
        raise InputError("The score 'mase' is for `compare`. Divide by the scale with --derive, and use mae.")
    if isinstance(canonical.score, Winkler | Dominance):
        raise InputError(
            f"The score {spec.score_name!r} needs both forecasts of a row. Choose one such as brier."
        )
    if not spec.features and not len(spec.abstention_columns) == len(spec.loss_columns) == len(spec.models):
        raise InputError(
            "--abstention-columns and --loss-columns each need a column for every model, in order."
        )
    rows = Rows(canonical, spec)
    Problems.merged(engine.digest(frame, rows.problems)).raise_first()
    _check_categories(engine, rows, frame)

    frame = engine.map(frame, rows.scored, rows.schema(LOSS, *rows.inputs))
    if spec.features:
        frame = engine.map_groups(
            frame, canonical.keys.names, rows.fitted, rows.schema(LOSS, CHANCE, EXPECTED)
        )
    estimates = Estimates(rows)
    totals = engine.keep(
        estimates.totals(engine, engine.map(frame, rows.terms, rows.schema(LOSS, TERM, CAPPED)))
    )
    ends = {"earliest": nw.col("earliest").min(), "latest": nw.col("latest").max()} if spec.time else {}
    summed = engine.collect(totals.select(nw.len(), nw.col("all", "used", *rows.stems(CAPPED)).sum(), **ends))
    whole = summed.drop_columns(list(ends)).to_pylist()[0]
    refuse_empty(archive, whole["len"])

    names = Names(COUNTERFACTUAL, spec, decoded.contents.native_types)
    table = names.table(COUNTERFACTUAL, engine.keep(engine.map(totals, estimates.finish, estimates.schema)))
    about = About.of(
        COUNTERFACTUAL,
        archive,
        decoded.contents,
        spec,
        names,
        [
            *_row_warnings(engine, decoded, totals),
            *region_warnings(engine, spec, spec.by, table.frame),
        ],
        list(_notices(spec, whole)),
        method=spec.estimator,
        guarantee=estimates.guarantee,
        correction="none",
        rows=int(whole["all"]),
        groups=whole["len"],
        span=span_of(summed["earliest"], summed["latest"]) if ends else [],
    )
    return Findings(engine, {COUNTERFACTUAL: table}, about)
