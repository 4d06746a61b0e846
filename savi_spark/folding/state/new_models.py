"""Stored states are widened for models that have joined. The old pairs keep their states as they are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from savi_spark.folding.columns import ticks, whole
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows import rounds
from savi_spark.folding.state.arrays import LARGEST, SUCCESSIONS, SUMMED, GroupStates, shapes_for
from savi_spark.folding.state.stored import checksum, verify_checksum
from savi_spark.stats._guard import TAILS
from savi_spark.support.arrays import Ints

# These columns are added to a stored row. They hold the state that the group's rows give from the new
# models' start to its checkpoint, and that state's room for lags.
CAUGHT_UP, CAUGHT_UP_ROOM = "caught_up", "caught_up_room"


def can_add_models(plan: Plan) -> bool:
    """Tell whether models can join this plan's stored states.

    They cannot where a state counts the rounds that a pair has missed, or depends on the other models, or
    where their forecasts may change a group's lag.
    """
    counts_missed_rounds = plan.spec.classical or (plan.guard is not None and plan.guard.lasting)
    depends_on_models = plan.spec.hypothesis != "average" or plan.rivals or plan.blends
    return not (counts_missed_rounds or depends_on_models or plan.derives_lags)


def _pair_names(plan: Plan) -> list[tuple[str, ...]]:
    return [tuple(plan.spec.models[model] for model in pair) for pair in plan.question.pairs]


def _positions_in(old: Sequence[object], new: Sequence[object]) -> Ints:
    position = {item: index for index, item in enumerate(new)}
    return np.array([position[item] for item in old], dtype=np.int64)


def _loaded(plan: Plan, blobs: pa.ChunkedArray, rooms: Ints, room: int) -> GroupStates:
    """Load stored states, each saved with its stored_room one of `rooms`, into arrays for lags up to `room`.

    A null gives a new state.
    """
    states = GroupStates()
    states.reserve(len(blobs), shapes_for(plan, room))
    for stored_room in np.unique(rooms[rooms > 0]).tolist():
        states.load(
            np.flatnonzero(rooms == stored_room),
            whole(blobs.filter(rooms == stored_room)),
            shapes_for(plan, stored_room),
        )
    return states


@dataclass(frozen=True)
class AddModels:
    old: Plan
    new: Plan

    def __call__(self, stored: pa.Table) -> pa.Table:
        rooms = ticks(stored["room"])
        return pa.concat_tables(
            self._with_new_models(stored.filter(rooms == room).combine_chunks(), int(room))
            for room in np.unique(rooms)
        )

    def _with_new_models(self, table: pa.Table, room: int) -> pa.Table:
        verify_checksum(table)
        shapes, every = shapes_for(self.new, room), np.arange(len(table))
        for name in ("checkpoint", "head"):
            states = _loaded(self.new, table[CAUGHT_UP], ticks(table[CAUGHT_UP_ROOM]), room)
            self._copy_old_pairs(_loaded(self.old, table[name], ticks(table["room"]), room), states)
            table = table.set_column(table.column_names.index(name), name, states.dump(every, shapes))
        table = table.set_column(table.column_names.index("checksum"), "checksum", pa.array(checksum(table)))
        return table.drop_columns([CAUGHT_UP, CAUGHT_UP_ROOM])

    def _copy_old_pairs(self, old: GroupStates, new: GroupStates) -> None:
        new["absent"][...] += (old["clock"][:, rounds.ROWS] - new["clock"][:, rounds.ROWS])[:, None]
        pairs = _positions_in(_pair_names(self.old), _pair_names(self.new))
        inputs = _positions_in(self.old.spec.inputs, self.new.spec.inputs)
        by_pair = (*self.new.question.kernel.shapes(1), "tally", "marks", SUMMED, SUCCESSIONS, TAILS)
        positions = dict.fromkeys(by_pair, pairs)
        positions |= {"absent": inputs, LARGEST: inputs[: old[LARGEST].shape[1]]}
        for name, array in old.arrays.items():
            new[name][:, positions.get(name, slice(None))] = array
