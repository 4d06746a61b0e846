"""Single bets on plain arrays, as the papers state them, for users who build or check a test by hand.

`grow_payoff` and `lagged_stopping_time` are from Henzi and Ziegel (2022), and `fixed_lambda_log_e` from Choe
(2023). `predictable_mixture_interval` is the confidence sequence for a mean that does not change, with which
those for a changing mean can be compared.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.stats._segments import checked_lag
from savi_spark.stats._series import merge_payoffs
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
    """Give psi(lambda) = (-log(1 - c lambda) - c lambda) / c^2, the price of variance at a stake."""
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
    """Give the sum of the values before each one, along the last axis."""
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


def predictable_mixture_interval(
    x: ArrayLike, lo: float, hi: float, *, method: str = "bernstein", alpha: float = 0.05
) -> tuple[Floats, Floats]:
    """Lower and upper bounds after each round for the mean of i.i.d. values within [lo, hi].

    The predictable plug-in Hoeffding and empirical-Bernstein sequences of Waudby-Smith and Ramdas (2024),
    along the last axis. They do not cover a mean that changes over time.

    >>> lower, upper = predictable_mixture_interval([0.4, 0.6] * 500, 0, 1)
    >>> bool(0.47 < lower[-1] < 0.5 < upper[-1] < 0.53)
    True
    """
    if method not in ("bernstein", "hoeffding") or not 0 < alpha < 1 or not lo < hi:
        raise InputError("Give the method 'bernstein' or 'hoeffding', alpha within (0, 1), and lo < hi.")
    z = (np.asarray(x, dtype=np.float64) - lo) / (hi - lo)
    if not ((z >= 0) & (z <= 1)).all():
        raise InputError(f"Every x must lie within [{lo}, {hi}].")
    t, level = np.arange(1.0, z.shape[-1] + 1), np.log(2 / alpha)
    if method == "hoeffding":
        stakes = np.minimum(np.sqrt(8 * level / (t * np.log1p(t))), 1)
        penalties = stakes**2 / 8
    else:
        means = (0.5 + np.cumsum(z, axis=-1)) / (t + 1)
        variances = (0.25 + earlier_sums((z - means) ** 2)) / t
        stakes = np.minimum(np.sqrt(2 * level / (variances * t * np.log1p(t))), 0.5)
        penalties = (z - (0.5 + earlier_sums(z)) / t) ** 2 * psi_exponential(stakes, 1.0)
    total = np.cumsum(stakes, axis=-1)
    centre, reach = np.cumsum(stakes * z, axis=-1) / total, (level + np.cumsum(penalties, axis=-1)) / total
    return lo + (hi - lo) * np.maximum(centre - reach, 0), lo + (hi - lo) * np.minimum(centre + reach, 1)
