import io

import numpy as np
import pytest

import savi_spark as savi
from savi_spark import stats
from tests import naive

SETTINGS = [
    ("range", {}),
    ("range", {"v_opt": 10}),
    ("bernstein", {"bound": 1}),
    ("bernstein", {"bound": 1, "v_opt": 0.3}),
    ("hoeffding", {"bound": 0.8}),
    ("asymptotic", {"min_rounds": 20}),
    ("adaptive", {}),
    ("adaptive", {"v_opt": 10}),
    ("long_run", {"min_rounds": 20}),
]


def by_hand(rounds, method, lag, settings):
    rounds = list(zip(*rounds, strict=True))
    if method == "adaptive":
        return naive.adaptive(rounds, lag, unit=1 if settings else None)
    if method == "long_run":
        return naive.long_run(rounds, lag, **settings)
    return naive.average(rounds, method, lag, **settings)


def wandering(seed, rounds=500):
    """Evidence that rises, falls and changes sides, with some ties."""
    random = np.random.default_rng(seed)
    width = random.uniform(0, 0.8, rounds) * (random.random(rounds) > 0.2)
    chance = 0.5 + 0.48 * np.sin(np.arange(rounds) / 50 + seed)
    return np.where(random.random(rounds) < chance, width, -width), -width, width


@pytest.mark.slow
@pytest.mark.parametrize(("method", "settings"), SETTINGS)
@pytest.mark.parametrize("lag", [1, 2, 4])
def test_every_round_equals_the_naive_loop_however_it_is_fed(method, settings, lag):
    rounds = wandering(lag)
    expected = list(by_hand(rounds, method, lag, settings))
    state, start = None, 0
    for stop in (1, 3, 4, 60, 61, 230, 500):
        fold = stats.Fold(method, lag=lag, state=state, **settings)
        path, now, steps = (
            fold.update(*(channel[start:stop] for channel in rounds)),
            fold.summary(),
            expected[start:stop],
        )
        for name in ("log_e_a", "log_e_b", "variance"):
            np.testing.assert_allclose(
                getattr(path, name), [step[name] for step in steps], rtol=1e-9, atol=1e-11
            )
        intervals = np.array([step["interval"]() for step in steps], dtype=float)
        np.testing.assert_allclose(np.c_[path.lower, path.upper], intervals, rtol=1e-9, atol=1e-12)
        assert (now.p_a[0], now.p_b[0]) == pytest.approx((steps[-1]["p_a"], steps[-1]["p_b"]), rel=1e-9)
        assert now.first_decided[0] == (steps[-1]["decided"] or 0)
        stored = io.BytesIO()
        np.savez(stored, **fold.state)
        state, start = dict(np.load(io.BytesIO(stored.getvalue()))), stop


@pytest.mark.parametrize(("method", "settings"), SETTINGS)
def test_the_running_maximum_is_exact(method, settings):
    x, lo, hi = np.stack([wandering(seed, 1500) for seed in range(60)], axis=1)
    fold = stats.Fold(method, **settings)
    path = fold.update(x, lo, hi)
    np.testing.assert_allclose(
        np.log(fold.summary().p_a), -np.maximum(path.log_e_a.max(axis=1), 0), rtol=1e-12, atol=1e-12
    )
    crossed = np.maximum(path.log_e_a, path.log_e_b) > np.log(40)
    assert (
        fold.summary().first_decided == np.where(crossed.any(axis=1), crossed.argmax(axis=1) + 1, 0)
    ).all()


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("size", [1e-4, 1, 1e4])
def test_adaptive_keeps_an_exact_maximum_at_any_scale_and_with_gaps(lag, size):
    x, lo, hi = size * np.stack([wandering(seed, 700) for seed in range(20)], axis=1)
    x[:, 10::7] = np.nan
    fold, fed = (stats.Fold("adaptive", lag=lag, v_opt=10) for _ in range(2))
    path = fold.update(x, lo, hi)
    fed.feed(x, lo, hi)
    np.testing.assert_allclose(fed.summary().p_b, np.exp(-path.log_e_b.max(axis=1).clip(0)), rtol=1e-10)
    np.testing.assert_allclose(path.lower[:, 10::7], path.lower[:, 9:-1:7], rtol=1e-10)


def test_a_stop_that_has_seen_the_open_outcomes_can_lift_the_mean_of_an_adaptive_e_value():
    """So beyond lag 1 the verdict does not promise its discoveries at any stop, whatever the method."""
    size = 0.8 / 1024

    def e_after(*x):
        return np.exp(stats.Fold("adaptive", lag=2, v_opt=10).update(x, -np.abs(x), np.abs(x)).log_e_a[-1])

    # One fair coin decides two rounds. Stop at once if it is lost, and else wait until both count.
    assert (e_after(-size) + e_after(size, size, 0)) / 2 > 1.005
    assert (e_after(-size, -size, 0) + e_after(size, size, 0)) / 2 <= 1


def test_trap_1_a_scale_below_the_differences_rejects_a_true_null():
    x = np.where(np.random.default_rng(0).random((400, 2000)) < 0.01, -0.495, 0.005)
    honest = stats.Fold("bernstein", bound=1, v_opt=0.5, alpha=0.1).update(x)
    every_tenth = np.cumsum(x, axis=1)[:, ::10], honest.variance[:, ::10]
    thesis = stats.gamma_exponential_log_mixture(*every_tenth, stats.mixture_rho(0.5, 0.1), 0.001)
    assert (thesis.max(axis=1) > np.log(20)).mean() > 0.2
    assert (honest.log_e_a.max(axis=1) > np.log(20)).mean() <= 0.05
    with pytest.raises(savi.InputError, match="beyond the bound"):
        stats.Fold("bernstein", bound=0.0005).update(x)


def test_trap_2_streams_that_peak_at_different_times_decide_nothing():
    x = np.array([-0.5, 0.5] * 200 + [0, -0.5] + [0.5, -0.5] * 800)
    assert np.cumsum(x).max() <= 0
    peaks = [stats.Fold("bernstein", bound=1).update(x[stream::2]).log_e_a.max() for stream in range(2)]
    assert np.exp(stats.calibrate_log_p(-min(peaks))) > 10_000
    for method in ("bernstein", "range", "hoeffding"):
        fold = stats.Fold(method, bound=1, v_opt=10, lag=2)
        assert fold.update(x, -0.5, 0.5).log_e_a.max() <= 0
        assert fold.summary().p_a[0] == 1


def test_trap_3_two_streams_cost_a_factor_of_two():
    fold = stats.Fold("range", v_opt=10, lag=2)
    path = fold.update([0.4] * 100, -0.5, 0.5)
    assert fold.summary().p_a[0] == pytest.approx(2 / np.exp(path.log_e_a[-1]))


def test_trap_4_no_floor_no_cap_and_a_squared_bound():
    path = stats.Fold("hoeffding", bound=0.1).update([0.1] * 3000)
    assert path.variance[0] == pytest.approx(0.01)
    assert path.log_e_a[-1] > 1000


@pytest.mark.parametrize(
    ("settings", "x", "message"),
    [
        ({"method": "range"}, [0.1], "needs lo and hi"),
        ({"method": "bernstein"}, [0.1], "--bound"),
        ({"method": "adaptive"}, [0.1], "needs lo and hi"),
        ({"method": "adaptive", "bound": 1}, [2], "beyond the bound"),
        ({"method": "adaptive", "boundary": "stitching"}, [0], "does not hold"),
        ({"method": "adaptive", "hypothesis": "periodwise"}, [0], "for the hypothesis 'average'"),
        ({"method": "long_run", "v_opt": 1}, [0], "--tuned-for"),
        ({"method": "range", "tuned_for": 10}, [0], "without --method long_run"),
        ({"method": "asymptotic"}, [0, np.inf], r"infinite, first at index \[1\]"),
        ({"method": "asymptotic", "lag": 0}, [0], "at least 1"),
        ({"method": "asymptotic", "state": {"main": np.zeros((1, 1, 3))}}, [0], "other settings"),
    ],
)
def test_bad_input(settings, x, message):
    with pytest.raises(savi.InputError, match=message):
        stats.Fold(**settings).update(x)
