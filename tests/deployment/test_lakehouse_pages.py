"""The dashboard's and the alerts' SQL is right, and the page on dashboards shows what it gives."""

import contextlib
import re
import tomllib
from pathlib import Path

import polars as pl
import pytest
import yaml

from tests import manual
from tests.helpers import stored

ROOT = Path(__file__).parents[2]
BUNDLE = yaml.safe_load((ROOT / "jobs/databricks.yml").read_text())
JOB = tomllib.loads((ROOT / "conf/databricks.toml").read_text())
PAGE = (ROOT / "docs/how-to/dashboards.md").read_text()


def test_the_bundle_watches_the_tables_of_its_job():
    job, variables = BUNDLE["resources"]["jobs"]["nightly"], BUNDLE["variables"]
    assert job["trigger"]["table_update"]["table_names"] == ["${var.source}"] and "schedule" not in job
    assert [variables[name]["default"] for name in ("source", "output")] == [JOB["source"], JOB["output"]]
    assert set(re.findall(r"\$\{var\.(\w+)}", str(BUNDLE["resources"]))) == set(variables)


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Run the page's three nights, which must be those of the bundle's job."""
    folder, names = tmp_path_factory.mktemp("dashboard"), {}
    with contextlib.chdir(folder):
        manual.run_block(manual.blocks_of(PAGE)[0], names)
    assert names["job"] | {key: JOB[key] for key in ("engine", "source", "output")} == JOB
    return folder / names["job"]["output"]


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

    lines = [columns, ["---"] * len(columns), *([cell(value) for value in row] for row in rows)]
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
    queries = re.findall(r"```sql\n(.*?)```", PAGE, re.DOTALL)
    shown = []
    for query, rows in zip(queries, right, strict=True):
        found = spark.sql(query)
        assert list(map(tuple, found.collect())) == rows.rows() != []
        shown.append(as_markdown(found.columns, rows.rows()))
    assert [text for text in shown if text not in PAGE] == [], "\n\n".join(shown)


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
