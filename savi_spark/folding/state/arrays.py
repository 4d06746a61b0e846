"""The state of many groups is held in named arrays whose first axis is the group."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from savi_spark.folding.checks.overlap import Succession
from savi_spark.folding.columns import SCALE
from savi_spark.folding.features import Moments
from savi_spark.folding.plan import Plan
from savi_spark.folding.questions.calibration import Calibration
from savi_spark.folding.rows import rounds
from savi_spark.folding.rows.mase_scale import scale_width
from savi_spark.folding.rows.outcome_changes import OutcomeChanges
from savi_spark.folding.rows.silences import Silence
from savi_spark.stats import _classical
from savi_spark.stats._alarms import LAST_ALARMS, STRETCH_STARTS
from savi_spark.stats._guard import GUARDED_PEAKS, TAILS
from savi_spark.stats._kernels import Shapes
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import DamagedStateError, InputError, counted
from savi_spark.support.memory import memory_limit

_BYTES_A_RESULT = 250
SUMMED, MOMENTS, SILENCES = "summed", "moments", "silences"
_INTEGERS = ("clock", "marks", "recent", "absent", "needed_lag", STRETCH_STARTS, LAST_ALARMS)
# Format 1 ends before these arrays. Its states are read with zeros there, and count from then on.
OUTCOME_CHANGES, LARGEST = _SINCE_FORMAT_2 = "outcome_changes", "largest_forecast"
# Format 2 likewise lacks these, and the guard's arrays.
SUCCESSIONS, NEEDED_LAG, GUARDED_FROM = "successions", "needed_lag", "guarded_from"
_SINCE_FORMAT_3 = (SUCCESSIONS, NEEDED_LAG, GUARDED_FROM, TAILS, GUARDED_PEAKS)


def shapes_for(plan: Plan, room: int) -> Shapes:
    """Return the shapes of one group's arrays, with room for lags up to `room`.

    Their order and shapes are the stored format.
    """
    spec, pairs, times = plan.spec, len(plan.question.pairs), len(plan.spec.time)
    shapes = {name: (pairs, *shape) for name, shape in plan.question.kernel.shapes(room).items()}
    shapes |= {
        "clock": (rounds.TIME + times,),
        "tally": (pairs, rounds.TALLY_WIDTH),
        "marks": (pairs, rounds.MARKS, times),
        "absent": (len(spec.inputs),),
    }
    if spec.hypothesis != "average":
        shapes["dropped"] = (len(spec.models),)
    if spec.classical:
        shapes["classical"] = (pairs, _classical.ClassicalState.width)
        shapes["memory"] = (pairs, _classical.memory_length(room), _classical.Lagged.width)
    if isinstance(plan.question, Calibration):
        shapes[SUMMED] = (pairs, plan.question.summed)
        shapes[MOMENTS] = (len(plan.question.features), Moments.width)
    if spec.issued:
        shapes["recent"] = (1 + rounds.recent_length(room),)
    if scaled := plan.canonical.running_scale:
        shapes[SCALE] = (scale_width(scaled.season, room),)
    for index, reference in enumerate(plan.references):
        shapes[f"reference{index}"] = (reference.width(room),)
    shapes[OUTCOME_CHANGES] = (OutcomeChanges.width,)
    shapes[LARGEST] = (len(spec.inputs) if spec.percent else 0,)
    if plan.watches_overlap:
        shapes[SUCCESSIONS] = (pairs, Succession.width)
    if spec.issued:
        shapes[NEEDED_LAG] = (1,)
    if guard := plan.guard:
        shapes |= {name: (pairs, *shape) for name, shape in guard.shapes(room).items()}
        shapes[GUARDED_FROM] = (int(guard.lasting),)
    if watch := plan.watch:
        shapes |= watch.shapes(room, times) | {SILENCES: (len(spec.inputs), Silence.width)}
    return shapes


def check_memory(plan: Plan, groups: int, room: int) -> None:
    """Refuse a state that cannot fit in memory. The estimate is low, so nothing that would fit is refused."""
    pairs = len(plan.question.pairs)
    copies = 1 if plan.settle is None else 3

    def needed(lag: int) -> int:
        return groups * (8 * copies * words_in(shapes_for(plan, lag)) + pairs * _BYTES_A_RESULT)

    if needed(room) <= memory_limit():
        return
    remedy = "Compare fewer models or use --baseline, take some groups at a time with --filter"
    if needed(room) > 2 * needed(1):
        remedy = f"Most of it is for the lag of {room:,}. Take such groups apart with --filter"
    raise InputError(
        f"{counted(groups, 'group')} by {counted(pairs, 'pair')} need at least {needed(room) / 1e9:,.1f} GB "
        f"of memory, and there are {memory_limit() / 1e9:,.1f}. {remedy}, or pass --engine spark."
    )


class GroupStates:
    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.arrays[name]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def reserve(self, groups: int, shapes: Shapes) -> None:
        """Grow the arrays to hold this many groups, with these shapes.

        Zeros are a new state, and every axis that depends on the lag can be padded.
        """
        for name, shape in shapes.items():
            old = self.arrays.get(name)
            if old is None or len(old) < groups or old.shape[1:] != shape:
                capacity = 0 if old is None else len(old)
                size = capacity if capacity >= groups else max(groups, 2 * capacity)
                self.arrays[name] = np.zeros((size, *shape), np.int64 if name in _INTEGERS else np.float64)
                if old is not None:
                    self.arrays[name][tuple(map(slice, old.shape))] = old

    def copy(self, source: GroupStates, groups: Ints) -> None:
        for name, array in self.arrays.items():
            array[groups] = source[name][groups]

    def dump(self, groups: Ints, shapes: Shapes) -> pa.Array:
        """Pack each group's arrays end to end into one binary value, as little-endian 8-byte words."""
        parts = [
            self[name][_corner(groups, shape)].reshape(len(groups), math.prod(shape))
            for name, shape in shapes.items()
        ]
        words = np.concatenate([part.view(np.int64) for part in parts], axis=1).astype("<i8", copy=False)
        offsets = np.arange(len(groups) + 1) * (8 * words.shape[1])
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(words)]
        return pa.Array.from_buffers(pa.large_binary(), len(groups), buffers)

    def load(self, groups: Ints, blobs: pa.Array, shapes: Shapes) -> None:
        words, start = as_words(blobs), 0
        for newer in (_SINCE_FORMAT_3, _SINCE_FORMAT_2):
            if words.shape[1] < words_in(shapes):
                shapes = {name: shape for name, shape in shapes.items() if name not in newer}
        if words.shape[1] != words_in(shapes):
            raise DamagedStateError("The stored state does not fit the job.")
        for name, shape in shapes.items():
            part = words[:, start : start + math.prod(shape)].view(self[name].dtype)
            self[name][_corner(groups, shape)] = part.reshape(len(groups), *shape)
            start += math.prod(shape)


def _corner(groups: Ints, shape: tuple[int, ...]) -> Any:
    return (groups, *map(slice, shape))


def words_in(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def as_words(blobs: pa.Array) -> Ints:
    """Read binary values of one length as the rows of a matrix of 8-byte words."""
    blobs = blobs.cast(pa.large_binary())
    offsets = np.frombuffer(blobs.buffers()[1], np.int64)[blobs.offset : blobs.offset + len(blobs) + 1]
    length = int(offsets[1] - offsets[0])
    if blobs.null_count or not length or length % 8 or (np.diff(offsets) != length).any():
        raise DamagedStateError("The stored state has values of the wrong length.")
    data = np.frombuffer(blobs.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]
    return data.view("<i8").astype(np.int64, copy=False).reshape(len(blobs), -1)
