"""A wrong time, unit, outcome or lag is seen in the data, whatever the columns are called."""

import shlex

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.engines.polars import engine as polars_engine
from tests.findings.test_guard import frame
from tests.helpers import AIRPORTS, once_on_spark, savi_command
from tests.nightly.jobs import Nightly

AMOUNTS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "by": ["g"], "score": "absolute"}


def warnings(result, words=""):
    return [note for note in result.notes if note.startswith("Warning") and words in note]


def weather(groups=3, rounds=150, seed=0):
    """Temperatures in Celsius, and two sound forecasts of them, with room to shift them by some rounds."""
    random = np.random.default_rng(seed)
    y = random.normal(12, 5, (groups, rounds))
    return {"y": y, "a": y + random.normal(0, 1, y.shape), "b": y + random.normal(0, 2, y.shape)}


def day_ahead(seed, days=120):
    """The hours of a day share their surprise, and the two models are equally good."""
    random = np.random.default_rng(seed)
    tilt = np.repeat(random.choice([-1.0, 1.0], days), 24)
    y = 50 + np.repeat(random.normal(0, 3, days), 24) + random.normal(0, 1, days * 24)
    return frame(y=y[None], a=50 + tilt, b=50 - tilt)


def test_every_false_winner_of_overlapping_outcomes_is_warned_of():
    results = [savi.compare(day_ahead(seed), **AMOUNTS, method="adaptive") for seed in range(12)]
    has_winner = [result.comparisons["winner"].item() is not None for result in results]
    assert [bool(warnings(result, "follows the one before")) for result in results] == has_winner
    assert sum(has_winner) >= 3


@pytest.mark.parametrize(("gaps", "engine"), once_on_spark(0.1, 0.0))
def test_the_correlation_is_that_of_the_usable_rounds_and_a_stated_lag_settles_it(gaps, engine, monkeypatch):
    data = day_ahead(0).with_columns(pl.col("b") + 6)
    data = data.with_columns(pl.when(pl.Series(np.random.default_rng(0).random(len(data)) >= gaps)).then("y"))
    x = data.select((pl.col("b") - pl.col("y")).abs() - (pl.col("a") - pl.col("y")).abs()).drop_nulls()["b"]
    monkeypatch.setattr(polars_engine, "BATCH_VALUES", 1500)
    (warning,) = warnings(savi.compare(data, **AMOUNTS, engine=engine))
    assert f"correlation is {np.corrcoef(x[1:], x[:-1])[0, 1]:.2f} for a vs b at g=0." in warning
    assert not warnings(savi.compare(data, **AMOUNTS, lag=1))


FAULTS = {
    "kelvin": (lambda own: own + 273.15, {}, "b has a mean of 285"),
    "anomalies": (lambda own: own - 40, {}, "b has a mean of -28"),
    "a round early": (lambda own: np.roll(own, -1, axis=1), {}, "against the outcome one round later"),
    "a lead early": (lambda own: np.roll(own, -4, axis=1), {"lag": 4}, "against the outcome one lag later"),
}


@pytest.mark.parametrize(("fault", "engine"), once_on_spark(*FAULTS))
def test_a_misfit_names_its_model(fault, engine):
    spoil, options, words = FAULTS[fault]
    columns = weather()
    (warning,) = warnings(
        savi.compare(frame(**columns | {"b": spoil(columns["b"])}), **AMOUNTS, **options, engine=engine),
        "in a sample",
    )
    assert words in warning and "in a sample, b has" in warning and " a has" not in warning


@pytest.mark.parametrize(("fault", "engine"), once_on_spark("a round early", "kelvin"))
def test_a_misfit_is_seen_in_pooled_rounds_and_in_ensembles(fault, engine):
    spoil, _, words = FAULTS[fault]
    columns = weather(groups=40)
    data = frame(**columns | {"b": spoil(columns["b"])})
    data = data.with_columns(pl.concat_list(pl.col(name) - 1, pl.col(name) + 1) for name in "ab")
    result = savi.compare(data, **AMOUNTS | {"by": [], "score": "crps"}, engine=engine)
    assert words[:-1] in warnings(result, "in a sample, b has")[0]


def test_metres_beside_millimetres_are_seen_but_a_timid_forecast_of_noise_is_not():
    random = np.random.default_rng(0)
    rain = random.gamma(0.4, 5, (2, 200))
    result = savi.compare(frame(y=rain, a=0.9 * rain + 0.2, b=rain / 1000), **AMOUNTS)
    assert len(warnings(result, "b has a typical size of 0.00")) == 1
    returns = random.normal(0, 1, (2, 200))
    assert not warnings(savi.compare(frame(y=returns, a=0.0, b=random.normal(0, 0.001, (2, 200))), **AMOUNTS))


def test_each_variable_is_judged_by_itself():
    cold, pressure = weather(1), {name: 1e5 + 200 * own for name, own in weather(1, seed=1).items()}
    data = pl.concat(
        [
            frame(**cold | {"b": cold["b"] + 273.15}).with_columns(variable=pl.lit("t2m")),
            frame(**pressure).with_columns(variable=pl.lit("msl")),
        ]
    )
    (warning,) = warnings(savi.compare(data, **AMOUNTS | {"by": "variable"}, lag=1))
    assert "b for t2m has a mean" in warning and "msl" not in warning


@pytest.mark.parametrize(("score", "engine"), once_on_spark("absolute", "log"))
def test_a_copy_of_the_outcome_is_warned_of(score, engine):
    y = np.random.default_rng(0).integers(0, 2, (2, 80)) * 1.0
    (warning,) = warnings(savi.compare(frame(y=y, a=0.4, b=y), **AMOUNTS | {"score": score}, engine=engine))
    assert "the loss of b is 0 throughout" in warning


def test_sound_but_poor_forecasts_of_any_length_get_no_warning():
    for seed in range(60):
        random = np.random.default_rng(seed)
        size = random.choice([1, 1, 5]), random.choice([8, 35, 100, 400])
        y = [
            random.normal(size=size).cumsum(axis=1),
            random.lognormal(0, 2, size),
            random.poisson(0.1, size),
        ][seed % 3]
        naive = np.hstack([y[:, :1], y[:, :-1]])
        data = frame(
            y=y * 1.0, a=naive * 1.0, b=y.mean(), c=np.median(y) + random.normal(0, y.std() / 5, size)
        )
        result = savi.compare(
            data, **AMOUNTS | {"forecasts": ["a", "b", "c"]}, lag=int(random.choice([1, 7]))
        )
        assert not warnings(result, "in a sample"), seed


def test_a_far_quantile_may_lie_far_from_the_mean():
    y = np.random.default_rng(0).lognormal(0, 1, (20, 200))
    assert not warnings(savi.compare(frame(y=y, a=22.0, b=25.0), **AMOUNTS | {"score": "pinball:0.999"}))


def test_the_real_archives_get_no_warning(airports, games, reference):
    amounts = AIRPORTS | {"forecasts": ["hres", "ctr"], "outcome": "mm"}
    baseball = {"forecasts": ["vegas", "fivethirtyeight", "laplace", "k29", "constant"], "outcome": "y"}
    for source, options in [
        (airports, AIRPORTS),
        (airports, amounts | {"score": "rmse", "reference": ["persistence", "climatology"]}),
        (airports.filter(lead=1).drop("lead"), AIRPORTS | {"by": "airport", "lag": None}),
        (games, baseball | {"time": "row"}),
        (games, baseball | {"time": "date"}),
        (reference / "data/flu_hub", {}),
    ]:
        assert not warnings(savi.compare(source, **options))


@pytest.mark.slow
def test_a_job_warns_once_its_record_can_show_a_misfit_and_until_it_is_corrected(tmp_path):
    columns = weather(groups=1)
    data = frame(**columns | {"b": np.roll(columns["b"], -1, axis=1)}, right=columns["b"])
    job, warned = Nightly(tmp_path, **AMOUNTS, lag=1), []
    for start in (0, 10, 40, 100, 105, 110):
        job.append(data.filter(pl.col("t").is_between(start, {0: 9, 10: 39, 40: 99}.get(start, start + 4))))
        warned.append(bool(warnings(job.check(job.run()), "one round later")))
    assert warned[0] is False and warned[2:] == [True] * 4
    job.table.update({"b": '"right"'})
    assert not warnings(job.check(job.run()))


def test_a_time_that_is_named_like_an_issue_time_needs_a_stated_lag():
    data = frame(**weather()).rename({"t": "forecast_date"})
    (warning,) = warnings(savi.compare(data, **AMOUNTS | {"time": "forecast_date"}))
    assert "the time 'forecast_date' looks like the time of issue" in warning
    assert not warnings(savi.compare(data, **AMOUNTS | {"time": "forecast_date"}, lag=1))


@pytest.mark.parametrize("name", ["accuracy", "test AUC"])
def test_the_remedy_for_a_score_where_higher_is_better_names_the_better_model(name, tmp_path):
    random = np.random.default_rng(0)
    rows = (
        frame(x=random.random((1, 300)) < chance).with_columns(m=pl.lit(model))
        for model, chance in (("strong", 0.8), ("weak", 0.3))
    )
    pl.concat(rows).select("t", "m", pl.col("x").cast(int).alias(name)).write_csv(
        path := tmp_path / "evals.csv"
    )
    command = ["compare", path, "--model", "m", "--value", name, "--score", "loss", "--time", "t"]
    remedy = savi_command(*command).out.split("Turn it round with ")[1].split(". If lower")[0]
    followed = savi_command(*command, *shlex.split(remedy))
    assert "strong has been better" in followed.out and "Warning" not in followed.out


def test_leads_from_zero_are_warned_of_and_negative_ones_are_given_their_offset():
    data, options = frame(**weather(groups=4)), AMOUNTS | {"lag": "g"}
    assert "pass --lag-offset 1" in warnings(savi.compare(data, **options))[0]
    for settled in ({"lag_offset": 0}, {"lag_offset": 1}, {"lag_step": 2}):
        assert not warnings(savi.compare(data, **options, **settled))
    backcasts = data.with_columns(pl.col("g") - 2)
    with pytest.raises(savi.InputError, match=r"(?s)300 rows are negative.*--lag-offset 3,"):
        savi.compare(backcasts, **options)
    assert savi.compare(backcasts, **options, lag_offset=3).comparisons["lag"].to_list()[2:] == [3, 4]


def test_the_settings_for_a_short_record_decide_what_the_exact_method_cannot():
    columns = weather(groups=20, rounds=40)
    columns["b"] = 0.3 * columns["y"] + 0.7 * columns["b"]
    data, pooled = frame(**columns), AMOUNTS | {"by": []}
    undecided = savi.compare(data, **pooled, method="adaptive")
    assert any("--method long_run --min-rounds 20 --tuned-for 40 decides" in note for note in undecided.notes)
    followed = savi.compare(data, **pooled, method="long_run", min_rounds=20, tuned_for=40)
    assert followed.comparisons["discovery"].count() > undecided.comparisons["discovery"].count()
    assert not any("decides most" in note for note in followed.notes)
