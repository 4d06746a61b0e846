"""Compiling kernels and running them on several threads."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_threads: int = numba.config.NUMBA_NUM_THREADS


def jit(function: _Function, *, inline: bool = False) -> _Function:
    """Compile a kernel that releases the GIL.

    Kernels allocate nothing, so numba's reference counting is off: it would cost an atomic
    operation for every array view.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "_nrt": False,
        "no_cfunc_wrapper": True,
        "forceinline": inline,
    }
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, as on some executors.
        return cast(_Function, numba.njit(**options)(function))


def inlined(function: _Function) -> _Function:
    """For a kernel's helpers that take arrays: passing those costs more than a short loop over them."""
    return jit(function, inline=True)


def writable(array: ArrayLike, kind: DTypeLike) -> NDArray[Any]:
    """Contiguous and writable, since numba would compile a kernel again for any other kind of array."""
    return np.require(array, kind, ["C", "W"])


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


def use_one_thread() -> None:
    """For Spark workers, which are given one core each."""
    global _threads
    _threads = 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(_threads - 1, thread_name_prefix=f"savi-{process}")


def in_parallel(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map over items on this thread and the pool. `work` must not call this again."""
    if len(items) <= 1 or _threads == 1:
        return [work(item) for item in items]
    futures = [_pool(os.getpid()).submit(work, item) for item in items[1:]]
    try:
        first = work(items[0])
    finally:
        wait(futures)
    return [first, *(future.result() for future in futures)]


def shares(length: int, least: int) -> list[slice]:
    """Split a range among the threads, giving each at least `least` items."""
    parts = max(1, min(_threads, length // least))
    return [slice(length * part // parts, length * (part + 1) // parts) for part in range(parts)]
