"""Statistics that are kept beside the method's own: classical tests, model sets and calibration's tables.

Their formulas are in `stats/` and `questions/`. These monitors only keep their arrays, and make their
columns.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from savi_spark.folding.monitors.monitor import Monitor, Results, Rounds
from savi_spark.folding.plan import Plan
from savi_spark.folding.questions.calibration import FIRST_SUMMED, Calibration
from savi_spark.folding.states import StateArray, StateArrays
from savi_spark.folding.tables import FEATURES, MODELS, RELIABILITY, NamedTable
from savi_spark.scores._base import HI, X
from savi_spark.stats._classical import (
    ClassicalState,
    Lagged,
    classical_report,
    fold_classical,
    memory_length,
)
from savi_spark.stats._feature_bets import FeatureKernel
from savi_spark.stats._merging import beaten_on_average, capped_exp, drop_for_good
from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import jit


class ClassicalTests(Monitor):
    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return plan.spec.classical

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        return {
            # This counts the rounds that a pair has missed, which a model that joins would lack.
            "classical": StateArray.by_pair(plan, ClassicalState.width, joinable=False),
            "memory": StateArray.by_pair(plan, memory_length(room), Lagged.width),
        }

    def add_rounds(self, closed: Rounds) -> None:
        has_range, values = self.plan.question.channels > HI, np.ascontiguousarray(closed.values[:, : HI + 1])
        fold_classical(has_range, self.state["classical"], self.state["memory"], values, closed.segments)

    def columns(self, results: Results) -> dict[str, Any]:
        sums, memory = results.of(self.state["classical"]), results.of(self.state["memory"])
        has_range = self.plan.canonical.score.has_range
        return classical_report(sums, memory, results.columns["lag"], self.plan.spec.alpha, has_range)


class ModelSets(Monitor):
    """A group's model set holds the models that no other has beaten.

    On average that follows from the final e-values. Under the other hypotheses a model that is beaten once
    is dropped for good, which takes a state.
    """

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return not plan.is_calibration

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        """Whether a model was dropped depends on all the others, so none can join."""
        is_kept = plan.spec.hypothesis != "average"
        return {"dropped": StateArray((len(plan.spec.models),), joinable=False)} if is_kept else {}

    def add_rounds(self, closed: Rounds) -> None:
        spec, pairs = self.plan.spec, self.plan.question.pairs
        if spec.hypothesis != "average":
            scratch = np.empty(len(spec.models))
            drop_for_good(self.state["dropped"], pairs, closed.traces, closed.segments, spec.alpha, scratch)

    def tables(self, results: Results) -> Iterator[NamedTable]:
        groups, present = results.groups, results.present
        spec, pairs = self.plan.spec, self.plan.question.pairs
        if spec.hypothesis == "average":
            log_e = np.full((2, *present.shape), -np.inf)
            log_e[:, present] = results.columns["log_e_a"], results.columns["log_e_b"]
            log_k = self.plan.question.kernel.log_k(self.lags[groups])
            dropped = beaten_on_average(log_e[0], log_e[1], log_k, pairs, len(spec.models), spec.alpha)
        else:
            dropped = self.state["dropped"][groups] > 0
        compared = [present[:, (pairs == model).any(axis=1)].any(axis=1) for model in range(len(spec.models))]
        row, models = np.nonzero(np.column_stack(compared))
        yield self.maker.table(MODELS, groups[row], {"pair": models, "in_set": ~dropped[row, models]})


@jit
def _sum_channels(values: Floats, first: int, closed: Segments, sums: Floats) -> None:
    """Add the usable rounds' channels, from `first` on, to each group's and pair's `sums`."""
    for k in range(len(closed.slots)):
        for pair in range(len(values)):
            for channel in range(sums.shape[2]):
                total = sums[closed.slots[k], pair, channel]
                for i in range(closed.starts[k], closed.stops[k]):
                    if not math.isnan(values[pair, X, i]):
                        total += values[pair, first + channel, i]
                sums[closed.slots[k], pair, channel] = total


class CalibrationTables(Monitor):
    """Reliability diagrams, and the direction of each feature's finding, come from sums over the rounds."""

    @classmethod
    def applies(cls, plan: Plan) -> bool:
        return plan.is_calibration

    @classmethod
    def arrays(cls, plan: Plan, room: int) -> StateArrays:
        assert isinstance(plan.question, Calibration)
        return {"summed": StateArray.by_pair(plan, plan.question.summed)}

    def add_rounds(self, closed: Rounds) -> None:
        _sum_channels(closed.values, FIRST_SUMMED, closed.segments, self.state["summed"])

    def tables(self, results: Results) -> Iterator[NamedTable]:
        question, groups, pairs = self.plan.question, results.pair_groups, results.pairs
        assert isinstance(question, Calibration)
        sums = results.of(self.state["summed"])
        diagram = question.diagrams(sums, results.columns["rounds"])
        row, bins = np.nonzero(~np.isnan(diagram.observed))
        columns: dict[str, Any] = {name: values[row, bins] for name, values in diagram._asdict().items()}
        yield self.maker.table(RELIABILITY, groups[row], columns | {"pair": pairs[row], "bin": bins + 1})
        if not isinstance(question.kernel, FeatureKernel):
            return
        evidence = question.kernel.evidence(self.state.arrays, groups, pairs, self.lags[groups])
        row, features = np.indices(evidence.log_e.shape).reshape(2, -1)
        log_e = evidence.log_e.ravel()
        columns = {
            "pair": pairs[row],
            "feature": pa.array(self.plan.spec.tested_features, pa.large_string()).take(features),
            "direction": question.directions(sums, evidence),
            "log_e": log_e,
            "e": capped_exp(log_e),
        }
        yield self.maker.table(FEATURES, groups[row], columns)
