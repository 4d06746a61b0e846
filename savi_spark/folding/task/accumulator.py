"""Batches of rows are folded into their groups' states, in the same way on every engine."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.checks.overlap import sum_successions
from savi_spark.folding.checks.sample import Sample
from savi_spark.folding.columns import SCALE, spelled
from savi_spark.folding.features import terms_of
from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import STRUCTURE, Check, Problems
from savi_spark.folding.questions.blend import Blend
from savi_spark.folding.questions.calibration import FIRST_SUMMED, Calibration
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.batch import Batch, Rejection, RowValues
from savi_spark.folding.rows.groups import Groups, arrange
from savi_spark.folding.rows.mase_scale import running_scales
from savi_spark.folding.rows.outcome_changes import count_changes, find_enough_changes
from savi_spark.folding.rows.pooled import SUMS, USED_ROWS, WEIGHT_SUM, PooledBatch, PooledSums
from savi_spark.folding.rows.silences import count_silence
from savi_spark.folding.rows.time_ends import TimeEndsSeen
from savi_spark.folding.state.arrays import (
    GUARDED_FROM,
    LARGEST,
    MOMENTS,
    OUTCOME_CHANGES,
    SILENCES,
    SUCCESSIONS,
    SUMMED,
    GroupStates,
    check_memory,
    shapes_for,
)
from savi_spark.folding.task.lags import NO_LAG, Lags
from savi_spark.scores._base import HI, X, missing
from savi_spark.stats._alarms import Raised
from savi_spark.stats._classical import fold_classical
from savi_spark.stats._model_sets import drop_for_good
from savi_spark.stats._segments import Segments
from savi_spark.stats._state import TRACE_ROUNDS
from savi_spark.support.arrays import Bools, Floats, Ints, Workspace
from savi_spark.support.threads import in_parallel, shares

# Rows are scored in chunks of about this many values, so that they stay in the processor's cache.
_CHUNK_VALUES = 1_000_000


class PathRounds(NamedTuple):
    """These rounds are wanted in the `paths` table, and are held until it is built."""

    groups: Ints
    pairs: Ints
    times: Ints
    columns: Floats


class Accumulator:
    """An accumulator folds rows that are in time order within each group. Groups may be mixed in any way."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.groups = Groups(plan.canonical.keys)
        self.problems = Problems(plan.canonical.labels, plan.canonical.times.names)
        self.state, self._open = GroupStates(), GroupStates()
        self.lags = np.empty(0, dtype=np.int64)
        self.lag_rule = Lags(plan, self.groups)
        self.sample = Sample(len(plan.spec.inputs)) if plan.samples_fit else None
        self.room = 1
        self.rows_read = 0
        self.times_seen = TimeEndsSeen()
        self.traces: list[PathRounds] = []
        self.rejected: list[pa.Table] = []
        self.alarms: list[Raised] = []
        self._buffer = Workspace()
        self._reserve()

    def feed(self, table: pa.Table) -> None:
        """Fold a batch of rows. After an OutOfOrderError from here, this accumulator is of no use."""
        if not len(table):
            return
        groups, order = self._buffer("groups", 2, len(table), kind=np.int64)

        def read_batch() -> Batch:
            batch: Batch
            if SUMS in table.column_names:
                batch = PooledBatch(self.plan, table, self.problems, self._buffer)
            else:
                batch = Batch(self.plan.canonical, table, self.problems, self._buffer)
            self.times_seen.add(batch.times[0])
            return batch

        def group_rows() -> tuple[Ints, Ints]:
            self.admit(table, groups)
            return arrange(self._groups_to_fold(table, groups), self.groups.count, order)

        steps: list[Callable[[], Any]] = [read_batch, group_rows]
        batch, (slots, offsets) = in_parallel(lambda step: step(), steps)
        is_pooled = isinstance(batch, PooledBatch)
        self.rows_read += int(PooledSums.of(self.plan, batch.sums).rows.sum()) if is_pooled else len(table)
        if (self.lags == NO_LAG).any():
            self.lag_rule.refuse(batch, np.flatnonzero(self.lags[groups] == NO_LAG))
        if batch.sound:
            self._fold_batch(batch, order, slots, offsets)

    def close(self, groups: Ints | None = None) -> None:
        """Fold the open rounds of these groups, or of all."""
        clock, question = self.state["clock"], self.plan.question
        groups = np.arange(self.groups.count) if groups is None else groups
        groups = groups[clock[groups, rounds.IS_OPEN] > 0]
        size = self._chunk_rows(0)

        def fold(part: slice) -> None:
            for start in range(part.start, part.stop, size):
                slots = groups[start : min(start + size, part.stop)]
                sums = self._open["sums"][slots].transpose(1, 2, 0)
                values = np.empty((len(question.pairs), question.channels, len(slots)))
                np.multiply(sums[:, :-1], 1 / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan), out=values)
                times = np.ascontiguousarray(clock[slots, rounds.TIME :].T)
                self._fold_rounds(
                    values, times, Segments.between(np.arange(len(slots) + 1), slots, self.lags[slots])
                )
                self._open["sums"][slots], clock[slots, rounds.IS_OPEN] = 0, 0

        in_parallel(fold, shares(len(groups), 2000))

    def admit(self, table: pa.Table, out: Ints, stored_lag: int = 1) -> None:
        """Number the rows' groups, and give the new ones a lag and a state."""
        self.groups.number(table, out)
        if len(new := np.arange(len(self.lags), self.groups.count)):
            self.lags = np.append(self.lags, self.lag_rule.of(new, stored_lag))
            self.room = max(self.room, int(self.lags.max()))
            self._reserve()

    def _reserve(self) -> None:
        question = self.plan.question
        check_memory(self.plan, self.groups.count, self.room)
        self.state.reserve(self.groups.count, shapes_for(self.plan, self.room))
        self._open.reserve(self.groups.count, {"sums": (len(question.pairs), question.channels + 1)})

    def _chunk_rows(self, inputs: int) -> int:
        question = self.plan.question
        return max(_CHUNK_VALUES // (len(question.pairs) * question.channels + inputs + 3), 256)

    def _groups_to_fold(self, table: pa.Table, groups: Ints) -> Ints:
        """Return each row's group, or -1 for a row that is to be passed over."""
        return groups

    def _fold_batch(self, batch: Batch, order: Ints, slots: Ints, offsets: Ints) -> None:
        self._advance(batch, order, slots, offsets)

    def _advance(self, batch: Batch, order: Ints, slots: Ints, offsets: Ints) -> None:
        """Fold `order[offsets[i]:offsets[i + 1]]` into group `slots[i]`. Threads share out the groups."""
        total, size = int(offsets[-1]), self._chunk_rows(batch.values_a_row)
        cuts = [int(offsets[np.searchsorted(offsets, part.start)]) for part in shares(total, size // 16)]

        def fold_span(span: tuple[int, int]) -> None:
            for start, stop in _even_chunks(*span, size):
                first, last = np.searchsorted(offsets, (start + 1, stop))
                chunk_slots = slots[first - 1 : last]
                bounds = np.clip(offsets[first - 1 : last + 1], start, stop) - start + 1
                # The first row comes twice, to leave a place for a round that is open from before.
                rows = np.concatenate([order[start : start + 1], order[start:stop]])
                self._fold_chunk(batch, rows, Segments.between(bounds, chunk_slots, self.lags[chunk_slots]))

        in_parallel(fold_span, list(zip(cuts, [*cuts[1:], total], strict=True)))

    def _fold_chunk(self, batch: Batch, rows: Ints, segments: Segments) -> None:
        question, state, count = self.plan.question, self.state, len(rows)
        times = self._buffer("times", len(batch.times), count, kind=np.int64)
        for column, line in zip(batch.times, times, strict=True):
            column.take(rows, out=line, mode="clip")
        begins = np.zeros(count, dtype=np.bool_)
        closed_times = self._buffer("closed", *times.shape, kind=np.int64)
        closed = segments._replace(starts=np.empty_like(segments.starts), stops=np.empty_like(segments.stops))
        if not rounds.find_rounds(state["clock"], times, segments, begins, closed, closed_times):
            raise rounds.OutOfOrderError
        values = self._buffer("values", len(question.pairs), question.channels, count)
        weights: Floats | None
        if isinstance(batch, PooledBatch):
            weights = self._take_pooled(batch, rows, begins, segments, values)
        else:
            weights = self._score(batch, rows, times[0], begins, segments, values)
        if weights is not None and not self.problems.found:
            rounds.pool(values, weights, begins, segments, closed, self._open["sums"], state["tally"])
            self._fold_rounds(values, closed_times, closed)

    def _score(
        self, batch: Batch, rows: Ints, times: Ints, begins: Bools, segments: Segments, values: Floats
    ) -> Floats | None:
        """Check and score rows into `values`.

        Return their weights, as one row that all pairs share, or None if a value is bad.
        """
        plan, state = self.plan, self.state
        if (given := batch.take(rows)) is None:
            return None
        for rejection in given.rejections:
            self._reject(batch, rows, rejection)
        for model, forecast in enumerate(given.forecasts):
            absent = np.empty(0, np.bool_) if given.has_every_forecast else missing(forecast)
            if absent.any():
                state["absent"][segments.slots, model] += np.add.reduceat(
                    absent, segments.starts, dtype=np.int64
                )
            if plan.watch:
                count_silence(state[SILENCES], model, absent, begins, segments)
            if plan.spec.percent:
                largest = np.fmax.reduceat(
                    np.fmax.reduce(forecast.reshape(len(rows), -1), axis=1), segments.starts
                )
                state[LARGEST][segments.slots, model] = np.fmax(
                    state[LARGEST][segments.slots, model], largest
                )
        self._count_changes(given.outcome, np.empty(0), begins, segments)
        if self.sample:
            self.sample.add_rows(given.forecasts, given.outcome, given.weights, begins, segments, self._begun)
        references = [
            self._reference(index, given, begins, segments) for index in range(len(plan.references))
        ]
        if isinstance(question := plan.question, Calibration):
            terms = terms_of(
                question.features, given.features, given.weights, state[MOMENTS], begins, segments
            )
            question.fill_with_terms(given.forecasts, given.outcome, terms, values)
        else:
            question.fill(given.forecasts + references, given.outcome, given.alternative, values)
        if (scale := self._scale(batch, rows, given, begins, segments)) is not None:
            values[:, : HI + 1] /= scale
        if batch.issued is not None:
            self.lag_rule.check_issued(state, batch, rows, given, times, begins, segments)
        for check, wrong, shown in plan.question.faults(values, plan.spec.models):
            wrong &= given.weights > 0
            self.problems.add(check, batch.table, rows[wrong], shown[wrong])
        if plan.spec.weight or plan.spec.where or given.rejections:
            values[:, X, ~(given.weights > 0)] = np.nan
        return given.weights[None]

    def _reference(self, index: int, given: RowValues, begins: Bools, segments: Segments) -> Floats:
        reference, canonical = self.plan.references[index], self.plan.canonical
        if isinstance(reference, Blend):
            return reference.of_rows(given.forecasts)
        point = reference.forecast(self.state[f"reference{index}"], given.outcome, begins, segments)
        if not canonical.score.vector:
            return point
        # A point is an ensemble of one, or a forecast of every quantile.
        return np.repeat(point[:, None], canonical.values_needed or 1, axis=1)

    @property
    def _begun(self) -> Ints:
        return self.state["clock"][:, rounds.BEGUN]

    def _count_changes(self, outcome: Floats, counts: Floats, begins: Bools, segments: Segments) -> None:
        state, guard = self.state, self.plan.guard
        if guard and guard.lasting and self.plan.spec.outcome is None:
            state[GUARDED_FROM][segments.slots] = 1
        elif guard and guard.lasting:
            before, out = state[OUTCOME_CHANGES][segments.slots], state[GUARDED_FROM].ravel()
            find_enough_changes(before, outcome, counts, begins, segments, self._begun, out)
        count_changes(state[OUTCOME_CHANGES], outcome, counts, begins, segments)

    def _scale(
        self, batch: Batch, rows: Ints, given: RowValues, begins: Bools, segments: Segments
    ) -> Floats | None:
        if (score := self.plan.canonical.running_scale) is None:
            return given.scale
        remedy = "Group by the series, or give a column of scales as --score mase:COLUMN."
        check = Check(
            STRUCTURE, "A running mase needs one series in a group", "at the time of another", remedy
        )
        self.problems.add(check, batch.table, rows[1:][~begins[1:]])
        scale = np.full(len(rows), np.nan)
        running_scales(self.state[SCALE], score.season, given.outcome, begins, segments, scale)
        return scale

    def _reject(self, batch: Batch, rows: Ints, rejection: Rejection) -> None:
        is_real = rejection.places > 0  # A chunk's first row is a copy.
        table = batch.table.select(list(self.plan.canonical.labels)).take(rows[rejection.places[is_real]])
        values = [None if value == np.inf else spelled(value) for value in rejection.values[is_real].tolist()]
        texts = {
            "bad_column": [rejection.column] * len(values),
            "bad_value": values,
            "problem": [rejection.problem] * len(values),
        }
        for name, own in texts.items():
            table = table.append_column(name, pa.array(own, pa.large_string()))
        self.rejected.append(table)

    def _take_pooled(
        self, batch: PooledBatch, rows: Ints, begins: Bools, segments: Segments, values: Floats
    ) -> Floats:
        """Write pooled rows' means into `values` and add their counts. Return each pair's weights."""
        state, slots = self.state, segments.slots
        sums = PooledSums.of(self.plan, batch.sums[rows])

        def by_group(counts: Floats) -> Ints:
            return np.asarray(np.add.reduceat(counts, segments.starts).astype(np.int64))

        # Each pooled row is counted as one elsewhere.
        state["clock"][slots, rounds.ROWS] += by_group(sums.rows - 1)
        state["tally"][slots, :, rounds.USED] += by_group(np.maximum(sums.pairs[..., USED_ROWS] - 1, 0))
        state["absent"][slots] += by_group(sums.absent)
        for model, absent in enumerate(sums.absent.T if self.plan.watch else ()):
            count_silence(state[SILENCES], model, absent == sums.rows, begins, segments)
        totals, counts = (np.ascontiguousarray(own) for own in (sums.outcome_total, sums.outcome_count))
        self._count_changes(totals, counts, begins, segments)
        if self.sample:
            self.sample.add_pooled(sums.moments, begins, segments, self._begun)
        weights = np.ascontiguousarray(sums.pairs[..., WEIGHT_SUM].T)
        np.divide(
            sums.pairs[..., :WEIGHT_SUM].transpose(1, 2, 0),
            np.where(weights > 0, weights, np.nan)[:, None],
            out=values,
        )
        return weights

    def _fold_rounds(self, values: Floats, times: Ints, closed: Segments) -> None:
        spec, question, state = self.plan.spec, self.plan.question, self.state
        guard = self.plan.guard
        kept = len(values) if spec.paths or question.kernel.keeps_traces or (guard and guard.lasting) else 1
        traces = self._buffer("traces", kept, question.kernel.trace_rows, values.shape[2])
        question.kernel.feed(state.arrays, values, closed, traces, spec.paths)
        rounds.tally(values, times, closed, state["main"], state["tally"], state["marks"])
        if guard:
            guard.feed(state.arrays, values, closed, traces, state[GUARDED_FROM].ravel())
        if watch := self.plan.watch:
            raised = watch.feed(state.arrays, values, times, closed)
            self.alarms += [raised] if len(raised.groups) else []
        if self.plan.watches_overlap:
            sum_successions(values, closed, state[SUCCESSIONS])
        if spec.hypothesis != "average":
            drop_for_good(
                state["dropped"], question.pairs, traces, closed, spec.alpha, np.empty(len(spec.models))
            )
        if self.plan.is_calibration:
            rounds.sum_channels(values, FIRST_SUMMED, closed, state[SUMMED])
        if spec.classical:
            ranged = np.ascontiguousarray(values[:, : HI + 1])
            fold_classical(question.channels > HI, state["classical"], state["memory"], ranged, closed)
        if spec.paths:
            places, segment_of = closed.spread()
            wanted = ~np.isnan(values[:, X, places])
            if spec.paths > 1:
                wanted &= traces[:, TRACE_ROUNDS, places] % spec.paths == 0
            pairs = np.repeat(np.arange(len(wanted)), np.count_nonzero(wanted, axis=1))
            groups, at = (
                np.broadcast_to(line, wanted.shape)[wanted] for line in (closed.slots[segment_of], places)
            )
            columns = np.empty((traces.shape[1], len(at)))
            flat = pairs * traces[0].size + at
            for row, line in enumerate(columns):
                traces.reshape(-1)[row * traces.shape[2] :].take(flat, out=line, mode="clip")
            self.traces.append(PathRounds(groups, pairs, times.take(at, axis=1), columns))


def _even_chunks(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    parts = -((start - stop) // size)
    for part in range(parts):
        yield start + (stop - start) * part // parts, start + (stop - start) * (part + 1) // parts
