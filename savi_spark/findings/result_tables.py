"""The result tables as users see them: which columns, in what order, under which names."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Column, Engine, Folded, Frame
from savi_spark.findings import corrections
from savi_spark.folding.columns import time_names
from savi_spark.folding.plan import Plan
from savi_spark.folding.schemas import MODELS, PAIRS, PATHS
from savi_spark.spec.options import Spec
from savi_spark.stats._classical import ONE_LOOK
from savi_spark.stats._kernels import PATH_NUMBERS

# The main table's name is also the kind of result.
COMPARISONS, CALIBRATION, COUNTERFACTUAL = "comparisons", "calibration", "counterfactual"
OVERALL, MODEL_SETS, ABOUT = "overall", "model_sets", "about"
RUN_ID = "run_id"

_USED = "rows rounds skipped first_time last_time"
_COLUMNS = {
    COMPARISONS: {
        COMPARISONS: f"model_a model_b {_USED} loss_a loss_b advantage lower upper variance "
        "log_e_a log_e_b e_a e_b p_a p_b winner first_decided discovery adjusted_lower adjusted_upper "
        "method hypothesis lag "
        "guarantee",
        OVERALL: "model_a model_b groups log_e_a log_e_b e_a e_b discoveries_a discoveries_b",
        MODEL_SETS: "model in_set",
        PATHS: "model_a model_b time rounds advantage " + " ".join(PATH_NUMBERS),
    },
    CALIBRATION: {
        CALIBRATION: f"model {_USED} stated observed bias log_e e p miscalibrated "
        "first_decided discovery lag guarantee",
        OVERALL: "model groups log_e e discoveries",
        PATHS: "model time rounds bias log_e",
    },
    COUNTERFACTUAL: {
        COUNTERFACTUAL: "model_a model_b rows skipped coverage_a coverage_b "
        "selective_loss_a selective_loss_b "
        "counterfactual_loss_a counterfactual_loss_b lower_a upper_a lower_b upper_b condessa_a condessa_b "
        "advantage lower upper p winner capped_a capped_b estimator guarantee looks reason",
    },
}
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
_TIME_STEMS = {"first_time": "first", "last_time": "last", "first_decided": "decided"}


def column_names(kind: str, table: str) -> list[str]:
    return _COLUMNS[kind][table].split()


@dataclass(frozen=True)
class ResultTable:
    """In `frame` keys and times have their internal names, and the other columns their public ones."""

    frame: Frame
    columns: list[Column]
    order: list[str]

    def sorted(self, engine: Engine) -> Frame:
        return engine.in_order(self.frame, self.order)

    def with_run_id(self, run_id: str) -> ResultTable:
        frame = self.frame.with_columns(nw.lit(run_id).alias(RUN_ID))
        return replace(self, frame=frame, columns=[*self.columns, Column(RUN_ID, RUN_ID)])


class Names:
    """The user's keys and times in the results. A name that clashes with one of ours gets a suffix."""

    def __init__(self, kind: str, spec: Spec, likes: Mapping[str, Any]) -> None:
        self._kind, self._spec, self._likes = kind, spec, likes
        taken = {RUN_ID, *ONE_LOOK, *" ".join(_COLUMNS[kind].values()).split()} - {"time"}
        self.renamed = {}
        for name in (*spec.by, *(spec.time if spec.paths else ())):
            new = name
            while new.lower() in taken:
                new += "_key"
            taken.add(new.lower())
            if new != name:
                self.renamed[name] = new

    def of(self, name: str) -> str:
        return self.renamed.get(name, name)

    def table(self, name: str, frame: Frame) -> ResultTable:
        spec = self._spec
        keys = {f"k{spec.by.index(key)}": key for key in (spec.family if name == OVERALL else spec.by)}
        columns = [
            Column(self.of(key), internal, self._likes.get(internal)) for internal, key in keys.items()
        ]
        extra = ONE_LOOK if name == COMPARISONS and spec.classical else ()
        for public in (*column_names(self._kind, name), *extra):
            if public == "time":
                columns += [column._replace(name=self.of(column.name)) for column in self._times("t")]
            elif public in _TIME_STEMS:
                times = self._times(_TIME_STEMS[public])
                columns.append(Column(public, times) if len(times) > 1 else times[0]._replace(name=public))
            else:
                columns.append(Column(public, public))
        return ResultTable(frame, columns, [*keys, "pair", *(["rounds"] if name == PATHS else [])])

    def _times(self, stem: str) -> tuple[Column, ...]:
        names = zip(self._spec.time, time_names(len(self._spec.time), stem), strict=True)
        return tuple(
            Column(name, own, self._likes.get(f"t{index}")) for index, (name, own) in enumerate(names)
        )


def _model(side: str) -> nw.Expr:
    return (
        nw.when(nw.col(side) > 0)
        .then(nw.col("model_a"))
        .otherwise(nw.when(nw.col(side) < 0).then(nw.col("model_b")))
    )


def _renamed(frame: Frame, names: Mapping[str, str]) -> Frame:
    present: Sequence[str] = frame.collect_schema().names()
    return frame.rename({old: new for old, new in names.items() if old in present})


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
    verdicts = verdicts.with_columns(guarantee=nw.lit(plan.guarantee))
    if plan.is_calibration:
        return verdicts.with_columns(miscalibrated=nw.col("side") > 0, discovery=nw.col("discovery") > 0)
    return verdicts.with_columns(
        winner=_model("side"),
        discovery=_model("discovery"),
        method=nw.lit(plan.question.method),
        hypothesis=nw.lit(plan.spec.hypothesis),
    )


def result_tables(engine: Engine, plan: Plan, folded: Folded, names: Names) -> Mapping[str, ResultTable]:
    verdicts = cache(lambda: corrections.correct(engine, plan, folded.tables[PAIRS]))
    frames: dict[str, Callable[[], Frame]] = {
        CALIBRATION if plan.is_calibration else COMPARISONS: lambda: _main(plan, verdicts()),
        OVERALL: lambda: corrections.average(engine, plan, verdicts()),
    }
    for name, own in ((MODEL_SETS, MODELS), (PATHS, PATHS)):
        if own in folded.tables:
            frames[name] = partial(folded.tables.__getitem__, own)

    def table(name: str) -> ResultTable:
        frame = frames[name]()
        return names.table(name, _renamed(frame, _FOR_ONE_MODEL) if plan.is_calibration else frame)

    return _OnDemand({name: partial(table, name) for name in frames})
