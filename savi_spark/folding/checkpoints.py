"""A nightly fold starts from stored states, and keeps a checkpoint some periods behind its head.

The head is a group's state after its latest round. Outcomes arrive late and rows get corrected, so a night
replays the recent rows from the checkpoint, and only a change before that begins the group again.

A period is a value of the first time column. Checkpoints lie between periods, so "after the checkpoint" is a
condition on that one column, which a reader can push down.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from savi_spark.folding.accumulator import Accumulator
from savi_spark.folding.arrow_values import EARLIEST, LATEST, from_ticks, ticks
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.batch import Batch
from savi_spark.folding.states import GroupStates, StateArray
from savi_spark.folding.stored_states import (
    CHANGED,
    FOLLOWS,
    arrays_for,
    checksum,
    load_states,
    verify_checksum,
)
from savi_spark.folding.tables import STATE
from savi_spark.stats._state import FoldState
from savi_spark.support.arrays import Bools, Ints, writable
from savi_spark.support.compiling import jit


@jit
def _find_cuts(times: Ints, order: Ints, offsets: Ints, settle: Ints, cuts: Ints, ahead: Ints) -> None:
    """Find where each group's last `settle` periods begin, or its first row here if it has fewer.

    Write that place into `cuts`, and the number of periods from there on into `ahead`.
    """
    for k in range(len(cuts)):
        i, count = offsets[k + 1], 0
        while count < settle[k] and i > offsets[k]:
            period, count = times[order[i - 1]], count + 1
            while i > offsets[k] and times[order[i - 1]] == period:
                i -= 1
        cuts[k], ahead[k] = i, count


@jit
def _copy_ranges(order: Ints, starts: Ints, stops: Ints, out: Ints) -> None:
    filled = 0
    for k in range(len(starts)):
        for i in range(starts[k], stops[k]):
            out[filled] = order[i]
            filled += 1


class CheckpointingAccumulator(Accumulator):
    """The checkpoint is `settle` periods back when those arrive in one batch, and otherwise further.

    Rows stream past before it is known which are the last, so a candidate waits to become the checkpoint
    until enough periods have followed it.
    """

    def __init__(self, plan: Plan) -> None:
        assert plan.settle is not None
        self._settle = plan.settle
        self._checkpoint, self._candidate = GroupStates(), GroupStates()
        self._skip_until = np.empty(0, dtype=np.int64)
        self._old_ends = GroupStates()
        super().__init__(plan)

    def _reserve(self) -> None:
        super()._reserve()
        for states in (self._checkpoint, self._candidate):
            states.reserve(self.groups.count, arrays_for(self.plan, self.room))
        if self.plan.spec.paths > 1:
            self._old_ends.reserve(
                self.groups.count, {"marks": StateArray.by_pair(self.plan, 2, kind=np.int64)}
            )
        self._skip_until = np.append(
            self._skip_until, np.full(self.groups.count - len(self._skip_until), EARLIEST)
        )

    def restore(self, stored: pa.Table) -> None:
        """Load rows of the `state` table, before their groups' data is fed.

        Each group is carried over unchanged, continued from its head, replayed from its checkpoint, or begun
        again.
        """
        for room in np.unique(ticks(stored["room"])):
            table = stored.filter(ticks(stored["room"]) == room).combine_chunks()
            verify_checksum(table)
            changed, settled = ticks(table[CHANGED]), ticks(table["settled"])
            groups = np.empty(len(table), dtype=np.int64)
            self.room = max(self.room, int(room))
            self.admit(table, groups, stored_lag=int(room))
            self._reserve()
            carried = changed == EARLIEST
            kept = carried | (changed > settled)
            follows = np.asarray(table[FOLLOWS].fill_null(False))
            replayed = kept & ~carried & ~follows
            # The heads of replayed groups serve only to tell where their paths ended.
            heads = kept if self.plan.spec.paths > 1 else kept & ~replayed
            for states, column, chosen in (
                (self._checkpoint, "checkpoint", kept),
                (self.state, "head", heads),
            ):
                if chosen.any():
                    blobs = table[column] if chosen.all() else table[column].filter(chosen)
                    load_states(self.plan, states, groups[chosen], blobs, int(room))
                    for monitor in self.monitors:
                        monitor.upgrade(states, groups[chosen])
            if self.plan.spec.paths > 1:
                self._old_ends["marks"][groups] = self._ends(groups)
            self.state.copy(self._checkpoint, groups[replayed])
            self._candidate.copy(self._checkpoint, groups[replayed | follows])
            self._skip_until[groups] = np.select(
                [carried, follows, replayed], [LATEST, ticks(table["latest"]), settled], EARLIEST
            )

    def _ends(self, groups: Ints) -> Ints:
        """Return the count of rounds and the time of the last one, for each group and pair."""
        counts = FoldState.of(self.state["main"])["rounds"][groups].astype(np.int64)
        return np.stack([counts, self.state["marks"][groups, :, rounds.LAST, 0]], axis=-1)

    def earliest_moved_end(self, groups: Ints) -> list[int]:
        """Find the earliest old or new end among the paths whose end has moved, as a list of at most one.

        A path ends with its latest round. That row is replaced when the end moves, however old it is.
        """
        if self.plan.spec.paths <= 1:
            return []
        old, new = self._old_ends["marks"][groups], self._ends(groups)
        moved = (old != new).any(axis=-1)
        counts, times = np.concatenate([old[moved], new[moved]]).T
        return [int(times[counts > 0].min())] if counts.any() else []

    def _groups_to_fold(self, table: pa.Table, groups: Ints) -> Ints:
        if (self._skip_until == EARLIEST).all():
            return groups
        return np.where(ticks(table["t0"]) > self._skip_until[groups], groups, -1)

    def _fold_batch(self, batch: Batch, order: Ints, slots: Ints, offsets: Ints) -> None:
        times = batch.times[0]
        cuts, ahead = np.empty((2, len(slots)), dtype=np.int64)
        settle = self._settle + self.lags[slots] * self.plan.settles_after_lag
        _find_cuts(writable(times, np.int64), order, offsets, settle, cuts, ahead)
        self._advance_ranges(batch, order, slots, offsets[:-1], cuts)

        clock = self.state["clock"]
        between = (clock[slots, rounds.BEGUN] == 0) | (times[order[cuts]] > clock[slots, rounds.TIME])
        cut, ahead, settle = slots[between], ahead[between], settle[between]
        self.close(cut)
        exact = ahead >= settle
        waited = clock[cut, rounds.PERIODS] + ahead - self._candidate["clock"][cut, rounds.PERIODS]
        self._checkpoint.copy(self.state, cut[exact])
        self._checkpoint.copy(self._candidate, cut[~exact & (waited >= settle)])
        self._candidate.copy(self.state, cut[waited >= settle])
        self._advance_ranges(batch, order, slots, cuts, offsets[1:])

    def _advance_ranges(self, batch: Batch, order: Ints, slots: Ints, starts: Ints, stops: Ints) -> None:
        has_rows = stops > starts
        offsets = np.append(0, np.cumsum((stops - starts)[has_rows]))
        rows = self._buffer("ranges", int(offsets[-1]), kind=np.int64)
        _copy_ranges(order, starts, stops, rows)
        super()._fold_batch(batch, rows, slots[has_rows], offsets)

    def is_carried(self, groups: Ints) -> Bools:
        return np.asarray(self._skip_until[groups] == LATEST)

    def stored(self, groups: Ints) -> Iterator[pa.Table]:
        """Yield the rows to store, once every round is closed. Each state has room for its own lag only."""
        if arrays_for(self.plan, self.room) == arrays_for(self.plan, 1):
            yield self._stored(groups, 1)
            return
        for lag in np.unique(self.lags[groups]).tolist():
            yield self._stored(groups[self.lags[groups] == lag], lag)

    def _stored(self, groups: Ints, room: int) -> pa.Table:
        schema, arrays = self.maker.schemas[STATE], arrays_for(self.plan, room)
        time = schema.field("settled").type
        clock = self._checkpoint["clock"][groups]
        unsettled = clock[:, rounds.BEGUN] == 0
        # The rows of a group without a checkpoint may start before its first usable round.
        resume = np.where(unsettled, self.state["clock"][groups, rounds.START], clock[:, rounds.TIME])
        columns = self.groups.keys(groups) | {
            "settled": from_ticks(clock[:, rounds.TIME], time, unsettled),
            "resume": from_ticks(resume, time),
            "latest": from_ticks(self.state["clock"][groups, rounds.TIME], time),
            "room": np.full(len(groups), room),
            "checkpoint": self._checkpoint.dump(groups, arrays),
            "head": self.state.dump(groups, arrays),
        }
        return pa.table(columns | {"checksum": checksum(pa.table(columns))}, schema=schema)
