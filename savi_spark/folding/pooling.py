"""Rows are scored and summed into pooled rows before they reach the fold.

Averaging within a round needs no order, so it can be done wherever the rows are read: on a worker before a
shuffle, or on a block of a grid. `rows/pooled.py` lays out the result. If a row is bad, the rows go through
an ordinary accumulator, so that the message is the same as without pooling.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from savi_spark.folding.accumulator import Accumulator
from savi_spark.folding.plan import Plan
from savi_spark.folding.problems import Problems
from savi_spark.folding.rows.batch import Batch
from savi_spark.folding.rows.groups import Groups, arrange
from savi_spark.folding.rows.pooled import (
    LEAST_ROWS_WORTH_POOLING,
    PooledSums,
    can_pool,
    pooled_table,
    pooled_width,
    sum_runs,
)
from savi_spark.folding.rows.sample import as_points, sum_moments
from savi_spark.scores._base import missing
from savi_spark.support.arrays import Floats, Ints, Workspace

# Rows are scored this many values at a time, so that they stay in the processor's cache.
_VALUES_AT_ONCE = 200_000
ROWS_SAMPLED = 100_000
SPACE = Workspace()


def summed(
    plan: Plan, batch: Batch, starts: Ints, targets: Ints, count: int, order: Ints | None = None
) -> Floats | None:
    """Score a batch and sum it into `count` lines laid out as PooledSums. Return None if a row is bad.

    The rows from `starts[i]` to the next start, taken in `order`, are added to line `targets[i]`.
    """
    question, length = plan.question, len(batch.table)
    totals = np.zeros((count, pooled_width(plan)))
    sums = PooledSums.of(plan, totals)
    by_pair, moments = np.zeros(sums.pairs.shape), np.zeros(sums.moments.shape)
    step = max(_VALUES_AT_ONCE // (len(question.pairs) * question.channels + batch.values_a_row), 256)
    for start in range(0, length, step):
        stop = min(start + step, length)
        rows = np.arange(start, stop) if order is None else order[start:stop]
        if (given := batch.take(rows, is_range=order is None)) is None:
            return None
        values = SPACE("values", len(question.pairs), question.channels, stop - start)
        blends = [blend.of_rows(given.forecasts) for blend in plan.blends]
        question.fill(given.forecasts + blends, given.outcome, given.alternative, values)
        if any(
            (wrong & (given.weights > 0)).any() for _, wrong, _ in question.faults(values, plan.spec.models)
        ):
            return None
        first, last = np.searchsorted(starts, (start + 1, stop))
        edges = np.append(np.maximum(starts[first - 1 : last], start), stop) - start
        lines = targets[first - 1 : last]
        sum_runs(values, given.weights, edges, lines, by_pair)
        for model, forecast in enumerate(given.forecasts if plan.samples_fit else ()):
            sum_moments(as_points(forecast), given.outcome, given.weights, edges, lines, model, moments)

        no_outcome = np.isnan(given.outcome)
        np.add.at(sums.rows, lines, np.diff(edges))
        np.add.at(sums.outcome_count, lines, np.diff(edges))
        if no_outcome.any():
            np.subtract.at(sums.outcome_count, lines, np.add.reduceat(no_outcome, edges[:-1], dtype=np.int64))
            given.outcome[no_outcome] = 0
        np.add.at(sums.outcome_total, lines, np.add.reduceat(given.outcome, edges[:-1]))
        for model, forecast in enumerate(given.forecasts):
            if (absent := missing(forecast)).any():
                np.add.at(sums.absent[:, model], lines, np.add.reduceat(absent, edges[:-1], dtype=np.int64))
    sums.pairs[...], sums.moments[...] = by_pair, moments
    return totals


def problems_in(plan: Plan, rows: pa.Table) -> str:
    """Find the bad rows as the ordinary fold would, and return their problems as JSON."""
    accumulator = Accumulator(replace(plan, takes_pooled_rows=False, settle=None))
    accumulator.feed(rows.sort_by([(name, "ascending") for name in plan.canonical.times.names]))
    return accumulator.problems.dump()


def _rounds(plan: Plan, rows: pa.Table) -> tuple[Groups, Ints]:
    """Number the distinct rounds, and return them with the number of each row's round."""
    rounds = Groups(plan.canonical.places)
    numbers = np.empty(len(rows), dtype=np.int64)
    rounds.number(rows, numbers)
    return rounds, numbers


def is_worth_pooling(plan: Plan, rows: pa.Table) -> bool:
    """Tell whether the first rows suggest that pooling makes the rows far fewer, and smaller."""
    if plan.takes_pooled_rows or not can_pool(plan.spec):
        return False
    sample = rows[:ROWS_SAMPLED]
    count = _rounds(plan, sample)[0].count
    return len(sample) >= LEAST_ROWS_WORTH_POOLING * count and 8 * pooled_width(plan) * count < sample.nbytes


def pooled_rows(plan: Plan, rows: pa.Table) -> pa.Table:
    """Pool rows of the canonical table, which may be in any order, into one row for each round."""
    rounds, numbers = _rounds(plan, rows)
    order = np.empty(len(rows), dtype=np.int64)
    every, offsets = arrange(numbers, rounds.count, order)
    batch = Batch(plan.canonical, rows, Problems({}), SPACE)
    sums = summed(plan, batch, offsets[:-1], every, rounds.count, order) if batch.sound else None
    places = list(rounds.keys(every).values())
    if sums is not None:
        return pooled_table(plan, places, sums, None)
    return pooled_table(
        plan, [column[:1] for column in places], np.zeros((1, pooled_width(plan))), problems_in(plan, rows)
    )
