"""A few rows of each round are sampled into moments, to check that the forecasts fit their outcomes.

Moments add up, so pooled rows can carry them. `monitors/fit.py` keeps them, and judges them.
"""

from __future__ import annotations

import math

import numpy as np

from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit

# The moments of some rows: their count, and the sums of the outcome y, the forecast f, y^2, f^2 and f y.
ROWS, Y, F, YY, FF, FY, MOMENTS = range(7)

_ROWS_A_RUN = 16


@inlined
def add_moments(points: Floats, outcome: Floats, weights: Floats, start: int, stop: int, out: Floats) -> None:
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
            add_moments(points, outcome, weights, edges[run], edges[run + 1], out[lines[run], model])


def as_points(forecast: Floats) -> Floats:
    """Give a forecast a row of points for each of its rows, as the kernels take it."""
    return np.ascontiguousarray(forecast.reshape(len(forecast), -1))
