"""The states of many groups are held in named arrays, whose first axis is the group.

Zeros are the state of a group that has seen nothing. An axis whose length depends on the lag has room for the
longest lag so far, and is padded with zeros when a longer one comes.
"""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from savi_spark.folding.plan import Plan
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import DamagedStateError


class StateArray(NamedTuple):
    """One group's part of an array has this shape, and holds 8-byte floats or integers.

    If its first axis counts pairs or input models, `axis` says so. Its rows then follow them when more models
    join a stored job. They cannot join where an array is not `joinable`, and the job is then folded afresh.
    """

    shape: tuple[int, ...]
    kind: type = np.float64
    axis: Literal["pair", "input"] | None = None
    joinable: bool = True

    @classmethod
    def by_pair(cls, plan: Plan, *shape: int, kind: type = np.float64, joinable: bool = True) -> StateArray:
        return cls((len(plan.question.pairs), *shape), kind, "pair", joinable)

    @classmethod
    def by_input(cls, plan: Plan, *shape: int, kind: type = np.float64) -> StateArray:
        return cls((len(plan.spec.inputs), *shape), kind, "input")


StateArrays: TypeAlias = dict[str, StateArray]


class GroupStates:
    def __init__(self) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.arrays[name]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    def reserve(self, groups: int, arrays: StateArrays) -> None:
        """Grow the arrays to hold this many groups, with these shapes."""
        for name, (shape, kind, *_) in arrays.items():
            old = self.arrays.get(name)
            if old is None or len(old) < groups or old.shape[1:] != shape:
                capacity = 0 if old is None else len(old)
                size = capacity if capacity >= groups else max(groups, 2 * capacity)
                self.arrays[name] = np.zeros((size, *shape), kind)
                if old is not None:
                    self.arrays[name][tuple(map(slice, old.shape))] = old

    def copy(self, source: GroupStates, groups: Ints) -> None:
        for name, array in self.arrays.items():
            array[groups] = source[name][groups]

    def dump(self, groups: Ints, arrays: StateArrays) -> pa.Array:
        """Pack each group's arrays end to end into one binary value, as little-endian 8-byte words."""
        parts = [
            self[name][_corner(groups, shape)].reshape(len(groups), math.prod(shape))
            for name, (shape, *_) in arrays.items()
        ]
        words = np.concatenate([part.view(np.int64) for part in parts], axis=1).astype("<i8", copy=False)
        offsets = np.arange(len(groups) + 1) * (8 * words.shape[1])
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(words)]
        return pa.Array.from_buffers(pa.large_binary(), len(groups), buffers)

    def load(self, groups: Ints, words: Ints, arrays: StateArrays) -> None:
        """Undo `dump`, given a row of `words` for each group."""
        start = 0
        for name, (shape, *_) in arrays.items():
            part = words[:, start : start + math.prod(shape)].view(self[name].dtype)
            self[name][_corner(groups, shape)] = part.reshape(len(groups), *shape)
            start += math.prod(shape)


def _corner(groups: Ints, shape: tuple[int, ...]) -> Any:
    return (groups, *map(slice, shape))


def words_in(arrays: StateArrays) -> int:
    return sum(math.prod(array.shape) for array in arrays.values())


def as_words(blobs: pa.Array) -> Ints:
    """Read binary values of one length as the rows of a matrix of 8-byte words."""
    blobs = blobs.cast(pa.large_binary())
    offsets = np.frombuffer(blobs.buffers()[1], np.int64)[blobs.offset : blobs.offset + len(blobs) + 1]
    length = int(offsets[1] - offsets[0])
    if blobs.null_count or not length or length % 8 or (np.diff(offsets) != length).any():
        raise DamagedStateError("The stored state has values of the wrong length.")
    data = np.frombuffer(blobs.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]
    return data.view("<i8").astype(np.int64, copy=False).reshape(len(blobs), -1)
