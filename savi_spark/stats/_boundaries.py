"""Closed-form boundaries, and the mixtures and their boundaries on arrays."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from savi_spark.stats._mixtures import log_mixture, log_norm, mixture_boundary
from savi_spark.stats._rule import ROBBINS, STITCHING, Rule
from savi_spark.support.arrays import Floats
from savi_spark.support.compiling import jit
from savi_spark.support.errors import InputError

_S, _ETA, _ZETA_S = 1.4, 2.0, 3.1055472779775815
_K1 = (_ETA**0.25 + _ETA**-0.25) / math.sqrt(2)
_K2 = (math.sqrt(_ETA) + 1) / 2
_LOG_MIXTURE = -1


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
    """The rule's boundary where it is not the mixture's. `level` is for one side."""
    if rule.boundary == STITCHING:
        return _stitched(v, rho / rule.rho_per_v_opt, rule.c, level)
    return _robbins(v, rho, level - math.log(2.0))


@jit
def _each(kind: int, first: Floats, v: Floats, rho: Floats, c: Floats, out: Floats) -> None:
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
    return _broadcast(0, threshold, v, rho, 0.0)


def gamma_exponential_boundary(v: ArrayLike, rho: ArrayLike, c: ArrayLike, threshold: ArrayLike) -> Floats:
    """The u at which the gamma-exponential mixture m(u, v) equals `threshold`."""
    return _broadcast(0, threshold, v, rho, c)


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
