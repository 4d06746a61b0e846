import numpy as np
import polars as pl
import pytest
from scipy.stats import norm
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import savi_spark as savi
from benchmarks.abstaining import SMOOTH, simulate, smoothly_abstaining
from savi_spark.abstaining.learners import calibrated
from tests import naive
from tests.helpers import assert_rate_within, assert_same, local, savi_command, stored

LOSSES = {"forecasts": ["shy", "bold"], "score": "loss", "features": ["hard"]}
READY = LOSSES | {
    "features": None,
    "abstention_columns": ["chance", "never"],
    "loss_columns": ["expected", "bold"],
}


def shy_and_bold(rows=1500, seed=0, chance=0.85):
    """`shy` is slightly better on easy rows, far worse on hard ones, and skips most of those."""
    random = np.random.default_rng(seed)
    hard = random.random(rows) < 0.4
    expected, skips = np.where(hard, 0.6, 0.1), np.where(hard, chance, 0.05)
    shy = np.where(random.random(rows) < skips, np.nan, expected + random.uniform(-0.1, 0.1, rows))
    bold = np.where(hard, 0.3, 0.18) + random.uniform(-0.1, 0.1, rows)
    columns = {"t": range(rows), "site": np.arange(rows) % 2, "hard": hard, "shy": shy, "bold": bold}
    return pl.DataFrame(columns | {"chance": skips, "never": 0.0, "expected": expected}).fill_nan(None)


def test_the_answered_rows_pick_the_wrong_model_and_this_picks_the_right_one():
    data = shy_and_bold()
    answered = savi.compare(data, forecasts=["shy", "bold"], score="loss", time="t")
    assert answered.comparisons["winner"].item() == "shy"
    assert any("savi counterfactual" in note for note in answered.notes)
    row = savi.counterfactual(data, **LOSSES).comparisons.row(0, named=True)
    assert row["winner"] == "bold"
    assert row["lower"] < 0.6 * 0.08 - 0.4 * 0.3 < row["upper"]
    assert row["selective_loss_a"] < row["selective_loss_b"] == pytest.approx(row["counterfactual_loss_b"])
    assert (row["coverage_a"], row["coverage_b"]) == (data["shy"].count() / 1500, 1)


@pytest.mark.slow
def test_a_small_version_of_table_4_2():
    found = simulate("random_forest", range(10))
    robust, plugin = found["doubly_robust"], found["plugin"]
    assert_rate_within(robust.missed, 0.05)
    assert 0.05 < robust.widths.mean() < 0.1
    assert plugin.missed.mean() > 0.3


@pytest.mark.parametrize("estimator", ["doubly_robust", "plugin", "ipw"])
def test_ready_made_columns_give_the_formulas(estimator):
    data = shy_and_bold()
    result = savi.counterfactual(data, **READY, estimator=estimator, epsilon=0.2)
    answered, loss = data["shy"].is_not_null().to_numpy(), data["shy"].fill_null(0).to_numpy()
    weight, expected = answered / np.maximum(1 - data["chance"].to_numpy(), 0.2), data["expected"].to_numpy()
    terms = {
        "doubly_robust": expected + weight * (loss - expected),
        "plugin": expected,
        "ipw": weight * loss,
    }[estimator]
    gaps, row = data["bold"].to_numpy() - terms, result.comparisons.row(0, named=True)
    error = gaps.std(ddof=1) / np.sqrt(len(gaps))
    assert (row["counterfactual_loss_a"], row["upper"]) == pytest.approx(
        (terms.mean(), gaps.mean() + norm.ppf(0.975) * error)
    )
    assert row["p"] == pytest.approx(2 * norm.sf(abs(gaps.mean()) / error))
    on_abstentions = (terms.mean() - loss.mean()) / (1 - answered.mean())
    assert row["condessa_a"] == pytest.approx(
        (1 - loss[answered].mean()) * answered.mean() + on_abstentions * (1 - answered.mean())
    )
    assert row["capped_a"] == data["hard"].sum()
    assert "cannot be trusted" in result.notes[0]
    assert row["guarantee"] == ("asymptotic" if estimator == "doubly_robust" else "none")


def test_with_a_time_the_interval_is_the_corrected_sequence_and_holds_at_every_look():
    once, often = (
        savi.counterfactual(shy_and_bold(), **READY, time=time).comparisons.row(0, named=True)
        for time in (None, "t")
    )
    n, rho2 = 1500, 1 / naive.rho_of(1000, 0.05)
    spread = (once["upper"] - once["advantage"]) * np.sqrt(n) / norm.ppf(0.975)
    reach = spread * np.sqrt(2 * (n * rho2 + 1) / (n**2 * rho2) * np.log(np.sqrt(n * rho2 + 1) / 0.05))
    assert (often["upper"] - often["advantage"], often["looks"]) == (pytest.approx(reach), "any")
    runs = pl.concat(shy_and_bold(1000, seed).with_columns(run=seed) for seed in range(200))
    looks = pl.concat(runs.filter(pl.col("t") < end).with_columns(look=end) for end in range(100, 1001, 100))
    table = savi.counterfactual(looks, **READY, time="t", by=["run", "look"]).comparisons
    assert_rate_within(
        table.group_by("run").agg((~pl.lit(-0.072).is_between("lower", "upper")).any())[:, 1].to_numpy(), 0.05
    )


def test_copies_that_share_a_time_add_no_certainty():
    data = shy_and_bold(500)
    single, copied = (
        savi.counterfactual(own, **READY, time="t").comparisons for own in (data, pl.concat([data] * 9))
    )
    assert (copied["upper"] - copied["lower"]).item() > 0.9 * (single["upper"] - single["lower"]).item()


def test_both_engines_any_row_order_and_awkward_features(engine, tmp_path):
    data = shy_and_bold(600).with_columns(
        kind=pl.when(pl.col("t") % 7 > 0).then(pl.col("hard").cast(pl.String)),
        size=pl.when(pl.col("t") % 5 > 0).then(pl.col("chance")),
    )
    options = LOSSES | {"features": ["kind", "size"], "by": "site", "time": "t", "folds": 2}
    expected = savi.counterfactual(data, **options).comparisons
    assert expected["advantage"].max() < 0
    data.sample(fraction=1, shuffle=True, seed=1).write_parquet(tmp_path / "in.parquet")
    flags = [
        "--forecasts",
        "shy,bold",
        "--score",
        "loss",
        "--features",
        "kind,size",
        "--by",
        "site",
        "--time",
        "t",
        "--folds",
        "2",
        "--engine",
    ]
    done = savi_command(
        "counterfactual", tmp_path / "in.parquet", *flags, engine, "--output", tmp_path / "out"
    )
    assert done.status == 0, done.err
    assert_same(stored(tmp_path / "out", "counterfactual"), expected)
    assert_same(savi.load(tmp_path / "out").comparisons, expected)


@pytest.mark.parametrize(
    "learners",
    [{"learner": name} for name in ("tuned", "linear", "random_forest", "super_learner")]
    + [
        {"learner": DecisionTreeRegressor(), "abstention_learner": RandomForestClassifier(20)},
        {"learner": LogisticRegression()},
    ],
)
def test_each_learner_recovers_the_loss(learners):
    row = savi.counterfactual(shy_and_bold(800), **LOSSES, folds=2, **learners).comparisons.row(0, named=True)
    assert row["counterfactual_loss_a"] == pytest.approx(0.3, abs=0.03)


def test_tuned_is_as_sharp_as_linear_where_auto_caps_chances_and_is_pointed_to():
    data = smoothly_abstaining(3000)
    results = {
        name: savi.counterfactual(data, **SMOOTH, learner=name, folds=2)
        for name in ("auto", "linear", "tuned")
    }
    rows = {name: result.comparisons.row(0, named=True) for name, result in results.items()}
    widths = {name: row["upper"] - row["lower"] for name, row in rows.items()}
    assert widths["tuned"] < 1.2 * widths["linear"] < widths["auto"] / 1.5
    assert rows["tuned"]["capped_a"] == 0 < rows["auto"]["capped_a"]
    assert "try --learner tuned" in " ".join(results["auto"].notes)


@pytest.mark.slow
def test_tuned_covers_where_linear_fails():
    found = simulate("tuned", range(6))["doubly_robust"]
    assert found.missed.sum() <= 1
    assert found.widths.mean() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("rows", [45, 12_000])
def test_tuned_with_few_rows_or_many_and_with_dull_features_in_any_order(rows):
    data = shy_and_bold(rows, chance=0.4).with_columns(same=1.0, kind=pl.col("hard").cast(pl.String))
    options = LOSSES | {"features": ["same", "kind"], "learner": "tuned", "min_answered": 10}
    found = savi.counterfactual(data, **options).comparisons
    assert found["counterfactual_loss_a"].item() == pytest.approx(
        data["expected"].mean(), abs=0.2 / rows**0.5
    )
    assert_same(savi.counterfactual(data.reverse(), **options).comparisons, found)


def test_calibrated_chances_rise_and_match_their_rows():
    random = np.random.default_rng(0)
    truth = random.uniform(0.1, 0.8, 20_000)
    abstained = (random.random(len(truth)) < truth) * 1.0
    chances = calibrated(truth**3, abstained)
    assert np.abs(chances - truth).mean() < 0.02
    assert (np.diff(chances[truth.argsort()]) >= 0).all()
    assert ((1 - abstained) / (1 - chances)).mean() == pytest.approx(1)


def test_one_model_alone():
    result = savi.counterfactual(shy_and_bold(), **LOSSES | {"forecasts": "shy"})
    row = result.comparisons.row(0, named=True)
    assert row["lower_a"] < 0.3 < row["upper_a"]
    assert (row["model_b"], row["advantage"]) == (None, None)
    assert "had it answered everything" in repr(result)


def test_no_verdict_from_too_few_answers_or_where_a_model_always_abstains():
    data = pl.concat([shy_and_bold(25).with_columns(site=0), shy_and_bold(chance=1).with_columns(site=1)])
    few, blind = local(savi.counterfactual(data, **LOSSES, by="site").comparisons).to_dicts()
    assert (few["advantage"], few["winner"], few["guarantee"]) == (None, None, "none")
    assert "30 are needed" in few["reason"]
    assert blind["winner"] is None
    assert "almost always abstains" in blind["reason"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": ["name"]}, "'name' is text with 1,500 different values"),
        ({"features": ["shy"]}, "'shy' cannot be a feature"),
        ({"features": ["huge"]}, "'huge' cannot be used: 1,500 rows are infinite"),
        ({"features": None}, "--features"),
        ({"learner": "forest"}, "random_forest"),
        (
            READY | {"abstention_columns": ["t", "never"]},
            r"'t' cannot be used: 1,498 rows are null or outside \[0, 1\]",
        ),
        ({"lag": 2}, "no option 'lag'"),
    ],
)
def test_bad_input(options, message):
    data = shy_and_bold().with_columns(name=pl.col("t").cast(pl.String), huge=np.inf)
    with pytest.raises(savi.InputError, match=message):
        savi.counterfactual(data, **LOSSES | options)
