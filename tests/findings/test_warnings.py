"""Doubtful runs get a warning that names the remedy, and sound runs get none."""

import re
import shlex

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.sources.column_names import is_named_like_a_lead, is_named_like_an_issue_time
from tests.helpers import AIRPORTS, OPTIONS, archive, flags, savi_command
from tests.stats.test_error_rates import table

DATA = archive()
PLAIN = {"forecasts": ["a", "b"], "outcome": "y", "time": "day", "by": "run"}


def warnings(data, call=savi.compare, **options):
    with call(data, **options) as result:
        found = [note for note in result.notes if note.startswith("Warning:")]
        assert result.notes[: len(found)] == found
        assert all(warning in result.verdict for warning in found)
    return found


def elections(races=30, forecasts=60, in_a_row=1):
    won = np.random.default_rng(0).integers(0, 2, (races, in_a_row))
    return table(y=np.repeat(won, forecasts, axis=1), a=0.4, b=0.6)


@pytest.mark.parametrize("name", ["lead", "Lead_Time", "leadTime", "horizon", "h", "days_ahead", "FCST_LEAD"])
def test_names_of_leads(name):
    assert is_named_like_a_lead(name)


@pytest.mark.parametrize("name", ["cutoff", "issue_date", "issuedAt", "init_time", "as_of", "forecast_date"])
def test_names_of_issue_times(name):
    assert is_named_like_an_issue_time(name)


@pytest.mark.parametrize(
    "name", ["leader", "lead_source", "team_lead", "hour", "origin", "created_at", "date"]
)
def test_other_names(name):
    assert not is_named_like_a_lead(name)
    assert not is_named_like_an_issue_time(name)


@pytest.mark.parametrize("call", [savi.compare, savi.calibration])
def test_a_lead_without_a_lag(call):
    (warning,) = warnings(DATA, call, **OPTIONS | {"lag": None})
    assert "--lag lead" in warning
    (warning,) = warnings(DATA, call, **OPTIONS | {"lag": None, "by": "site"})
    assert "rows are pooled at lag 1" in warning
    assert warnings(DATA, call, **OPTIONS) == warnings(DATA, call, **OPTIONS | {"lag": 1}) == []


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "delta"])
def test_an_unused_column_of_issue_times(form, tmp_path):
    source = data = DATA.filter(lead=1).with_columns(cutoff=pl.col("day") - pl.duration(days=1))
    if form != "frame":
        getattr(data, f"write_{form}")(source := tmp_path / f"in.{form}")
    options = OPTIONS | {"by": "site", "lag": None}
    (warning,) = warnings(source, **options)
    assert "--issued cutoff" in warning
    assert warnings(source, **options, issued="cutoff") == warnings(source, **options | {"lag": 1}) == []


def test_issue_times_that_are_the_time_itself():
    (warning,) = warnings(DATA, **OPTIONS, issued="day")
    assert "checks nothing" in warning


def test_many_forecasts_of_one_event(engine):
    (warning,) = warnings(elections(), **PLAIN, engine=engine)
    assert "0 times in 1,770 rounds" in warning


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (elections(races=1), {}),
        (elections(in_a_row=5), {"lag": 2}),
        (elections(), {"by": None}),
        (elections().with_columns(y=pl.col("run") / 7), {"score": "absolute"}),
    ],
    ids=["one race", "several in a row", "pooled", "vote shares"],
)
def test_other_outcomes_that_hardly_change(data, options):
    (warning,) = warnings(data, **PLAIN | options)
    assert "hardly ever changes" in warning


def test_sound_runs(airports, games, reference):
    random = np.random.default_rng(0)
    rare = table(y=random.random((200, 100)) < 0.002, a=0.001, b=0.003)
    one_winner_a_round = table(y=np.eye(3)[random.integers(0, 3, (4, 50))], a=0.3, b=0.4)
    for data, options in (
        (rare, PLAIN),
        (one_winner_a_round, PLAIN | {"lag": 1}),
        (elections(in_a_row=5), PLAIN | {"lag": 60}),
        (airports, AIRPORTS),
        (
            airports,
            AIRPORTS | {"by": "lead", "forecasts": ["hres", "ctr"], "outcome": "mm", "score": "absolute"},
        ),
        (games, {"forecasts": ["vegas", "k29"], "outcome": "y", "time": "date"}),
        (reference / "data/flu_hub", {}),
    ):
        assert warnings(data, **options, strict=True) == []


def test_strict_and_the_terminal(tmp_path):
    DATA.write_csv(tmp_path / "in.csv")
    command = ["compare", tmp_path / "in.csv", *flags({key: OPTIONS[key] for key in OPTIONS if key != "lag"})]
    done = savi_command(*command)
    assert "\nWarning: 'lead' looks like a lead" in done.out
    assert "\nThe lag is 1 round:" in done.out
    assert savi_command(*command, "--format", "csv").err.startswith("Warning:")
    done = savi_command(*command, "--strict", "--output", tmp_path / "out")
    assert (done.status, done.out, (tmp_path / "out").exists()) == (2, "", False)


def test_the_report_has_warnings_beside_the_verdict(tmp_path):
    savi.compare(DATA, **OPTIONS | {"lag": None}).write(tmp_path / "out")
    savi.load(tmp_path / "out").report(tmp_path / "report.html")
    verdict = (tmp_path / "report.html").read_text().split('class="card verdict"')[1].split("</section>")[0]
    assert "Warning:" in verdict
    assert "The lag is 1 round" in verdict


def named_losses(name, form):
    random = np.random.default_rng(0)
    losses = {
        f"{model}_{name}": form(random.random(400) ** power) for model, power in (("good", 4), ("bad", 2))
    }
    return pl.DataFrame({"t": range(400), **losses})


@pytest.mark.parametrize(
    ("name", "form", "fault"),
    [
        ("brier", lambda own: 25 - 100 * own, "never below 0"),
        ("brier", lambda own: 100 - 100 * own, "never above 2"),
        ("RMSE", lambda own: -own, "never below 0"),
    ],
)
def test_a_loss_with_an_impossible_mean(name, form, fault, tmp_path):
    data = named_losses(name, form)
    options = {"forecasts": data.columns[1:], "time": "t", "score": "loss", "method": "long_run"}
    (warning,) = warnings(data, **options)
    assert fault in warning
    data.write_csv(tmp_path / "in.csv")
    remedy = shlex.split(re.search(r"with (--derive .*)\. If lower", warning)[1])
    done = savi_command("compare", tmp_path / "in.csv", *flags(options), *remedy, "--strict")
    assert f"good_{name} has been better" in done.out


def test_a_long_table_with_an_impossible_mean(engine):
    data = named_losses("x", lambda own: -own).unpivot(index="t", value_name="mae")
    (warning,) = warnings(data, model="variable", value="mae", time="t", score="loss", engine=engine)
    assert "--derive mae=-mae. " in warning


@pytest.mark.parametrize(("name", "shift"), [("brier", 0), ("mae", 50), ("nll", -5), ("mae_diff", -5)])
def test_possible_means(name, shift):
    data = named_losses(name, lambda own: own + shift)
    assert warnings(data, forecasts=data.columns[1:], time="t", score="loss") == []


def test_one_repeated_time_is_no_material_pooling():
    data = pl.DataFrame({"t": [7, *range(499)], "y": np.random.default_rng(0).normal(size=500), "a": 0.0})
    options = {"forecasts": "a", "outcome": "y", "time": "t", "score": "absolute", "reference": "persistence"}
    assert warnings(data, **options, lag=1) == []
    (warning,) = warnings(data.with_columns(pl.col("t") // 2), **options, lag=1)
    assert "by a mean over all its rows" in warning


def test_rows_that_are_sorted_by_their_outcome():
    data = pl.DataFrame({"y": [1] * 100 + [0] * 200, "a": 0.3, "b": 0.4})
    options = {"forecasts": ["a", "b"], "outcome": "y", "time": "index", "lag": 1}
    (warning,) = warnings(data.with_row_index(), **options)
    assert "sorted by their outcome" in warning
    assert warnings(data.sample(fraction=1, shuffle=True, seed=0).with_row_index(), **options) == []
