"""Every verdict starts by saying what was compared."""

import datetime
import html

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, flags, once_on_spark, savi_command

# The last ten days have forecasts and no outcome yet, so they are not judged.
KNOWN = pl.col("day") <= datetime.date(2024, 2, 19)
DATA = archive(days=60).with_columns(pl.when(KNOWN).then(pl.col("y", "amount")))
SCOPE = (
    "Compared a, b and c on the outcome 'y', by the score brier, for 'day' from 2024-01-01 to 2024-02-19, "
    "in 6 groups by site and lead."
)
AMOUNTS = {"forecasts": ["u", "v"], "outcome": "amount"}


def test_it_is_the_same_wherever_a_verdict_is_shown(engine, tmp_path):
    with savi.compare(DATA, **OPTIONS, engine=engine) as result:
        assert result.verdict.splitlines()[:2] == [SCOPE, "The lag is 1 to 3 rounds, from lead."]
        assert SCOPE in str(result)
        assert html.unescape(result._repr_html_()).split("<p>")[1].startswith(SCOPE)
        result.write(tmp_path)
        assert savi.load(tmp_path).verdict == result.verdict


def test_an_exported_table_has_it_on_standard_error(tmp_path):
    DATA.write_parquet(tmp_path / "in.parquet")
    done = savi_command("compare", tmp_path / "in.parquet", *flags(OPTIONS), "--format", "csv")
    assert (SCOPE in done.err, "Compared" in done.out) == (True, False)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"baseline": "b"}, "Compared a and c with the baseline b on"),
        ({"by": [], "lag": 3}, "as one group.\nThe lag is 3 rounds.\n"),
        (AMOUNTS | {"threshold": 2.5}, "on the outcome 'amount' being above 2.5, by the score brier"),
        ({"outcome": "wet", "derive": {"wet": "amount > 3"}}, "the outcome 'wet' (derived as amount > 3),"),
        (
            {"outcome": None, "score": "loss"},
            "Compared a, b and c on their ready-made losses, taking lower as better,",
        ),
        ({"window": "1mo", "since": "2024-01-05"}, "01-05 to 2024-02-19 (the last two periods of a window"),
        ({"window": "1d"}, "from 2024-02-18 to 2024-02-19"),
        ({"filter": "w > 0", "where": "chosen"}, "Only rows count where w > 0, and where chosen."),
        ({"time": ["day", "copy"]}, "for 'day' and 'copy' from (2024-01-01, 0) to (2024-02-19, 0),"),
        ({"where": "never", "derive": {"never": "lead > 9"}}, "in the order of 'day',"),
    ],
)
def test_it_follows_the_options(options, words, tmp_path):
    result = savi.compare(DATA, **OPTIONS | options)
    assert words in result.verdict
    result.write(tmp_path)
    assert savi.load(tmp_path).verdict == result.verdict


@pytest.mark.parametrize(
    ("hours", "words"),
    [(0, "2024-01-01 to 2024-02-19,"), (6, "2024-01-01 06:00:00 UTC to 2024-02-19 06:00:00 UTC,")],
)
def test_times_of_day_are_given_if_there_are_any(hours, words):
    timed = DATA.with_columns(pl.col("day").cast(pl.Datetime("us")) + datetime.timedelta(hours=hours))
    assert f"from {words}" in savi.compare(timed, **OPTIONS).verdict


def test_a_lag_that_was_not_stated_comes_from_the_issue_times():
    rows = DATA.with_columns(made=pl.col("day") - datetime.timedelta(days=1))
    options = OPTIONS | {"issued": "made", "by": "site", "filter": "lead = 1"}
    words = "The lag is 1 round, from the issue times in 'made':"
    assert words in savi.compare(rows, **options | {"lag": None}).verdict
    assert "The lag is 1 round:" in savi.compare(rows, **options | {"lag": 1}).verdict


def test_calibration_says_it_too():
    first = savi.calibration(DATA, **OPTIONS).verdict.splitlines()[0]
    assert first == SCOPE.replace("Compared", "Tested the calibration of").replace(
        "by the score", "as forecasts for the score"
    )


@pytest.mark.parametrize(
    ("time", "words", "engine"),
    once_on_spark(("day", "for 'day' from 2024-01-01 to 2024-02-19"), (None, "in no order of time")),
    indirect=["engine"],
)
def test_so_does_a_counterfactual(time, words, engine):
    rows = DATA.with_columns(chance=0.1, guess=0.2)
    ready = {"abstention_columns": ["chance"], "loss_columns": ["guess"], "engine": engine}
    with savi.counterfactual(rows, forecasts=["a"], outcome="y", time=time, **ready) as result:
        assert result.verdict.splitlines()[:2] == [
            f"Judged a on the outcome 'y', by the score brier, {words}, as one group.",
            "There is no lag: the rows are taken as independent.",
        ]


def test_variables_are_named_and_their_sizes_kept_apart():
    days = pl.DataFrame({"t": range(20)})
    models = {name: days.with_columns(heat=miss, wind=10 * miss) for name, miss in (("a", 1.0), ("b", 2.0))}
    outcomes = days.with_columns(heat=0.0, wind=0.0)
    result = savi.compare(outcomes, forecasts_from=models, variables=["heat", "wind"], time="t", score="rmse")
    assert "on the outcomes 'heat' and 'wind'," in result.verdict
    assert "heat: RMSE 1 against 2, 50.0% lower.\n  a vs b, wind: RMSE 10 against 20," in result.verdict


def test_a_grid_names_its_variable():
    stores = savi.datasets.weather_archive(days=6, leads=2, lats=2, lons=2)
    options = {"variables": ["2m_temperature"], "score": "mae"}
    result = savi.compare(stores.pop("analysis"), forecasts_from=stores, **options)
    assert "on the outcome '2m_temperature', by the score mae, for valid times from 20" in result.verdict


def test_the_groups_without_a_result_are_accounted_for(tmp_path):
    """No outcome is known in the north, and c has no forecast at one lead in the south."""
    is_lacking = (pl.col("site") == "south") & (pl.col("lead") == 1)
    data = DATA.with_columns(
        pl.when(pl.col("site").ne_missing("north")).then("y"), pl.when(~is_lacking.fill_null(False)).then("c")
    )
    lines = savi.compare(data, **OPTIONS).verdict.splitlines()
    assert lines[0] == SCOPE
    for line, judged in zip(lines[2:5], (4, 3, 3), strict=True):
        assert f" {judged} groups" in line and line.endswith(
            f". {6 - judged} more groups have no usable row."
        )
    assert "2 more groups have no usable row." in savi.calibration(data, **OPTIONS).verdict
    assert "no usable row" not in savi.compare(DATA, **OPTIONS).verdict
    job = {"source": tmp_path / "source", "output": tmp_path / "out", **OPTIONS}
    for load in (data[:240], data[240:]):
        load.write_delta(job["source"], mode="append")
        savi.run(**job)
    assert savi.load(job["output"]).verdict.splitlines() == lines


def test_a_result_without_these_facts_says_what_it_can(tmp_path):
    savi.compare(DATA, **OPTIONS, window="1mo").write(tmp_path)
    about = pl.read_delta(str(tmp_path / "about"))
    new = ["outcomes", "outcome_sql", "threshold", "conditions", "window", "lag_from_issued", "span"]
    assert set(new) <= set(about["item"])
    about.filter(~pl.col("item").is_in(new)).write_delta(tmp_path / "about", mode="overwrite")
    verdict = savi.load(tmp_path).verdict
    assert verdict.startswith("Compared a, b and c on an outcome whose name was not stored, by the score")
    assert "from 2024-01-01 to 2024-02-19 (the last two periods of a window of 1mo)" in verdict


def test_names_stay_text():
    name = "<i>\x1b[2J"
    result = savi.compare(DATA.rename({"y": name}), **OPTIONS | {"outcome": name})
    assert "\x1b" not in result.verdict
    assert ("<i>" in result._repr_html_(), "&lt;i&gt;" in result._repr_html_()) == (False, True)


def test_a_time_in_parts_is_shown_from_its_first_round_to_its_last(engine, tmp_path):
    day = pl.col("day") - pl.duration(days=10 + pl.col("lead"))
    data = DATA.with_columns(year=day.dt.year(), month=day.dt.month(), dd=day.dt.day())
    with savi.compare(data, **OPTIONS | {"time": ["year", "month", "dd"]}, engine=engine) as result:
        assert "for 'year', 'month' and 'dd' from (2023, 12, 19) to (2024, 2, 8)," in result.verdict
        result.write(tmp_path)
        assert savi.load(tmp_path).verdict == result.verdict


def test_a_time_of_day_is_shown_as_one():
    data = DATA.with_columns(clock=pl.lit("13:30"))
    verdict = savi.compare(data, **OPTIONS | {"time": ["day", "clock"]}).verdict
    assert "from (2024-01-01, 13:30:00) to (2024-02-19, 13:30:00)," in verdict
