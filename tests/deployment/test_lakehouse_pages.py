"""The pages on lakehouse tables show real output, and the dashboard's and the alerts' SQL is right."""

import datetime
import re
import shlex
import tomllib
from pathlib import Path

import polars as pl
import pytest
import yaml

import savi_spark as savi
from tests.helpers import savi_command, stored
from tests.sources.layouts.backtests import backtest
from tests.sources.layouts.logs import logged, requests

ROOT = Path(__file__).parents[2]
BUNDLE = yaml.safe_load((ROOT / "jobs/databricks.yml").read_text())
JOB = tomllib.loads((ROOT / "conf/databricks.toml").read_text())


def page(name):
    return (ROOT / f"docs/how-to/{name}.md").read_text()


def blocks(name):
    return re.findall(r"^```\n(.*?)\n```$", page(name), re.DOTALL | re.MULTILINE)


def printed_by(command):
    done = savi_command(*shlex.split(command.replace("\\\n", ""))[1:])
    return done.out + done.err


def check_shown(shown, printed):
    assert [line for line in shown.splitlines() if line not in printed] == [], printed


def test_the_page_on_many_model_forecasting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = [
        backtest(range(first, first + 120, 2), run=run, series="uvwxyz") for run, first in enumerate((0, 60))
    ]
    pl.concat(runs).write_delta("evaluation")
    command, shown = blocks("many-model-forecasting")
    check_shown(shown, printed_by(command))


def test_the_page_on_inference_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command, shown, refusal = blocks("inference-tables")
    (log := logged(requests(1800))).write_parquet("inference.parquet")
    check_shown(shown, printed_by(command))
    split = log.filter(pl.col("request").rank("dense") % 2 == pl.col("model_id") - 1)
    split.write_parquet("inference.parquet")
    check_shown(refusal, printed_by(command))


def test_the_bundle_watches_the_tables_of_its_job():
    job, variables = BUNDLE["resources"]["jobs"]["nightly"], BUNDLE["variables"]
    assert job["trigger"]["table_update"]["table_names"] == ["${var.source}"] and "schedule" not in job
    assert [variables[name]["default"] for name in ("source", "output")] == [JOB["source"], JOB["output"]]
    assert set(re.findall(r"\$\{var\.(\w+)}", str(BUNDLE["resources"]))) == set(variables)


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Run the bundle's job for three nights. Before the second, `physics` breaks in the north."""
    folder = tmp_path_factory.mktemp("dashboard")
    archive = savi.datasets.weather_grid(lats=2, lons=1, leads=2, days=500)
    is_new = pl.col("date") > pl.col("date").min() + datetime.timedelta(350)
    is_broken = is_new & (pl.col("lat") == pl.col("lat").max())
    archive = archive.with_columns(
        physics=pl.when(is_broken).then(1 - pl.col("physics")).otherwise("physics")
    )
    job = JOB | {"engine": "polars", "source": folder / "source", "output": folder / "out"}
    for load in (archive.filter(~is_new), archive.filter(is_new)):
        load.write_delta(job["source"], mode="append")
        run = savi.run(**job)
    assert run.new_alarms and savi.run(**job).outcome == "unchanged"
    return job["output"]


@pytest.fixture(scope="module")
def tables(spark, output):
    names = ("overall", "comparisons", "history", "choices", "runs")
    for name in names:
        spark.read.format("delta").load(str(output / name)).createTempView(name)
    yield {name: pl.read_delta(str(output / name)) for name in names}
    for name in names:
        spark.catalog.dropTempView(name)


def as_markdown(columns, rows):
    def cell(value):
        return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)

    lines = [columns, ["---"] * len(columns), *([cell(own) for own in row] for row in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


@pytest.mark.spark
def test_the_dashboards_queries(spark, tables, output):
    comparisons, choices = stored(output, "comparisons"), tables["choices"]
    wins = {f"discoveries_{side}": (pl.col("discovery") == pl.col(f"model_{side}")).sum() for side in "ab"}
    history = tables["history"].sort("started", "lat", "lon", "lead", descending=[True, False, False, False])
    switches = choices.filter((pl.col("model") != "physics") | pl.col("last_alarm").is_not_null())
    runs = tables["runs"].sort("started", descending=True)
    right = [
        comparisons.group_by("lead", "model_a", "model_b").agg(pl.len(), **wins).sort("lead"),
        comparisons.filter(lead=1).select(
            "lat", "lon", pl.col("discovery").fill_null("undecided"), "rounds", pl.col("advantage").round(3)
        ),
        history.select("lat", "lon", "lead", pl.col("before", "after").fill_null("undecided")),
        switches.sort("expected_gain", descending=True).select(
            "lat", "lon", "lead", "model", pl.col("expected_gain").round(2), "proven", "last_alarm"
        ),
        runs.select(
            "outcome",
            "groups",
            "new_discoveries",
            pl.col("notes").fill_null("").str.contains("Warning:"),
            "reason",
        ),
    ]
    queries = re.findall(r"```sql\n(.*?)```", page("dashboards"), re.DOTALL)
    shown = []
    for query, rows in zip(queries, right, strict=True):
        found = spark.sql(query)
        assert list(map(tuple, found.collect())) == rows.rows() != []
        shown.append(as_markdown(found.columns, rows.rows()))
    assert [own for own in shown if own not in page("dashboards")] == [], "\n\n".join(shown)


@pytest.mark.spark
def test_the_alerts_fire_when_they_should(spark, tables):
    def fires(name, *, hours_later=0, among="true"):
        alert = BUNDLE["resources"]["alerts"][name]
        runs = f"(SELECT * FROM runs WHERE {among})"
        query = alert["query_text"].replace("${var.output}.runs", runs)
        query = query.replace("${var.stale_after_hours}", BUNDLE["variables"]["stale_after_hours"]["default"])
        query = query.replace("current_timestamp()", f"(current_timestamp() + INTERVAL {hours_later} HOURS)")
        evaluation = alert["evaluation"]
        (row,) = spark.sql(query).collect()
        count, threshold = row[evaluation["source"]["name"]], evaluation["threshold"]["value"]["double_value"]
        return {"GREATER_THAN": count > threshold, "LESS_THAN": count < threshold}[
            evaluation["comparison_operator"]
        ]

    assert fires("new_alarms", hours_later=1) and not fires("new_alarms", hours_later=2)
    assert not fires("new_alarms", among="outcome = 'unchanged'")
    assert not fires("stale_results", hours_later=35) and fires("stale_results", hours_later=37)
    assert fires("stale_results", among="outcome = 'unchanged'")
