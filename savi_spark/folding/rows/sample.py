"""A bounded sample of the rounds is kept, to check that the forecasts fit their outcomes.

It holds the first rounds of each model in some of the groups, and sums over a few rows of each round.
"""

from __future__ import annotations

import math

import numpy as np

from savi_spark.stats._segments import Segments
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.compiling import inlined, jit

# The moments of some rows: their count, and the sums of the outcome y, the forecast f, y^2, f^2 and f y.
ROWS, Y, F, YY, FF, FY, MOMENTS = range(7)

_ROUNDS_A_GROUP, _ROWS_A_RUN = 256, 16
_MOST_GROUPS, _MOST_SERIES = 128, 1024
# The first groups are all taken. After those, each doubling of their number adds a few.
_FIRST_GROUPS, _GROUPS_A_DOUBLING = 32, 8


@inlined
def _add_rows(points: Floats, outcome: Floats, weights: Floats, start: int, stop: int, out: Floats) -> None:
    """Add a few evenly spaced rows to the moments in `out`. A forecast of several points is their mean."""
    for i in range(start, stop, (stop - start - 1) // _ROWS_A_RUN + 1):
        total, count = 0.0, 0
        for point in points[i]:
            if not math.isnan(point):
                total += point
                count += 1
        y = outcome[i]
        if count and weights[i] > 0 and not math.isnan(y):
            f = total / count
            out[ROWS] += 1
            out[Y] += y
            out[F] += f
            out[YY] += y * y
            out[FF] += f * f
            out[FY] += f * y


@jit
def sum_moments(
    points: Floats, outcome: Floats, weights: Floats, edges: Ints, lines: Ints, model: int, out: Floats
) -> None:
    """Add the rows from `edges[i]` to the next edge to one model's moments in `out[lines[i]]`."""
    for run in range(len(lines)):
        if edges[run + 1] > edges[run]:
            _add_rows(points, outcome, weights, edges[run], edges[run + 1], out[lines[run], model])


@jit
def _take_rounds(
    points: Floats,
    outcome: Floats,
    weights: Floats,
    begins: Bools,
    rows: Segments,
    begun: Ints,
    places: Ints,
    firsts: Ints,
    out: Floats,
) -> None:
    """Add rows to one model's sample. Without an `outcome`, the `points` are moments already.

    `begun` counts each group's rounds, with these. `places` has each group's place in the sample, or -1, and
    `firsts` the round that each place starts with.
    """
    for k in range(len(rows.slots)):
        group, start, stop = rows.slots[k], rows.starts[k], rows.stops[k]
        if group >= len(places) or places[group] < 0:
            continue
        place, position = places[group], begun[group]
        for i in range(start + 1, stop):
            position -= int(begins[i])
        while start < stop and not (firsts[place] and position - firsts[place] >= _ROUNDS_A_GROUP):
            end = start + 1
            while end < stop and not begins[end]:
                end += 1
            sums = out[place, position - firsts[place] if firsts[place] else 0]
            if len(outcome):
                _add_rows(points, outcome, weights, start, end, sums)
            else:
                for i in range(start, end):
                    for moment in range(MOMENTS):
                        sums[moment] += points[i, moment]
            if sums[ROWS] and not firsts[place]:
                firsts[place] = position
            start, position = end, position + 1


def as_points(forecast: Floats) -> Floats:
    """Give a forecast a row of points for each of its rows, as the kernels take it."""
    return np.ascontiguousarray(forecast.reshape(len(forecast), -1))


class Sample:
    """`moments` has the axes model, sampled group, round and moment. `groups` numbers the sampled groups."""

    def __init__(self, models: int) -> None:
        room = min(_MOST_GROUPS, max(_MOST_SERIES // models, 1))
        first = min(_FIRST_GROUPS, room)
        later = first * 2 ** (np.arange(room - first) / _GROUPS_A_DOUBLING)
        self.groups = np.append(np.arange(first), later).astype(np.int64)
        self._places = np.full(self.groups[-1] + 1, -1, dtype=np.int8)
        self._places[self.groups] = np.arange(room)
        self.moments = np.zeros((models, room, _ROUNDS_A_GROUP, MOMENTS))
        self._firsts = np.zeros((models, room), dtype=np.int64)

    def add_rows(
        self,
        forecasts: list[Floats],
        outcome: Floats,
        weights: Floats,
        begins: Bools,
        rows: Segments,
        begun: Ints,
    ) -> None:
        """Take checked rows. `begun` counts the rounds of every group, these rows' included."""
        for model, forecast in enumerate(forecasts):
            kept = self._places, self._firsts[model], self.moments[model]
            _take_rounds(as_points(forecast), outcome, weights, begins, rows, begun, *kept)

    def add_pooled(self, moments: Floats, begins: Bools, rows: Segments, begun: Ints) -> None:
        """Take pooled rows, whose `moments` have the axes row, model and moment."""
        none = np.empty(0)
        self.add_rows(list(moments.transpose(1, 0, 2)), none, none, begins, rows, begun)
