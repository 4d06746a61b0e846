"""The time, the groups and the lag are written on evidence from the data, and otherwise asked for."""

import datetime

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.findings.outlook import short_record_settings
from savi_spark.init import sample
from tests.helpers import savi_command
from tests.init.jobs import comparisons, days, keys_for, started, take_examples
from tests.sources.steps.test_widening import nixtla_table


def amounts(count, seed=0, **columns):
    random = np.random.default_rng(seed)
    actual = random.normal(20, 4, count)
    forecasts = {"good": actual + random.normal(0, 1, count), "bad": actual + random.normal(0, 3, count)}
    return pl.DataFrame(columns | {"actual": actual} | forecasts)


DAYS = days(300)
HOURS = pl.datetime_range(datetime.datetime(2022, 1, 1), datetime.datetime(2022, 1, 20, 23), "1h", eager=True)


@pytest.mark.parametrize(
    "times",
    [
        {"time": HOURS},
        {"timestamp": HOURS.dt.epoch("s")},
        {"date": HOURS.dt.date(), "hour": HOURS.dt.hour()},
        {"date": HOURS.dt.date(), "settlement_period": HOURS.dt.hour() + 1},
        {"date": HOURS.dt.date(), "at": HOURS.dt.strftime("%H:%M")},
        {"year": HOURS.dt.year(), "month": HOURS.dt.month(), "day": HOURS.dt.day(), "hour": HOURS.dt.hour()},
    ],
)
def test_rows_finer_than_a_day_stop_the_job(times, tmp_path):
    keys = keys_for(amounts(len(HOURS), **times), tmp_path)
    assert (np.ravel(keys["time"]).tolist(), keys["by"], list(keys["open"])) == (list(times), [], ["lag"])
    done = savi_command("run", tmp_path / "job.toml")
    assert done.status == 2
    assert "lag: How many rounds" in done.err
    assert "24 if a day is forecast at its start" in done.err
    assert not (tmp_path / "savi-results").exists()
    assert comparisons(tmp_path, lag=24).select("lag", "rounds").row(0) == (24, len(HOURS))


@pytest.mark.parametrize("name", ["cutoff", "forecast_date", "origin"])
def test_a_time_of_issue_alone_makes_the_lag_a_question(name, tmp_path):
    keys = keys_for(amounts(300, **{name: DAYS}), tmp_path)
    assert keys["time"] == name
    assert f"{name} is named like a time of issue" in keys["open"]["lag"]


def overlapping():
    shocks = np.random.default_rng(0).normal(0, 2, 306)
    return amounts(300, date=DAYS).with_columns(
        pl.col("actual") + np.convolve(shocks, np.ones(7) / 2, "valid")
    )


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (overlapping(), "errors last from one round to the next"),
        (amounts(300, date=DAYS, fold=np.arange(300) // 30), "Each fold has about 30 rounds"),
        (amounts(300, date=DAYS, horizon=["3 days"] * 300), "horizon bears on that"),
        (
            pl.concat(
                amounts(300, date=DAYS).with_columns(pl.col("good", "bad") + k / 9, k=k) for k in (1, 5)
            ),
            "several values of k",
        ),
        (
            amounts(300, date=DAYS, vintage=DAYS.shift(1).fill_null(DAYS[0]).scatter(range(50), DAYS[:50])),
            "at least 2",
        ),
    ],
)
def test_other_signs_of_a_lag(rows, cause, tmp_path):
    assert cause in keys_for(rows, tmp_path)["open"]["lag"]


@pytest.mark.parametrize(("earlier", "later"), [("date", "resolution_date"), ("b", "a"), ("origin", "ds")])
def test_of_two_dates_the_later_is_the_time(earlier, later, tmp_path):
    keys = keys_for(amounts(300, **{earlier: DAYS, later: DAYS + datetime.timedelta(days=60)}), tmp_path)
    assert (keys["time"], keys["issued"], "lag" in keys, "open" in keys) == (later, earlier, False, False)
    assert comparisons(tmp_path)["lag"].to_list() == [60]


@pytest.mark.parametrize(
    "others",
    [
        {"forecast_date": DAYS + datetime.timedelta(days=3)},
        {"a": DAYS + datetime.timedelta(days=3), "b": DAYS + datetime.timedelta(days=9)},
        {"a": DAYS.reverse()},
    ],
)
def test_dates_in_no_clear_order_are_a_question(others, tmp_path):
    keys = keys_for(amounts(300, date=DAYS, **others), tmp_path)
    assert all(name in keys["open"]["time"] for name in ("date", *others))


def test_two_zones_are_one_time(tmp_path):
    keys = keys_for(amounts(len(HOURS), utc=HOURS, local=HOURS - datetime.timedelta(hours=5)), tmp_path)
    assert (keys["time"], "issued" in keys, list(keys["open"])) == ("utc", False, ["lag"])


def test_the_start_of_a_period_does_not_hide_a_lead(tmp_path):
    weeks = days(120, step=7)
    rows = amounts(120, start=weeks, end=weeks + datetime.timedelta(days=6))
    keys_for(pl.concat(rows.with_columns(horizon=lead) for lead in (1, 4)), tmp_path)
    assert comparisons(tmp_path)["lag"].to_list() == [1, 4]


def test_a_time_of_loading_is_passed_over(tmp_path):
    keys = keys_for(amounts(300, date=DAYS, updated_at=[datetime.date(2024, 1, 1)] * 300), tmp_path)
    assert (keys["time"], "issued" in keys) == ("date", False)


@pytest.mark.parametrize(("leads", "offset", "lags"), [([0, 1, 4], 1, [1, 2, 5]), ([-1, 0, 1], 2, [2, 3])])
def test_leads_from_zero_or_below_get_their_offset(leads, offset, lags, tmp_path):
    quarters = pl.date_range(datetime.date(1990, 3, 1), datetime.date(2022, 3, 1), "3mo", eager=True)
    surveys = [
        amounts(
            len(quarters), date=quarters, vintage_date=quarters.dt.offset_by(f"{-3 * lead}mo")
        ).with_columns(horizon=lead)
        for lead in leads
    ]
    keys = keys_for(pl.concat(surveys), tmp_path)
    assert (keys["lag"], keys["lag_step"], keys["lag_offset"]) == ("horizon", 1, offset)
    found = comparisons(tmp_path).filter(pl.col("horizon") >= 0)
    assert found["lag"].to_list() == lags


def test_events_that_are_forecast_day_after_day(tmp_path):
    random = np.random.default_rng(0)
    chance = random.uniform(0.05, 0.95, 60)
    races = pl.DataFrame(
        {"race": [f"r{index}" for index in range(60)], "p": chance, "won": random.random(60) < chance}
    )
    rows = races.join(pl.DataFrame({"date": DAYS[:40]}), how="cross").sample(fraction=0.3, seed=0)
    methods = [rows.with_columns(pl.col("p") ** power, method=pl.lit(f"m{power}")) for power in (1, 1.2)]
    keys = keys_for(pl.concat(methods), tmp_path)
    assert (keys["model"], keys["ids"]) == ("method", ["race"])
    assert "Each race keeps one outcome over many rounds" in keys["open"]["lag"]


def test_a_lead_in_an_unknown_unit_is_a_question(tmp_path):
    rows = pl.concat(amounts(300, date=DAYS).with_columns(lead=lead) for lead in (24, 48))
    assert "give 24 if it is in hours" in keys_for(rows, tmp_path)["open"]["lag_step"]


def test_year_month_and_day(tmp_path):
    dates = days(500)
    keys = keys_for(amounts(500, month=dates.dt.month(), day=dates.dt.day(), year=dates.dt.year()), tmp_path)
    assert (keys["time"], keys["by"]) == (["year", "month", "day"], [])
    assert comparisons(tmp_path).select("rounds", "winner").rows() == [(500, "good")]


def test_a_month_that_starts_again_is_no_time(tmp_path):
    assert "month" in keys_for(amounts(500, month=days(500).dt.month()), tmp_path)["open"]["time"]


def test_a_row_number_serves_for_items_without_a_time(tmp_path):
    rows = amounts(200, item=[f"task/{index}" for index in range(200)])
    assert "a row number serves" in keys_for(rows, tmp_path)["open"]["time"]
    with pytest.raises(savi.InputError, match="a row number serves"):
        savi.compare(rows, forecasts=["good", "bad"], outcome="actual", time="item", score="absolute")
    rows.to_pandas().to_csv(tmp_path / "numbered.csv")
    assert "Unnamed: 0" in started(tmp_path / "numbered.csv", tmp_path)[0]["open"]["time"]
    take_examples(tmp_path)
    assert comparisons(tmp_path).select("rounds", "winner").rows() == [(200, "good")]


def test_rows_without_a_time_can_be_left_out(tmp_path):
    keys = keys_for(amounts(300, date=DAYS.clone().scatter(7, None)), tmp_path)
    assert "Row 8 of the data has no date" in keys["open"]["filter"]
    take_examples(tmp_path)
    assert comparisons(tmp_path)["rows"].to_list() == [299]


def stacked_backtest():
    truth = amounts(300, ds=DAYS)
    windows = [
        truth[start + 1 : start + 31].select(
            "ds", yhat=column, y="actual", cutoff=DAYS[start], model=pl.lit(column)
        )
        for column in ("good", "bad")
        for start in range(0, 270, 15)
    ]
    return pl.concat(windows).with_columns(yhat_lower=pl.col("yhat") - 2, yhat_upper=pl.col("yhat") + 2)


@pytest.mark.parametrize("first", [["ds"], ["ds", "model", "cutoff"], ["model", "ds", "cutoff"]])
def test_stacked_backtests(first, tmp_path):
    keys = keys_for(stacked_backtest().select(*first, pl.exclude(first)), tmp_path)
    expected = {
        "time": "ds",
        "issued": "cutoff",
        "model": "model",
        "value": "yhat",
        "ids": ["cutoff"],
        "by": [],
    }
    assert keys.items() >= expected.items()
    assert not {"lag", "open", "layout"} & set(keys)
    assert comparisons(tmp_path).select("rows", "lag").rows() == [(18 * 30, 30)]


def test_a_place_in_the_layout_does_not_make_an_outcome(tmp_path):
    rows = nixtla_table(1).drop("horizon").rename({"unique_id": "store", "y": "x"})
    keys = keys_for(rows, tmp_path)
    assert (keys["layout"], list(keys["open"])) == ("nixtla", ["outcome"])
    assert comparisons(tmp_path, outcome="x").select("model_a", "model_b").unique().rows() == [
        ("ETS", "Naive")
    ]


def test_nothing_that_the_outcome_decides_makes_groups(tmp_path):
    rows = amounts(1200, date=DAYS.gather(np.arange(1200) // 4))
    rows = rows.with_columns(
        size=pl.when(pl.col("actual") > 20).then(pl.lit("big")).otherwise(pl.lit("small"))
    )
    assert keys_for(rows, tmp_path)["by"] == []
    assert keys_for(rows.with_columns(x=pl.Series(list("abcd") * 300)), tmp_path)["by"] == ["x"]


def test_a_row_for_the_winner_and_one_for_the_loser_are_a_question(tmp_path):
    random = np.random.default_rng(0)
    chance = random.beta(3, 2, 300)
    sides = [
        pl.DataFrame({"date": DAYS, "side": side, "y": won, "a": p, "b": 0.25 + p / 2})
        for side, won, p in (("w", 1, chance), ("l", 0, 1 - chance))
    ]
    assert "the outcome may decide side" in keys_for(pl.concat(sides), tmp_path)["open"]["by"]


def test_a_lead_in_goals_is_no_lead(tmp_path):
    rows = amounts(1200, date=DAYS.gather(np.arange(1200) // 4))
    keys = keys_for(rows.with_columns(lead=(pl.col("actual") - pl.col("bad")).round().cast(int)), tmp_path)
    assert (keys["by"], "lag" in keys) == ([], False)


def test_what_the_first_rows_hide_is_a_question(tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "_ROWS", 250)
    rows = pl.concat(amounts(300, seed, date=DAYS).with_columns(x=pl.lit("pq"[seed])) for seed in (0, 1))
    assert "one value of x" in keys_for(rows, tmp_path)["open"]["by"]


@pytest.mark.parametrize("rounds", [40, 99, 100])
def test_a_short_record_gets_its_settings(rounds, tmp_path):
    keys = keys_for(amounts(rounds, date=DAYS[:rounds]), tmp_path)
    is_short = rounds < 100
    assert (keys.items() >= short_record_settings(rounds)._asdict().items()) == is_short
    assert ("guarantee is approximate" in (tmp_path / "job.toml").read_text()) == is_short
    assert comparisons(tmp_path)["method"].to_list() == ["long_run" if is_short else "adaptive"]


def test_short_backtests_get_them_too_but_losses_do_not(tmp_path):
    assert keys_for(nixtla_table(1), tmp_path)["tuned_for"] == 40
    losses = amounts(40, date=DAYS[:40]).select("date", mae_a="good", mae_b="bad")
    assert "min_rounds" not in keys_for(losses, tmp_path)


def test_each_section_must_answer_and_old_comments_stop_nothing(tmp_path):
    amounts(300, date=DAYS).write_csv(tmp_path / "a.csv")
    keys = 'source = "a.csv"\noutput = "out"\ntime = "date"\noutcome = "actual"\n'
    keys += 'forecasts = ["good", "bad"]\nscore = "absolute"\n'
    job = tmp_path / "job.toml"
    job.write_text(keys + 'open.lag = "How long?"\n[compare.one]\nlag = 2\n[compare.two]\n')
    with pytest.raises(
        savi.InputError, match=r"\[compare.two\] The job has 1 open question.\n  lag: How long"
    ):
        savi.run(job)
    job.write_text(keys + "open = 1\n")
    with pytest.raises(savi.InputError, match="Write an open question as"):
        savi.run(job)
    job.write_text(keys + "# Open. How many rounds pass? 1 is assumed.\n# lag = 1\n")
    assert savi.run(job).groups == 1
