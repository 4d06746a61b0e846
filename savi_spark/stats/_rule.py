"""The settings of a fold, in the form that compiled kernels take."""

from __future__ import annotations

import math
from typing import NamedTuple

from savi_spark.stats._mixtures import mixture_rho
from savi_spark.support.compiling import jit
from savi_spark.support.errors import InputError, nearest

METHODS = ("range", "bernstein", "hoeffding", "asymptotic")
RANGE, BERNSTEIN, HOEFFDING, ASYMPTOTIC = range(4)
BOUNDARIES = ("mixture", "stitching", "robbins")
MIXTURE, STITCHING, ROBBINS = range(3)


class Rule(NamedTuple):
    method: int
    boundary: int
    alpha: float
    bound: float
    c: float  # 0 for the normal mixture
    v_opt: float  # 0 where it follows from the data's scale
    rho_per_v_opt: float
    min_rounds: int
    upper_only: bool


def make_rule(
    method: str,
    *,
    alpha: float = 0.05,
    bound: float | None = None,
    v_opt: float | None = None,
    boundary: str = "mixture",
    min_rounds: int = 100,
    upper_only: bool = False,
) -> Rule:
    for name, value, known in (("method", method, METHODS), ("boundary", boundary, BOUNDARIES)):
        if value not in known:
            raise InputError(f"There is no {name} {value!r}. {nearest(value, known)}")
    if not 0 < alpha < (0.5 if upper_only else 1):
        raise InputError(f"--alpha must lie between 0 and {0.5 if upper_only else 1}, not {alpha}.")
    for name, size in (("--bound", bound), ("--v-opt", v_opt)):
        if size is not None and not 0 < size < math.inf:
            raise InputError(f"{name} must be a positive number, not {size}.")
    if method in ("bernstein", "hoeffding"):
        if bound is None:
            raise InputError(
                f"Method {method!r} needs the largest size that a difference of losses can have. "
                "State it with --bound, or use --method auto."
            )
        v_opt = v_opt or 10 * bound**2
    if boundary == "robbins" and method == "bernstein":
        raise InputError("Robbins' boundary does not hold for 'bernstein'. Use --boundary mixture.")
    return Rule(
        METHODS.index(method),
        BOUNDARIES.index(boundary),
        float(alpha),
        float(bound or 0),
        2.0 * bound if bound and method == "bernstein" else 0.0,
        float(v_opt or 0),
        mixture_rho(1.0, 2 * alpha if upper_only else alpha),
        int(min_rounds),
        upper_only,
    )


@jit
def lag_factor(lag: int) -> float:
    """k, the price of merging `lag` streams by a harmonic mean: lag up to 2, then e log(lag)."""
    return float(lag) if lag <= 2 else math.e * math.log(lag)


@jit
def decision_level(rule: Rule, lag: int) -> float:
    """The log of the e-value above which a model is the winner: 2k / alpha, or k / alpha one-sided."""
    return math.log((1 if rule.upper_only else 2) * lag_factor(lag) / rule.alpha)
