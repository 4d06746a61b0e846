"""The classical tests, which are valid for one look only, as a fold.

- Diebold-Mariano divides the mean of x by its standard error, which comes from the autocovariances of x with
  the weights 1 - j/J. It is computed as by Henzi and Ziegel (2022).
- Giacomini-White tests that Z = (x_t, x_t x_(t-h)) has the mean 0, and so that x cannot be predicted.
- The interval of Lai, Gross and Shen bounds each round's variance by (hi - lo)^2 / 4.

The window J grows with the record, whose final length is not known. So a memory keeps the sums for every
distance j that may be needed, and the centring on the mean is done when they are read.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from savi_spark.stats._segments import Segments, checked_lag, rounds_between, stacked
from savi_spark.stats._state import Fields, FoldState
from savi_spark.support.arrays import Floats, Ints
from savi_spark.support.compiling import inlined, jit

ONE_LOOK = ("one_look_dm_p_a", "one_look_dm_p_b", "one_look_gw_p", "one_look_lower", "one_look_upper")

# Diebold-Mariano's window is n^(1/4), which reaches this at a million rounds.
_LONGEST_WINDOW = 32


class ClassicalState(FoldState):
    range_variance: float  # The sum of (hi - lo)^2 / 4.
    # For Giacomini-White, of Z = (x_t, x_t x_(t-h)): the count, the sums and the second moments.
    z_count: float
    z_first: float
    z_second: float
    z_first_first: float
    z_first_second: float
    z_second_second: float


class Lagged(Fields):
    """Row j of the memory.

    `past` is one place of a ring of recent x. The other fields are about the pairs of usable rounds that are
    j apart: their count, the sum of their products, and the sum of both their ends.
    """

    past: float
    count: float
    products: float
    ends: float


_STATE, _LAGGED, _PAST = ClassicalState.dtype, Lagged.dtype, Lagged.column("past")


def memory_length(lag: int) -> int:
    return max(_LONGEST_WINDOW, 2 * lag)


@inlined
def _past(memory: Floats, position: int, back: int) -> float:
    """Give the x from `back` rounds before `position`, or NaN if there was none."""
    return float(memory[(position - back) % len(memory), _PAST]) if back <= position else math.nan


@jit
def fold_classical(
    ranged: bool, states: Floats, memories: Floats, values: Floats, segments: Segments
) -> None:
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        for pair in range(len(values)):
            state: ClassicalState = states[group, pair].view(_STATE)[0]
            memory = memories[group, pair, : max(_LONGEST_WINDOW, 2 * lag)]
            given = rounds_between(values[pair], segments.starts[k], segments.stops[k])
            for i in range(len(given.x)):
                x, t = given.x[i], int(state.position)
                memory[t % len(memory), _PAST] = x
                state.position += 1
                if math.isnan(x):
                    continue
                state.rounds += 1
                state.total += x
                if ranged:
                    state.range_variance += 0.25 * (given.hi[i] - given.lo[i]) ** 2
                for j in range(max(_LONGEST_WINDOW, lag)):
                    earlier = _past(memory, t, j)
                    if not math.isnan(earlier):
                        lagged: Lagged = memory[j].view(_LAGGED)[0]
                        lagged.count += 1
                        lagged.products += x * earlier
                        lagged.ends += x + earlier
                product = x * _past(memory, t, lag)
                if math.isnan(product):
                    continue
                state.z_count += 1
                state.z_first += x
                state.z_second += product
                for j in range(lag):
                    first = _past(memory, t, j) * (2 if j else 1)
                    second = first * _past(memory, t, j + lag)
                    if not math.isnan(second):
                        state.z_first_first += x * first
                        state.z_first_second += 0.5 * (x * second + product * first)
                        state.z_second_second += product * second


def _diebold_mariano(state: NDArray[Any], lagged: NDArray[Any], lags: Ints) -> Floats:
    """Give the t statistic as in Henzi and Ziegel: n counts unusable times, and the weights are 1 - j/J."""
    n, mean = state["position"], (state["total"] / state["rounds"])[:, None]
    window = np.maximum(np.minimum(np.floor(np.sqrt(np.sqrt(n))), _LONGEST_WINDOW), lags)[:, None]
    j, count = np.arange(lagged.shape[1]), lagged["count"]
    covariances = (lagged["products"] - mean * lagged["ends"] + mean**2 * count) / (count + j)
    variance = (np.where(j == 0, 1, 2 * np.maximum(1 - j / window, 0)) * covariances).sum(axis=1)
    usable = (variance > 1e-12 * mean[:, 0] ** 2) & (n > 1)
    return np.where(usable, mean[:, 0] * np.sqrt(n / variance), np.nan)


def _giacomini_white(state: NDArray[Any]) -> Floats:
    """Give the p-value of (sum Z)' inverse(Omega) (sum Z), a chi-squared on 2 degrees of freedom."""
    first, second = state["z_first"], state["z_second"]
    aa, ab, bb = state["z_first_first"], state["z_first_second"], state["z_second_second"]
    determinant = aa * bb - ab * ab
    statistic = (first * first * bb - 2 * first * second * ab + second * second * aa) / determinant
    usable = (state["z_count"] > 2) & (aa > 0) & (determinant > 1e-12 * aa * bb)
    return np.where(usable, np.exp(-np.abs(statistic) / 2), np.nan)


def classical_report(
    states: Floats, memory: Floats, lags: Ints, alpha: float, ranged: bool
) -> dict[str, Floats]:
    """Give the columns ONE_LOOK for each row of `states`."""
    from scipy.special import ndtri, stdtr

    state = ClassicalState.of(states)
    with np.errstate(divide="ignore", invalid="ignore"):
        t, freedom = _diebold_mariano(state, Lagged.of(memory), lags), state["position"] - 1
        # Lai, Gross and Shen bound each round's variance by a quarter of its squared range. Rounds up
        # to h - 1 apart may be correlated, which multiplies the variance of the sum by h at most.
        reach = ndtri(1 - alpha / 2) * np.sqrt(lags * state["range_variance"]) if ranged else np.nan
        ends = [(state["total"] + sign * reach) / state["rounds"] for sign in (-1, 1)]
        values = stdtr(freedom, -t), stdtr(freedom, t), _giacomini_white(state), *ends
    return dict(zip(ONE_LOOK, values, strict=True))


def one_look_tests(
    x: ArrayLike,
    lo: ArrayLike | None = None,
    hi: ArrayLike | None = None,
    *,
    lag: int = 1,
    alpha: float = 0.05,
) -> dict[str, Floats]:
    """Diebold-Mariano, Giacomini-White and, given lo and hi, the interval of Lai, Gross and Shen.

    These are valid for one look only. The keys are the `one_look_*` columns of `comparisons`, with
    one value for each series.
    """
    ranged = lo is not None and hi is not None
    values, _, offsets = stacked(x, 0.0 if lo is None else lo, 0.0 if hi is None else hi)
    lags = np.full(len(offsets) - 1, checked_lag(lag))
    state = np.zeros((len(lags), 1, ClassicalState.width))
    memory = np.zeros((len(lags), 1, memory_length(lag), Lagged.width))
    fold_classical(ranged, state, memory, values, Segments.between(offsets, np.arange(len(lags)), lags))
    return classical_report(state[:, 0], memory[:, 0], lags, alpha, ranged)
