"""Pooled rows were scored and summed before the fold, so a round of a million cells travels as one row.

Such a row has the keys, the time, its `sums`, and the `problems` of any bad rows among those summed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import whole
from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import Check
from savi_spark.folding.questions.comparison import is_blend
from savi_spark.folding.rows.batch import Batch
from savi_spark.folding.rows.sample import MOMENTS
from savi_spark.scores._base import X
from savi_spark.spec.fold_options import FoldOptions
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import summing

SUMS, PROBLEMS = "sums", "problems"
# With fewer than this in a round, plain rows are as quick as pooled ones.
LEAST_ROWS_WORTH_POOLING = 8


class PooledSums(NamedTuple):
    """Each field is a view of part of the pooled rows' `sums`, with the row as its first axis."""

    rows: Floats
    outcome_total: Floats
    outcome_count: Floats
    absent: Floats  # For each model, the count of rows without its forecast.
    moments: Floats  # For each model, the moments of a few rows, if the plan samples the fit.
    # For each pair: the weighted sum of each channel, the sum of the weights, and the count of usable rows.
    pairs: Floats

    @classmethod
    def of(cls, plan: Plan, sums: Floats) -> PooledSums:
        first_moment = _FIRST_ABSENT + len(plan.spec.inputs)
        first_pair = first_moment + _sampled_models(plan) * MOMENTS
        return cls(
            sums[:, ROWS],
            sums[:, OUTCOME_TOTAL],
            sums[:, OUTCOME_COUNT],
            sums[:, _FIRST_ABSENT:first_moment],
            sums[:, first_moment:first_pair].reshape(len(sums), _sampled_models(plan), MOMENTS),
            sums[:, first_pair:].reshape(len(sums), len(plan.question.pairs), plan.question.channels + 2),
        )


ROWS, OUTCOME_TOTAL, OUTCOME_COUNT, _FIRST_ABSENT = range(4)
WEIGHT_SUM, USED_ROWS = -2, -1


def _sampled_models(plan: Plan) -> int:
    return len(plan.spec.inputs) if plan.samples_fit else 0


def pooled_width(plan: Plan) -> int:
    by_model = len(plan.spec.inputs) + _sampled_models(plan) * MOMENTS
    return _FIRST_ABSENT + by_model + len(plan.question.pairs) * (plan.question.channels + 2)


def can_pool(spec: FoldOptions) -> bool:
    """Tell whether rows may be pooled, which rules out the options that need each row in its turn."""
    has_running_reference = not all(map(is_blend, spec.reference))
    needs_rows = (
        has_running_reference or spec.issued or spec.percent or spec.tested_features or spec.skips_bad_rows
    )
    return not needs_rows and spec.score_name not in ("mase", "scaledabsolute")


def pooled_schema(plan: Plan) -> pa.Schema:
    return pa.schema(
        [*plan.canonical.places, (SUMS, pa.large_list(pa.float64())), (PROBLEMS, pa.large_string())]
    )


def pooled_table(plan: Plan, places: Sequence[pa.Array], sums: Floats, problems: str | None) -> pa.Table:
    lists = pa.LargeListArray.from_arrays(np.arange(len(sums) + 1) * sums.shape[1], sums.ravel())
    noted = pa.array([problems, *[None] * len(sums)][: len(sums)], pa.large_string())
    return pa.table([*places, lists, noted], schema=pooled_schema(plan))


def rows_schema(plan: Plan) -> pa.Schema:
    """Return the schema of the rows that the fold is given, whether pooled or canonical."""
    return pooled_schema(plan) if plan.takes_pooled_rows else plan.canonical.schema


class PooledBatch(Batch):
    def _read_values(self) -> None:
        self._forecasts = []
        self.sums = np.array(whole(self.table[SUMS]).flatten()).reshape(len(self.table), -1)
        for dump in self.table[PROBLEMS].drop_null().to_pylist():
            self.sound = False
            self.problems.absorb(dump)

    def refuse(self, check: Check, rows: Ints, values: Any = None, **more: Any) -> None:
        """Refuse rows, except those that carry problems, since their faults have been counted already."""
        is_new = np.asarray(self.table[PROBLEMS].is_null())[rows]
        super().refuse(check, rows[is_new], None if values is None else values[is_new], **more)


@summing
def sum_runs(values: Floats, weights: Floats, starts: Ints, targets: Ints, out: Floats) -> None:
    """Add rows `starts[i]:starts[i + 1]` of `values` to `out[targets[i]]`, laid out as PooledSums.pairs."""
    for run in range(len(targets)):
        start, stop = starts[run], starts[run + 1]
        for pair in range(len(values)):
            x, run_weights, sums = values[pair, X, start:stop], weights[start:stop], out[targets[run], pair]
            weight, used = 0.0, 0
            for i in range(len(x)):
                counts = (run_weights[i] > 0) & (not math.isnan(x[i]))
                weight += run_weights[i] if counts else 0.0
                used += counts
            sums[WEIGHT_SUM] += weight
            sums[USED_ROWS] += used
            for channel in range(values.shape[1]):
                line, total = values[pair, channel, start:stop], 0.0
                for i in range(len(x)):
                    total += (
                        run_weights[i] * line[i] if (run_weights[i] > 0) & (not math.isnan(x[i])) else 0.0
                    )
                sums[channel] += total
