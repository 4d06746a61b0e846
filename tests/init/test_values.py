"""The outcome and the forecasts are written on evidence from the data, and otherwise asked for."""

import json
import tomllib

import numpy as np
import polars as pl
import pytest

from tests.helpers import savi_command
from tests.init.jobs import comparisons, days, keys_for, started, take_examples

N = 400
RANDOM = np.random.default_rng(0)
CHANCE = RANDOM.uniform(0.03, 0.97, N)
HAPPENED = (RANDOM.random(N) < CHANCE) * 1
FLAG = RANDOM.integers(0, 2, N)
AMOUNT = RANDOM.gamma(5, 8, N).round()
EVENTS = pl.DataFrame({"date": days(N), "fraud": HAPPENED, "sharp": CHANCE, "blunt": 0.4 + CHANCE / 5})
AMOUNTS = pl.DataFrame(
    {
        "date": days(N),
        "actual": AMOUNT,
        "good": AMOUNT + RANDOM.normal(0, 2, N),
        "bad": 0.6 * AMOUNT + RANDOM.normal(3, 9, N),
    }
)


@pytest.mark.parametrize("flag", ["is_mobile", "neutral", "red_cards"])
def test_a_flag_is_neither_outcome_nor_forecast(flag, tmp_path):
    keys = keys_for(EVENTS.select(pl.Series(flag, FLAG), pl.all(), special=False), tmp_path)
    assert (keys["outcome"], keys["forecasts"], keys["by"]) == ("fraud", ["sharp", "blunt"], [])
    assert "open" not in keys


def test_a_name_does_not_decide_against_the_data(tmp_path):
    keys = keys_for(EVENTS.with_columns(result=FLAG), tmp_path)
    assert not {"outcome", "forecasts", "score"} & set(keys)
    assert "fraud, result" in keys["open"]["outcome"]
    keys = keys_for(EVENTS.with_columns(result=FLAG), tmp_path, "--outcome", "fraud")
    assert (keys["forecasts"], keys["score"], "open" in keys) == (["sharp", "blunt"], "brier", False)


def test_a_flag_is_no_outcome_where_the_true_one_is_absent(tmp_path):
    assert "outcome" in keys_for(EVENTS.with_columns(fraud=FLAG), tmp_path)["open"]


def test_counts_are_the_outcome_of_unrounded_forecasts(tmp_path):
    keys = keys_for(AMOUNTS.select(pl.Series("promo", FLAG), pl.all()).rename({"actual": "sales"}), tmp_path)
    assert (keys["outcome"], keys["forecasts"], keys["score"]) == ("sales", ["good", "bad"], "absolute")


@pytest.mark.parametrize("names", [{"actual": "x"}, {"actual": "sales", "good": "target"}])
def test_amounts_that_only_follow_each_other_are_a_question(names, tmp_path):
    assert names["actual"] in keys_for(AMOUNTS.rename(names), tmp_path)["open"]["outcome"]


def test_an_amount_that_all_leads_share_is_the_outcome(tmp_path):
    leads = [AMOUNTS.with_columns(pl.col("good", "bad") + lead, lead=lead) for lead in (1, 2)]
    assert keys_for(pl.concat(leads).rename({"actual": "x"}), tmp_path)["outcome"] == "x"


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (pl.Series("humidity", RANDOM.random(N)), "humidity does not clearly follow"),
        ((1 - pl.col("sharp")).alias("p_away"), "p_away is the other side of sharp"),
        ((100 * pl.col("sharp")).alias("rival"), "rival looks like a percentage"),
        ((1 / pl.col("sharp")).alias("bookie"), "bookie looks like betting odds"),
        (((pl.col("sharp") - pl.col("fraud")) ** 2).alias("x"), "x equals the error of sharp"),
        ((0.9 * pl.col("fraud")).alias("payout"), "payout may be known only with the outcome"),
    ],
)
def test_a_doubtful_column_is_neither_taken_nor_dropped(column, cause, tmp_path):
    keys = keys_for(EVENTS.with_columns(column), tmp_path)
    assert (keys["outcome"], "forecasts" in keys) == ("fraud", False)
    assert cause in keys["open"]["forecasts"]


def test_a_multiple_of_the_outcome_is_a_question(tmp_path):
    keys = keys_for(AMOUNTS.with_columns(revenue=1.1 * pl.col("actual")), tmp_path)
    assert "revenue may be known only with the outcome" in keys["open"]["forecasts"]


def test_a_name_is_no_pattern(tmp_path):
    assert keys_for(AMOUNTS.rename({"good": "*", "bad": "^a.*$"}), tmp_path)["forecasts"] == ["*", "^a.*$"]


def test_errors_and_the_ends_of_intervals_are_no_models(tmp_path):
    good = pl.col("good")
    rows = AMOUNTS.with_columns(
        good_lower=good - 4, good_upper=good + 4, abs_error=(pl.col("bad") - AMOUNT).abs()
    )
    assert keys_for(rows, tmp_path)["forecasts"] == ["good", "bad"]


def test_a_model_may_be_named_for_its_loss(tmp_path):
    names = {"good": "lgbm_mae", "bad": "bias_corrected"}
    assert keys_for(AMOUNTS.rename(names), tmp_path)["forecasts"] == list(names.values())


def test_points_beside_quantiles_are_a_question(tmp_path):
    keys = keys_for(AMOUNTS.with_columns(q10=pl.col("good") - 3, q90=pl.col("good") + 3), tmp_path)
    assert "good, bad, or forecast in q10, q90" in keys["open"]["forecasts"]


def test_numbered_models_are_no_ensemble(tmp_path):
    models = {f"m{k}": AMOUNT + np.random.default_rng(k).normal(0, k, N) for k in range(1, 10)}
    keys = keys_for(AMOUNTS.select("date", "actual").with_columns(**models), tmp_path)
    assert "as separate models would" in keys["open"]["forecasts"]


@pytest.mark.parametrize(
    ("rows", "cell", "key"),
    [
        (EVENTS, "#DIV/0!", "missing"),
        (EVENTS, "inf", "bad_rows"),
        (EVENTS, "1.7", "bad_rows"),
        (AMOUNTS, "-9999", "missing"),
    ],
)
def test_a_bad_cell_is_named_and_its_remedy_works(rows, cell, key, tmp_path):
    models = rows.columns[2:]
    spoilt = rows[models[0]].cast(pl.String).scatter(5, cell)
    keys = keys_for(rows.with_columns(spoilt), tmp_path)
    assert (keys["forecasts"], list(keys["open"])) == (models, [key])
    assert f"Column {models[0]} has 1 bad cell, the first {cell} in row 6" in keys["open"][key]
    take_examples(tmp_path)
    assert comparisons(tmp_path)["rows"].to_list() == [N - 1]


@pytest.mark.parametrize("stored_as", [[pl.Float32], [pl.Float64], [pl.Float32, pl.Float64], [pl.String]])
@pytest.mark.parametrize("code", ["-999.9", "999.9", "-9999"])
def test_a_suggested_code_is_spelled_plainly_and_works_in_any_precision(code, stored_as, tmp_path):
    spoilt = AMOUNTS["good"].clone().scatter(5, float(code))
    for kind in stored_as:
        spoilt = spoilt.cast(kind)
    source = tmp_path / "rows.parquet"
    AMOUNTS.with_columns(spoilt).write_parquet(source)
    assert "open" not in started(source, tmp_path, f"--missing={code}")[0]
    keys, job = started(source, tmp_path)
    assert f"Column good has 1 bad cell, the first {code} in row 6" in keys["open"]["missing"]
    take_examples(tmp_path)
    assert tomllib.loads(job.read_text())["missing"] == [code]
    assert comparisons(tmp_path)["rows"].to_list() == [N - 1]


def test_labels_of_an_event_are_put_in_order(tmp_path):
    rows = EVENTS.with_columns(pl.col("fraud").replace_strict({1: "bad", 0: "fine"}))
    assert keys_for(rows, tmp_path)["classes"] == ["fine", "bad"]
    assert comparisons(tmp_path)["loss_a"][0] == pytest.approx(np.mean((CHANCE - HAPPENED) ** 2))


@pytest.mark.parametrize("labels", ["HDA", "1X2"])
def test_football(labels, tmp_path):
    random = np.random.default_rng(1)
    strength = random.normal(0, 0.5, N)
    rates = np.exp(0.3 + np.array([strength, -strength]))
    goals = random.poisson(rates)
    margins = np.subtract(*random.poisson(rates, (500, 2, N)).swapaxes(0, 1))
    chances = [np.mean(np.sign(margins) == sign, axis=0).clip(0.01) for sign in (1, 0, -1)]
    rows = {
        "Date": days(N // 8, step=7).gather(np.arange(N) // 8),
        "HG": goals[0],
        "AG": goals[1],
        "FTR": np.array(list(labels))[1 - np.sign(goals[0] - goals[1])],
        "HR": (random.random(N) < 0.1) * 1,
    }
    for bookmaker, margin in (("B", 1.05), ("W", 1.08)):
        rows |= {
            bookmaker + side: 1 / (margin * chance).clip(0, 0.99)
            for side, chance in zip("HDA", chances, strict=True)
        }
    keys = keys_for(rows, tmp_path)
    assert (keys["outcome"], keys["odds"], keys["by"]) == ("FTR", "decimal", [])
    assert dict(zip(keys["classes"], keys["forecasts"]["W"], strict=True)) == dict(
        zip(labels, ["WH", "WD", "WA"], strict=True)
    )
    assert comparisons(tmp_path)["rows"].to_list() == [N]


def test_a_long_table_is_known_by_its_repeated_outcomes(tmp_path):
    keys = keys_for(
        EVENTS.unpivot(["sharp", "blunt"], index=["date", "fraud"], variable_name="who", value_name="x"),
        tmp_path,
    )
    assert (keys["model"], keys["value"], keys["outcome"], keys["by"]) == ("who", "x", "fraud", [])


def test_a_model_of_car_is_a_group(tmp_path):
    cars = [
        AMOUNTS.with_columns(pl.exclude("date") * size, model=pl.lit(name))
        for name, size in (("van", 1), ("cab", 2))
    ]
    keys = keys_for(pl.concat(cars), tmp_path)
    assert (keys["by"], keys["forecasts"], "model" in keys) == (["model"], ["good", "bad"], False)


def test_models_that_share_no_case_are_a_question(tmp_path):
    rows = EVENTS.drop("blunt").with_columns(model=pl.Series(np.array(["old", "new"])[FLAG]))
    assert "cases that they share" in keys_for(rows, tmp_path)["open"]["model"]


def test_the_quantiles_of_one_model_may_run_down_a_column(tmp_path):
    levels = [
        AMOUNTS.select("date", "actual", quantile=level, value=pl.col("good") + 5 * level)
        for level in (0.1, 0.5, 0.9)
    ]
    keys = keys_for(pl.concat(levels), tmp_path)
    assert (keys["member"], keys["score"], keys["by"]) == ("quantile", "wis", [])
    take_examples(tmp_path)
    assert comparisons(tmp_path)["model_a"].to_list() == ["forecast"]


@pytest.mark.parametrize("form", ["json", "jsonl", "parquet"])
def test_unused_nested_fields_are_passed_over(form, tmp_path):
    nested = {
        "raw": [{"word": "x", "bytes": [1, 2]}],
        "tags": ["a"],
        "tokens": [7, 9],
        "meta": {"seen": [[1]]},
    }
    records = [record | nested for record in EVENTS.with_columns(pl.col("date").cast(pl.String)).to_dicts()]
    source = tmp_path / f"log.{form}"
    if form == "parquet":
        pl.DataFrame(records).write_parquet(source)
    else:
        source.write_text(json.dumps(records) if form == "json" else "\n".join(map(json.dumps, records)))
    assert started(source, tmp_path)[0]["forecasts"] == ["sharp", "blunt"]
    assert comparisons(tmp_path)["rows"].to_list() == [N]


def test_losses_by_fold(tmp_path):
    folds = [
        pl.DataFrame(
            {"test_MeanAbsoluteError": RANDOM.gamma(2, size, 150), "fit_time": RANDOM.random(150)}
        ).with_columns(
            pred_time=RANDOM.random(150),
            len_train_window=np.arange(30, 180),
            cutoff=days(150),
            model=pl.lit(name),
        )
        for name, size in (("naive", 3), ("theta", 1))
    ]
    keys = keys_for(pl.concat(folds), tmp_path)
    expected = {
        "time": "cutoff",
        "model": "model",
        "value": "test_MeanAbsoluteError",
        "score": "loss",
        "by": [],
    }
    assert keys.items() >= expected.items()
    assert list(keys["open"]) == ["lag"]
    assert comparisons(tmp_path, lag=3)["winner"].to_list() == ["theta"]


@pytest.mark.parametrize(
    ("names", "is_written"),
    [
        (["mae_ets", "mae_arima"], True),
        (["test_mae", "test_rmse"], False),
        (["train_loss", "val_loss"], False),
    ],
)
def test_only_one_measure_of_several_models_is_compared(names, is_written, tmp_path):
    keys = keys_for({"date": days(N)} | {name: RANDOM.gamma(2, 1, N) for name in names}, tmp_path)
    assert (keys.get("forecasts"), keys["score"]) == (names if is_written else None, "loss")


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("accuracy", lambda is_right: is_right * 1),
        ("correct", lambda is_right: is_right),
        ("test_neg_mse", lambda is_right: is_right - 2.5),
    ],
)
def test_a_merit_is_never_written_as_a_loss(name, form, tmp_path):
    items = [
        pl.DataFrame({"t": range(N), name: form(RANDOM.random(N) < share)}).with_columns(model=pl.lit(model))
        for model, share in (("strong", 0.8), ("weak", 0.3))
    ]
    keys = keys_for(pl.concat(items), tmp_path)
    assert "value" not in keys
    assert f"higher is better in {name}" in keys["open"]["value"]
    take_examples(tmp_path)
    assert comparisons(tmp_path)["winner"].to_list() == ["strong"]


def test_stated_columns_are_taken_and_checked(tmp_path):
    keys = keys_for(
        AMOUNTS.rename({"actual": "x"}), tmp_path, "--outcome", "x", "--forecasts", "bad", "--time", "date"
    )
    assert (keys["forecasts"], keys["score"], keys["reference"]) == (["bad"], "absolute", ["climatology"])
    assert comparisons(tmp_path)["model_a"].to_list() == ["bad"]
    assert "Did you mean 'good'" in savi_command("init", tmp_path / "rows.csv", "--outcome", "god").err


def test_a_few_whole_numbers_may_be_labels_and_the_score_is_asked(tmp_path):
    random, truth = np.random.default_rng(0), np.arange(N) % 3
    # The first is wrong more often, but never by 2.
    near = np.where(random.random(N) < 0.6, 1, truth)
    far = np.where(random.random(N) < 0.4, 2 - truth, truth)
    keys = keys_for({"date": days(N), "y_true": truth, "m1": near, "m2": far}, tmp_path)
    assert keys["forecasts"] == ["m1", "m2"] and set(keys["open"]) == {"score", "classes"}
    take_examples(tmp_path)
    (row,) = comparisons(tmp_path).to_dicts()
    assert (row["loss_a"], row["loss_b"]) == pytest.approx((np.mean(near != truth), np.mean(far != truth)))


def test_unrounded_forecasts_of_a_small_count_are_amounts(tmp_path):
    goals = np.arange(N) % 4
    keys = keys_for({"date": days(N), "actual": goals, "a": goals + CHANCE, "b": goals - CHANCE}, tmp_path)
    assert keys["score"] == "absolute"


def test_a_name_outranks_a_flag_that_the_forecasts_only_follow(tmp_path):
    rows = EVENTS.select("date", pred_a="sharp", pred_b="blunt", y_true=FLAG, busy=(CHANCE > 0.85) * 1)
    assert "y_true, busy" in keys_for(rows, tmp_path)["open"]["outcome"]


def test_a_classifier_with_labels_of_its_own_is_not_dropped(tmp_path):
    truth = np.array(["cat", "dog", "owl"])[np.arange(N) % 3]
    chatty = [f"I cannot tell ({row})" if row % 12 == 0 else label for row, label in enumerate(truth)]
    others = {name: np.where(share > CHANCE, "cat", truth) for name, share in (("a", 0.2), ("b", 0.4))}
    keys = keys_for({"date": days(N), "label": truth, **others, "llm": chatty}, tmp_path)
    assert "llm has labels that the outcome lacks" in keys["open"]["forecasts"]


def test_a_count_that_models_share_is_no_request(tmp_path):
    counts = np.random.default_rng(0).permutation(10_000)[:N]
    counts[-1] = counts[0]
    cases = pl.DataFrame({"date": days(N), "truth": counts})
    rows = pl.concat(cases.with_columns(model=pl.lit(name), value=counts + CHANCE * 50) for name in "ab")
    keys = keys_for(rows, tmp_path)
    assert keys["outcome"] == "truth" and not {"layout", "ids"} & set(keys)


@pytest.mark.parametrize("filler", ["NA", "unknown"])
def test_a_classifier_that_seldom_answers_is_not_dropped(filler, tmp_path):
    truth = np.array(["cat", "dog", "owl"])[np.arange(N) % 3]
    others = {name: np.where(share > CHANCE, "cat", truth) for name, share in (("a", 0.2), ("b", 0.4))}
    shy = np.where(CHANCE < 0.7, filler, truth)
    keys = keys_for({"date": days(N), "label": truth, **others, "shy": shy}, tmp_path)
    assert "shy" in (keys["forecasts"] if filler == "NA" else keys["open"]["forecasts"].split())
