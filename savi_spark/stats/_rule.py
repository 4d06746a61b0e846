"""The settings of a fold, in the form that compiled kernels take."""

from __future__ import annotations

import math
from typing import NamedTuple

from savi_spark.stats._mixtures import mixture_rho
from savi_spark.support.compiling import jit
from savi_spark.support.errors import InputError, nearest

METHODS = ("range", "bernstein", "hoeffding", "asymptotic", "adaptive", "long_run")
RANGE, BERNSTEIN, HOEFFDING, ASYMPTOTIC, ADAPTIVE, LONG_RUN = range(6)
BOUNDARIES = ("mixture", "stitching", "robbins")
MIXTURE, STITCHING, ROBBINS = range(3)
# The methods whose guarantee is approximate, and those that need no factor k beyond lag 1.
APPROXIMATE, WITHOUT_LAG_FACTOR = ("asymptotic", "long_run"), ("adaptive", "long_run")

# v_opt for scores without units. Where it follows from the data, it aims at HORIZON rounds.
UNITLESS_V_OPT, HORIZON = 10.0, 1000.0
# The largest of the stakes of `adaptive`, for scores without units.
_UNITLESS_STAKE = 2.0**10


class Rule(NamedTuple):
    method: int
    boundary: int
    alpha: float
    bound: float  # 0 if there is none
    c: float  # 0 for the normal mixture
    v_opt: float  # 0 where it follows from the data's scale
    rho_per_v_opt: float
    tuned_for: float
    min_rounds: int
    upper_only: bool
    warms_up: bool  # Whether the first ranges set the scale.
    largest_stake: float  # 0 where the warm-up sets it
    has_range: bool  # Whether rounds come with lo and hi.
    lasting_margin: float  # Running maxima are also kept at this margin, unless it is 0.


def _check(
    method: str, boundary: str, bound: float | None, v_opt: float | None, tuned_for: float | None
) -> None:
    for name, value, known in (("method", method, METHODS), ("boundary", boundary, BOUNDARIES)):
        if value not in known:
            raise InputError(f"There is no {name} {value!r}. {nearest(value, known)}")
    for name, size in (("--bound", bound), ("--v-opt", v_opt), ("--tuned-for", tuned_for)):
        if size is not None and not 0 < size < math.inf:
            raise InputError(f"{name} must be a positive number, not {size}.")
    if method in ("bernstein", "hoeffding") and bound is None:
        raise InputError(
            f"Method {method!r} needs the largest size that a difference of losses can have. "
            "State it with --bound, or use --method auto."
        )
    if (boundary, method) == ("robbins", "bernstein") or (method == "adaptive" and boundary != "mixture"):
        raise InputError(f"The boundary {boundary!r} does not hold for {method!r}. Use --boundary mixture.")
    if method == "long_run" and v_opt is not None:
        raise InputError(
            "The method 'long_run' is tuned by a number of rounds. Use --tuned-for, not --v-opt."
        )
    if method != "long_run" and tuned_for is not None:
        raise InputError("--tuned-for has no effect without --method long_run. Leave it out.")


def make_rule(
    method: str,
    *,
    alpha: float = 0.05,
    bound: float | None = None,
    v_opt: float | None = None,
    boundary: str = "mixture",
    min_rounds: int = 100,
    upper_only: bool = False,
    tuned_for: float | None = None,
    unit: float | None = None,
    has_range: bool = False,
    lasting_margin: float | None = None,
) -> Rule:
    """`unit` is the size in which `adaptive` measures x, as a score without units. None learns one."""
    _check(method, boundary, bound, v_opt, tuned_for)
    if not 0 < alpha < (0.5 if upper_only else 1):
        raise InputError(f"--alpha must lie between 0 and {0.5 if upper_only else 1}, not {alpha}.")
    known_size = {"bernstein": bound, "hoeffding": bound, "adaptive": unit}.get(method)
    if known_size:
        v_opt = v_opt or UNITLESS_V_OPT * known_size**2
    return Rule(
        method=METHODS.index(method),
        boundary=BOUNDARIES.index(boundary),
        alpha=float(alpha),
        bound=float(bound or 0),
        c=2.0 * bound if bound and method == "bernstein" else 0.0,
        v_opt=float(v_opt or 0),
        rho_per_v_opt=mixture_rho(1.0, 2 * alpha if upper_only else alpha),
        tuned_for=float(tuned_for or HORIZON),
        min_rounds=int(min_rounds),
        upper_only=upper_only,
        warms_up=(method == "range" and not v_opt) or (method == "adaptive" and not unit),
        largest_stake=_UNITLESS_STAKE / unit if unit else 0.0,
        has_range=has_range,
        lasting_margin=float(lasting_margin or 0),
    )


@jit
def lag_factor(lag: int) -> float:
    """k, the price of merging `lag` streams by a harmonic mean: lag up to 2, then e log(lag)."""
    return float(lag) if lag <= 2 else math.e * math.log(lag)


@jit
def streams_of(rule: Rule, lag: int) -> int:
    """h, by which S and V are divided. `long_run` has the overlap in its V already."""
    return 1 if rule.method == LONG_RUN else lag


@jit
def decision_level(rule: Rule, lag: int) -> float:
    """The log of the e-value above which a model is the winner: 2k / alpha, or k / alpha one-sided."""
    k = 1.0 if rule.method == ADAPTIVE else lag_factor(streams_of(rule, lag))
    return math.log((1 if rule.upper_only else 2) * k / rule.alpha)
