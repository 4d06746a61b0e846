"""These columns are worked out from other columns, a block at a time.

Each wraps one or more `GridColumn`s and is one itself, so they nest: a total of a derived variable is an
`Added` of `Derived`s of fields. They give doubles, with NaN for what is absent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from savi_spark.sources.expressions.evaluation import Evaluation
from savi_spark.sources.grids.fields import LEAD_AXIS, Block, GridColumn, Values, as_floats
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError


def doubles(column: GridColumn, block: Block) -> Floats:
    return as_floats(column.read(block)).astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False)
class _Computed:
    """A computed column varies wherever any of its `inputs` does."""

    inputs: Sequence[GridColumn]
    dtype = np.dtype(np.float64)

    @property
    def varies(self) -> frozenset[int]:
        return frozenset().union(*(column.varies for column in self.inputs))


@dataclass(frozen=True, eq=False)
class Scaled(_Computed):
    factor: float

    def read(self, block: Block) -> Values:
        return Values(doubles(self.inputs[0], block) * self.factor)


class Masked(_Computed):
    """This column is its first input, but is missing wherever its second is true."""

    def read(self, block: Block) -> Values:
        column, is_absent = self.inputs
        return Values(np.where(is_absent.read(block).array, np.nan, doubles(column, block)))


@dataclass(frozen=True, eq=False)
class Tied(_Computed):
    """A value that differs from the threshold only by the rounding of its storage is made equal to it."""

    threshold: float
    tolerance: float

    def read(self, block: Block) -> Values:
        values = doubles(self.inputs[0], block)
        return Values(np.where(np.abs(values - self.threshold) <= self.tolerance, self.threshold, values))


@dataclass(frozen=True, eq=False)
class OverLeads(_Computed):
    """Each lead of this column is a signed sum of the inner column's leads, which makes a total.

    `signs` has a row for each lead. A row of zeros means that there is no such total.
    """

    signs: Floats

    @property
    def varies(self) -> frozenset[int]:
        return super().varies | {LEAD_AXIS}

    def read(self, block: Block) -> Values:
        signs = self.signs[block[LEAD_AXIS]]
        used = np.flatnonzero(signs.any(axis=0)).tolist() or [0]
        values = as_floats(self.inputs[0].read((block[0], slice(used[0], used[-1] + 1), *block[2:])))
        totals = np.zeros((len(values), len(signs), *values.shape[2:]))
        totals[:, ~signs.any(axis=1)] = np.nan
        for lead, term in zip(*np.nonzero(signs), strict=True):
            totals[:, lead] += signs[lead, term] * values[:, term - used[0]].astype(np.float64)
        return Values(totals)


class Added(_Computed):
    """This column is the sum of its inputs, and is missing wherever one of them is."""

    def read(self, block: Block) -> Values:
        return Values(np.asarray(sum(doubles(term, block) for term in self.inputs)))


@dataclass(frozen=True, eq=False)
class Derived(_Computed):
    """A derived column is the one result of an evaluation, whose operands are the inputs, in order."""

    evaluation: Evaluation

    def read(self, block: Block) -> Values:
        given = {
            name: column.read(block)
            for name, column in zip(self.evaluation.operands, self.inputs, strict=True)
        }
        axes = max(values.array.ndim for values in given.values())

        def with_members(array: NDArray[Any]) -> NDArray[Any]:
            return array.reshape(*array.shape, *[1] * (axes - array.ndim))

        shape = np.broadcast_shapes(*(with_members(values.array).shape for values in given.values()))

        def flat(array: NDArray[Any] | None) -> NDArray[Any] | None:
            return None if array is None else np.broadcast_to(with_members(array), shape).ravel()

        table = pa.table(
            {name: pa.array(flat(values.array), mask=flat(values.absent)) for name, values in given.items()}
        )
        rows, unreadable = self.evaluation.evaluate(table)
        result, label = rows.to_series(), self.evaluation.steps[-1].label
        is_number = result.dtype.is_numeric() or result.dtype.to_python() in (bool, type(None))
        if not is_number or (unreadable is not None and unreadable.is_not_null().any()):
            raise InputError(f"{label} is compared, so it must give numbers from numbers. Correct it.")
        return Values(result.cast(float).to_numpy().reshape(shape))
