import itertools

import numpy as np
import pytest
from scipy.stats import chi2, norm

import savi_spark as savi
from savi_spark import scores, stats
from tests import naive


@pytest.mark.parametrize(
    ("score", "kappa"),
    [
        (scores.Brier(), lambda p, q: (p + q) / 2),
        (scores.Log(), lambda p, q: np.log((1 - p) / (1 - q)) / np.log(q * (1 - p) / (p * (1 - q)))),
        (
            scores.Spherical(),
            lambda p, q: (
                ((q - 1) * np.hypot(p, 1 - p) - (p - 1) * np.hypot(q, 1 - q))
                / ((2 * q - 1) * np.hypot(p, 1 - p) - (2 * p - 1) * np.hypot(q, 1 - q))
            ),
        ),
    ],
)
def test_kappa_is_table_1_of_henzi_and_ziegel(score, kappa):
    p, q = np.random.default_rng(0).uniform(0.01, 0.99, (2, 500))
    np.testing.assert_allclose(score._tie(p, q), kappa(p, q), rtol=1e-7)


def test_a_bet_on_the_wrong_side_of_kappa_would_not_be_an_e_value():
    a, b, kappa, eta, chance = 0.8, 0.4, 0.6, 0.3, 0.1  # b is the better forecast, so the null holds.
    assert chance * eta / kappa + (1 - chance) * (1 - eta) / (1 - kappa) > 1.6
    assert stats.grow_payoff(a, b, [0, 1], kappa, eta).tolist() == [1, 1]


def test_fixed_lambda_with_predictable_bounds_equals_a_loop():
    random = np.random.default_rng(0)
    c = random.uniform(0.2, 3, 50)
    x, total = random.uniform(-0.5, 0.5, 50) * c, 0
    for i, found in enumerate(stats.fixed_lambda_log_e(x, 0.3, c)):
        centre = np.clip(x[:i].mean() if i else 0, -c[i] / 2, c[i] / 2)
        total += 0.3 * x[i] - (-np.log(1 - 0.3 * c[i]) - 0.3 * c[i]) / c[i] ** 2 * (x[i] - centre) ** 2
        assert found == pytest.approx(total)
    with pytest.raises(savi.InputError, match="below 1 / c"):
        stats.fixed_lambda_log_e(x, 0.5, c)


@pytest.mark.parametrize("lag", [1, 2, 4])
def test_after_the_stopping_time_no_outcome_takes_e_back_below_the_level(lag):
    payoffs = np.random.default_rng(lag).choice([0.6, 1.4], 400, p=[0.25, 0.75])
    stop = stats.lagged_stopping_time(payoffs, 0.6, lag=lag)
    assert np.exp(stats.merge_payoffs([*payoffs[:stop], *[0.6] * (lag - 1)], lag=lag)[0][-1]) >= 20
    assert np.exp(stats.merge_payoffs(payoffs[: stop - 1], lag=lag)[0][-1]) * (0.6 if lag > 1 else 1) < 20
    assert stats.lagged_stopping_time([1.0] * 50, 0.6, lag=lag) is None


def test_e_bh_and_e_holm_equal_their_definitions():
    random = np.random.default_rng(0)
    for _ in range(100):
        e = np.exp(random.normal(4, 1.5, 7))
        size = max(j for j in range(8) if (e >= 7 / (0.05 * max(j, 1e-9))).sum() >= j)
        assert stats.e_bh(np.log(e)).tolist() == (e >= 7 / (0.05 * max(size, 1e-9))).tolist()
        subsets = [
            list(subset) for count in range(1, 8) for subset in itertools.combinations(range(7), count)
        ]
        closed_test = [all(e[subset].mean() >= 20 for subset in subsets if i in subset) for i in range(7)]
        assert stats.e_holm(np.log(e)).tolist() == closed_test


def test_the_average_survives_huge_e_values():
    assert stats.average_log_e([5000, 5000 + np.log(3)]) == pytest.approx(5000 + np.log(2))


@pytest.mark.parametrize(("kind", "tail"), [("mixture", 1 / 3000), ("power", 0), ("shafer", 0)])
def test_a_calibrator_integrates_to_one(kind, tail):
    t = np.geomspace(1e-9, 3000, 200_000)
    density = np.exp(stats.calibrate_log_p(-t, kind=kind) - t)
    assert ((density[1:] + density[:-1]) / 2 * np.diff(t)).sum() + tail == pytest.approx(1, abs=1e-6)
    assert np.exp(stats.calibrate_log_p(np.log(0.3))) == pytest.approx(naive.calibrator(0.3))


@pytest.mark.parametrize("lag", [1, 3])
def test_giacomini_white_and_lai_equal_their_formulas(lag):
    x = np.random.default_rng(lag).uniform(-0.4, 0.5, 300)
    z = np.c_[x[lag:], x[lag:] * x[:-lag]]
    omega = z.T @ z + sum(z[j:].T @ z[:-j] + z[:-j].T @ z[j:] for j in range(1, lag))
    found = stats.one_look_tests(x, -0.4, 0.5, lag=lag)
    assert found["one_look_gw_p"][0] == pytest.approx(
        chi2.sf(z.sum(axis=0) @ np.linalg.solve(omega, z.sum(axis=0)), 2)
    )
    assert found["one_look_upper"][0] == pytest.approx(x.mean() + norm.ppf(0.975) * 0.45 * np.sqrt(lag / 300))
