"""One job with sections serves the tests of the page. Its names, keys and notes are made of markup."""

import json

import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import START, archive, savi_command
from tests.report.pages import FIRST, FORMULA, IMAGE, MARKUP, SITE


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    """Run two nights. The champion is the best in the north, and breaks there on the second."""
    folder = tmp_path_factory.mktemp("job")
    data = archive(days=330, sites=("north", MARKUP, FORMULA, None))
    is_late = (pl.col("day") - START).dt.total_days() >= 270
    data = data.with_columns(a=pl.when(is_late, site="north").then(1 - pl.col("y")).otherwise("a"))
    data = data.rename({"a": FIRST, "site": SITE, "w": IMAGE})
    keys = {"source": "source", "output": "out", "outcome": "y", "time": "day"}
    keys |= {"forecasts": [FIRST, "b", "c"], "by": [SITE, "lead"]}
    sections = {
        "compare.sites": {"lag": "lead", "paths": True},
        "compare.in_use": {"lag": "lead", "champion": FIRST, "paths": 7},
        "compare.leads": {"by": ["lead"]},
        "calibration.honest": {"lag": "lead", "features": [IMAGE]},
    }
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    for name, own in sections.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in own.items())]
    (folder / "job.toml").write_text("\n".join(lines))
    for rows in (data.filter(~is_late), data.filter(is_late)):
        rows.write_delta(folder / "source", mode="append")
        savi.run(folder / "job.toml")
    done = savi_command("report", folder / "out", "--output", folder / "report.html")
    assert done.out.endswith("with a tab for each of sites, in_use, leads, honest\n"), done.err
    return folder


@pytest.fixture(scope="session")
def grid():
    data = savi.datasets.weather_grid(lats=4, lons=8, leads=2, days=500)
    return savi.compare(
        data,
        forecasts=["physics", "neural"],
        outcome="rain",
        time="date",
        by=["lat", "lon", "lead"],
        lag="lead",
        paths=50,
    )
