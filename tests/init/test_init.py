import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.init import sample
from tests.helpers import archive, savi_command
from tests.init.jobs import started
from tests.sources.steps.test_widening import melted, nixtla_table

DATA = archive(days=60, sites=("north", "south"))
WIDE = DATA.select("day", "site", "lead", "y", "a", "b", "c")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("mlb.csv", {"time": "date", "outcome": "y", "by": [], "score": "brier", "method": "adaptive"}),
        (
            "airports.csv",
            {
                "outcome": "rain",
                "forecasts": ["idr", "hclr", "hclr_noscale"],
                "by": ["airport", "lead"],
                "lag": "lead",
                "method": "long_run",
            },
        ),
        (
            "brussels_ensemble.csv",
            {"forecasts": {"p": ["p1..p50"]}, "score": "crps", "reference": ["climatology"]},
        ),
        ("flu_hub", {"layout": "hubverse", "score": "wis"}),
        ("weather/raw.txt", {"forecasts": ["fcst"], "outcome": "obs", "lag": "leadtime", "lag_step": 24}),
        ("weather/kf.txt", {"forecasts": ["fcst"], "time": "date"}),
        (
            "weather/point_stat_mpr.txt",
            {"model": "MODEL", "value": "FCST", "outcome": "OBS", "lag_step": 240_000},
        ),
    ],
)
def test_the_real_archives_run_as_they_are_guessed(name, expected, reference, tmp_path):
    keys, job = started(reference / "data" / name, tmp_path)
    assert keys.items() >= expected.items()
    assert savi.run(job).groups


RANDOM = np.random.default_rng(0)
SHAPES = {
    "long": (melted(WIDE), {"model": "model", "value": "p", "by": ["site", "lead"], "score": "brier"}),
    "percent": (
        WIDE.with_columns(pl.col("a", "b", "c") * 100),
        {"percent": True, "forecasts": ["a", "b", "c"]},
    ),
    "words": (WIDE.with_columns(y=pl.col("y").replace_strict({0: "no", 1: "yes"})), {"score": "brier"}),
    "hours": (
        WIDE.with_columns(pl.col("lead") * 24).rename({"lead": "lead_hours"}),
        {"lag": "lead_hours", "lag_step": 24},
    ),
    "issued": (
        WIDE.filter(lead=3).drop("lead").with_columns(issue_date=pl.col("day") - pl.duration(days=3)),
        {"time": "day", "issued": "issue_date", "method": "long_run"},
    ),
    "amounts": (
        DATA.select(
            "day",
            "site",
            "u",
            "v",
            actual="amount",
            lat=pl.col("site").replace_strict({"north": 5.5, "south": 4.5}),
        ).unique(["day", "site"]),
        {"forecasts": ["u", "v"], "outcome": "actual", "score": "absolute", "by": ["site"]},
    ),
    "quantiles": (
        DATA.select(
            "day",
            y="amount",
            one_q10=pl.col("u") - 1,
            one_q90=pl.col("u") + 1,
            two_q10="v",
            two_q90=pl.col("v") + 3,
        ),
        {"forecasts": {"one": ["one_q10", "one_q90"], "two": ["two_q10", "two_q90"]}, "score": "wis:0.1,0.9"},
    ),
    "labels": (
        pl.DataFrame(
            {"t": range(50)}
            | {name: RANDOM.choice(["cat", "dog", "owl"], 50) for name in ("label", "a", "b")}
        ),
        {"score": "zero_one", "classes": ["cat", "dog", "owl"], "time": "t"},
    ),
    "nixtla": (
        nixtla_table(1).drop("horizon").rename({"unique_id": "store", "ds": "month", "y": "sales"}),
        {"layout": "nixtla", "time": "month", "outcome": "sales", "forecasts": ["ETS", "Naive"]},
    ),
}


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("shape", SHAPES)
def test_usual_shapes(shape, form, tmp_path):
    rows, expected = SHAPES[shape]
    getattr(rows, f"write_{form}")(source := tmp_path / f"a.{form}")
    keys, job = started(source, tmp_path)
    assert keys.items() >= expected.items()
    assert savi.run(job).groups


def test_no_guess_depends_on_who_wins(tmp_path):
    texts = set()
    for rows in (WIDE, WIDE.with_columns(a="b", b="a"), WIDE.with_columns(a="c", c="a")):
        rows.write_csv(tmp_path / "a.csv")
        texts.add(savi_command("init", tmp_path / "a.csv").out)
    assert len(texts) == 1


def test_forecasts_of_the_opposite_event_are_a_question(tmp_path):
    WIDE.with_columns(y=1 - pl.col("y")).write_csv(tmp_path / "a.csv")
    keys, _ = started(tmp_path / "a.csv", tmp_path)
    assert "forecasts" not in keys
    assert "y is named like one, but no forecast follows it" in keys["open"]["outcome"]
    keys, _ = started(tmp_path / "a.csv", tmp_path, "--outcome", "y")
    assert "a runs against the outcome" in keys["open"]["forecasts"]


def test_what_cannot_be_known_is_left_open(tmp_path):
    rows = DATA.filter(pl.col("day").dt.day() < 13, lead=1).select(
        pl.col("day").dt.strftime("%d/%m/%Y"), "amount", "u", "v"
    )
    rows.write_csv(tmp_path / "a.csv")
    keys, job = started(tmp_path / "a.csv", tmp_path)
    assert not {"outcome", "forecasts", "lag", "date_format"} & set(keys)
    assert all(f"\n# {key} = " in job.read_text() for key in ("outcome", "forecasts", "lag", "date_format"))
    assert started(tmp_path / "a.csv", tmp_path, "--date-format", "dmy")[0]["date_format"] == "dmy"


def test_names_stay_text(tmp_path):
    name = 'a"\nalpha = 0.5 #\\'
    melted(WIDE.rename({"a": name}), [name, "b", "c"]).rename({"site": name}).write_parquet(
        tmp_path / "a.parquet"
    )
    keys, job = started(tmp_path / "a.parquet", tmp_path)
    assert ("alpha" in keys, keys["by"]) == (False, [name, "lead"])
    assert savi.run(job).groups == 4


def test_a_grid_gets_its_variables_listed(reference, tmp_path):
    keys, job = started(next((reference / "data/weather").glob("GMAO*")), tmp_path)
    assert (keys["method"], "RMM1" in job.read_text()) == ("long_run", True)


@pytest.mark.spark
@pytest.mark.parametrize("form", ["ndjson", "parquet"])
def test_spark_guesses_alike(form, spark, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "_ROWS", 200)
    rows = WIDE.with_columns(raw=pl.concat_list(pl.struct("a")), late=pl.int_range(pl.len()) > 220)
    getattr(rows, f"write_{form}")(source := tmp_path / f"a.{form}")
    on_spark = started(source, tmp_path, "--engine", "spark")[0]
    assert on_spark == started(source, tmp_path)[0] | {"engine": "spark"}
    assert on_spark["outcome"] == "y"


@pytest.mark.spark
def test_spark_knows_a_backtest(spark, tmp_path):
    nixtla_table(1).write_parquet(source := tmp_path / "a.parquet")
    keys, _ = started(source, tmp_path, "--engine", "spark")
    assert (keys["layout"], keys["tuned_for"]) == ("nixtla", 40)
