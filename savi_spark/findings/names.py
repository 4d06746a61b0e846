"""The result tables as users see them: which columns, in what order, under which names.

A user's key may have any name, even that of one of our columns. So frames keep keys and times under internal
names, such as `k0` and `t0`, and a `ResultTable` carries the list that maps them to public ones. The mapping
is applied only when a table is handed over or stored.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Column, Engine, Frame
from savi_spark.folding.canonical import time_names
from savi_spark.folding.tables import ALARMS, FEATURES, PATHS, REJECTED, RELIABILITY
from savi_spark.spec.fold_options import FoldOptions
from savi_spark.stats._classical import ONE_LOOK
from savi_spark.stats._kernels import PATH_NUMBERS

# The main table's name is also the kind of result.
COMPARISONS, CALIBRATION, COUNTERFACTUAL = "comparisons", "calibration", "counterfactual"
OVERALL, MODEL_SETS, LEADERBOARD, ABOUT = "overall", "model_sets", "leaderboard", "about"
CHOICES, RUN_ID = "choices", "run_id"
# These are the logs of a nightly job.
RUNS, HISTORY, NOTICES = "runs", "history", "notices"
_USED = "rows rounds skipped first_time last_time"
_REJECTED = "time bad_column bad_value problem"
_COLUMNS = {
    COMPARISONS: {
        COMPARISONS: f"model_a model_b {_USED} loss_a loss_b advantage lower upper variance "
        "log_e_a log_e_b e_a e_b p_a p_b winner first_decided discovery adjusted_lower adjusted_upper "
        "method hypothesis lag "
        "guarantee",
        OVERALL: "model_a model_b groups log_e_a log_e_b e_a e_b discoveries_a discoveries_b",
        MODEL_SETS: "model in_set",
        REJECTED: _REJECTED,
        PATHS: "model_a model_b time rounds advantage " + " ".join(PATH_NUMBERS),
    },
    CALIBRATION: {
        CALIBRATION: f"model {_USED} stated observed bias log_e e p miscalibrated "
        "first_decided discovery lag guarantee",
        OVERALL: "model groups log_e e discoveries",
        PATHS: "model time rounds bias log_e",
        REJECTED: _REJECTED,
    },
    COUNTERFACTUAL: {
        COUNTERFACTUAL: "model_a model_b rows skipped coverage_a coverage_b "
        "selective_loss_a selective_loss_b "
        "counterfactual_loss_a counterfactual_loss_b lower_a upper_a lower_b upper_b condessa_a condessa_b "
        "advantage lower upper p winner capped_a capped_b estimator guarantee looks reason",
    },
}
# A key that clashes with a column of these is renamed there alone, so that it keeps its name elsewhere.
_DETAILS = {
    FEATURES: "model feature log_e e direction",
    RELIABILITY: "model bin share stated observed",
    CHOICES: "model expected_gain proven last_alarm",
    ALARMS: "rival time began",
}
_TIME_STEMS = {
    "first_time": "first",
    "last_time": "last",
    "first_decided": "decided",
    "last_alarm": "alarmed",
    "began": "began",
}


def kind_of(spec: FoldOptions) -> str:
    """Name the main table of a result that is folded, which a counterfactual is not."""
    return CALIBRATION if spec.is_calibration else COMPARISONS


def column_names(kind: str, table: str) -> list[str]:
    return (_COLUMNS[kind] | _DETAILS)[table].split()


@dataclass(frozen=True)
class ResultTable:
    """In `frame` keys and times have their internal names, and the other columns their public ones."""

    frame: Frame
    columns: list[Column]
    order: list[str]

    def sorted(self, engine: Engine) -> Frame:
        return engine.in_order(self.frame, self.order)

    def sources_of(self, name: str) -> list[str]:
        """List the frame's columns behind one of the table's. A time has several if the user gave several."""
        (source,) = (column.source for column in self.columns if column.name == name)
        return [source] if isinstance(source, str) else [str(part.source) for part in source]

    def with_run_id(self, run_id: str) -> ResultTable:
        frame = self.frame.with_columns(nw.lit(run_id).alias(RUN_ID))
        return replace(self, frame=frame, columns=[*self.columns, Column(RUN_ID, RUN_ID)])


def optional_columns(spec: FoldOptions) -> list[str]:
    """List the columns of `comparisons` that come only with an option."""
    asked = {
        ONE_LOOK: spec.classical,
        ("skill", "skill_lower", "skill_upper"): spec.skill,
        ("no_worse_a", "no_worse_b"): spec.margin,
    }
    return [name for names, is_asked in asked.items() if is_asked for name in names]


def unclashed(name: str, taken: set[str]) -> str:
    """Add suffixes to a name until it is not among those `taken`, and then add it to them."""
    while name.lower() in taken:
        name += "_key"
    taken.add(name.lower())
    return name


def keys_in(table: str, by: Sequence[str]) -> list[str]:
    """Give what a table calls the keys, or times, that the main one calls `by`."""
    taken_here = set(_DETAILS.get(table, "").split()) - {"time"}
    taken = taken_here | {name.lower() for name in by}
    return [unclashed(name, taken) if name.lower() in taken_here else name for name in by]


class Names:
    """The user's keys and times in the results. A name that clashes with one of ours gets a suffix."""

    def __init__(self, kind: str, spec: FoldOptions, native_types: Mapping[str, Any]) -> None:
        self._kind, self._spec, self._likes = kind, spec, native_types
        taken = {RUN_ID, *ONE_LOOK, *optional_columns(spec), *" ".join(_COLUMNS[kind].values()).split()} - {
            "time"
        }
        self.renamed = {}
        for name in (*spec.by, *(spec.time if spec.paths or spec.skips_bad_rows or spec.champion else ())):
            if (new := unclashed(name, taken)) != name:
                self.renamed[name] = new

    def of(self, name: str) -> str:
        return self.renamed.get(name, name)

    def table(self, name: str, frame: Frame) -> ResultTable:
        spec = self._spec
        keys = {f"k{spec.by.index(key)}": key for key in (spec.family if name == OVERALL else spec.by)}
        labels = keys_in(name, [self.of(key) for key in (*keys.values(), *spec.time)])
        columns = [Column(label, key, self._likes.get(key)) for key, label in zip(keys, labels, strict=False)]
        extra = optional_columns(spec) if name == COMPARISONS else ()
        for public in (*column_names(self._kind, name), *extra):
            if public == "time":
                columns += [
                    column._replace(name=label)
                    for column, label in zip(self._times("t"), labels[len(keys) :], strict=True)
                ]
            elif public in _TIME_STEMS:
                times = self._times(_TIME_STEMS[public])
                columns.append(Column(public, times) if len(times) > 1 else times[0]._replace(name=public))
            else:
                columns.append(Column(public, public))
        orders = {
            PATHS: ["pair", "rounds"],
            REJECTED: time_names(len(spec.time)),
            FEATURES: ["pair", "feature"],
            RELIABILITY: ["pair", "bin"],
            CHOICES: ["model"],
            ALARMS: ["rival", *time_names(len(spec.time))],
        }
        return ResultTable(frame, columns, [*keys, *orders.get(name, ["pair"])])

    def _times(self, stem: str) -> tuple[Column, ...]:
        names = zip(self._spec.time, time_names(len(self._spec.time), stem), strict=True)
        return tuple(
            Column(name, source, self._likes.get(f"t{index}")) for index, (name, source) in enumerate(names)
        )
