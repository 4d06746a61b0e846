"""`savi demo`: the main job on a generated grid, checked against the truth."""

from __future__ import annotations

import datetime
import os

import polars as pl

from savi_spark import api, datasets
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.findings.names import COMPARISONS
from savi_spark.report import page
from savi_spark.spec.keywords import CompareKeywords
from savi_spark.store.output import Output
from savi_spark.support.errors import InputError

_BY = ["lat", "lon", "lead"]
_OPTIONS: CompareKeywords = {
    "forecasts": ["physics", "neural"],
    "outcome": "rain",
    "time": "date",
    "by": _BY,
    "lag": "lead",
    "method": "long_run",
    "champion": "physics",
}
_BREAK = datetime.date(2025, 11, 1)


def _show_a_break(archive: pl.DataFrame) -> None:
    """Break the champion where it is by far the better model, and show the alarm."""
    place = archive.filter(lat=60, lon=-10, lead=1)
    flipped = pl.when(pl.col("date") >= _BREAK).then(1 - pl.col("physics")).otherwise("physics")
    result = api.compare(place.with_columns(physics=flipped), **_OPTIONS)
    first = result.alarms.filter(pl.col("date") >= _BREAK).row(0, named=True)
    print(f"\nNow physics breaks on {_BREAK} at lat=60, lon=-10, after years as the better model there.")
    print(f"Over the whole record the winner is still {result.comparisons['winner'].item()}.")
    print(f"But an alarm is raised on {first['date']}: worse than neural since about {first['began']}.\n")


def run_demo(output: str) -> None:
    report = os.path.join(output, "report.html")
    Output(PolarsEngine({}), output).claim(COMPARISONS)
    if os.path.lexists(report) and not page.is_ours(report):
        raise InputError(
            f"{report} exists and was not written by savi, so it is left alone. Choose another output."
        )
    print("Generating four years of rain forecasts by two models on a grid...", flush=True)
    archive = datasets.weather_grid()
    print(
        f"Comparing them in {len(archive):,} rows. The first run compiles, which takes some seconds.\n",
        flush=True,
    )
    result = api.compare(archive, **_OPTIONS | {"paths": 30})
    result.write(output)
    print(result)

    error = {name: (pl.col(name) - pl.col("chance")) ** 2 for name in ("physics", "neural")}
    truth = archive.group_by(_BY).agg(truth=(error["neural"] - error["physics"]).mean())
    checked = result.comparisons.join(truth, on=_BY)
    found = checked.drop_nulls("discovery")
    right = ((found["discovery"] == "physics") == (found["truth"] > 0)).sum()
    covered = checked["truth"].is_between(checked["lower"], checked["upper"]).sum()
    print(f"\nThe truth is known here: {right:,} of the {len(found):,} discoveries are right,")
    print(f"and {covered:,} of the {len(checked):,} intervals hold the true advantage.")
    chosen = result.choices.join(truth, on=_BY)
    is_best = (chosen["model"] == "physics") == (chosen["truth"] > 0)
    print(f"The choices name the better model in {is_best.sum():,} of the {len(chosen):,} groups.")
    _show_a_break(archive)
    result.report(report)
    print(f"Delta tables: {output}\nReport: {report}")
