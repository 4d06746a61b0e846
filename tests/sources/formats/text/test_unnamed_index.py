"""The index that pandas saves without a name is called what pandas calls it when it reads the file."""

import pandas as pd
import pytest

import savi_spark as savi
from savi_spark.sources.formats.text.headers import with_index_names
from tests.helpers import archive, assert_same, stored
from tests.init.jobs import started

DATA = archive(days=40, sites=("north",), leads=(1,)).select("day", "y", "a", "b")
DATED = DATA.to_pandas().set_index("day").rename_axis(None)
OPTIONS = {"forecasts": ["a", "b"], "outcome": "y"}
RIGHT = savi.compare(DATA, time="day", **OPTIONS).comparisons


def saved(frame, path, **how):
    (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, **how)
    return path


@pytest.mark.parametrize("header", [",a", ",,a", ",Unnamed: 0,a", "a,,b", "a,b"])
def test_the_names_are_those_of_pandas(header, tmp_path):
    (tmp_path / "a.csv").write_text(header + "\n")
    assert with_index_names(header.split(",")) == list(pd.read_csv(tmp_path / "a.csv").columns)


def test_both_engines_read_it(engine, tmp_path):
    source = saved(DATED, tmp_path / "a.csv")
    assert_same(savi.compare(source, time="Unnamed: 0", engine=engine, **OPTIONS).comparisons, RIGHT)


@pytest.mark.spark
def test_where_only_spark_can_reach_the_file(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("savi_spark.engines.spark.storage.SparkStorage.is_out_of_reach", lambda *_: True)
    source = saved(DATED, tmp_path / "a.csv")
    assert_same(savi.compare(source, time="Unnamed: 0", engine="spark", **OPTIONS).comparisons, RIGHT)


@pytest.mark.parametrize(
    ("name", "how"), [("Unnamed: 0", {}), ("Unnamed: 2", {"startrow": 3, "startcol": 2})]
)
def test_in_a_workbook(name, how, tmp_path):
    source = saved(DATED, tmp_path / "a.xlsx", **how)
    assert_same(savi.compare(source, time=name, **OPTIONS).comparisons, RIGHT)
    assert started(source, tmp_path)[0]["time"] == name


def test_in_an_expression_and_at_night(tmp_path):
    keys = OPTIONS | {
        "time": "t",
        "derive": {"t": "CAST(`Unnamed: 0` AS DATE)"},
        "output": str(tmp_path / "out"),
    }
    for rows in (DATED[:30], DATED):
        savi.run(source=str(saved(rows, tmp_path / "a.csv")), **keys)
    assert_same(stored(tmp_path / "out", "comparisons"), RIGHT)


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_init_finds_the_header_above_numbered_rows(form, tmp_path):
    keys, _ = started(saved(DATA.to_pandas(), tmp_path / f"a.{form}"), tmp_path)
    assert (keys["time"], keys["outcome"], keys["by"]) == ("day", "y", [])


@pytest.mark.parametrize("label", [None, "day"])
def test_decimal_commas_do_not_hide_the_header(label, tmp_path):
    source = saved(DATED, tmp_path / "a.csv", sep=";", decimal=",", index_label=label)
    assert started(source, tmp_path)[0]["time"] == (label or "Unnamed: 0")


def test_a_heading_above_the_header_is_still_passed_over(tmp_path):
    (tmp_path / "a.csv").write_text(",Truth,Forecast,Forecast\n" + DATA.write_csv())
    assert started(tmp_path / "a.csv", tmp_path)[0]["time"] == "day"
