"""The accumulator folds batches of rows into their groups' states.

A batch is arranged by group and cut into chunks that fit the processor's cache, and threads share out the
groups. In each chunk the rows are checked, scored into the question's channels, and averaged into rounds. The
rounds that have closed go to the method's kernel. The monitors see the rows and the rounds on their way, and
the accumulator knows nothing of what they measure.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import spelled
from savi_spark.folding.features import terms_of
from savi_spark.folding.monitors import monitors_of
from savi_spark.folding.monitors.monitor import Rounds, Rows
from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import STRUCTURE, Check, Problems
from savi_spark.folding.questions.calibration import Calibration
from savi_spark.folding.questions.comparison import Blend
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.batch import Batch, Rejection, RowValues
from savi_spark.folding.rows.groups import Groups, arrange
from savi_spark.folding.rows.lags import Lags
from savi_spark.folding.rows.mase_scale import running_scales
from savi_spark.folding.rows.pooled import ROWS, SUMS, USED_ROWS, WEIGHT_SUM, PooledBatch, PooledSums
from savi_spark.folding.states import GroupStates, StateArray
from savi_spark.folding.stored_states import arrays_for, check_memory
from savi_spark.folding.tables import TableMaker
from savi_spark.scores._base import HI, X, missing
from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Bools, Floats, Ints, Workspace
from savi_spark.support.threads import in_parallel, shares

# Rows are scored in chunks of about this many values, so that they stay in the processor's cache.
_CHUNK_VALUES = 1_000_000


class Accumulator:
    """An accumulator folds rows that are in time order within each group. Groups may be mixed in any way."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.groups = Groups(plan.canonical.keys)
        self.problems = Problems(plan.canonical.labels, plan.canonical.times.names)
        self.state, self._open = GroupStates(), GroupStates()
        self.lags, self.maker = Lags(plan, self.groups), TableMaker(plan, self.groups)
        self.monitors = [
            monitor(plan, self.groups, self.lags, self.state, self.maker) for monitor in monitors_of(plan)
        ]
        self.room = 1  # The states have room for lags up to this.
        self.rows_read = 0
        self.rejected: list[pa.Table] = []
        self._keeps_traces = plan.question.kernel.keeps_traces or any(
            monitor.needs_traces for monitor in self.monitors
        )
        self._buffer = Workspace()
        self._reserve()

    def feed(self, table: pa.Table) -> None:
        """Fold a batch that has some rows. After an OutOfOrderError, this accumulator is of no use."""
        groups, order = self._buffer("groups", 2, len(table), kind=np.int64)

        def read_batch() -> Batch:
            kind = PooledBatch if SUMS in table.column_names else Batch
            batch = kind(self.plan.canonical, table, self.problems, self._buffer)
            for monitor in self.monitors:
                monitor.add_batch(batch)
            return batch

        def group_rows() -> tuple[Ints, Ints]:
            self.admit(table, groups)
            return arrange(self._groups_to_fold(table, groups), self.groups.count, order)

        steps: list[Callable[[], Any]] = [read_batch, group_rows]
        batch, (slots, offsets) = in_parallel(lambda step: step(), steps)
        self.rows_read += int(batch.sums[:, ROWS].sum()) if isinstance(batch, PooledBatch) else len(table)
        self.lags.check(batch, groups)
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
        if len(new_lags := self.lags.admit(stored_lag)):
            self.room = max(self.room, int(new_lags.max()))
            self._reserve()

    def is_carried(self, groups: Ints) -> Bools:
        """Tell which groups come unchanged from a stored state."""
        return np.zeros(len(groups), dtype=np.bool_)

    def _reserve(self) -> None:
        question = self.plan.question
        check_memory(self.plan, self.groups.count, self.room)
        self.state.reserve(self.groups.count, arrays_for(self.plan, self.room))
        self._open.reserve(self.groups.count, {"sums": StateArray.by_pair(self.plan, question.channels + 1)})

    def _chunk_rows(self, inputs: int) -> int:
        question = self.plan.question
        return max(_CHUNK_VALUES // (len(question.pairs) * question.channels + inputs + 3), 256)

    def _groups_to_fold(self, table: pa.Table, groups: Ints) -> Ints:
        """Return each row's group, or -1 for a row that is to be passed over."""
        return groups

    def _fold_batch(self, batch: Batch, order: Ints, slots: Ints, offsets: Ints) -> None:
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
            weights = self._take_pooled(batch, rows, times[0], begins, segments, values)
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
        absent = [
            np.empty(0, np.bool_) if given.has_every_forecast else missing(forecast)
            for forecast in given.forecasts
        ]
        for model, is_absent in enumerate(absent):
            if is_absent.any():
                state["absent"][segments.slots, model] += np.add.reduceat(
                    is_absent, segments.starts, dtype=np.int64
                )
        chunk = Rows(batch, rows, segments, times, begins, given, given.outcome, np.empty(0), absent)
        for monitor in self.monitors:
            monitor.add_rows(chunk)
        references = [
            self._reference(index, given, begins, segments) for index in range(len(plan.references))
        ]
        if isinstance(question := plan.question, Calibration):
            terms = terms_of(
                question.features, given.features, given.weights, state["moments"], begins, segments
            )
            question.fill_with_terms(given.forecasts, given.outcome, terms, values)
        else:
            question.fill(given.forecasts + references, given.outcome, given.alternative, values)
        if (scale := self._scale(batch, rows, given, begins, segments)) is not None:
            values[:, : HI + 1] /= scale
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
        running_scales(self.state["scale"], score.season, given.outcome, begins, segments, scale)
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
        for name, column in texts.items():
            table = table.append_column(name, pa.array(column, pa.large_string()))
        self.rejected.append(table)

    def _take_pooled(
        self, batch: PooledBatch, rows: Ints, times: Ints, begins: Bools, segments: Segments, values: Floats
    ) -> Floats:
        """Write pooled rows' means into `values` and add their counts. Return each pair's weights."""
        state, slots = self.state, segments.slots
        sums = PooledSums.of(self.plan, batch.sums[rows])

        def by_group(counts: Floats) -> Ints:
            return np.asarray(np.add.reduceat(counts, segments.starts).astype(np.int64))

        # Finding and averaging the rounds counts each pooled row as one, so only the rest are added here.
        state["clock"][slots, rounds.ROWS] += by_group(sums.rows - 1)
        state["tally"][slots, :, rounds.USED] += by_group(np.maximum(sums.pairs[..., USED_ROWS] - 1, 0))
        state["absent"][slots] += by_group(sums.absent)
        totals, counts = np.ascontiguousarray(sums.outcome_total), np.ascontiguousarray(sums.outcome_count)
        absent = [lacking == sums.rows for lacking in sums.absent.T]
        chunk = Rows(batch, rows, segments, times, begins, sums, totals, counts, absent)
        for monitor in self.monitors:
            monitor.add_rows(chunk)
        weights = np.ascontiguousarray(sums.pairs[..., WEIGHT_SUM].T)
        np.divide(
            sums.pairs[..., :WEIGHT_SUM].transpose(1, 2, 0),
            np.where(weights > 0, weights, np.nan)[:, None],
            out=values,
        )
        return weights

    def _fold_rounds(self, values: Floats, times: Ints, closed: Segments) -> None:
        kernel, state = self.plan.question.kernel, self.state
        traces = self._buffer(
            "traces", len(values) if self._keeps_traces else 1, kernel.trace_rows, values.shape[2]
        )
        kernel.feed(state.arrays, values, closed, traces, self.plan.spec.paths)
        rounds.tally(values, times, closed, state["main"], state["tally"], state["marks"])
        for monitor in self.monitors:
            monitor.add_rounds(Rounds(closed, values, times, traces))


def _even_chunks(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    parts = -((start - stop) // size)
    for part in range(parts):
        yield start + (stop - start) * part // parts, start + (stop - start) * (part + 1) // parts
