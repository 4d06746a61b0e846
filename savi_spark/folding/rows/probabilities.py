"""Probabilities of one event are gathered and checked in the same pass."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import jit

FAULTY = -1


@jit
def _gather(column: NDArray[Any], rows: Ints, is_outcome: bool, out: Floats) -> int:
    for i in range(len(out)):
        out[i] = column[rows[i]]
    faults = absent = 0
    for i in range(len(out)):
        value = out[i]
        faults += (value < 0) | (value > 1) | (is_outcome & (value > 0) & (value < 1))
        absent += value != value
    return FAULTY if faults else absent


def gather_checked(column: NDArray[Any], rows: Ints, out: Floats, *, is_outcome: bool) -> int:
    """Copy `column[rows]` into `out`. Return how many are missing, or FAULTY if one needs a closer look."""
    read_only = column.view()
    read_only.flags.writeable = False  # Each kind of number then has one array type, and compiles once.
    return _gather(read_only, rows, is_outcome, out)
