"""Single bets: growth-optimal payoffs, fixed-lambda e-processes and the lagged stopping rule."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.stats._series import checked_lag, merge_payoffs
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError


def grow_payoff(a: ArrayLike, b: ArrayLike, y: ArrayLike, kappa: ArrayLike, eta: ArrayLike) -> Floats:
    """What the growth-optimal bet on "a is better than b" pays (Henzi and Ziegel 2022, Theorem 2).

    eta / kappa if y is 1, else (1 - eta) / (1 - kappa). `kappa` is the event probability at which the
    forecasts tie, and `eta` the one that is bet on. It pays 1 where a = b or eta is not on a's side of
    kappa, and never more than 1e300.

    >>> grow_payoff(0.8, 0.4, [1, 0], kappa=0.6, eta=0.75).tolist()
    [1.25, 0.625]
    """
    a, b, y, kappa, eta = (np.asarray(value, dtype=np.float64) for value in (a, b, y, kappa, eta))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        pay = np.minimum(np.where(y == 1, eta / kappa, (1 - eta) / (1 - kappa)), 1e300)
    pay = np.where(np.sign(a - b) * np.sign(eta - kappa) > 0, pay, 1.0)
    return np.where(np.isnan(a + b + y), np.nan, pay)


def psi_exponential(stake: ArrayLike, c: ArrayLike) -> Floats:
    """psi(lambda) = (-log(1 - c lambda) - c lambda) / c^2."""
    product = np.multiply(stake, c)
    return np.asarray((-np.log1p(-product) - product) / np.square(c))


def fixed_lambda_log_e(x: ArrayLike, stake: float, c: ArrayLike) -> Floats:
    """The log e-process for "a is no better on average" at one lambda, along the last axis.

    log e = sum of lambda x_i - psi(lambda; c_i) (x_i - g_i)^2, with g_i the mean of the earlier x kept
    within +/- c_i / 2. `c` is a number, or a bound for each round that is known beforehand (Choe 2023,
    equation A.84). Raises InputError unless abs(x_i) <= c_i / 2 and 0 <= lambda < 1 / c_i.

    >>> fixed_lambda_log_e([0.5, 0.5], stake=0.25, c=2).round(4).tolist()
    [0.1129, 0.2379]
    """
    x, scale = np.broadcast_arrays(np.asarray(x, dtype=np.float64), np.asarray(c, dtype=np.float64))
    if not ((scale > 0) & (np.abs(x) <= scale / 2)).all():
        raise InputError("Every x must lie within +/- c / 2, and c must be positive.")
    if not (stake >= 0 and (stake * scale < 1).all()):
        raise InputError("lambda must be at least 0, and below 1 / c in every round.")
    means = np.clip(earlier_sums(x) / np.maximum(np.arange(x.shape[-1]), 1), -scale / 2, scale / 2)
    return np.cumsum(stake * x - psi_exponential(stake, scale) * (x - means) ** 2, axis=-1)


def earlier_sums(x: Floats) -> Floats:
    """The sum of the values before each one, along the last axis."""
    sums = np.zeros_like(x)
    np.cumsum(x[..., :-1], axis=-1, out=sums[..., 1:])
    return sums


def lagged_stopping_time(
    payoffs: ArrayLike, worst: ArrayLike, *, lag: int = 1, alpha: float = 0.05
) -> int | None:
    """Henzi and Ziegel's tau(alpha, h): how many rounds have resolved when it is safe to stop, or None.

    `worst` is the least that each round's bet can pay. It is safe once e stays at or above 1 / alpha
    whatever the h - 1 bets that are still open pay.

    >>> lagged_stopping_time([2.0] * 20, worst=0.5), lagged_stopping_time([2.0] * 20, worst=0.5, lag=2)
    (5, 11)
    """
    log_e = merge_payoffs(payoffs, lag=checked_lag(lag))[0]
    if log_e.ndim != 1:
        raise InputError("Give one series of payoffs.")
    least = np.nan_to_num(np.broadcast_to(np.asarray(worst, dtype=np.float64), log_e.shape), nan=1.0)
    risk = np.ones(len(log_e))
    for ahead in range(1, lag):
        risk[:-ahead] = np.minimum(risk[:-ahead], least[ahead:])
    with np.errstate(divide="ignore"):
        safe = np.flatnonzero(log_e + np.log(risk) >= -np.log(alpha))
    return int(safe[0]) + 1 if len(safe) else None
