"""The mixtures m(s, v), which turn a sum and its variance into an e-value, and the boundaries that they give.

A bet with the stake lambda has the wealth exp(lambda s - psi(lambda) v). The best stake is not known, so m
averages over all of them, with weights that rho tunes (Howard et al. 2021; Choe 2023, Theorem 3.3 and
Proposition A.3). With w = v + rho:

    normal             m = sqrt(4 rho / w) exp(s^2 / 2w) Phi(s / sqrt w)
    gamma-exponential  m = F(a, a + s / c) / F(r, r),  with a = w / c^2 and r = rho / c^2
                       F(a, z) = 1F1(1; a + 1; z) / a

Both rise in s, fall in v, and are 1 at (0, 0). A scale `c` of 0 selects the normal mixture, which is the
limit of the other. A boundary u(v) is the s at which m reaches a threshold; Robbins' and the stitched
boundary have closed forms instead. All is computed in logs, and F by whichever of four expansions is accurate
there, so that no tail underflows.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.stats._rule import MIXTURE, ROBBINS, STITCHING, Rule
from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import jit
from savi_spark.support.errors import InputError

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_EPSILON = 1e-16
# The constants of the stitched boundary: s, eta, and Riemann's zeta at s.
_S, _ETA, _ZETA_S = 1.4, 2.0, 3.1055472779775815
_K1 = (_ETA**0.25 + _ETA**-0.25) / math.sqrt(2)
_K2 = (math.sqrt(_ETA) + 1) / 2
# In the place of a boundary's number, this asks `_each` for log m itself.
_LOG_MIXTURE = -1


@jit
def _log_mills(x: float) -> float:
    """Give x^2 / 2 + log Phi(x), without cancellation in the left tail."""
    if x > -25:
        return 0.5 * x * x + math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    y = 1 / (x * x)
    return math.log1p(y * (-1 + y * (3 + y * (-15 + y * (105 - 945 * y))))) - math.log(-x) - _HALF_LOG_2PI


@jit
def _stirling(a: float) -> float:
    """Give log Gamma(a) - a log a + a, which falls as a grows."""
    if a < 12:
        return math.lgamma(a) - a * math.log(a) + a
    y = 1 / (a * a)
    series = (1 / 12 + y * (-1 / 360 + y * (1 / 1260 + y * (-1 / 1680 + y / 1188)))) / a
    return _HALF_LOG_2PI - 0.5 * math.log(a) + series


@jit
def _poisson_mean(a: float, rate: float) -> float:
    """Give F(a, -rate), which by Kummer's transformation is the mean of 1 / (a + Poisson(rate))."""
    mode = float(math.floor(rate))
    mass, total = 1.0, 1 / (a + mode)
    k, weight = mode, 1.0
    while weight > _EPSILON:
        k += 1
        weight *= rate / k
        mass += weight
        total += weight / (a + k)
    k, weight = mode, 1.0
    while k > 0 and weight > _EPSILON * min(a, 1.0):
        weight *= k / rate
        k -= 1
        mass += weight
        total += weight / (a + k)
    return total / mass


@jit
def _far_left(a: float, x: float) -> float:
    """Give F(a, -x) for x well above a, to within e^-x.

    It is the sum over k of (1 - a) (2 - a) ... (k - a) / x^(k + 1).
    """
    term, total, k, share = 1.0, 1.0, 1 - a, 1 / x
    while abs(term) > _EPSILON and k < x:
        term *= k * share
        total += term
        k += 1
    return total * share


@jit
def _power_series(a: float, z: float) -> float:
    """Give F(a, z) as the sum of z^k / (a (a + 1) ... (a + k)), with one division for four terms."""
    term, total, k = 1.0, 1.0, a
    z2 = z * z
    while term > _EPSILON * total:
        last_two = (k + 3) * (k + 4)
        shared = z / ((k + 1) * (k + 2) * last_two)
        total += term * (shared * ((k + 2 + z) * last_two + z2 * (k + 4 + z)))
        term *= shared * z2 * z
        k += 4
    return total / a


@jit
def _upper_fraction(a: float, d: float, tolerance: float) -> float:
    """Give e^z z^-a Gamma(a, z) at z = a + d, by Legendre's continued fraction."""
    b = d + 1
    ratio = 1 / b
    step, total, k = ratio, ratio, 0.0
    while abs(step) > tolerance:
        k += 1
        b += 2
        ratio = 1 / (b + k * (a - k) * ratio)
        step *= b * ratio - 1
        total += step
    return total


@jit
def _log_f(a: float, d: float) -> float:
    """Give log F(a, a + d), by the expansion that is accurate there."""
    z = a + d
    if z + a < 0 and (z + a) ** 2 > 4 * a:  # The power series would lose digits to its alternating signs.
        return math.log(_far_left(a, -z) if z < -40 else _poisson_mean(a, -z))
    if d < 4 or d * d < 16 * a:
        return math.log(_power_series(a, z))
    t = d / a
    excess = t * t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t / 5))) if t < 1e-4 else t - math.log1p(t)
    complete = a * excess + _stirling(a)
    if complete > 36:
        return complete
    size = math.exp(complete)
    return math.log(size - _upper_fraction(a, d, _EPSILON * size))


@jit
def log_norm(rho: float, c: float) -> float:
    """Give the part of log m that depends on rho and c alone, so that callers can compute it once."""
    return 0.5 * math.log(4 * rho) if c == 0 else -_log_f(rho / (c * c), 0.0)


@jit
def log_mixture(s: float, w: float, c: float, norm: float) -> float:
    """Give log m(s, v) at w = v + rho. `norm` comes from `log_norm`."""
    if c == 0:
        return norm - 0.5 * math.log(w) + _log_mills(s / math.sqrt(w))
    return norm + _log_f(w / (c * c), s / c)


@jit
def log_prefactor(w: float, c: float, norm: float) -> float:
    """Give the term that, added to `exponent_bound`, bounds log m from above for s >= 0.

    It does not depend on s, and falls as w grows.
    """
    return norm - 0.5 * math.log(w) if c == 0 else norm + _stirling(w / (c * c))


@jit
def exponent_bound(s: float, w: float, c: float) -> float:
    """Bound the exponent of m from above, without taking a logarithm.

    The exponent is a (t - log(1 + t)) at t = c s / w, and the bound comes from a Pade bound on the logarithm.
    """
    cs = c * s
    return s * s * (3 * w + cs) / (6 * w * (w + cs) + cs * cs)


@jit
def _tail(c: float, norm: float, log_m: float) -> float:
    """Give the term T with which both mixtures solve d log m / ds = (s + T) / (w + c s)."""
    return math.exp(norm - log_m + (math.log(c) if c > 0 else -_HALF_LOG_2PI))


@jit
def mixture_slope(s: float, w: float, norm: float, log_m: float) -> float:
    """Give d log m / ds for the normal mixture."""
    return max(s + _tail(0.0, norm, log_m), 0.0) / w


@jit
def mixture_boundary(w: float, c: float, norm: float, log_threshold: float) -> float:
    """Find the s at which log m(s, v) reaches a positive `log_threshold`, by Halley's method.

    Both mixtures solve a first-order differential equation in s, so the derivatives follow from the value.
    """
    room = max(log_threshold - log_prefactor(w, c, norm), 0.1)
    s = math.sqrt(2 * w * room + (c * room / 3) ** 2) + 2 * c * room / 3
    for _ in range(100):
        value = log_mixture(s, w, c, norm)
        tail = _tail(c, norm, value)
        slope = (s + tail) / (w + c * s)
        bend = (1 - slope * (tail + c)) / (w + c * s)
        newton = (value - log_threshold) / slope
        step = newton / max(1 - 0.5 * newton * bend / slope, 0.5)
        s = max(s - step, 0.1 * s)
        if abs(step) < 2e-5 * s:
            break
    return s


@jit
def _stitched(v: float, v_opt: float, c: float, log_threshold: float) -> float:
    v = max(v, v_opt)
    ell = _S * math.log(math.log(_ETA * v / v_opt) / math.log(_ETA)) + math.log(_ZETA_S) + log_threshold
    return math.sqrt(_K1**2 * v * ell + (_K2 * c * ell) ** 2) + _K2 * c * ell


@jit
def _robbins(v: float, rho: float, log_threshold: float) -> float:
    return math.sqrt((v + rho) * (math.log1p(v / rho) + 2 * log_threshold))


@jit
def closed_form_boundary(rule: Rule, v: float, rho: float, level: float) -> float:
    """Give the stitched boundary or Robbins', as the rule says. `level` is for one side."""
    if rule.boundary == STITCHING:
        return _stitched(v, rho / rule.rho_per_v_opt, rule.c, level)
    return _robbins(v, rho, level - math.log(2.0))


@jit
def _each(kind: int, first: Floats, v: Floats, rho: Floats, c: Floats, out: Floats) -> None:
    """Evaluate log m or a boundary for each element. `first` holds s, or the thresholds."""
    for i in range(len(out)):
        if kind == _LOG_MIXTURE:
            out[i] = log_mixture(first[i], v[i] + rho[i], c[i], log_norm(rho[i], c[i]))
        elif kind == STITCHING:
            out[i] = _stitched(v[i], rho[i], c[i], math.log(first[i]))
        elif kind == ROBBINS:
            out[i] = _robbins(v[i], rho[i], math.log(first[i]))
        else:
            out[i] = mixture_boundary(v[i] + rho[i], c[i], log_norm(rho[i], c[i]), math.log(first[i]))


def _broadcast(kind: int, *arguments: ArrayLike) -> Floats:
    arrays = np.broadcast_arrays(*arguments)
    first, v, rho, c = (np.array(array, dtype=np.float64).ravel() for array in arrays)
    if not all(np.isfinite(array).all() for array in (first, v, rho, c)):
        raise InputError("Every argument must be finite.")
    if (v < 0).any() or (rho <= 0).any() or (c < 0).any():
        raise InputError("v and c must not be negative, and rho or v_opt must be positive.")
    if kind != _LOG_MIXTURE and (first <= 1).any():
        raise InputError("The threshold must be above 1: it is one over the crossing probability.")
    out = np.empty(len(first))
    _each(kind, first, v, rho, c, out)
    return out.reshape(arrays[0].shape)


def normal_log_mixture(s: ArrayLike, v: ArrayLike, rho: ArrayLike) -> Floats:
    """log m(s, v) for the one-sided normal mixture (Howard et al. 2021).

    With w = v + rho, log m = log(4 rho / w) / 2 + s^2 / 2w + log Phi(s / sqrt w).

    >>> normal_log_mixture([0, 10], [0, 10], 1.0).round(3).tolist()
    [0.0, 4.038]
    """
    return _broadcast(_LOG_MIXTURE, s, v, rho, 0.0)


def gamma_exponential_log_mixture(s: ArrayLike, v: ArrayLike, rho: ArrayLike, c: ArrayLike) -> Floats:
    """log m(s, v) for the gamma-exponential mixture with scale c (Choe and Ramdas 2024), for any s.

    m = F(a, a + s / c) / F(r, r), with a = (v + rho) / c^2, r = rho / c^2 and
    F(a, z) = 1F1(1; a + 1; z) / a.
    """
    return _broadcast(_LOG_MIXTURE, s, v, rho, c)


def normal_boundary(v: ArrayLike, rho: ArrayLike, threshold: ArrayLike) -> Floats:
    """The u at which the normal mixture m(u, v) equals `threshold`."""
    return _broadcast(MIXTURE, threshold, v, rho, 0.0)


def gamma_exponential_boundary(v: ArrayLike, rho: ArrayLike, c: ArrayLike, threshold: ArrayLike) -> Floats:
    """The u at which the gamma-exponential mixture m(u, v) equals `threshold`."""
    return _broadcast(MIXTURE, threshold, v, rho, c)


def stitching_boundary(v: ArrayLike, v_opt: ArrayLike, c: ArrayLike, threshold: ArrayLike) -> Floats:
    """The polynomial stitched boundary, which one side crosses with probability 1 / threshold at most.

    Theorem 1 of Howard et al. (2021), with s = 1.4, eta = 2 and m = v_opt.
    """
    return _broadcast(STITCHING, threshold, v, v_opt, c)


def robbins_boundary(v: ArrayLike, rho: ArrayLike, threshold: ArrayLike) -> Floats:
    """Robbins' boundary, which abs(S) crosses with probability 1 / threshold at most.

    u = sqrt(w log(threshold^2 w / rho)), with w = v + rho.
    """
    return _broadcast(ROBBINS, threshold, v, rho, 0.0)
