"""Levels, members and classes that run down a column make one forecast, and never groups or ids."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same
from tests.init.jobs import comparisons, days, keys_for, take_examples

N = 120
LONG = {"model": "model", "value": "predicted", "outcome": "observed", "time": "date"}


def distributions(column, values, **constants):
    """Give two models' rows for each of some values of a column, with which their forecasts rise."""
    random = np.random.default_rng(0)
    middle = random.normal(50, 10, N)
    cases = pl.DataFrame({"date": days(N), "observed": random.normal(middle, 3)}).with_columns(**constants)
    offsets = np.linspace(-1, 1, len(values))
    return pl.concat(
        cases.with_columns(
            pl.lit(value).alias(column), model=pl.lit(model), predicted=middle + width * offset
        )
        for model, width in (("sharp", 3), ("wide", 12))
        for value, offset in zip(values, offsets, strict=True)
    )


@pytest.mark.parametrize(
    ("column", "values", "score"),
    [("quantile_level", [0.1, 0.5, 0.9], "wis"), ("sample_id", [1, 2, 3, 4], "crps")],
)
def test_a_member_is_found_though_it_explains_the_errors(column, values, score, tmp_path):
    rows = distributions(column, values)
    keys = keys_for(rows, tmp_path)
    assert (keys["member"], keys["score"], keys["by"]) == (column, score, [])
    expected = savi.compare(rows, **LONG, member=column, score=score).comparisons
    assert comparisons(tmp_path)["advantage"].to_list() == pytest.approx(expected["advantage"].to_list())


def test_a_number_that_varies_beside_the_lead_is_a_question(tmp_path):
    rows = pl.concat(distributions("k", [1, 2, 3], horizon=horizon) for horizon in (1, 2))
    keys = keys_for(rows, tmp_path)
    assert {"member", "score"} <= set(keys["open"]) and keys["by"] == ["horizon"]
    take_examples(tmp_path)
    assert comparisons(tmp_path)["rounds"].to_list() == [N, N]


def test_many_values_over_which_errors_do_not_spread_are_a_question(tmp_path):
    questions = keys_for(distributions("k", range(1, 11)), tmp_path)["open"]
    assert "Does k number" in questions["member"] and "k, which may be a lead" in questions["lag"]


@pytest.mark.parametrize("drift", [0, 0.3])
def test_values_over_which_errors_spread_may_be_a_lead(drift, tmp_path):
    rows = distributions("k", range(1, 11))
    noise = pl.Series(np.random.default_rng(1).normal(drift, 0.5, len(rows)))
    questions = keys_for(rows.with_columns(predicted=pl.col("observed") + pl.col("k") * noise), tmp_path)[
        "open"
    ]
    assert "member" not in questions and "k, which may be a lead" in questions["lag"]


def test_a_models_own_error_is_no_member(tmp_path):
    rows = distributions("horizon", [1, 2, 3])
    rows = rows.with_columns(miss=(pl.col("observed") - pl.col("predicted")).abs().round() / 100)
    assert "member" not in keys_for(rows, tmp_path).get("open", ())


@pytest.mark.parametrize("key", ["location", "zone"])
def test_a_numbered_place_that_follows_the_outcome_still_tells_the_cases_apart(key, tmp_path):
    rows = distributions("quantile", [0.1, 0.5, 0.9])
    rows = pl.concat(
        rows.with_columns(pl.col("observed", "predicted") + size, pl.lit(code).alias(key))
        for code, size in ((25, 0), (48, 60))
    )
    keys = keys_for(rows, tmp_path)
    assert (keys["model"], keys["member"], keys["score"]) == ("model", "quantile", "wis")


def test_percentiles_are_a_question(tmp_path):
    keys = keys_for(distributions("percentile", [10, 50, 90]), tmp_path)
    assert "percentile" in keys["open"]["member"] and keys["by"] == []


def test_another_spelling_of_the_lead_is_no_member(tmp_path):
    rows = distributions("horizon", [1, 2, 3]).with_columns(k=24 * pl.col("horizon"))
    assert "member" not in {*(keys := keys_for(rows, tmp_path)), *keys.get("open", ())}


@pytest.mark.parametrize("classes", [["high", "low", "medium"], [0, 1, 2], ["no", "yes"]])
def test_the_probabilities_of_classes_may_run_down_a_column(classes, tmp_path):
    random = np.random.default_rng(0)
    chances = random.dirichlet([0.5] * len(classes), 3 * N)
    happened = [classes[random.choice(len(classes), p=chance)] for chance in chances]
    cases = pl.DataFrame({"date": days(3 * N), "observed": happened})
    stated = {"sharp": chances, "blunt": (chances + 1 / len(classes)) / 2}
    rows = pl.concat(
        cases.with_columns(model=pl.lit(model), predicted_label=pl.lit(label), predicted=chances[:, at])
        for model, chances in stated.items()
        for at, label in enumerate(classes)
    )
    keys = keys_for(rows, tmp_path)
    assert (keys["value"], keys["member"], keys["score"]) == ("predicted", "predicted_label", "brier")
    assert not {"open", "ids"} & set(keys)
    options = {"member": "predicted_label", "classes": classes, "method": keys["method"]}
    expected = savi.compare(rows, **LONG, **options).comparisons
    assert_same(comparisons(tmp_path).select(expected.columns), expected)


def test_quantiles_beside_a_point_forecast_are_offered(tmp_path):
    rows = distributions("level", ["q_0.1", "q_0.5", "q_0.9"]).pivot("level", values="predicted")
    assert (
        keys_for(rows.with_columns(y_pred=pl.mean_horizontal("q_0.5", "q_0.9")), tmp_path)["value"]
        == "y_pred"
    )
    text = (tmp_path / "job.toml").read_text()
    assert '# value = "q_0.1+q_0.5+q_0.9"' in text and "wis:0.1,0.5,0.9" in text


def test_a_column_of_models_is_asked_for_while_the_time_is_open(tmp_path):
    rows = distributions("level", ["only"]).drop("date", "level").sample(fraction=1, shuffle=True, seed=0)
    assert {"time", "model"} <= set(keys_for(rows, tmp_path)["open"])
