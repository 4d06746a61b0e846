"""Seeded simulations, looking after every round. Each has a twin that shows power."""

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri

import savi_spark as savi
from savi_spark import stats
from tests.helpers import assert_rate_within

pytestmark = pytest.mark.slow

RUNS, ROUNDS, ALPHA = 400, 1000, 0.1
FINITE = [
    ("range", {}),
    ("range", {"v_opt": 10}),
    ("range", {"v_opt": 10, "boundary": "robbins"}),
    ("range", {"v_opt": 10, "boundary": "stitching"}),
    ("bernstein", {"bound": 1}),
    ("bernstein", {"bound": 1, "boundary": "stitching"}),
    ("hoeffding", {"bound": 1}),
    ("adaptive", {}),
    ("adaptive", {"v_opt": 10}),
]


def overlapping(random, lag, shape=(RUNS, ROUNDS)):
    """Standard normals that share parts with their neighbours, and are independent `lag` apart."""
    sums = np.cumsum(random.normal(size=(shape[0], shape[1] + lag)), axis=1)
    return (sums[:, lag:] - sums[:, :-lag]) / np.sqrt(lag)


def scenario(name):
    """x, lo, hi, each round's true mean, and the lag."""
    random = np.random.default_rng(0)
    if name == "skewed":
        return (
            np.where(random.random((RUNS, ROUNDS)) < 0.01, -0.495, 0.005),
            -0.495,
            0.005,
            np.zeros(ROUNDS),
            1,
        )
    if name == "lasting and rare":
        return (
            np.where(overlapping(random, 5) > ndtri(0.99), -0.495, 0.005),
            -0.495,
            0.005,
            np.zeros(ROUNDS),
            5,
        )
    if name == "blocks":  # Each outcome is shared whole by five rounds.
        return (
            np.repeat(random.choice([-0.9, 0.9], (RUNS, ROUNDS // 5)), 5, axis=1),
            -0.9,
            0.9,
            np.zeros(ROUNDS),
            5,
        )
    if name == "overlapping":
        return np.sign(overlapping(random, 5)) * 0.9, -0.9, 0.9, np.zeros(ROUNDS), 5
    chance = np.repeat([0.5, 0.9, 0.1, 0.7, 0.3], ROUNDS // 5)
    return np.where(random.random((RUNS, ROUNDS)) < chance, 0.9, -0.9), -0.9, 0.9, 0.9 * (2 * chance - 1), 1


def misses(path, means):
    truth = np.cumsum(means) / np.arange(1, ROUNDS + 1)
    return ((truth < path.lower - 1e-12) | (truth > path.upper + 1e-12)).any(axis=1)


@pytest.mark.parametrize("name", ["changepoints", "skewed", "overlapping", "lasting and rare", "blocks"])
@pytest.mark.parametrize(("method", "settings"), FINITE)
def test_intervals_hold_at_all_times(name, method, settings):
    x, lo, hi, means, lag = scenario(name)
    assert_rate_within(
        misses(stats.Fold(method, lag=lag, alpha=ALPHA, **settings).update(x, lo, hi), means), ALPHA
    )


@pytest.mark.parametrize("name", ["changepoints", "overlapping"])
@pytest.mark.parametrize("method", ["asymptotic", "long_run"])
def test_approximate_intervals_hold_where_differences_are_not_skewed(name, method):
    x, _, _, means, lag = scenario(name)
    assert_rate_within(misses(stats.Fold(method, lag=lag, alpha=ALPHA).update(x), means), ALPHA)


def test_the_range_saves_long_run_on_a_rare_event_where_asymptotic_fails():
    x, lo, hi, means, _ = scenario("skewed")
    assert_rate_within(misses(stats.Fold("long_run").update(x, lo, hi), means), 0.05)
    assert misses(stats.Fold("asymptotic").update(x), means).mean() > 0.3


def test_the_asymptotic_interval_fails_on_lognormal_differences():
    x = np.random.default_rng(0).lognormal(0, 1.5, (RUNS, ROUNDS)) - np.exp(1.5**2 / 2)
    assert 0.1 < misses(stats.Fold("asymptotic").update(x), np.zeros(ROUNDS)).mean() < 0.25


def test_ignoring_the_lag_raises_false_alarms():
    x, lo, hi, means, _ = scenario("overlapping")
    assert misses(stats.Fold("range", v_opt=10).update(x, lo, hi), means).mean() > 0.5


@pytest.mark.parametrize(("method", "settings"), [*FINITE, ("asymptotic", {}), ("long_run", {})])
@pytest.mark.parametrize("lag", [1, 5])
def test_a_better_model_is_found(method, settings, lag):
    fold = stats.Fold(method, lag=lag, alpha=ALPHA, **settings)
    fold.feed(np.sign(overlapping(np.random.default_rng(1), lag, (100, 2000)) + 0.6) * 0.9, -0.9, 0.9)
    assert (fold.summary().winner == 1).mean() > 0.9


def table(**columns):
    """Arrays of (runs, rounds) as an archive with a group for each run."""
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    index = dict(zip(("run", "day", "row"), np.indices(shape), strict=False))
    return pl.DataFrame(
        {name: np.broadcast_to(column, shape).ravel() for name, column in (index | columns).items()}
    )


def ever_decided(data, **options):
    result = savi.compare(
        data,
        **{"forecasts": ["a", "b"], "outcome": "y", "time": "day", "by": "run", "alpha": ALPHA} | options,
    )
    return result.comparisons["first_decided"].is_not_null().to_numpy()


@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"hypothesis": "periodwise"},
        {"hypothesis": "periodwise", "method": "bernstein"},
        {"hypothesis": "every_round"},
        {"hypothesis": "every_round", "alternative": [0.6, 0.8, 1.0], "score": "log"},
        {"hypothesis": "every_round", "score": "spherical"},
        {"score": "winkler"},
    ],
)
def test_other_hypotheses(options, lag):
    latent = overlapping(np.random.default_rng(2), lag, (RUNS, 600))
    assert_rate_within(ever_decided(table(y=latent > 0, a=0.7, b=0.3), lag=lag, **options), ALPHA)
    assert ever_decided(table(y=latent > -0.7, a=0.7, b=0.3), lag=lag, **options).mean() > 0.9


@pytest.mark.parametrize("lag", [1, 3])
def test_dominance_one_sided_winkler_and_bets_on_amounts(lag):
    latent = overlapping(np.random.default_rng(3), lag, (RUNS, 600))
    for options, null, clear in (
        (
            {"hypothesis": "every_round", "score": "dominance"},
            {"y": latent > 0, "a": 0.8, "b": 0.5},
            {"y": latent > -0.8},
        ),
        (
            {"score": "winkler", "method": "bernstein"},
            {"y": latent > 0, "a": 0.7, "b": 0.3},
            {"y": latent > 0.8},
        ),
        (
            {"hypothesis": "every_round", "score": "absolute"},
            {"y": latent, "a": 0.5, "b": -0.5},
            {"y": latent + 0.6},
        ),
    ):
        side = "p_b" if "method" in options else "p_a"
        common = {"forecasts": ["a", "b"], "outcome": "y", "time": "day", "by": "run", "lag": lag}
        false, true = (
            savi.compare(table(**columns), **common, **options).comparisons[side] <= ALPHA
            for columns in (null, null | clear)
        )
        assert_rate_within(false, ALPHA)
        assert true.mean() > 0.9


@pytest.mark.parametrize("method", ["auto", "adaptive"])
def test_pooled_rows_may_be_correlated(method):
    random = np.random.default_rng(4)
    y = random.normal(size=(200, 200, 1)) + 0.2 * random.normal(size=(200, 200, 20)) > 0
    data = table(y=y, a=0.8, b=0.2, w=random.random(y.shape))
    assert_rate_within(ever_decided(data, weight="w", method=method), ALPHA)
    assert ever_decided(data, time=["day", "row"]).mean() > 0.9


def test_adaptive_decides_pooled_rounds_that_range_cannot():
    y = np.random.default_rng(11).random((50, 150, 100)) < 0.54
    assert ever_decided(table(y=y, a=0.6, b=0.4), method="adaptive").mean() > 0.9
    assert not ever_decided(table(y=y, a=0.6, b=0.4)).any()


@pytest.mark.parametrize("lag", [1, 5])
@pytest.mark.parametrize("method", ["range", "adaptive", "long_run"])
def test_margins(method, lag):
    """a is worse by 0.08 exactly. A lasting claim without correction says whether it was ever made."""
    data = table(y=overlapping(np.random.default_rng(12), lag) < ndtri(0.45), a=0.9, b=0.1)
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "day", "by": "run", "lag": lag}
    options |= {"alpha": ALPHA, "method": method, "lasting": True, "correction": "none"}
    assert_rate_within(savi.compare(data, **options, margin=0.08).comparisons["no_worse_a"], ALPHA / 2)
    assert savi.compare(data, **options, margin=0.45).comparisons["no_worse_a"].mean() > 0.9


@pytest.mark.parametrize("options", [{}, {"correction": "fwer"}, {"lasting": True}])
def test_perfectly_correlated_groups(options):
    """Each family is 10 copies of one series, stopped when its evidence first looks strong."""
    y = np.random.default_rng(5).random((RUNS, 300)) < 0.5
    path = stats.Fold("range", v_opt=10).update(np.where(y, 0.8, -0.8), -0.8, 0.8)
    strong = np.maximum(path.log_e_a, path.log_e_b) > np.log(2 / ALPHA)
    stops = np.where(strong.any(axis=1), strong.argmax(axis=1), 299)
    data = table(y=y[..., None], a=np.full(10, 0.9), b=0.1, stop=stops[:, None, None]).filter(
        pl.col("day") <= pl.col("stop")
    )
    result = savi.compare(
        data,
        forecasts=["a", "b"],
        outcome="y",
        time="day",
        by=["run", "row"],
        family="run",
        alpha=ALPHA,
        **options,
    )
    assert_rate_within(
        (result.overall["discoveries_a"] + result.overall["discoveries_b"] > 0).to_numpy(), ALPHA
    )
    assert_rate_within((result.overall["e_a"] >= 2 / ALPHA).to_numpy(), ALPHA / 2)


def test_few_discoveries_are_false_and_most_true_ones_are_found():
    random = np.random.default_rng(6)
    real = np.arange(200)[:, None] < 100
    y = ndtr(0.8 * random.normal(size=500) + 0.6 * random.normal(size=(200, 500))) < np.where(real, 0.7, 0.5)
    found = savi.compare(
        table(y=y, a=0.7, b=0.3), forecasts=["a", "b"], outcome="y", time="day", by="run"
    ).comparisons
    assert (found["discovery"][:100] == "a").sum() > 90
    assert found["discovery"][100:].count() <= 0.05 * found["discovery"].count()


@pytest.mark.parametrize(
    "options", [{}, {"hypothesis": "every_round"}, {"hypothesis": "periodwise", "lag": 2}]
)
def test_model_sets_keep_the_best_and_drop_the_worst(options):
    data = table(y=np.random.default_rng(7).random((RUNS, 800)) < 0.5, a=0.6, b=0.4, c=0.99)
    sets = savi.compare(
        data, forecasts=["a", "b", "c"], outcome="y", time="day", by="run", alpha=ALPHA, **options
    ).model_sets
    kept = sets["in_set"].to_numpy().reshape(RUNS, 3)
    assert_rate_within(~kept[:, :2].all(axis=1), ALPHA)
    assert kept[:, 2].mean() < 0.1


def test_fixed_lambda_and_the_lagged_stopping_rule():
    random = np.random.default_rng(8)
    c, signs = random.uniform(0.5, 2, ROUNDS), random.normal(size=(RUNS, ROUNDS))
    false, true = (
        stats.fixed_lambda_log_e(np.sign(case) * c / 2, 0.1, c).max(axis=1) >= -np.log(ALPHA)
        for case in (signs, signs + 0.5)
    )
    assert_rate_within(false, ALPHA)
    assert true.mean() > 0.9
    latent = overlapping(random, 3)
    false, true = (
        [
            stats.lagged_stopping_time(np.where(run > 0, 1.2, 0.8), 0.8, lag=3, alpha=ALPHA) is not None
            for run in runs
        ]
        for runs in (latent, latent + 0.5)
    )
    assert_rate_within(false, ALPHA)
    assert np.mean(true) > 0.9


@pytest.mark.parametrize(("method", "width"), [("bernstein", 0.06), ("hoeffding", 0.25)])
def test_predictable_mixtures(method, width):
    random = np.random.default_rng(9)
    lower, upper = stats.predictable_mixture_interval(
        random.beta(30, 10, (RUNS, ROUNDS)) - random.beta(10, 30, (RUNS, ROUNDS)), -1, 1, method=method
    )
    assert_rate_within(((lower > 0.5) | (upper < 0.5)).any(axis=1), 0.05)
    assert (upper - lower)[:, -1].max() < width
    lower, upper = stats.predictable_mixture_interval(
        random.random((RUNS, ROUNDS)) < 0.5, 0, 1, method=method
    )
    assert_rate_within(((lower > 0.5) | (upper < 0.5)).any(axis=1), 0.05)


def test_classical_tests_hold_for_one_look_and_fail_for_many():
    def alarms(x):
        tests = stats.one_look_tests(x, -1, 1)
        return np.array(
            [
                tests["one_look_dm_p_a"] < 0.05,
                tests["one_look_gw_p"] < 0.05,
                tests["one_look_lower"] * tests["one_look_upper"] > 0,
            ]
        )

    latent = np.random.default_rng(10).normal(size=(RUNS, ROUNDS))
    for one_look in alarms(np.sign(latent)):
        assert_rate_within(one_look, 0.05)
    assert (
        np.any([alarms(np.sign(latent[:, :end])) for end in range(50, ROUNDS, 50)], axis=0).mean(axis=1)
        > 0.15
    ).all()
    assert (alarms(np.sign(latent + 0.25)).mean(axis=1) > 0.9).all()
