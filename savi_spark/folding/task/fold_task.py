"""One task of a fold takes batches of rows and gives Arrow tables."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import nullable, time_columns
from savi_spark.folding.plan import LAG, Plan
from savi_spark.folding.questions.calibration import Calibration
from savi_spark.folding.rows import rounds
from savi_spark.folding.state.arrays import NEEDED_LAG, SUMMED
from savi_spark.folding.task.accumulator import Accumulator, PathRounds
from savi_spark.folding.task.checkpoints import CheckpointingAccumulator
from savi_spark.folding.task.claims import Claims
from savi_spark.folding.task.counting import Counter
from savi_spark.folding.task.rivals import RivalColumns
from savi_spark.folding.task.schemas import (
    ALARMS,
    FEATURES,
    MARKED,
    MODELS,
    PAIRS,
    PATHS,
    REJECTED,
    RELIABILITY,
    RIVALS,
    STATE,
    WRONG_LAGS,
    schemas,
)
from savi_spark.stats._classical import classical_report
from savi_spark.stats._feature_bets import FeatureKernel
from savi_spark.stats._merging import capped_exp
from savi_spark.stats._model_sets import beaten_on_average
from savi_spark.stats._state import TRACE_ROUNDS, TRACE_TOTAL, FoldState
from savi_spark.support.arrays import Bools, Floats, Ints, stretches

_ROWS_A_TABLE = 100_000
_PATH_ROWS_HELD = 500_000
_MOST_SLICES = 500


class FoldTask:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.schemas = plan, schemas(plan)
        self.accumulator = Accumulator(plan) if plan.settle is None else CheckpointingAccumulator(plan)
        self._counter = Counter(self.accumulator)
        self._counts = self._counter.counts

    def restore(self, stored: pa.Table) -> None:
        assert isinstance(self.accumulator, CheckpointingAccumulator)
        self.accumulator.restore(stored)

    def feed(self, table: pa.Table) -> Iterator[tuple[str, pa.Table]]:
        self.accumulator.feed(table)
        rejected, self.accumulator.rejected = self.accumulator.rejected, []
        yield from self._counting_bytes((REJECTED, own.cast(self.schemas[REJECTED])) for own in rejected)
        yield from self._counting_bytes(self._alarms())
        if sum(len(trace.pairs) for trace in self.accumulator.traces) > _PATH_ROWS_HELD:
            yield from self._counting_bytes(self._paths())

    def finish(self) -> Iterator[tuple[str, pa.Table]]:
        """Close every round and yield the named tables in key order, or nothing if there were problems."""
        accumulator = self.accumulator
        if accumulator.problems.found:
            return
        accumulator.close()
        yield from self._counting_bytes(self._alarms())
        self._counter.sum_up_fit()
        groups = accumulator.groups.in_key_order()
        yield from self._counting_bytes(self._paths(np.argsort(groups)))
        groups = groups[accumulator.state["clock"][groups, rounds.BEGUN] > 0]
        size = max(1, _ROWS_A_TABLE // len(self.plan.question.pairs))
        for start in range(0, len(groups), size):
            yield from self._counting_bytes(self._summarise(groups[start : start + size]))

    def _counting_bytes(self, tables: Iterable[tuple[str, pa.Table]]) -> Iterator[tuple[str, pa.Table]]:
        for name, table in tables:
            self._counts.bytes_made += table.get_total_buffer_size()
            yield name, table

    def account(self) -> str:
        """Return the task's counts and problems as JSON."""
        counts = asdict(self._counts)
        counts |= {"rows_read": self.accumulator.rows_read, "odd_keys": self.accumulator.groups.odd_keys()}
        counts["time_ends"] = self.accumulator.times_seen.ends
        return json.dumps({"counts": counts, "problems": self.accumulator.problems.dump()})

    def _table(self, name: str, groups: Ints, columns: dict[str, Any]) -> tuple[str, pa.Table]:
        schema = self.schemas[name]
        columns = columns | self.accumulator.groups.keys(groups)
        models = pa.array(self.plan.spec.models, pa.large_string())
        pairs = columns["pair"]
        if "model" in schema.names:
            columns["model"] = models.take(pairs)
        elif "model_a" in schema.names:
            columns["model_a"], columns["model_b"] = (
                models.take(own[pairs]) for own in self.plan.question.pairs.T
            )
        for column in schema:
            if isinstance(values := columns[column.name], np.ndarray):
                if column.type == pa.float64():
                    columns[column.name] = nullable(values)
                else:
                    kind = bool if column.type == pa.bool_() else int
                    columns[column.name] = values.astype(kind, copy=False)
        return name, pa.table([columns[column] for column in schema.names], schema=schema)

    def _times(self, values: Ints, stem: str, absent: Bools | None = None) -> dict[str, pa.Array]:
        return time_columns(values, self.plan.canonical.times.types, stem, absent)

    def _alarms(self) -> Iterator[tuple[str, pa.Table]]:
        """Yield the alarms that have been held so far."""
        raised, self.accumulator.alarms = self.accumulator.alarms, []
        if raised:
            yield self._table(ALARMS, *RivalColumns(self.accumulator).alarms(raised))

    def _path(self, trace: PathRounds) -> pa.Table:
        count = trace.columns[TRACE_ROUNDS]
        columns = {"pair": trace.pairs, "rounds": count, "advantage": trace.columns[TRACE_TOTAL] / count}
        numbers = self.plan.question.kernel.path(trace.columns, self.accumulator.lags[trace.groups])
        return self._table(PATHS, trace.groups, columns | numbers | self._times(trace.times, "t"))[1]

    def _paths(self, ranks: Ints | None = None) -> Iterator[tuple[str, pa.Table]]:
        """Yield the rows of `paths` that have been held so far.

        Given the groups' `ranks`, a few long paths are put in order by slicing, which saves a sort.
        """
        traces, self.accumulator.traces = self.accumulator.traces, []
        if not traces or self.accumulator.problems.found:
            return
        rows = pa.concat_tables(map(self._path, traces))
        pairs = len(self.plan.question.pairs)
        if ranks is not None and len(ranks) * pairs * len(traces) <= _MOST_SLICES and len(rows):
            paths = np.concatenate([ranks[trace.groups] * pairs + trace.pairs for trace in traces])
            in_order = sorted(stretches(paths), key=lambda span: paths[span[0]])
            rows = pa.concat_tables(rows[start:stop] for start, stop in in_order)
        yield PATHS, rows

    def _summarise(self, groups: Ints) -> Iterator[tuple[str, pa.Table]]:
        spec, accumulator, state = self.plan.spec, self.accumulator, self.accumulator.state
        present = FoldState.of(state["main"])["rounds"][groups] > 0
        row, pairs = np.nonzero(present)
        pair_groups = groups[row]
        main, tally, marks = (state[name][pair_groups, pairs] for name in ("main", "tally", "marks"))
        folded = FoldState.of(main)
        count, lags = folded["rounds"], accumulator.lags[pair_groups]
        columns: dict[str, Any] = self.plan.question.kernel.report(main, lags) | {
            "pair": pairs,
            "rounds": count,
            "rows": tally[:, rounds.USED],
            "skipped": state["clock"][pair_groups, rounds.ROWS] - tally[:, rounds.USED],
            "lag": lags,
            "loss_a": tally[:, rounds.TOTAL_A] / count,
            "loss_b": tally[:, rounds.TOTAL_B] / count,
            "advantage": folded["total"] / count,
        }
        claims = Claims(self.plan, state, pair_groups, pairs, columns)
        columns |= claims.columns
        for stem, mark in MARKED.items():
            columns |= self._times(
                marks[:, mark].T, stem, folded["decided"] == 0 if stem == "decided" else None
            )
        if spec.classical:
            arrays = state["classical"][pair_groups, pairs], state["memory"][pair_groups, pairs]
            columns |= classical_report(*arrays, lags, spec.alpha, self.plan.canonical.score.has_range)
        yield self._table(PAIRS, pair_groups, columns)

        if spec.paths > 1:
            unlisted = count % spec.paths > 0
            if isinstance(accumulator, CheckpointingAccumulator):
                unlisted &= ~accumulator.is_carried(pair_groups)
            name, ends = self._table(PATHS, pair_groups, columns | self._times(marks[:, rounds.LAST].T, "t"))
            yield name, ends.filter(unlisted)
        if MODELS in self.schemas:
            yield self._model_sets(groups, present, columns["log_e_a"], columns["log_e_b"])
        if isinstance(question := self.plan.question, Calibration):
            yield self._reliability(question, pair_groups, pairs, count)
            if question.features:
                yield self._by_feature(question, pair_groups, pairs)
        if isinstance(accumulator, CheckpointingAccumulator):
            yield from ((STATE, table) for table in accumulator.stored(groups))
            self._counts.moved_ends += accumulator.earliest_moved_end(groups)
        if self.plan.rivals:
            rivals = RivalColumns(accumulator)
            yield self._table(RIVALS, *rivals.standing(groups))
            rivals.count_stops(groups, self._counts)
        if self.plan.derives_lags:
            yield self._wrong_lags(groups)
        self._counter.count_groups(groups, present)
        self._counter.count_comparisons(pair_groups, pairs, columns, claims)

    def _wrong_lags(self, groups: Ints) -> tuple[str, pa.Table]:
        accumulator = self.accumulator
        needed = np.maximum(accumulator.state[NEEDED_LAG][groups, 0], 1)
        is_wrong = needed != accumulator.lags[groups]
        columns = accumulator.groups.keys(groups[is_wrong]) | {LAG: needed[is_wrong]}
        return WRONG_LAGS, pa.table(columns, schema=self.schemas[WRONG_LAGS])

    def _model_sets(
        self, groups: Ints, present: Bools, log_e_a: Floats, log_e_b: Floats
    ) -> tuple[str, pa.Table]:
        spec, pairs = self.plan.spec, self.plan.question.pairs
        if spec.hypothesis == "average":
            log_e = np.full((2, *present.shape), -np.inf)
            log_e[:, present] = log_e_a, log_e_b
            log_k = self.plan.question.kernel.log_k(self.accumulator.lags[groups])
            dropped = beaten_on_average(log_e[0], log_e[1], log_k, pairs, len(spec.models), spec.alpha)
        else:
            dropped = self.accumulator.state["dropped"][groups] > 0
        compared = [present[:, (pairs == model).any(axis=1)].any(axis=1) for model in range(len(spec.models))]
        row, models = np.nonzero(np.column_stack(compared))
        return self._table(MODELS, groups[row], {"pair": models, "in_set": ~dropped[row, models]})

    def _reliability(
        self, question: Calibration, groups: Ints, pairs: Ints, count: Floats
    ) -> tuple[str, pa.Table]:
        diagram = question.diagrams(self.accumulator.state[SUMMED][groups, pairs], count)
        row, bins = np.nonzero(~np.isnan(diagram.observed))
        columns = {name: values[row, bins] for name, values in diagram._asdict().items()}
        return self._table(RELIABILITY, groups[row], columns | {"pair": pairs[row], "bin": bins + 1})

    def _by_feature(self, question: Calibration, groups: Ints, pairs: Ints) -> tuple[str, pa.Table]:
        accumulator, features = self.accumulator, question.features
        assert isinstance(question.kernel, FeatureKernel)
        evidence = question.kernel.evidence(accumulator.state.arrays, groups, pairs, accumulator.lags[groups])
        row, feature = np.indices(evidence.log_e.shape).reshape(2, -1)
        log_e = evidence.log_e.ravel()
        columns = {
            "pair": pairs[row],
            "feature": pa.array([own.name for own in features], pa.large_string()).take(feature),
            "direction": question.directions(accumulator.state[SUMMED][groups, pairs], evidence),
            "log_e": log_e,
            "e": capped_exp(log_e),
        }
        return self._table(FEATURES, groups[row], columns)
