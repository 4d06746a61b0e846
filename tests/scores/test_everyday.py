"""The names that people type, errors without units, and betting odds."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.scores import SymmetricPercentage, by_name
from tests.helpers import archive, assert_same, local, once_on_spark
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import days

DATA = archive(days=150, sites=("north",), gaps=0.05)
AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount", "time": "day", "by": "lead", "lag": "lead"}
MATCH = {"outcome": "y", "time": "t"}


@pytest.mark.parametrize(
    ("typed", "name"), [("MAE", "absolute"), ("log-loss", "log"), ("quantile:0.9", "pinball:0.9")]
)
def test_other_names(typed, name):
    assert repr(by_name(typed)) == repr(by_name(name))


@pytest.mark.parametrize(
    ("score", "size", "guarantee"),
    [
        ("mape", pl.col("amount"), "asymptotic"),
        ("smape", (pl.col("amount") + pl.col("u").abs()) / 2, "finite-sample"),
        ("mase:Scale", pl.col("Scale"), "finite-sample"),
    ],
)
def test_relative_errors(score, size, guarantee):
    rows = DATA.with_columns(Scale=pl.col("w") + 1).drop_nulls(["u", "v", "amount"])
    right = rows.group_by("lead").agg(((pl.col("u") - pl.col("amount")).abs() / size).mean()).sort("lead")
    found = savi.compare(rows, **AMOUNTS, score=score).comparisons
    assert found["loss_a"].to_list() == pytest.approx(right["u"].to_list())
    assert set(found["guarantee"]) == {guarantee}


def test_the_range_of_smape_holds_and_is_reached():
    random, score = np.random.default_rng(0), SymmetricPercentage()
    a, b, y = random.normal(size=(3, 200_000)) * random.choice([0, 0.01, 1, 100], (3, 200_000))
    low, high = score.range(a, b)
    assert (np.abs(score.loss(b, y) - score.loss(a, y)) <= high + 1e-12).all()
    assert np.allclose(
        [low, high], [score.loss(b, b) - score.loss(a, b), score.loss(b, a) - score.loss(a, a)]
    )


@pytest.mark.parametrize(("season", "engine"), once_on_spark(7, 1), indirect=["engine"])
def test_a_running_mase_knows_only_the_outcomes_a_lag_back(season, engine):
    parts = []
    for (lag,), rows in DATA.group_by("lead"):
        outcomes, scales = rows["amount"].to_numpy(), []
        for index in range(len(rows)):
            known = outcomes[: max(index - lag + 1, 0)]
            changes = np.abs(known[season:] - known[:-season])
            scales.append(np.nanmean(changes) if np.isfinite(changes).sum() >= 10 else np.nan)
        parts.append(rows.with_columns(pl.col("u", "v", "amount") / pl.Series(scales)))
    found = savi.compare(DATA, **AMOUNTS, score=f"mase:{season}", engine=engine).comparisons
    assert_same(local(found), savi.compare(pl.concat(parts), **AMOUNTS, score="absolute").comparisons)


def test_a_running_mase_goes_on_each_night(tmp_path):
    job = Nightly(tmp_path, **AMOUNTS, score="mase:2")
    for first, stop in ((0, 40), (40, 41), (41, 60)):
        job.append(days(first, stop, DATA))
        job.check(job.run())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "mase", "by": [], "lag": 3}, "needs one series in a group"),
        ({"score": "mase:amount"}, "must be known when"),
        ({"score": "mase:w"}, "'w' is not a scale"),
        ({"score": "mape", "outcome": "y"}, "mape is infinite"),
        ({"score": "mae", "odds": "decimal"}, "need a score for probabilities"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(savi.InputError, match=message):
        savi.compare(DATA, **AMOUNTS | options)


def test_decimal_odds_lose_their_margin():
    rows = pl.DataFrame({"t": 1, "y": "A", "h": 1.5, "d": 4.0, "w": 6.0, "H": 2.0, "D": 4.0, "W": 4.0})
    keys = {"classes": list("HDA"), "odds": "decimal", "score": "log", **MATCH}
    result = savi.compare(rows, forecasts={"one": ["h", "d", "w"], "two": ["H", "D", "W"]}, **keys)
    assert result.comparisons.select("loss_a", "loss_b").row(0) == pytest.approx(-np.log([2 / 13, 1 / 4]))
    assert "h for H, d for D, w for A" in "".join(result.notes)
    with pytest.raises(savi.InputError, match="odds of every outcome"):
        savi.compare(rows, forecasts={"one": ["h", "w"], "two": ["H", "W"]}, **keys | {"classes": list("HA")})


def test_american_odds(tmp_path):
    (path := tmp_path / "a.csv").write_text("t,y,a,b\n1,1,-300,+150\n")
    result = savi.compare(path, forecasts=["a", "b"], odds="american", **MATCH)
    assert result.comparisons.select("loss_a", "loss_b").row(0) == pytest.approx([0.25**2, 0.6**2])
    assert "margin stays in" in "".join(result.notes)
    for odds, message in (("decimal", "below 1"), ("american", "between -100 and 100")):
        with pytest.raises(savi.InputError, match=message):
            savi.compare(
                {"t": [1], "y": [1], "a": [0.5], "b": [150]}, forecasts=["a", "b"], odds=odds, **MATCH
            )
