"""The fifth stage, `conclude`, turns what the fold gave into the findings.

Only `About` is worked out at once, since `strict` must be able to stop the run. Each table, and the notes
that need the corrected results, are derived when they are first read. The fold treats calibration as a pair
of one model with itself, so those columns are renamed here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import narwhals as nw

from savi_spark.engines.computing import Engine, Folded, Frame
from savi_spark.findings import corrections
from savi_spark.findings.about import About
from savi_spark.findings.actions import choices
from savi_spark.findings.findings import Findings
from savi_spark.findings.leaderboard import leaderboard
from savi_spark.findings.names import (
    CHOICES,
    COMPARISONS,
    LEADERBOARD,
    MODEL_SETS,
    OVERALL,
    Names,
    ResultTable,
    kind_of,
)
from savi_spark.findings.notes import guard_notes
from savi_spark.findings.outlook import outlook
from savi_spark.folding.plan import Plan
from savi_spark.folding.tables import MODELS, PAIRS, PATHS, RIVALS, STATE, WRONG_LAGS, claims_of
from savi_spark.sources.archive import Archive
from savi_spark.sources.decode import Contents
from savi_spark.support.notices import Notice

_FOR_ONE_MODEL = {
    "model_a": "model",
    "loss_a": "stated",
    "loss_b": "observed",
    "advantage": "bias",
    "log_e_a": "log_e",
    "e_a": "e",
    "p_a": "p",
    "discoveries_a": "discoveries",
}


def _model(side: str) -> nw.Expr:
    """Name the model that a column of signs favours: a above 0, b below, and null at 0."""
    return (
        nw.when(nw.col(side) > 0)
        .then(nw.col("model_a"))
        .otherwise(nw.when(nw.col(side) < 0).then(nw.col("model_b")))
    )


def _for_one_model(frame: Frame) -> Frame:
    present = frame.collect_schema().names()
    return frame.rename({old: new for old, new in _FOR_ONE_MODEL.items() if old in present})


class _OnDemand(Mapping[str, ResultTable]):
    """Each table is derived when it is first read, so reading only the paths costs no correction."""

    def __init__(self, makers: Mapping[str, Callable[[], ResultTable]]) -> None:
        self._makers = {name: cache(make) for name, make in makers.items()}

    def __getitem__(self, name: str) -> ResultTable:
        return self._makers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)


def _main(plan: Plan, verdicts: Frame) -> Frame:
    """Add the columns that only the main table has, and put models' names in the place of signs."""
    verdicts = verdicts.with_columns(guarantee=nw.lit(plan.guarantee))
    if plan.is_calibration:
        return verdicts.with_columns(miscalibrated=nw.col("side") > 0, discovery=nw.col("discovery") > 0)
    if plan.spec.skill:
        base = nw.when(nw.col("loss_b") > 0).then(nw.col("loss_b"))
        verdicts = verdicts.with_columns(
            skill=nw.col("advantage") / base,
            skill_lower=nw.col("lower") / base,
            skill_upper=nw.col("upper") / base,
        )
    return verdicts.with_columns(
        winner=_model("side"),
        discovery=_model("discovery"),
        method=nw.lit(plan.question.method),
        hypothesis=nw.lit(plan.spec.hypothesis),
    )


def _with_models(engine: Engine, plan: Plan, paths: Frame) -> Frame:
    """Add the models' names to the paths. The fold only numbers their pairs, as the table is long."""
    for name, side in zip(("model_a", "model_b"), plan.question.pairs.T, strict=True):
        paths = engine.with_texts(paths, name, [plan.spec.models[model] for model in side], "pair")
    return paths


def conclude(
    archive: Archive, contents: Contents, plan: Plan, folded: Folded, period: int | None
) -> Findings:
    """Take the last stage: correct across groups, name the tables, and gather the notices.

    With a window, `period` is the number of its latest period.
    """
    engine, names = archive.engine, Names(kind_of(plan.spec), plan.spec, contents.native_types)
    about = About.of_fold(plan, names, folded, archive, contents, period)
    pairs = cache(lambda: corrections.with_cuts_of(engine, plan, folded.tables[PAIRS], claims_of(plan)))
    verdicts = cache(lambda: corrections.correct(engine, plan, pairs()))
    frames: dict[str, Callable[[], Frame]] = {
        kind_of(plan.spec): lambda: _main(plan, verdicts()),
        OVERALL: lambda: corrections.average(engine, plan, verdicts()),
    }
    for name in (name for name in folded.tables if name not in (PAIRS, RIVALS, STATE, WRONG_LAGS)):
        frames[MODEL_SETS if name == MODELS else name] = partial(folded.tables.__getitem__, name)

    if plan.rivals:
        frames[CHOICES] = lambda: engine.keep(choices(engine, plan, folded.tables[RIVALS], verdicts()))
    if PATHS in frames:
        frames[PATHS] = lambda: _with_models(engine, plan, folded.tables[PATHS])

    def table(name: str) -> ResultTable:
        frame = frames[name]()
        return names.table(name, _for_one_model(frame) if plan.is_calibration else frame)

    makers: dict[str, Callable[[], ResultTable]] = {name: partial(table, name) for name in frames}
    if not plan.is_calibration:
        makers[LEADERBOARD] = lambda: leaderboard(engine, about, table(COMPARISONS), table(MODEL_SETS))

    def later_notices() -> Iterator[Notice]:
        yield from guard_notes(engine, plan, folded.counts, pairs())
        yield from outlook(engine, plan, folded.counts, pairs())

    return Findings(engine, _OnDemand(makers), about, later_notices, archive.layout.mesh())
