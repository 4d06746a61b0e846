"""Running kernels on several threads."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

import numba

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_AHEAD = 8
_threads: int = numba.config.NUMBA_NUM_THREADS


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


def made_ahead(make: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """Map over items in order, with a few under way on threads of their own."""
    with ThreadPoolExecutor(_threads) as pool:
        under_way: deque[Future[_Result]] = deque()
        for item in items:
            under_way.append(pool.submit(make, item))
            if len(under_way) > min(_threads, _MOST_AHEAD):
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
