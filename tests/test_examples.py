"""The notebooks, the job files and the documentation stay true."""

import re
import shutil
import tempfile
from dataclasses import fields
from pathlib import Path

import jupytext
import numpy as np
import polars as pl
import pytest
import yaml

import savi_spark as savi
from savi_spark.nightly.job import jobs_of
from savi_spark.spec.options import CounterfactualSpec
from tests import manual
from tests.helpers import stored

ROOT = Path(__file__).parents[1]
HOW_TO = sorted(ROOT.glob("docs/how-to/*.md"))
PAGES = [ROOT / "README.md", *HOW_TO, *sorted(ROOT.glob("docs/*.md"))]


def run_notebook(name):
    """Run a notebook's cells, and give the names that they define."""
    text = (ROOT / f"notebooks/{name}.py").read_text()
    cells, names = [cell.source for cell in jupytext.reads(text, "py:percent").cells], {}
    assert text.startswith("# Databricks notebook source\n")
    assert text.count("# COMMAND ----------") == text.count("# %%") - 1 >= 3
    for cell in cells:
        exec(cell, names)
    results = [own for own in names.values() if isinstance(own, savi.Result | savi.Run)]
    assert [note for own in results for note in own.notes if note.startswith("Warning")] == []
    return names


@pytest.mark.parametrize(
    "name",
    [
        "first_comparison",
        "weather_grid",
        "weather_scorecard",
        pytest.param("nightly_on_databricks", marks=pytest.mark.spark),
    ],
)
def test_notebooks_run(name, request):
    if "databricks" in name:
        request.getfixturevalue("spark")
    names = run_notebook(name)
    result = names.get("result") or names.get("cells") or names["results"]
    assert "has been better on average" in result.verdict


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_notebook_on_production_proves_a_gain_raises_an_alarm_and_moves_an_alias(monkeypatch, tmp_path):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    names = run_notebook("model_in_production")
    assert names["result"].comparisons["discovery"].item() == "served"
    assert any(note.startswith("Alarm:") and "60.0N -10.0E" in note for note in names["tonight"].notes)
    assert names["in_use"] == ["physics", "neural"]
    assert names["registry"].get_model_version_by_alias("rain", "champion").source.endswith("/neural")
    assert "Advice, and no test: switching from physics in 6 of 12 groups" in names["early"].verdict
    assert "The loss of served has been 16.2% lower" in names["result"].verdict


def test_the_example_jobs_run(tmp_path):
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    savi.datasets.weather_grid(lats=2, lons=2, days=20).write_delta(tmp_path / "data/rain")
    sales = pl.DataFrame({"store": "a", "week": range(200), "sold": np.arange(200) % 7})
    sales.write_delta(tmp_path / "data/sales")
    forecasts = [
        sales.select("store", "week", horizon=1, model=pl.lit(name), forecast=pl.col("sold") + miss)
        for name, miss in (("production", 3), ("new", 1))
    ]
    pl.concat(forecasts).write_delta(tmp_path / "data/forecasts")
    assert savi.run(tmp_path / "conf/rain.toml").groups == 12
    assert savi.run(tmp_path / "conf/questions.toml").groups == 12 + 3 + 3 + 3
    savi.run(tmp_path / "conf/long.toml")
    assert stored(tmp_path / "out/demand", "comparisons")["discovery"].item() == "new"


def test_the_bundle_schedules_the_wheels_entry_point_with_a_valid_job():
    job = yaml.safe_load((ROOT / "jobs/databricks.yml").read_text())["resources"]["jobs"]["nightly"]
    task = job["tasks"][0]["python_wheel_task"]
    assert f'{task["entry_point"]} = "savi_spark.cli:main"' in (ROOT / "pyproject.toml").read_text()
    described = jobs_of(task["parameters"][1].replace("${workspace.file_path}", str(ROOT)), {})[0]
    described.spec.check()
    assert described.engine == "spark"


@pytest.mark.parametrize("page", [ROOT / "README.md", *HOW_TO], ids=lambda page: page.name)
def test_the_page_shows_a_command_with_its_output(page):
    assert manual.shows_output(page.read_text()), "Mark a command `sh` and its output `text`: tests/manual.py"


@pytest.mark.parametrize(
    "page", [page for page in PAGES if manual.shows_output(page.read_text())], ids=lambda page: page.name
)
def test_the_page_prints_what_it_shows(page, tmp_path, monkeypatch):
    """Every page starts beside the file that the README's first command makes."""
    monkeypatch.chdir(tmp_path)
    commands = next(own for own in manual.blocks_of((ROOT / "README.md").read_text()) if own.mark == "sh")
    manual.run_block(manual.Block("sh", commands.body.splitlines()[0]), {})
    manual.check_page(page.read_text())


@pytest.mark.parametrize(
    ("commands", "shown", "complaint"),
    [
        ("echo 1.5", "1.6", "prints"),
        ("echo 125", "1.5", "prints"),
        ("echo a\necho b", "a", "prints"),
        ("echo a\necho b", "a...", "prints"),
        ("echo a\necho b", "b\n...\na", "prints"),
        ("echo Warning: w\necho a", "...\na", "prints"),
        ("echo a", "...", "shows nothing"),
        ("savi run absent.toml", None, "is refused"),
        ("pip list", None, "cannot be run"),
    ],
)
def test_a_page_that_has_drifted_is_caught(commands, shown, complaint, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = f"```text\n{shown}\n```\n" if shown else ""
    with pytest.raises(AssertionError, match=complaint):
        manual.check_page(f"```sh\n{commands}\n```\n{output}")


def test_every_option_is_documented():
    page = (ROOT / "docs/options.md").read_text() + (ROOT / "docs/abstaining.md").read_text()
    assert [item.name for item in fields(CounterfactualSpec) if f"`{item.name}`" not in page] == []


def test_links_in_the_documentation_lead_somewhere():
    for page in PAGES:
        for target, _, anchor in (
            link.partition("#") for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text())
        ):
            other = page.parent / target if target else page
            assert other.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", other.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
                ], (page, anchor)
