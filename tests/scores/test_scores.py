import importlib

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark import scores
from tests import naive
from tests.helpers import assert_matches, assert_same

ROWS, LEVELS = 300, np.array([0.05, 0.25, 0.5, 0.75, 0.95])
WIS = "wis:" + ",".join(map(str, LEVELS))


def scoringrules():
    """Importing it compiles for seconds, which only the tests that use it should wait for."""
    return importlib.import_module("scoringrules")


def forecasts_for(name, random, members=7):
    """Rounded, so that ties and exact 0 and 1 occur."""
    if name.endswith("/4"):
        return np.diff(np.sort(random.random((ROWS, 3)).round(1)), prepend=0, append=1)
    width = {"interval": 2, "wis": 5, "crps": members}.get(name.partition(":")[0])
    if width:
        values = random.normal(random.normal(size=(ROWS, 1)), 2, (ROWS, width)).round(1)
        return values if name == "crps" else np.sort(values)
    return (
        random.random(ROWS).round(1) if scores.by_name(name).unitless else random.normal(0, 2, ROWS).round(1)
    )


def score_of(name):
    return scores.by_name(name.removesuffix("/4"), 4 if name.endswith("/4") else None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("brier", lambda y, f: scoringrules().brier_score(y, f)),
        ("log", lambda y, f: scoringrules().log_score(y, f.clip(1e-8, 1 - 1e-8))),
        (
            "brier/4",
            lambda y, f: sum(scoringrules().brier_score((y == k) * 1.0, f[:, k]) for k in range(4)) / 2,
        ),
        ("rps/4", lambda y, f: scoringrules().rps_score(y.astype(int) + 1, f)),
        ("pinball:0.8", lambda y, f: scoringrules().quantile_score(y, f, 0.8)),
        ("absolute", lambda y, f: scoringrules().crps_ensemble(y, f[:, None], estimator="nrg")),
        ("interval:0.8", lambda y, f: scoringrules().interval_score(y, f[:, 0], f[:, 1], 0.2)),
        (WIS, lambda y, f: scoringrules().crps_quantile(y, f, LEVELS)),
        ("crps", lambda y, f: scoringrules().crps_ensemble(y, f, estimator="nrg")),
    ],
)
def test_losses_equal_those_of_scoringrules(name, theirs):
    random, score = np.random.default_rng(0), score_of(name)
    forecast = forecasts_for(name, random)
    y = (
        random.integers(0, score.classes or 2, ROWS) * 1.0
        if score.unitless
        else random.normal(0, 3, ROWS).round(1)
    )
    np.testing.assert_allclose(score.loss(forecast, y), theirs(y, forecast), rtol=1e-7, atol=2e-8)


def test_the_weighted_interval_score_is_that_of_bracher_et_al():
    random = np.random.default_rng(0)
    f, y = forecasts_for(WIS, random), random.normal(size=ROWS)
    intervals = [
        alpha / 2 * scoringrules().interval_score(y, f[:, k], f[:, 4 - k], alpha)
        for k, alpha in enumerate([0.1, 0.5])
    ]
    np.testing.assert_allclose(score_of(WIS).loss(f, y), (np.abs(y - f[:, 2]) / 2 + sum(intervals)) / 2.5)


def test_many_class_losses_by_hand():
    p, y = np.array([[0.5, 0.3, 0.2]] * 2), np.array([0.0, 2.0])
    assert scores.Log(3).loss(p, y) == pytest.approx(-np.log([0.5, 0.2]))
    assert scores.Spherical(3).loss(p, y) == pytest.approx(1 - np.array([0.5, 0.2]) / np.sqrt(0.38))
    assert scores.ZeroOne(3).loss(p, y).tolist() == [0, 1]


@pytest.mark.parametrize("name", ["brier", "log", "spherical", "zero_one", "rps"])
def test_two_classes_give_the_binary_loss(name):
    p, y = np.linspace(0, 1, 22).round(1), np.arange(22) % 2 * 1.0
    expected = [naive.LOSSES.get(name, naive.LOSSES["brier"])(*row) for row in zip(p, y, strict=True)]
    assert scores.by_name(name).loss(p, y) == pytest.approx(expected)
    assert scores.by_name(name, 2).loss(np.c_[1 - p, p], y) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name",
    [name + classes for name in ("brier", "log", "spherical", "zero_one", "rps") for classes in ("", "/4")]
    + ["absolute", "pinball:0.1", "interval:0.5", WIS, "crps", "squared:-20,20"],
)
def test_no_outcome_gives_a_difference_outside_the_range_and_some_reach_its_ends(name):
    random, score = np.random.default_rng(1), score_of(name)
    a, b = forecasts_for(name, random), forecasts_for(name, random, members=3)
    outcomes = range(score.classes or 2) if score.unitless else np.arange(-200, 201) / 10
    differences = np.array(
        [score.loss(b, np.full(ROWS, y * 1.0)) - score.loss(a, np.full(ROWS, y * 1.0)) for y in outcomes]
    )
    np.testing.assert_allclose(
        score.range(a, b), [differences.min(axis=0), differences.max(axis=0)], atol=1e-11
    )
    assert np.abs(differences).max() <= (score.bound or np.inf) + 1e-12
    assert not np.any(score.range(a, a))


def vector_table(name, seed=2):
    random = np.random.default_rng(seed)
    a, b = forecasts_for(name, random), forecasts_for(name, random, members=3)
    y = random.integers(0, 4, ROWS) if name.endswith("/4") else random.normal(size=ROWS)
    lists = pl.DataFrame({"t": range(ROWS), "y": y, "a": a.tolist(), "b": b.tolist()})
    wide = lists.with_columns(
        **{f"{m}{k}": values[:, k] for m, values in (("a", a), ("b", b)) for k in range(values.shape[1])}
    )
    return wide, a, b, y * 1.0


@pytest.mark.parametrize("name", ["rps/4", "interval:0.5", WIS, "crps"])
def test_lists_and_several_columns_give_the_naive_result(name):
    data, a, b, y = vector_table(name)
    score, options = score_of(name), {"outcome": "y", "time": "t", "score": name.removesuffix("/4")}
    rounds = list(zip(score.loss(b, y) - score.loss(a, y), *score.range(a, b), strict=True))
    *_, last = naive.average(rounds, "range", v_opt=10 if score.unitless else None)
    found = savi.compare(data, forecasts=["a", "b"], **options).comparisons
    assert (found["lower"][0], found["upper"][0], found["log_e_a"][0]) == pytest.approx(
        (*last["interval"](), last["log_e_a"])
    )
    columns = {"a": f"a0..a{a.shape[1] - 1}", "b": [f"b{k}" for k in range(b.shape[1])]}
    assert_same(savi.compare(data, forecasts=columns, **options).comparisons, found)


def test_labels_lists_and_a_users_own_score_on_both_engines(engine):
    class Tilted(scores.ProbabilityScore):
        def losses(self, p):
            return 0.5 * (np.square(p).sum(axis=0) + 1) - p

    data = vector_table("brier/4")[0].with_columns(pl.when(pl.col("t") != 5).then(pl.col("a")).alias("a"))
    expected = savi.compare(data, forecasts=["a", "b"], outcome="y", time="t").comparisons
    labels = ["dry", "NA", "rain", "snow"]
    named = data.with_columns(pl.col("y").replace_strict(dict(enumerate(labels))))
    found = savi.compare(
        named, forecasts=["a", "b"], outcome="y", time="t", classes=labels, score=Tilted(4), engine=engine
    )
    assert_same(found.comparisons, expected)
    assert expected["skipped"].item() == 1


def test_ensembles_may_differ_in_size_by_row_and_a_missing_member_skips_the_row():
    data = pl.DataFrame(
        {"t": [1, 2, 3], "y": [1.0] * 3, "a": [[0.0, 2.0], [3.0], [1.0, None]], "b": [1.0] * 3}
    )
    row = savi.compare(data, forecasts=["a", "b"], outcome="y", time="t", score="crps").comparisons.row(
        0, named=True
    )
    assert (row["loss_a"], row["loss_b"], row["skipped"]) == (1.25, 0, 1)


def test_a_threshold_turns_members_into_a_probability():
    data, a, b, y = vector_table("crps")
    events = pl.DataFrame(
        {"t": range(ROWS), "y": y > 0.5, "a": (a > 0.5).mean(axis=1), "b": (b > 0.5).mean(axis=1)}
    )
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}
    assert_matches(
        savi.compare(data, **options, threshold=0.5).comparisons,
        naive.compare(events, **options)["comparisons"],
    )


class Overshoot(scores.Score):
    def __init__(self, honest=True):
        self.honest = honest

    def loss(self, forecast, outcome):
        return np.abs(forecast - outcome)

    def range(self, a, b):
        return -np.abs(a - b), np.abs(a - b) * self.honest


def test_a_users_score_is_held_to_its_own_range():
    random = np.random.default_rng(0)
    data = pl.DataFrame({"t": range(50)} | {name: random.normal(size=50) for name in "aby"})
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}
    assert_same(
        *(savi.compare(data, **options, score=score).comparisons for score in (Overshoot(), "absolute"))
    )
    with pytest.raises(savi.InputError, match=r"outside the score's own range, the first .* at t="):
        savi.compare(data, **options, score=Overshoot(honest=False))


def test_the_fair_crps_and_its_range():
    random, fair = np.random.default_rng(0), scores.by_name("crps:fair")
    a, b, y = random.normal(size=(50, 3)), random.normal(size=(50, 8)), random.normal(size=50)
    np.testing.assert_allclose(fair.loss(b, y), scoringrules().crps_ensemble(y, b, estimator="fair"))
    reached = np.array([fair.loss(b, outcome) - fair.loss(a, outcome) for outcome in np.hstack([a, b]).T])
    np.testing.assert_allclose(fair.range(a, b), [reached.min(axis=0), reached.max(axis=0)], atol=1e-12)
