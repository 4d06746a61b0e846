"""The normal and gamma-exponential mixtures m(s, v), in logs (Howard et al. 2021).

A scale `c` of 0 selects the normal mixture, which is the limit of the other.
"""

from __future__ import annotations

import math

from savi_spark.support.compiling import jit

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_EPSILON = 1e-16


def mixture_rho(v_opt: float, alpha: float) -> float:
    """The rho that makes a boundary tightest near V = v_opt: v_opt / (2 L + log(1 + 2 L)).

    L is log(1 / alpha) for the two-sided level alpha. For a one-sided level pass twice it.

    >>> round(mixture_rho(10, 0.05), 4)
    1.2601
    """
    twice = -2 * math.log(alpha)
    return v_opt / (twice + math.log1p(twice))


@jit
def _log_mills(x: float) -> float:
    """x^2 / 2 + log Phi(x), without cancellation in the left tail."""
    if x > -25:
        return 0.5 * x * x + math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    y = 1 / (x * x)
    return math.log1p(y * (-1 + y * (3 + y * (-15 + y * (105 - 945 * y))))) - math.log(-x) - _HALF_LOG_2PI


@jit
def _stirling(a: float) -> float:
    """log Gamma(a) - a log a + a. It falls as a grows."""
    if a < 12:
        return math.lgamma(a) - a * math.log(a) + a
    y = 1 / (a * a)
    series = (1 / 12 + y * (-1 / 360 + y * (1 / 1260 + y * (-1 / 1680 + y / 1188)))) / a
    return _HALF_LOG_2PI - 0.5 * math.log(a) + series


@jit
def _poisson_mean(a: float, rate: float) -> float:
    """F(a, -rate), which by Kummer's transformation is the mean of 1 / (a + Poisson(rate))."""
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
    """F(a, -x) for x well above a: the sum of (1 - a) (2 - a) ... (k - a) / x^(k + 1), to within e^-x."""
    term, total, k, share = 1.0, 1.0, 1 - a, 1 / x
    while abs(term) > _EPSILON and k < x:
        term *= k * share
        total += term
        k += 1
    return total * share


@jit
def _power_series(a: float, z: float) -> float:
    """F(a, z) as the sum of z^k / (a (a + 1) ... (a + k)), four terms to a division."""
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
    """e^z z^-a Gamma(a, z) at z = a + d, by Legendre's continued fraction."""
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
    """log F(a, a + d), where F(a, z) = 1F1(1; a + 1; z) / a."""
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
    """The part of log m that depends on rho and c alone, for callers to compute once."""
    return 0.5 * math.log(4 * rho) if c == 0 else -_log_f(rho / (c * c), 0.0)


@jit
def log_mixture(s: float, w: float, c: float, norm: float) -> float:
    """log m(s, v) at w = v + rho.

    Normal: m = sqrt(4 rho / w) exp(s^2 / 2w) Phi(s / sqrt w).
    Gamma-exponential: m = F(a, a + s / c) / F(r, r), with a = w / c^2 and r = rho / c^2.
    """
    if c == 0:
        return norm - 0.5 * math.log(w) + _log_mills(s / math.sqrt(w))
    return norm + _log_f(w / (c * c), s / c)


@jit
def log_prefactor(w: float, c: float, norm: float) -> float:
    """With `exponent_bound`, an upper bound on log m for s >= 0. It falls as w grows."""
    return norm - 0.5 * math.log(w) if c == 0 else norm + _stirling(w / (c * c))


@jit
def exponent_bound(s: float, w: float, c: float) -> float:
    """An upper bound on a (t - log(1 + t)) at t = c s / w, from a Pade bound on the logarithm."""
    cs = c * s
    return s * s * (3 * w + cs) / (6 * w * (w + cs) + cs * cs)


@jit
def _tail(c: float, norm: float, log_m: float) -> float:
    """Both mixtures solve d log m / ds = (s + this) / (w + c s)."""
    return math.exp(norm - log_m + (math.log(c) if c > 0 else -_HALF_LOG_2PI))


@jit
def mixture_slope(s: float, w: float, norm: float, log_m: float) -> float:
    """d log m / ds for the normal mixture."""
    return max(s + _tail(0.0, norm, log_m), 0.0) / w


@jit
def mixture_boundary(w: float, c: float, norm: float, log_threshold: float) -> float:
    """The s at which log m(s, v) reaches a positive `log_threshold`.

    Halley's method. Both mixtures solve a first-order differential equation in s, so the
    derivatives follow from the value.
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
