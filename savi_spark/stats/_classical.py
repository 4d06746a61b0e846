"""The classical tests, which are valid for one look only, as a fold."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from savi_spark.stats._segments import Segments, rounds_between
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
    """Row j of the memory: a place in a ring of past x, and sums over the complete pairs j rounds apart."""

    past: float
    count: float
    products: float
    ends: float


_STATE, _LAGGED, _PAST = ClassicalState.dtype, Lagged.dtype, Lagged.column("past")


def memory_length(lag: int) -> int:
    return max(_LONGEST_WINDOW, 2 * lag)


@inlined
def _past(memory: Floats, position: int, back: int) -> float:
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
    """The t statistic as in Henzi and Ziegel: n counts unusable times, and the weights are 1 - j/J."""
    n, mean = state["position"], (state["total"] / state["rounds"])[:, None]
    window = np.maximum(np.minimum(np.floor(np.sqrt(np.sqrt(n))), _LONGEST_WINDOW), lags)[:, None]
    j, count = np.arange(lagged.shape[1]), lagged["count"]
    covariances = (lagged["products"] - mean * lagged["ends"] + mean**2 * count) / (count + j)
    variance = (np.where(j == 0, 1, 2 * np.maximum(1 - j / window, 0)) * covariances).sum(axis=1)
    usable = (variance > 1e-12 * mean[:, 0] ** 2) & (n > 1)
    return np.where(usable, mean[:, 0] * np.sqrt(n / variance), np.nan)


def _giacomini_white(state: NDArray[Any]) -> Floats:
    """The p-value of (sum Z)' inverse(Omega) (sum Z), which is chi-squared on 2 degrees of freedom."""
    first, second = state["z_first"], state["z_second"]
    aa, ab, bb = state["z_first_first"], state["z_first_second"], state["z_second_second"]
    determinant = aa * bb - ab * ab
    statistic = (first * first * bb - 2 * first * second * ab + second * second * aa) / determinant
    usable = (state["z_count"] > 2) & (aa > 0) & (determinant > 1e-12 * aa * bb)
    return np.where(usable, np.exp(-np.abs(statistic) / 2), np.nan)


def classical_report(
    states: Floats, memory: Floats, lags: Ints, alpha: float, ranged: bool
) -> dict[str, Floats]:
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
