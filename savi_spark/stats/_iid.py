"""Predictable-mixture confidence sequences, for a mean that does not change."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.stats._bets import earlier_sums, psi_exponential
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError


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
