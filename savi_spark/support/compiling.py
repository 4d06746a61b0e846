"""Compiling kernels."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


# The packages that hold kernels. Each may use those before it.
_PACKAGES = ("support", "stats", "scores", "folding")


@cache
def _fingerprint(package: str) -> str:
    """Of all the source that can be compiled into a package's kernels."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for name in _PACKAGES[: _PACKAGES.index(package) + 1]:
        for path in sorted((root / name).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


def jit(function: _Function, *, inline: bool = False, any_order: bool = False) -> _Function:
    """Compile a kernel that releases the GIL.

    Kernels allocate nothing, so numba's reference counting is off: it would cost an atomic
    operation for every array view.
    """
    # numba names a cached kernel after this, and by itself notices a change to the kernel's own file only.
    function.__qualname__ += "_" + _fingerprint(function.__module__.split(".")[1])
    options = {
        "nogil": True,
        "error_model": "numpy",
        "_nrt": False,
        "no_cfunc_wrapper": True,
        "forceinline": inline,
        "fastmath": {"reassoc"} if any_order else False,
    }
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, as on some executors.
        return cast(_Function, numba.njit(**options)(function))


def inlined(function: _Function) -> _Function:
    """For a kernel's helpers that take arrays: passing those costs more than a short loop over them."""
    return jit(function, inline=True)


def summing(function: _Function) -> _Function:
    """For a kernel whose sums may be taken in any order, so that they can be vectorised."""
    return jit(function, any_order=True)
