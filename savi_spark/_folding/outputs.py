"""A folder's results as Arrow tables."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from savi_spark._compute import Bools, Floats, Ints
from savi_spark._folding import rounds
from savi_spark._folding.columns import from_ticks, nullable, time_names
from savi_spark._folding.folder import Folder, Trace
from savi_spark._folding.plan import Plan
from savi_spark._folding.resuming import ResumingFolder, state_schema
from savi_spark.stats._classical import ONE_LOOK, classical_report
from savi_spark.stats._folds import PATH_NUMBERS, log_lag_factors
from savi_spark.stats._merging import calibrate_log_p
from savi_spark.stats._model_sets import beaten_on_average
from savi_spark.stats._rule import DECIDED, ROUNDS, SUM, TRACE_ROUNDS, TRACE_SUM

PAIRS, MODELS, PATHS, STATE = "pairs", "models", "paths", "state"
MARKED = {"first": rounds.FIRST, "last": rounds.LAST, "decided": rounds.FIRST_DECIDED}
_ROWS_A_TABLE = 100_000


@dataclass
class Counts:
    """What a run has to say about its data. Lists have an entry for each pair, or for each input model."""

    rows_read: int = 0
    rows: int = 0
    rounds: int = 0
    groups: int = 0
    empty: int = 0
    used: list[int] = field(default_factory=list)
    absent: list[int] = field(default_factory=list)

    @classmethod
    def total(cls, parts: Iterable[dict[str, Any]]) -> Counts:
        parts = list(parts)
        return cls(
            **{name: np.sum([part[name] for part in parts], axis=0).tolist() for name in asdict(cls())}
        )


def schemas(plan: Plan) -> dict[str, pa.Schema]:
    """`unit` numbers the pairs, or the models. `merit_*` is the log e-value that counts across groups."""
    keys, times, spec = list(plan.layout.keys), plan.layout.times, plan.spec

    def typed(kind: pa.DataType, *names: str) -> list[tuple[str, pa.DataType]]:
        return [(name, kind) for name in names]

    marks = [
        (name, time.type)
        for stem in MARKED
        for name, time in zip(time_names(len(times), stem), times, strict=True)
    ]
    counts = [*typed(pa.int64(), "unit", "rounds"), *typed(pa.large_string(), "model_a", "model_b")]
    numbers = typed(pa.float64(), "advantage", *PATH_NUMBERS)
    more = ("loss_a", "loss_b", "log_p_a", "log_p_b", "merit_a", "merit_b", "sum_a", "sum_b", "rho")
    tables = {
        PAIRS: [
            *keys,
            *counts,
            *typed(pa.int64(), "rows", "skipped", "lag", "side"),
            *marks,
            *numbers,
            *typed(pa.float64(), *more, *(ONE_LOOK if spec.classical else ())),
        ]
    }
    if not plan.is_calibration:
        tables[MODELS] = [*keys, ("unit", pa.int64()), ("model", pa.large_string()), ("in_set", pa.bool_())]
    if spec.paths:
        tables[PATHS] = [*keys, *counts, *times, *numbers]
    if plan.settle is not None:
        tables[STATE] = list(state_schema(plan))
    return {name: pa.schema(columns) for name, columns in tables.items()}


class Outputs:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.schemas = plan, schemas(plan)
        self.folder = Folder(plan) if plan.settle is None else ResumingFolder(plan)
        self._counts = Counts(used=[0] * len(plan.question.units), absent=[0] * len(plan.spec.inputs))

    def restore(self, stored: pa.Table) -> None:
        assert isinstance(self.folder, ResumingFolder)
        self.folder.restore(stored)

    def feed(self, table: pa.Table) -> Iterator[tuple[str, pa.Table]]:
        self.folder.feed(table)
        yield from self._paths()

    def finish(self) -> Iterator[tuple[str, pa.Table]]:
        """The tables, in the order of their keys; nothing if there were problems."""
        folder = self.folder
        if folder.problems.found:
            return
        folder.close()
        yield from self._paths()
        groups = folder.groups.in_key_order()
        groups = groups[folder.state["clock"][groups, rounds.BEGUN] > 0]
        size = max(1, _ROWS_A_TABLE // len(self.plan.question.units))
        for start in range(0, len(groups), size):
            yield from self._summarise(groups[start : start + size])

    def account(self) -> str:
        """The counts and the problems, as JSON."""
        counts = asdict(self._counts) | {"rows_read": self.folder.rows_read}
        return json.dumps({"counts": counts, "problems": self.folder.problems.dump()})

    def _table(self, name: str, groups: Ints, columns: dict[str, Any]) -> tuple[str, pa.Table]:
        schema, columns = self.schemas[name], columns | self.folder.groups.keys(groups)
        models, units = pa.array(self.plan.spec.models, pa.large_string()), columns["unit"]
        if name == MODELS:
            columns["model"] = models.take(units)
        else:
            columns["model_a"], columns["model_b"] = (
                models.take(own[units]) for own in self.plan.question.units.T
            )
        for column in schema:
            if isinstance(values := columns[column.name], np.ndarray):
                is_float = column.type == pa.float64()
                columns[column.name] = (
                    nullable(values)
                    if is_float
                    else values.astype(bool if column.type == pa.bool_() else int, copy=False)
                )
        return name, pa.table([columns[column] for column in schema.names], schema=schema)

    def _times(self, values: Ints, stem: str, absent: Bools | None = None) -> dict[str, pa.Array]:
        kinds = self.plan.layout.times.types
        return {
            name: from_ticks(np.ascontiguousarray(line), kind, absent)
            for name, line, kind in zip(time_names(len(kinds), stem), values, kinds, strict=True)
        }

    def _paths(self) -> Iterator[tuple[str, pa.Table]]:
        traces, self.folder.traces = self.folder.traces, []
        if traces and not self.folder.problems.found:
            joined = (np.concatenate(parts, axis=-1) for parts in zip(*traces, strict=True))
            trace = Trace(*joined) if traces[1:] else traces[0]
            count = trace.columns[TRACE_ROUNDS]
            columns = {"unit": trace.units, "rounds": count, "advantage": trace.columns[TRACE_SUM] / count}
            numbers = self.plan.question.kernel.path(trace.columns, self.folder.lags[trace.groups])
            yield self._table(PATHS, trace.groups, columns | numbers | self._times(trace.times, "t"))

    def _summarise(self, groups: Ints) -> Iterator[tuple[str, pa.Table]]:
        spec, folder, state = self.plan.spec, self.folder, self.folder.state
        present = state["main"][groups, :, ROUNDS] > 0
        row, units = np.nonzero(present)
        own = groups[row]
        main, tally, marks = (state[name][own, units] for name in ("main", "tally", "marks"))
        count, lags = main[:, ROUNDS], folder.lags[own]
        columns: dict[str, Any] = self.plan.question.kernel.report(main, lags) | {
            "unit": units,
            "rounds": count,
            "rows": tally[:, rounds.USED],
            "skipped": state["clock"][own, rounds.ROWS] - tally[:, rounds.USED],
            "lag": lags,
            "loss_a": tally[:, rounds.TOTAL_A] / count,
            "loss_b": tally[:, rounds.TOTAL_B] / count,
            "advantage": main[:, SUM] / count,
        }
        for side in "ab":
            lasting = calibrate_log_p(columns[f"log_p_{side}"]) if spec.lasting else None
            columns[f"merit_{side}"] = columns[f"log_e_{side}"] if lasting is None else lasting
        for stem, mark in MARKED.items():
            columns |= self._times(
                marks[:, mark].T, stem, main[:, DECIDED] == 0 if stem == "decided" else None
            )
        if spec.classical:
            arrays = state["classical"][own, units], state["memory"][own, units]
            columns |= classical_report(*arrays, lags, spec.alpha, self.plan.layout.score.has_range)
        yield self._table(PAIRS, own, columns)

        if spec.paths > 1:
            unlisted = count % spec.paths > 0
            if isinstance(folder, ResumingFolder):
                unlisted &= ~folder.is_carried(own)
            name, ends = self._table(PATHS, own, columns | self._times(marks[:, rounds.LAST].T, "t"))
            yield name, ends.filter(unlisted)
        if MODELS in self.schemas:
            yield self._model_sets(groups, present, columns["log_e_a"], columns["log_e_b"])
        if isinstance(folder, ResumingFolder):
            yield STATE, folder.stored(groups)
        self._count(groups, present)

    def _model_sets(
        self, groups: Ints, present: Bools, log_e_a: Floats, log_e_b: Floats
    ) -> tuple[str, pa.Table]:
        spec, pairs = self.plan.spec, self.plan.question.units
        if spec.hypothesis == "average":
            log_e = np.full((2, *present.shape), -np.inf)
            log_e[:, present] = log_e_a, log_e_b
            log_k = log_lag_factors(self.folder.lags[groups])
            dropped = beaten_on_average(log_e[0], log_e[1], log_k, pairs, len(spec.models), spec.alpha)
        else:
            dropped = self.folder.state["dropped"][groups] > 0
        compared = [present[:, (pairs == model).any(axis=1)].any(axis=1) for model in range(len(spec.models))]
        row, models = np.nonzero(np.column_stack(compared))
        return self._table(MODELS, groups[row], {"unit": models, "in_set": ~dropped[row, models]})

    def _count(self, groups: Ints, present: Bools) -> None:
        state, counts = self.folder.state, self._counts
        counts.rows += int(state["clock"][groups, rounds.ROWS].sum())
        counts.rounds += int(state["clock"][groups, rounds.BEGUN].sum())
        counts.groups += len(groups)
        counts.empty += int((~present).sum())
        counts.used = (counts.used + state["tally"][groups, :, rounds.USED].sum(axis=0).astype(int)).tolist()
        counts.absent = (counts.absent + state["absent"][groups].sum(axis=0)).tolist()
