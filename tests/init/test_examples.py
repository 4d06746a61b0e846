"""The example under a question is the likeliest answer, and what `savi init` offers runs."""

import datetime
import re
import shlex

import numpy as np
import polars as pl
import pytest

from tests.helpers import savi_command
from tests.init.jobs import comparisons, days, keys_for, take_examples
from tests.init.test_values import CHANCE, EVENTS, HAPPENED, N

RANDOM = np.random.default_rng(5)
ERRORS = {"good": CHANCE - HAPPENED, "bad": RANDOM.random(N) - HAPPENED}


def scores(name, form):
    return pl.DataFrame(
        {"date": days(N)} | {f"{model}_{name}": form(errors) for model, errors in ERRORS.items()}
    )


def points(errors):
    return 25 - 100 * errors**2


@pytest.mark.parametrize(
    ("name", "form", "is_stated"),
    [
        ("brier", points, True),
        ("brier", points, False),
        ("brier", lambda error: 100 - 100 * error**2, True),
        ("brier", lambda error: 100 * error**2, True),
        ("error", lambda error: error, True),
        ("nll", lambda error: error**2 - 3, False),
        ("mae", lambda error: np.where(np.arange(N) % 50, abs(error), -1), False),
        ("accuracy", lambda error: 1 - abs(error), True),
    ],
)
def test_doubtful_losses_are_a_question_whose_example_finds_the_better_model(name, form, is_stated, tmp_path):
    stated = ["--forecasts", f"good_{name},bad_{name}"] * is_stated
    assert "igher" in keys_for(scores(name, form), tmp_path, *stated)["open"]["derive"]
    take_examples(tmp_path)
    assert comparisons(tmp_path, strict=True)["winner"].to_list() == [f"good_{name}"]


def test_stated_losses_meet_the_checks_and_others_do_not_count(tmp_path):
    rows = scores("mae", abs).with_columns(
        x_brier=points(ERRORS["good"]), good_rmse=1.5, a_su=CHANCE, b_su=0.5
    )
    assert "open" not in keys_for(rows, tmp_path, "--forecasts", "good_mae,bad_mae")
    assert "one measure" in keys_for(rows, tmp_path, "--forecasts", "good_mae,good_rmse")["open"]["score"]
    assert "Nothing in the name" in keys_for(rows, tmp_path, "--forecasts", "a_su,b_su")["open"]["derive"]


def test_merits_are_all_turned_in_one_way(tmp_path):
    rows = {"date": days(N), "good_r2": RANDOM.uniform(0.5, 1, N), "bad_r2": RANDOM.uniform(-0.2, 0.5, N)}
    keys_for(rows, tmp_path)
    take_examples(tmp_path)
    assert comparisons(tmp_path)["winner"].to_list() == ["minus_good_r2"]


def growth_forecasts():
    """Make forecasts of 30 years' growth, which two institutes issue on irregular days."""
    random = np.random.default_rng(0)
    rows = []
    for year in range(1990, 2020):
        end, growth = datetime.date(year, 12, 31), random.normal(1, 2)
        for ahead in random.choice(700, 24, replace=False).tolist():
            case = {"origin_date": end - datetime.timedelta(ahead), "target_year": year, "target_date": end}
            rows += [
                case
                | {"institute": name, "forecast": growth + random.normal(), "h": ahead / 7, "rlz": growth}
                for name in ("north", "south")
            ]
    error = pl.col("rlz") - pl.col("forecast")
    return pl.DataFrame(rows).with_columns(e=error, abse=error.abs())


def test_a_lead_that_leaves_hardly_any_rounds_is_binned(tmp_path):
    keys = keys_for(growth_forecasts(), tmp_path)
    assert (keys["outcome"], keys["value"], keys["ids"], "by" in keys) == ("rlz", "forecast", ["h"], False)
    assert "too few to decide anything" in keys["open"]["by"]
    take_examples(tmp_path)
    found = comparisons(tmp_path)
    assert (len(found), found["rounds"].min(), found["rows"].sum()) == (4, 30, 720)


def test_errors_and_target_years_are_no_candidates(tmp_path):
    rows = growth_forecasts().unique("target_year", keep="first", maintain_order=True)
    rows = rows.drop("origin_date", "h", "institute").rename({"forecast": "ifo"})
    keys_for(rows, tmp_path)
    offers = [
        line for line in (tmp_path / "job.toml").read_text().splitlines() if "other numbers" not in line
    ]
    assert not re.search(r"\b(e|abse|target_year)\b", "\n".join(offers))


def test_the_fuller_of_two_dates_is_the_time_and_dropped_rows_are_counted(tmp_path):
    row = pl.int_range(N)
    rows = EVENTS.select(pl.when(row % 3 > 0).then("date").alias("end_date"), pl.all())
    keys = keys_for(rows.with_columns(pl.when(row >= 8).then("date")), tmp_path)
    assert keys["time"] == "date"
    assert "missing in 8 of the 400 rows (2.0%)" in keys["open"]["filter"]


def test_a_forecast_that_all_models_share_is_named_with_a_way_to_compare_it(tmp_path):
    rows = EVENTS.with_columns(yes_price=0.1 + 0.8 * CHANCE, no_price=0.9 - 0.8 * CHANCE)
    rows = rows.unpivot(
        ["sharp", "blunt"], index=["date", "fraud", "yes_price", "no_price"], variable_name="model"
    )
    keys_for(rows, tmp_path, "--outcome", "fraud")
    job = tmp_path / "job.toml"
    assert "Left out: yes_price." in job.read_text()
    text = re.sub(r"(?m)^(model|value|ids) = .*", "", job.read_text()).replace("# forecasts", "forecasts")
    job.write_text(text.replace("by = []", 'by = ["model"]'))
    assert comparisons(tmp_path).select("model_b", "rows").rows() == [("yes_price", N)] * 2


@pytest.mark.parametrize("unused", [[], ["blunt"]])
def test_the_example_leaves_out_what_the_question_warns_against(unused, tmp_path):
    rows = EVENTS.drop(unused).with_columns(p_away=1 - CHANCE, contrary=0.9 - 0.8 * CHANCE)
    keys_for(rows, tmp_path, "--outcome", "fraud")
    take_examples(tmp_path)
    rival = "climatology" if unused else "blunt"
    assert comparisons(tmp_path).select("model_a", "model_b").rows() == [("sharp", rival)]


def intervals(pattern, mark):
    day = pl.col("date")
    spelled = day.dt.strftime(pattern) + mark + (day + pl.duration(days=1)).dt.strftime(pattern)
    return EVENTS.with_columns(day.cast(pl.Datetime)).with_columns(spelled).rename({"date": "Time (CET)"})


@pytest.mark.parametrize(("pattern", "mark"), [("%d.%m.%Y %H:%M", " - "), ("%Y-%m-%d", "/")])
def test_the_start_of_an_interval_is_the_time(pattern, mark, tmp_path):
    keys = keys_for(intervals(pattern, mark), tmp_path)
    assert (keys["time"], "open" in keys) == ("Time (CET)", False)
    assert comparisons(tmp_path)["rounds"].to_list() == [N]
    command = ["compare", tmp_path / "rows.csv", "--time", "Time (CET)", "--outcome", "fraud"]
    command += ["--forecasts", "sharp,blunt"]
    refusal = savi_command(*command).err
    assert "--date-format" not in refusal
    remedy = shlex.split(re.search(r"(--derive .*)\.", refusal)[1])
    assert "from 2022-01-01 to 2023-02-04" in savi_command(*command, *remedy).out


def test_an_interval_and_points_share_one_derive(tmp_path):
    times = intervals("%d.%m.%Y", " - ")["Time (CET)"]
    keys_for(scores("brier", points).with_columns(date=times), tmp_path, "--time", "date")
    take_examples(tmp_path)
    assert comparisons(tmp_path)["winner"].to_list() == ["good_brier"]


def test_outcomes_in_another_table_need_a_job_by_hand(tmp_path):
    question = keys_for({"date": days(N), "flow": RANDOM.normal(size=N)}, tmp_path)["open"]["outcome"]
    assert "write the job by hand" in question
    assert "docs/how-to/long-tables.md" in question
