"""The arrays that kernels take."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]


def writable(array: ArrayLike, kind: DTypeLike) -> NDArray[Any]:
    """Contiguous and writable, since numba would compile a kernel again for any other kind of array."""
    return np.require(array, kind, ["C", "W"])


def stretches(values: Ints) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of equal values."""
    return itertools.pairwise([0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)])


class Workspace(threading.local):
    """Arrays that each thread reuses, because fresh pages cost more than the arithmetic done in them.

    An array's contents last until the thread next asks for the same name.
    """

    def __call__(self, name: str, *shape: int, kind: DTypeLike = np.float64) -> NDArray[Any]:
        held, size = vars(self), math.prod(shape)
        if name not in held or len(held[name]) < size or held[name].dtype != kind:
            held[name] = np.empty(size, kind)
        array: NDArray[Any] = held[name][:size].reshape(shape)
        return array
