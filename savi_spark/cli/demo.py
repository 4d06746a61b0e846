"""`savi demo`: the main job on a generated grid, checked against the truth."""

from __future__ import annotations

import os

import polars as pl

from savi_spark import api, datasets
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.findings.names import COMPARISONS
from savi_spark.report import page
from savi_spark.store.output import Output
from savi_spark.support.errors import InputError


def run_demo(output: str) -> None:
    report, by = os.path.join(output, "report.html"), ["lat", "lon", "lead"]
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
    result = api.compare(
        archive,
        forecasts=["physics", "neural"],
        outcome="rain",
        time="date",
        by=by,
        lag="lead",
        method="long_run",
        paths=30,
    )
    result.write(output)
    print(result)

    error = {name: (pl.col(name) - pl.col("chance")) ** 2 for name in ("physics", "neural")}
    truth = archive.group_by(by).agg(truth=(error["neural"] - error["physics"]).mean())
    checked = result.comparisons.join(truth, on=by)
    found = checked.drop_nulls("discovery")
    right = ((found["discovery"] == "physics") == (found["truth"] > 0)).sum()
    covered = checked["truth"].is_between(checked["lower"], checked["upper"]).sum()
    print(f"\nThe truth is known here: {right:,} of the {len(found):,} discoveries are right,")
    print(f"and {covered:,} of the {len(checked):,} intervals hold the true advantage.")
    result.report(report)
    print(f"Delta tables: {output}\nReport: {report}")
