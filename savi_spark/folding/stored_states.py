"""Which arrays a group's state has, and how a nightly job stores and reads them.

A group's row in the `state` table holds two states, its checkpoint and its head, and a checksum. Each state
is its arrays end to end, without their names, so their order and shapes are the stored format. Arrays are
only ever added at the end. An older state is known by its length, and is read with zeros in the arrays that
it lacks, which count from then on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import ticks, whole
from savi_spark.folding.features import Moments
from savi_spark.folding.monitors import monitors_of
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.mase_scale import scale_width
from savi_spark.folding.states import GroupStates, StateArray, StateArrays, as_words, words_in
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import DamagedStateError, InputError, counted
from savi_spark.support.memory import memory_limit

# This column is added to a stored row. It holds the earliest time at which the group's rows changed, or null.
CHANGED = "changed"
# This one says whether the group's new rows follow on from its head, so that it needs no replay.
FOLLOWS = "follows"
# These columns are added to a stored row. They hold the state that the group's rows give from the new
# models' start to its checkpoint, and that state's room for lags.
CAUGHT_UP, CAUGHT_UP_ROOM = "caught_up", "caught_up_room"

# Format 1 has the kernel's arrays, then these, and then those of the references. A state has only the arrays
# that its options ask for.
_FORMAT_1 = (
    *("clock", "tally", "marks", "absent", "dropped", "classical", "memory"),
    *("summed", "moments", "recent", "scale"),
)
_SINCE_FORMAT_2 = ("outcome_changes", "largest_forecast")
_SINCE_FORMAT_3 = ("successions", "needed_lag", "tails", "guarded_peaks", "guarded_from")
# The champion's arrays follow, and then those of any later monitors, in the order of their list.
_CHAMPION = ("accounts", "stretch_starts", "last_alarms", "silences")
_BYTES_A_RESULT = 250


def _order(plan: Plan) -> list[str]:
    """List the names of the arrays that formats 3 and 4 can have, in their stored order."""
    references = (f"reference{index}" for index in range(len(plan.references)))
    format_1 = [*plan.question.kernel.shapes(1), *_FORMAT_1, *references]
    return [*format_1, *_SINCE_FORMAT_2, *_SINCE_FORMAT_3, *_CHAMPION]


def arrays_for(plan: Plan, room: int) -> StateArrays:
    """Give one group's arrays in their stored order, with room for lags up to `room`."""
    times = len(plan.spec.time)
    arrays = {
        name: StateArray.by_pair(plan, *shape) for name, shape in plan.question.kernel.shapes(room).items()
    }
    arrays |= {
        "clock": StateArray((rounds.TIME + times,), np.int64),
        "tally": StateArray.by_pair(plan, rounds.TALLY_WIDTH),
        "marks": StateArray.by_pair(plan, rounds.MARKS, times, kind=np.int64),
        "absent": StateArray.by_input(plan, kind=np.int64),
    }
    if plan.is_calibration:
        arrays["moments"] = StateArray((len(plan.canonical.features), Moments.width))
    if scaled := plan.canonical.running_scale:
        arrays["scale"] = StateArray((scale_width(scaled.season, room),))
    for index, reference in enumerate(plan.references):
        arrays[f"reference{index}"] = StateArray((reference.width(room),))
    for monitor in monitors_of(plan):
        arrays |= monitor.arrays(plan, room)
    return {name: arrays[name] for name in _order(plan) if name in arrays} | arrays


def load_states(plan: Plan, states: GroupStates, groups: Ints, blobs: pa.ChunkedArray, room: int) -> None:
    """Read states that were stored with this `room` for lags, in any format, into these groups."""
    words, arrays = as_words(whole(blobs)), arrays_for(plan, room)
    later = [(name,) for name in reversed(arrays) if name not in _order(plan)]
    for newer in (*later, _SINCE_FORMAT_3, _SINCE_FORMAT_2):
        if words.shape[1] < words_in(arrays):
            arrays = {name: array for name, array in arrays.items() if name not in newer}
    if words.shape[1] != words_in(arrays):
        raise DamagedStateError("The stored state does not fit the job.")
    states.load(groups, words, arrays)


def check_memory(plan: Plan, groups: int, room: int) -> None:
    """Refuse a state that cannot fit in memory. The estimate is low, so nothing that would fit is refused."""
    pairs = len(plan.question.pairs)
    copies = 1 if plan.settle is None else 3

    def needed(lag: int) -> int:
        return groups * (8 * copies * words_in(arrays_for(plan, lag)) + pairs * _BYTES_A_RESULT)

    if needed(room) <= memory_limit():
        return
    remedy = "Compare fewer models or use --baseline, take some groups at a time with --filter"
    if needed(room) > 2 * needed(1):
        remedy = f"Most of it is for the lag of {room:,}. Take such groups apart with --filter"
    raise InputError(
        f"{counted(groups, 'group')} by {counted(pairs, 'pair')} need at least {needed(room) / 1e9:,.1f} GB "
        f"of memory, and there are {memory_limit() / 1e9:,.1f}. {remedy}, or pass --engine spark."
    )


def checksum(table: pa.Table) -> Ints:
    total = np.zeros(len(table), dtype=np.int64)
    for name in ("checkpoint", "head"):
        words = as_words(whole(table[name]))
        total = total * 31 + words @ np.arange(1, 2 * words.shape[1], 2)
    for name in ("settled", "resume", "latest"):
        total = total * 31 + ticks(table[name])
    return total


def verify_checksum(stored: pa.Table) -> None:
    if (checksum(stored) != ticks(stored["checksum"])).any():
        raise DamagedStateError("The stored state fails its checksum.")


def can_add_models(plan: Plan) -> bool:
    """Tell whether models can join this plan's stored states. They would change every blend."""
    return not plan.blends and all(array.joinable for array in arrays_for(plan, 1).values())


def _pair_names(plan: Plan) -> list[tuple[str, ...]]:
    return [tuple(plan.spec.models[model] for model in pair) for pair in plan.question.pairs]


def _positions_in(old: Sequence[object], new: Sequence[object]) -> Ints:
    position = {item: index for index, item in enumerate(new)}
    return np.array([position[item] for item in old], dtype=np.int64)


def _loaded(plan: Plan, blobs: pa.ChunkedArray, rooms: Ints, room: int) -> GroupStates:
    """Load stored states, whose own rooms for lags are `rooms`, into arrays for lags up to `room`.

    A null gives a new state.
    """
    states = GroupStates()
    states.reserve(len(blobs), arrays_for(plan, room))
    for stored_room in np.unique(rooms[rooms > 0]).tolist():
        is_chosen = rooms == stored_room
        load_states(plan, states, np.flatnonzero(is_chosen), blobs.filter(is_chosen), stored_room)
    return states


@dataclass(frozen=True)
class AddModels:
    """Widen stored states for models that have joined. The old pairs keep their states as they are."""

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
        arrays, every = arrays_for(self.new, room), np.arange(len(table))
        for name in ("checkpoint", "head"):
            states = _loaded(self.new, table[CAUGHT_UP], ticks(table[CAUGHT_UP_ROOM]), room)
            self._copy_old_pairs(_loaded(self.old, table[name], ticks(table["room"]), room), states)
            table = table.set_column(table.column_names.index(name), name, states.dump(every, arrays))
        table = table.set_column(table.column_names.index("checksum"), "checksum", pa.array(checksum(table)))
        return table.drop_columns([CAUGHT_UP, CAUGHT_UP_ROOM])

    def _copy_old_pairs(self, old: GroupStates, new: GroupStates) -> None:
        new["absent"][...] += (old["clock"][:, rounds.ROWS] - new["clock"][:, rounds.ROWS])[:, None]
        positions: dict[str | None, Ints] = {
            "pair": _positions_in(_pair_names(self.old), _pair_names(self.new)),
            "input": _positions_in(self.old.spec.inputs, self.new.spec.inputs),
        }
        for name, array in arrays_for(self.old, 1).items():
            new[name][:, positions.get(array.axis, slice(None))] = old[name]
