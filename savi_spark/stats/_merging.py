"""Merging e-values under any dependence, across groups and across the models of a group.

A mean of e-values is an e-value, whatever ties them together, and the procedures here rest on that. Among K
hypotheses, e-BH bounds the share of false discoveries, and e-Holm the chance of any. A model set holds the
models that may still be the best (Arnold, Gavrilopoulos, Schulz and Ziegel 2024). A calibrator turns a
p-value, which holds at any stop, into an e-value that can be merged in the same ways (Choe 2023, equation
A.50).

The thresholds are plain arithmetic, so that they serve arrays and table expressions alike.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.stats._rule import lag_factor
from savi_spark.stats._segments import Segments
from savi_spark.stats._streams import TRACE_LOG_E, TRACE_LOG_PEAK
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.compiling import jit
from savi_spark.support.errors import InputError

LOG_LARGEST_E = math.log(1e300)


def capped_exp(log_e: Floats) -> Floats:
    """Turn log e-values into e-values of at most 1e300, so that sums of them stay finite."""
    return np.where(log_e >= LOG_LARGEST_E, 1e300, np.exp(np.minimum(log_e, LOG_LARGEST_E)))


def bh_threshold(hypotheses: Any, rank: Any, alpha: float) -> Any:
    """Give the e-value that the `rank`-th largest of K `hypotheses` needs under e-BH: K / (alpha rank)."""
    return hypotheses / (rank * alpha)


def holm_shortfall(e: Any, alpha: float) -> Any:
    """Give what an e-value adds to e-Holm's threshold: max(1 / alpha - e, 0)."""
    return (1 / alpha - e).clip(0)


def _checked(log_e: ArrayLike, alpha: float = 0.5) -> Floats:
    logs = np.asarray(log_e, dtype=np.float64)
    if logs.ndim == 0 or np.isnan(logs).any():
        raise InputError("Give an array of log e-values without NaN.")
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, not {alpha}.")
    return logs


def average_log_e(log_e: ArrayLike) -> Floats:
    """The log of the mean e-value along the first axis. It is an e-value under any dependence.

    >>> float(np.exp(average_log_e(np.log([1, 3]))).round(9))
    2.0
    """
    logs = _checked(log_e)
    return np.asarray(np.logaddexp.reduce(logs, axis=0) - math.log(len(logs)))


def e_bh(log_e: ArrayLike, alpha: float = 0.05) -> Bools:
    """Discoveries with a false discovery rate of at most alpha (Wang and Ramdas 2022).

    Keeps the j largest, for the largest j with e_(j) >= K / (alpha j).

    >>> e_bh(np.log([100, 45, 1, 1])).tolist()
    [True, True, False, False]
    """
    e = capped_exp(_checked(log_e, alpha))
    ordered = np.sort(e, axis=None)[::-1]
    passing = ordered[ordered >= bh_threshold(e.size, np.arange(1, e.size + 1), alpha)]
    return np.asarray(e >= passing.min(initial=np.inf))


def e_holm(log_e: ArrayLike, alpha: float = 0.05) -> Bools:
    """Discoveries with a family-wise error rate of at most alpha (Hartog and Lei 2025).

    Keeps i if e_i >= 1 / alpha + the sum over j of max(1 / alpha - e_j, 0).

    >>> e_holm(np.log([100, 45, 1, 1])).tolist()
    [True, False, False, False]
    """
    e = capped_exp(_checked(log_e, alpha))
    return np.asarray(e >= 1 / alpha + holm_shortfall(e, alpha).sum())


@jit
def log_calibrator(log_p: float) -> float:
    """Give log f(p), with f(p) = (1 - p + p log p) / (p log^2 p) and f(1) = 1/2."""
    t = -log_p
    if t < 1e-3:
        return math.log(1 / 2 + t * (1 / 6 + t * (1 / 24 + t / 120)))
    if t > 40:
        return t - 2 * math.log(t)
    return math.log((math.expm1(t) - t) / (t * t))


@jit
def _calibrate_each(log_p: Floats) -> None:
    for i in range(len(log_p)):
        log_p[i] = log_calibrator(log_p[i])


def calibrate_log_p(log_p: ArrayLike, *, kind: str = "mixture", kappa: float = 0.5) -> Floats:
    """Turn log p-values into log e-values (Vovk and Wang 2021).

    `kind` is "mixture", (1 - p + p log p) / (p log^2 p); "power", kappa p^(kappa - 1); or "shafer",
    1 / sqrt(p) - 1.

    >>> np.exp(calibrate_log_p(np.log([1, 0.01]))).round(2).tolist()
    [0.5, 4.45]
    """
    logs = np.array(log_p, dtype=np.float64, order="C")
    if not (np.isfinite(logs) & (logs <= 0)).all():
        raise InputError("Log p-values must be finite and at most 0.")
    if kind == "mixture":
        _calibrate_each(logs.reshape(-1))
        return logs
    if kind == "power" and 0 < kappa < 1:
        return np.asarray(math.log(kappa) + (kappa - 1) * logs)
    if kind == "shafer":
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(-np.expm1(logs / 2)) - logs / 2)
    raise InputError("kind must be 'mixture', 'shafer', or 'power' with kappa between 0 and 1.")


def beaten_on_average(
    log_e_a: Floats, log_e_b: Floats, log_k: Floats, pairs: Ints, models: int, alpha: float
) -> Bools:
    """Say for each group and model whether the model is out of the model set at present.

    Model i of m is out while some j has e(j beats i) >= k m (m - 1) / alpha. It can return.
    """
    level = log_k + math.log(models * (models - 1) / alpha)
    beaten = np.zeros((len(level), models), dtype=np.bool_)
    for pair, (a, b) in enumerate(pairs):
        beaten[:, b] |= log_e_a[:, pair] >= level
        beaten[:, a] |= log_e_b[:, pair] >= level
    return beaten


@jit
def drop_for_good(
    dropped: Floats, pairs: Ints, traces: Floats, segments: Segments, alpha: float, against: Floats
) -> None:
    """Mark in `dropped` the models that leave the model set in these rounds. They cannot return.

    At every round, e-Holm is run on e_i, the mean over j of e(j beats i). Beyond lag 1 the calibrated p-value
    stands in for e. `dropped` is (groups, models), and `against` is scratch space for e_i.
    """
    models = dropped.shape[1]
    for k in range(len(segments.slots)):
        lag = segments.lags[k]
        log_k = math.log(lag_factor(lag))
        for i in range(segments.starts[k], segments.stops[k]):
            for model in range(models):
                against[model] = 0.0
            for pair in range(len(pairs)):
                for side in range(2):
                    log_e = traces[pair, TRACE_LOG_E + side, i]
                    if lag > 1:
                        log_e = log_calibrator(min(log_k - traces[pair, TRACE_LOG_PEAK + side, i], 0.0))
                    against[pairs[pair, 1 - side]] += math.exp(min(log_e, LOG_LARGEST_E)) / (models - 1)
            threshold = 1 / alpha
            for model in range(models):
                threshold += max(1 / alpha - against[model], 0.0)
            for model in range(models):
                if against[model] >= threshold:
                    dropped[segments.slots[k], model] = 1.0
