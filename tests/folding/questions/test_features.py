"""Calibration given features, and of ensembles."""

import math
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xarray as xr
from scipy.special import ndtr
from scipy.stats import poisson

import savi_spark as savi
from savi_spark.engines.polars import engine as polars_engine
from tests.helpers import AIRPORTS, archive, assert_rate_within, assert_same, local, stored
from tests.sources.steps.test_widening import nixtla_table
from tests.stats.test_error_rates import overlapping, table

RUNS, ROUNDS, ALPHA = 200, 400, 0.1
LEVELS = [0.1, 0.5, 0.9]
USELESS = [*(f"x{index}" for index in range(8)), "weekday", "flag"]


def with_useless_features(data, random):
    numbers = {name: random.standard_t(3, len(data)) for name in USELESS[:7]}
    return data.with_columns(
        **numbers,
        x7=pl.col("day"),
        weekday=(pl.col("day") % 7).cast(pl.String),
        flag=random.random(len(data)) < 0.1,
    )


def calibrated(kind, lag):
    """Outcomes that overlap within the lag, and that tie with the quantiles and the members."""
    random, shape = np.random.default_rng(lag), (RUNS, ROUNDS)
    uniform, rate = ndtr(overlapping(random, lag, shape)), random.uniform(0.2, 1.5, shape)
    if kind == "brier":
        p = random.choice([0, 0.1, 0.5, 0.8, 1], shape)
        columns = {"y": uniform < p, "v0": p}
    elif kind == "crps":
        columns = {"y": poisson.ppf(uniform, rate), **{f"v{k}": random.poisson(rate) for k in range(5)}}
    else:
        columns = {
            "y": poisson.ppf(uniform, rate),
            **{f"v{k}": poisson.ppf(own, rate) for k, own in enumerate(LEVELS)},
        }
    return with_useless_features(table(**columns), random), {"m": list(columns)[1:]}


def calibration(data, forecasts="p", **options):
    return savi.calibration(
        data, forecasts=forecasts, outcome="y", time="day", by="run", alpha=ALPHA, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("score", ["brier", "wis:0.1,0.5,0.9", "crps"])
def test_false_alarms_with_ten_useless_features(score, lag):
    result = calibration(*calibrated(score, lag), score=score, lag=lag, features=USELESS)
    assert_rate_within(result.calibration["miscalibrated"], ALPHA)
    assert_rate_within(result.calibration_features["e"] >= 1 / ALPHA, ALPHA)


def following(name):
    random = np.random.default_rng(0)
    data = with_useless_features(table(p=random.uniform(0.3, 0.7, (40, 1400))), random)
    wind = random.normal(size=len(data))
    is_weekend = (data["day"] % 7 == 6).to_numpy()
    error = {
        "rising": 0.2 * np.tanh(wind),
        "extreme": 0.2 * np.sign(np.abs(wind) - 0.6745),
        "weekend": np.where(is_weekend, -0.27, 0.045),
    }[name]
    return data.with_columns(wind=wind, y=random.random(len(data)) < data["p"].to_numpy() - error)


@pytest.mark.parametrize(
    ("error", "feature", "direction"),
    [
        ("rising", "wind", "too high where wind is high, too low where wind is low"),
        ("extreme", "wind", "too high where wind is far from its mean, too low where wind is near its mean"),
        ("weekend", "weekday", "too low where weekday is 6"),
    ],
)
def test_errors_that_cancel_are_caught_by_name_and_missed_without_features(error, feature, direction):
    data = following(error)
    assert_rate_within(calibration(data).calibration["miscalibrated"], ALPHA)
    result = calibration(data, features=["wind", *USELESS])
    assert result.calibration["miscalibrated"].mean() >= 0.95
    strongest = result.calibration_features.sort("log_e").group_by("run").last()
    assert (strongest["feature"] == feature).all()
    assert (strongest["direction"] == direction).mean() >= 0.8
    assert f"{feature} exposes p in " in result.verdict and direction in result.verdict


def test_an_error_on_one_side_is_not_told_of_the_other():
    data = following("rising")
    chance = data["p"].to_numpy() - 0.25 * (data["wind"].to_numpy() < -0.3)
    data = data.with_columns(y=np.random.default_rng(1).random(len(data)) < chance)
    directions = calibration(data, features="wind").calibration_features["direction"]
    assert (directions == "too high where wind is low").mean() >= 0.9


def test_the_joint_bet_finds_what_is_spread_over_many_features():
    random = np.random.default_rng(0)
    features = {f"x{index}": random.normal(size=(20, 4000)) for index in range(8)}
    chance = 0.5 + 0.06 * sum(map(np.tanh, features.values()))
    result = calibration(
        table(y=random.random(chance.shape) < chance, p=0.5, **features), features=list(features)
    )
    best_alone = result.calibration_features.group_by("run").agg(pl.col("log_e").max())["log_e"]
    assert result.calibration["log_e"].mean() > 2 * best_alone.mean()


@pytest.mark.parametrize(
    ("spread", "shift", "words"),
    [(0.3, 0, "too narrow"), (3, 0, "too wide"), (1, 1, "too high"), (1, -1, "too low")],
)
def test_an_ensemble_that_is_wrong_at_one_site(spread, shift, words):
    random, shape = np.random.default_rng(0), (20, 600)
    is_wrong = random.random(shape) < 0.3
    members = {f"m{k}": random.normal(is_wrong * shift, np.where(is_wrong, spread, 1)) for k in range(8)}
    data = table(y=random.normal(size=shape), high=is_wrong, **members).cast({"high": pl.Boolean})
    result = calibration(data, {"m": list(members)}, score="crps", features="high")
    assert result.calibration["miscalibrated"].all()
    assert set(result.calibration_features["direction"]) == {f"{words} where high is true"}


def test_ranks_equal_those_with_ties_broken_in_every_way():
    data = pl.DataFrame({"run": 0, "day": [0, 1], "y": [0.0, 2.0], "m": [[0.0, 0.0, 1.0, 5.0], [1.0]]})
    places = [(0, 1, 2), (1,)]  # Of 5, and of 2.
    u = np.concatenate(
        [
            np.concatenate(
                [(place + (np.arange(6000 // len(own)) + 0.5) / (6000 // len(own))) / size for place in own]
            )
            for own, size in zip(places, (5, 2), strict=True)
        ]
    )
    result = calibration(data, "m", score="crps")
    assert result.calibration["observed"].item() == pytest.approx(1 - u.mean())
    assert result.reliability["observed"].to_list() == pytest.approx(
        [(u < k / 10).mean() for k in range(1, 10)], abs=1e-3
    )


def naive_feature_e(rows, name, lag):
    """`rows` has a list of (p, y, feature) for each round."""
    seen, gains = [], []
    for own in rows:
        mean, deviation, terms = np.mean(seen or [0]), np.std(seen or [0]), []
        for p, y, value in own:
            if name == "text":
                found = {} if value is None else {value: 1.0}
            elif value is None or not seen:
                found = {}
            else:
                u = math.tanh((value - mean) / deviation) if deviation else np.sign(value - mean)
                found = {"u": u, "far": 2 * abs(u) - 1}
            terms += [] if y is None else [{key: f * (y - p) for key, f in found.items()}]
        seen += [value for _, _, value in own if value is not None and name != "text"]
        keys = {key for term in terms for key in term}
        gains.append(
            {
                (key, sign): sign * np.mean([term.get(key, 0) for term in terms])
                for key in keys
                for sign in (1, -1)
            }
        )
    means = []
    for stream in range(lag):
        wealth = {}
        for index in range(stream, len(rows), lag):
            resolved = gains[: max(index - lag + 1, 0)]
            mean = np.mean(list(wealth.values()) or [1])
            for bet in {bet for own in resolved for bet, gain in own.items() if gain}:
                past = np.array([own.get(bet, 0) for own in resolved])
                stake = np.clip(past.sum() / (1 + past @ past), 0, 0.5)
                wealth[bet] = wealth.get(bet, mean) * (1 + stake * gains[index].get(bet, 0))
        means.append(np.mean(list(wealth.values()) or [1]))
    return np.mean(means)


def featured(days=60, **more):
    data = archive(days=days, **more)
    random = np.random.default_rng(1)
    late = pl.when(pl.col("day").rank("dense") > days // 2).then(pl.lit("late"))
    text = pl.Series(random.choice(["calm", "gusty", None], len(data)).tolist(), dtype=pl.String)
    return data.with_columns(text=pl.coalesce(text, late), number=pl.col("v"))


@pytest.mark.parametrize("copies", [1, 3])
def test_each_feature_against_a_naive_loop(copies, monkeypatch):
    monkeypatch.setattr(polars_engine, "BATCH_VALUES", 333)
    data = featured(sites=("south",), copies=copies, gaps=0.1).with_columns(pl.col("a").fill_null(0.5))
    found = savi.calibration(
        data, forecasts="a", outcome="y", time="day", by="lead", lag="lead", features=["number", "text"]
    ).calibration_features
    for lead, name, e in found.select("lead", "feature", "e").rows():
        rounds = data.filter(lead=lead).partition_by("day")
        assert e == pytest.approx(
            naive_feature_e([own.select("a", "y", name).rows() for own in rounds], name, lead)
        )


def test_the_future_changes_nothing_before_it():
    data, options = featured(), {"forecasts": "a", "outcome": "y", "time": "day", "paths": True}
    whole, start = (
        savi.calibration(own, **options, features=["number", "text"]).paths
        for own in (data, data.head(6 * 25))
    )
    assert_same(whole.head(25), start)


def test_reliability_against_a_group_by():
    data = archive(days=200, leads=(1,), gaps=0.05)
    found = savi.calibration(data, forecasts="c", outcome="y", time="day", by="site").reliability
    rows = data.drop_nulls(["c", "y"]).with_columns(bin=(pl.col("c") * 10).floor().clip(0, 9).cast(int) + 1)
    right = rows.group_by("site", "bin").agg(
        share=pl.len(), stated=pl.col("c").mean(), observed=pl.col("y").mean()
    )
    right = right.with_columns(pl.col("share") / pl.col("share").sum().over("site"), model=pl.lit("c"))
    assert_same(
        *(own.select("site", "model", "bin", "share", "stated", "observed") for own in (found, right))
    )


def test_tied_quantiles_that_are_right_lie_on_the_diagonal():
    data, forecasts = calibrated("wis", 1)
    points = calibration(data, forecasts, score="wis:0.1,0.5,0.9").reliability
    assert (points["observed"] - points["stated"]).abs().max() < 0.03


def test_both_engines_in_any_order_with_keys_named_like_the_new_columns(engine, tmp_path):
    data = featured(copies=2, gaps=0.05).rename({"site": "direction", "lead": "bin"})
    options = {
        "forecasts": ["a", "b"],
        "outcome": "y",
        "time": "day",
        "by": ["direction", "bin"],
        "lag": "bin",
    }
    options["features"] = ["number", "text", "chosen", "b", "day"]
    data.sample(fraction=1, shuffle=True, seed=0).write_parquet(tmp_path / "in.parquet")
    right = savi.calibration(data, **options)
    with savi.calibration(tmp_path / "in.parquet", **options, engine=engine) as found:
        assert found.verdict == right.verdict
        for name in ("calibration", "calibration_features", "reliability"):
            assert_same(getattr(found, name), getattr(right, name))
    right.write(tmp_path / "out")
    assert stored(tmp_path / "out", "calibration").columns[:2] == ["direction", "bin"]
    assert local(right.calibration_features).columns == [
        "direction_key",
        "bin",
        "model",
        "feature",
        "log_e",
        "e",
        "direction",
    ]
    assert savi.load(tmp_path / "out").verdict == right.verdict
    savi.calibration(data, **options | {"features": None}).write(tmp_path / "out")
    assert not len(stored(tmp_path / "out", "calibration_features"))


def test_a_long_table_takes_features_as_a_wide_one_does():
    data = featured()
    options = {
        "outcome": "y",
        "time": "day",
        "by": ["site", "lead"],
        "features": ["number", "text", "chosen"],
    }
    long = data.unpivot(["a", "b"], index=["y", "day", "site", "lead", *options["features"]])
    found = savi.calibration(long, model="variable", value="value", **options)
    assert_same(
        found.calibration_features,
        savi.calibration(data, forecasts=["a", "b"], **options).calibration_features,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": "y"}, "The outcome 'y' cannot be a feature"),
        ({"features": "miss", "derive": ["miss=y - a"]}, "'miss' depends on the outcome"),
        ({"features": "wnid"}, "no column 'wnid'"),
        ({"features": "name", "derive": ["name=CAST(u AS VARCHAR)"]}, "'name' is text with over 50"),
        ({"features": "odd"}, "(?s)Column 'odd' has infinities.*day=2024-01-01"),
        (
            {"features": "mid", "derive": ["mid=u + v"], "score": "crps", "forecasts": {"m": ["u", "v"]}},
            "a member",
        ),
        ({"score": "squared"}, "--score crps for an ensemble"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(savi.InputError, match=message):
        savi.calibration(
            featured().with_columns(odd=np.inf), **{"forecasts": "a", "outcome": "y", "time": "day"} | options
        )


def test_the_airports_finding_in_the_manual(airports):
    options = AIRPORTS | {"derive": ["month=STRFTIME(date, '%b')"]}
    result = savi.calibration(airports, **options, features=["month", *AIRPORTS["forecasts"]])
    manual = (Path(__file__).parents[3] / "docs/calibration.md").read_text()
    assert "\n".join(result.verdict.splitlines()[:6]) in manual
    assert "idr: no miscalibration has been shown" in savi.calibration(airports, **AIRPORTS).verdict


def test_the_report_and_the_pictures(tmp_path):
    data = following("rising").filter(pl.col("run") < 2).rename({"wind": "<b>$wind$"})
    result = calibration(data, features=["<b>$wind$", "weekday"])
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert ('"diagram":' in page, "<b>" in page, '"features":' in page) == (True, False, True)
    (line,) = result.plot(group={"run": 1}).axes[0].lines[1:]
    assert list(line.get_ydata()) == pytest.approx(result.reliability.filter(run=1)["observed"].to_list())
    bars = result.plot("features").axes[0].patches
    e = result.calibration_features.filter(feature="<b>$wind$")["e"].mean()
    assert bars[0].get_width() == pytest.approx(math.log10(e))
    with pytest.raises(savi.InputError, match="with --features"):
        calibration(data).plot("features")


def test_a_grid_of_ensembles_whose_errors_follow_a_field():
    random = np.random.default_rng(0)
    places = {
        "time": np.arange(400).astype("M8[D]").astype("M8[ns]"),
        "lat": [0.0, 10],
        "lon": [0.0, 5, 10, 15],
    }
    wind = random.normal(size=(400, 2, 4))
    members = random.normal(size=(*wind.shape, 6)) + 0.4 * wind[..., None]
    fields = {
        "y": (list(places), random.normal(size=wind.shape)),
        "wind": (list(places), wind),
        "m": ([*places, "member"], members),
    }
    grid, options = (
        xr.Dataset(fields, places),
        {"forecasts": "m", "outcome": "y", "member": "member", "score": "crps"},
    )
    assert "no miscalibration" in savi.calibration(grid, **options).verdict
    assert (
        "wind exposes m: too high where wind is high"
        in savi.calibration(grid, **options, features="wind").verdict
    )


def test_a_feature_of_a_backtest_is_not_taken_for_a_model():
    data = nixtla_table(1)
    options = {"layout": "nixtla", "features": "promotion"}
    found = savi.calibration(data.with_columns(promotion=pl.int_range(pl.len()) % 3), **options)
    assert set(found.calibration["model"]) == set(
        savi.calibration(data, layout="nixtla").calibration["model"]
    )
    assert set(found.calibration_features["feature"]) == {"promotion"}
