import mpmath
import numba
import numpy as np
import polars as pl
import pytest
from scipy.special import zeta

import savi_spark as savi
from savi_spark import stats
from savi_spark.stats import _lanes as lanes
from savi_spark.stats import _mixtures
from savi_spark.stats._adaptive_inference import exp_above, log_above

mpmath.mp.dps = 40


def test_gamma_exponential_matches_the_forty_digit_table(reference):
    table = pl.read_csv(reference / "expected/gamma_exponential.csv")
    found = stats.gamma_exponential_log_mixture(table["s"], table["v"], table["rho"], table["c"])
    np.testing.assert_allclose(found, table["log_m"], rtol=1e-7, atol=1e-15)


def test_gamma_exponential_matches_mpmath_in_every_regime():
    random = np.random.default_rng(0)
    for _ in range(400):
        v, rho, c = (
            10 ** random.uniform(-3, 3),
            10 ** random.uniform(-1, 1.5),
            10 ** random.uniform(-0.5, 1.5),
        )
        s = random.normal() * np.sqrt(v + rho) * 10 ** random.uniform(-1, 2)
        a, r = mpmath.mpf(v + rho) / c**2, mpmath.mpf(rho) / c**2
        exact = mpmath.log(
            mpmath.hyp1f1(1, a + 1, a + s / c, maxterms=10**6) / a / (mpmath.hyp1f1(1, r + 1, r) / r)
        )
        assert stats.gamma_exponential_log_mixture(s, v, rho, c) == pytest.approx(
            float(exact), rel=1e-11, abs=1e-11
        )


@pytest.mark.parametrize("s", [-1e6, -300, -83.1, -82.5, -4, 0, 2.5, 700])
def test_normal_matches_mpmath_in_both_tails(s):
    w = mpmath.mpf(11)
    exact = mpmath.log(4 / w) / 2 + mpmath.mpf(s) ** 2 / (2 * w) + mpmath.log(mpmath.ncdf(s / mpmath.sqrt(w)))
    assert stats.normal_log_mixture(s, 10, 1) == pytest.approx(float(exact), rel=1e-12)


@pytest.mark.parametrize("c", [0, 0.1, 2, 36.8])
@pytest.mark.parametrize("threshold", [2.1, 40, 1e12])
def test_the_boundary_reaches_the_threshold(c, threshold):
    v = np.r_[0, np.geomspace(1e-6, 1e6, 200)]
    u = (
        stats.gamma_exponential_boundary(v, 1.2, c, threshold)
        if c
        else stats.normal_boundary(v, 1.2, threshold)
    )
    np.testing.assert_allclose(
        stats.gamma_exponential_log_mixture(u, v, 1.2, c), np.log(threshold), rtol=1e-10
    )
    assert (np.diff(u) > 0).all()


@pytest.mark.parametrize("c", [0.0, 0.1, 2.0, 36.8])
def test_the_cheap_bound_is_never_below_the_mixture(c):
    random, norm = np.random.default_rng(1), _mixtures.log_norm(1.2, c)
    for s, w in zip(10 ** random.uniform(-3, 3, 2000), 1.2 + 10 ** random.uniform(-3, 4, 2000), strict=True):
        bound = _mixtures.log_prefactor(w, c, norm) + _mixtures.exponent_bound(s, w, c)
        assert bound + 1e-9 >= _mixtures.log_mixture(s, w, c, norm)


def test_stitching_is_theorem_1_of_howard_et_al():
    v = np.array([0.5, 1, 30, 1e5])
    ell = 1.4 * np.log(np.log(2 * np.maximum(v, 1))) + np.log(zeta(1.4) / (0.025 * np.log(2) ** 1.4))
    k1, k2 = (2**0.25 + 2**-0.25) / np.sqrt(2), (np.sqrt(2) + 1) / 2
    exact = np.sqrt(k1**2 * np.maximum(v, 1) * ell + (2 * k2 * ell) ** 2) + 2 * k2 * ell
    np.testing.assert_allclose(stats.stitching_boundary(v, 1, 2, 40), exact, rtol=1e-12)


def test_robbins_is_where_the_two_sided_mixture_reaches_the_threshold():
    u = stats.robbins_boundary(30, 2, 20)
    assert np.exp(stats.normal_log_mixture([u, -u], 30, 2)).mean() == pytest.approx(20)


@pytest.mark.parametrize("arguments", [(np.nan, 1, 1), (0, -1, 1), (0, 1, 0)])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(savi.InputError):
        stats.normal_log_mixture(*arguments)


def test_the_quick_logs_and_powers_of_lanes_are_close_upper_bounds():
    @numba.njit
    def bounds(powers, values, out):
        for start in range(0, len(powers), 16):
            lanes.store(out[0], start, exp_above(lanes.load(powers, start)))
            lanes.store(out[1], start, log_above(lanes.load(values, start)))

    random = np.random.default_rng(0)
    near_doublings = np.log(2) * random.integers(-900, 900, 8000) + random.normal(0, 1e-6, 8000)
    powers = np.concatenate([random.uniform(-690, 700, 80_000), near_doublings])
    exps, logs = out = np.empty((2, len(powers)))
    bounds(powers, np.exp(powers), out)
    assert 1 <= (exps / np.exp(powers)).min() <= (exps / np.exp(powers)).max() < 1.002
    assert 0 <= (logs - powers).min() <= (logs - powers).max() < 0.004
    # Beyond the floats, a bound must still be one.
    assert (exp_above(-1e9), exp_above(1e9), exp_above(0.0) >= 1) == (2.0**-1000, np.inf, True)
