"""The settings of a fold, in the form that compiled kernels take, and the thresholds that follow from them.

A `Rule` is a tuple of plain numbers: methods and boundaries are numbered, and 0 stands for a setting that is
not given. A model wins when its e-value passes 2k / alpha, where the 2 pays for testing both sides and k for
the lag.
"""

from __future__ import annotations

import math
from typing import NamedTuple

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
    bound: float  # The largest size that x can have, or 0 if there is none.
    c: float  # The scale of the gamma-exponential mixture, or 0 for the normal mixture.
    v_opt: float  # The V at which the interval is tightest, or 0 where it follows from the data's scale.
    rho_per_v_opt: float
    tuned_for: float  # Where v_opt follows from the data, it is the V expected after this many rounds.
    min_rounds: int  # The approximate methods give no result before this many rounds.
    upper_only: bool  # Whether x is bounded from above alone, so that only b's side is tested.
    warms_up: bool  # Whether the first ranges set the scale.
    largest_stake: float  # For `adaptive`. It is 0 where the warm-up sets it.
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
    """Check the settings, and make a rule of them.

    `adaptive` measures x in multiples of `unit`, and treats the result as a score without units. If `unit` is
    None, it learns the scale from the first ranges.
    """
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
    """Give k, the price of merging `lag` streams by a harmonic mean: lag up to 2, then e log(lag).

    Choe (2023), equation A.48, has e log(lag) throughout. That is 1.88 at lag 2, where merging needs 2.
    """
    return float(lag) if lag <= 2 else math.e * math.log(lag)


@jit
def streams_of(rule: Rule, lag: int) -> int:
    """Give h, by which S and V are divided. It is 1 for `long_run`, whose V has the overlap in it."""
    return 1 if rule.method == LONG_RUN else lag


@jit
def decision_level(rule: Rule, lag: int) -> float:
    """Give the log e above which a model is the winner: that of 2k / alpha, or k / alpha one-sided."""
    k = 1.0 if rule.method == ADAPTIVE else lag_factor(streams_of(rule, lag))
    return math.log((1 if rule.upper_only else 2) * k / rule.alpha)


def mixture_rho(v_opt: float, alpha: float) -> float:
    """The rho that makes a boundary tightest near V = v_opt: v_opt / (2 L + log(1 + 2 L)).

    L is log(1 / alpha) for the two-sided level alpha. For a one-sided level pass twice it.

    >>> round(mixture_rho(10, 0.05), 4)
    1.2601
    """
    twice = -2 * math.log(alpha)
    return v_opt / (twice + math.log1p(twice))
