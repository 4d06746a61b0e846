"""Names for the values of a fold's state, which is stored as plain floats and starts as zeros.

A state is a row of floats, so that it can be stored, sent between machines and passed to a compiled kernel as
it is. A subclass of `Fields` names the row's first values. Parts whose length depends on the lag, such as a
ring of recent values, follow them. These layouts are part of the stored format: changing one needs a
migration.
"""

from __future__ import annotations

import inspect
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import NDArray

from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import inlined

# The sides: the claims that model a, and that model b, is better.
A, B = 0, 1
BySide: TypeAlias = Floats
# `adaptive` keeps a value for each side and each of this many stakes.
STAKES = 16
ByStake: TypeAlias = Floats
# An alarm's account keeps a value for each of its lanes, and for each drift that may date the trouble.
ByLane: TypeAlias = Floats
ByDrift: TypeAlias = Floats
_SHAPES = {"float": (), "BySide": (2,), "ByStake": (2, STAKES), "ByLane": (3,), "ByDrift": (5,)}

# Every trace starts with these rows: the usable rounds and the sum of x after each round.
TRACE_ROUNDS, TRACE_TOTAL = range(2)


class Fields:
    """A subclass's annotations name the first values of a row, in their stored order.

    A kernel reads and writes them by name through `row[:WIDTH].view(DTYPE)[0]`.
    """

    dtype: ClassVar[np.dtype[Any]] = np.dtype([])
    width: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        declared = [(name, np.float64, _SHAPES[kind]) for name, kind in inspect.get_annotations(cls).items()]
        inherited = [(name, cls.dtype[name]) for name in cls.dtype.names or ()]
        cls.dtype = np.dtype([*inherited, *declared], align=True)
        cls.width = cls.dtype.itemsize // 8

    @classmethod
    def column(cls, name: str) -> int:
        """Give the place in a row of a field's first value."""
        assert cls.dtype.fields is not None
        return int(cls.dtype.fields[name][1]) // 8

    @classmethod
    def of(cls, rows: Floats) -> NDArray[Any]:
        """Give a view of many rows, in which each field is a column."""
        return rows[..., : cls.width].view(cls.dtype)[..., 0]


class FoldState(Fields):
    """Every fold's state starts with these values."""

    position: float  # The group's rounds so far, usable or not.
    rounds: float  # n, the usable ones.
    total: float  # S, the sum of x.
    decided: float  # The position of the first decision, from 1.


_DTYPE, _WIDTH = FoldState.dtype, FoldState.width


@inlined
def fold_state(row: Floats) -> FoldState:
    state: FoldState = row[:_WIDTH].view(_DTYPE)[0]
    return state
