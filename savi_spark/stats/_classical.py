"""The classical tests, which are valid for one look only, as a fold."""

from __future__ import annotations

import math

import numpy as np

from savi_spark._compute import Floats, Ints, inlined, jit
from savi_spark.stats._rule import POSITION, ROUNDS, SUM, Segments

ONE_LOOK = ("one_look_dm_p_a", "one_look_dm_p_b", "one_look_gw_p", "one_look_lower", "one_look_upper")

# Giacomini-White keeps the count, the two sums and the three second moments of Z = (x_t, x_t x_(t-h)).
_SPREAD, _GW, WIDTH = 4, 5, 11
# A row of the memory holds a past x, and the sums over complete pairs at the lag of that number.
_PAST, _PAIRS, _PRODUCTS, _ENDS, MEMORY_FIELDS = range(5)
# Diebold-Mariano's window is n^(1/4), which reaches this at a million rounds.
_LONGEST_WINDOW = 32


def memory_length(lag: int) -> int:
    return max(_LONGEST_WINDOW, 2 * lag)


@inlined
def _past(memory: Floats, position: int, back: int) -> float:
    return float(memory[(position - back) % len(memory), _PAST]) if back <= position else math.nan


@jit
def fold_classical(
    ranged: bool, states: Floats, memories: Floats, values: Floats, segments: Segments
) -> None:
    last = values.shape[1] - 1
    for k in range(len(segments.slots)):
        group, lag = segments.slots[k], segments.lags[k]
        for pair in range(len(values)):
            state, memory = states[group, pair], memories[group, pair, : max(_LONGEST_WINDOW, 2 * lag)]
            for i in range(segments.starts[k], segments.stops[k]):
                x, t = values[pair, 0, i], int(state[POSITION])
                memory[t % len(memory), _PAST] = x
                state[POSITION] += 1
                if math.isnan(x):
                    continue
                state[ROUNDS] += 1
                state[SUM] += x
                if ranged:
                    state[_SPREAD] += 0.25 * (values[pair, last, i] - values[pair, last - 1, i]) ** 2
                for j in range(max(_LONGEST_WINDOW, lag)):
                    earlier = _past(memory, t, j)
                    if not math.isnan(earlier):
                        memory[j, _PAIRS] += 1
                        memory[j, _PRODUCTS] += x * earlier
                        memory[j, _ENDS] += x + earlier
                product = x * _past(memory, t, lag)
                if math.isnan(product):
                    continue
                state[_GW] += 1
                state[_GW + 1] += x
                state[_GW + 2] += product
                for j in range(lag):
                    first = _past(memory, t, j) * (2 if j else 1)
                    second = first * _past(memory, t, j + lag)
                    if not math.isnan(second):
                        state[_GW + 3] += x * first
                        state[_GW + 4] += 0.5 * (x * second + product * first)
                        state[_GW + 5] += product * second


def _diebold_mariano(state: Floats, memory: Floats, lags: Ints) -> Floats:
    """The t statistic as in Henzi and Ziegel: n counts unusable times, and the weights are 1 - j/J."""
    n, mean = state[:, POSITION], (state[:, SUM] / state[:, ROUNDS])[:, None]
    window = np.maximum(np.minimum(np.floor(np.sqrt(np.sqrt(n))), _LONGEST_WINDOW), lags)[:, None]
    j, pairs = np.arange(memory.shape[1]), memory[..., _PAIRS]
    covariances = (memory[..., _PRODUCTS] - mean * memory[..., _ENDS] + mean**2 * pairs) / (pairs + j)
    variance = (np.where(j == 0, 1, 2 * np.maximum(1 - j / window, 0)) * covariances).sum(axis=1)
    usable = (variance > 1e-12 * mean[:, 0] ** 2) & (n > 1)
    return np.where(usable, mean[:, 0] * np.sqrt(n / variance), np.nan)


def _giacomini_white(state: Floats) -> Floats:
    """The p-value of (sum Z)' inverse(Omega) (sum Z), which is chi-squared on 2 degrees of freedom."""
    count, first, second, aa, ab, bb = state[:, _GW:].T
    determinant = aa * bb - ab * ab
    statistic = (first * first * bb - 2 * first * second * ab + second * second * aa) / determinant
    usable = (count > 2) & (aa > 0) & (determinant > 1e-12 * aa * bb)
    return np.where(usable, np.exp(-np.abs(statistic) / 2), np.nan)


def classical_report(
    state: Floats, memory: Floats, lags: Ints, alpha: float, ranged: bool
) -> dict[str, Floats]:
    from scipy.special import ndtri, stdtr

    with np.errstate(divide="ignore", invalid="ignore"):
        t, freedom = _diebold_mariano(state, memory, lags), state[:, POSITION] - 1
        # Lai, Gross and Shen bound each round's variance by a quarter of its squared range. Rounds up
        # to h - 1 apart may be correlated, which multiplies the variance of the sum by h at most.
        reach = ndtri(1 - alpha / 2) * np.sqrt(lags * state[:, _SPREAD]) if ranged else np.nan
        ends = [(state[:, SUM] + sign * reach) / state[:, ROUNDS] for sign in (-1, 1)]
        values = stdtr(freedom, -t), stdtr(freedom, t), _giacomini_white(state), *ends
    return dict(zip(ONE_LOOK, values, strict=True))
