"""python -m tools.pictures makes the pictures in docs/ again. It needs the test extra, and Chromium."""

from __future__ import annotations

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import savi_spark as savi
from savi_spark.cli.demo import run_demo

DOCS = Path(__file__).resolve().parents[1] / "docs"
_WIDTH, _DOTS_AN_INCH = 1360, 90


def demo() -> None:
    """Show the demo's page down to its map, with one place chosen."""
    run_demo("demo")
    with sync_playwright() as playwright:
        chromium = shutil.which("chromium") or shutil.which("chromium-browser")
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_viewport_size({"width": _WIDTH, "height": 1800})
        page.goto(Path("demo/report.html").resolve().as_uri())
        page.get_by_label("lat", exact=True).select_option(label="47.2")
        page.get_by_label("lon", exact=True).select_option(label="2.44")
        box = page.locator(".explorer").bounding_box()
        assert box is not None
        bottom = box["y"] + box["height"] + 12
        page.screenshot(path=DOCS / "demo.png", clip={"x": 0, "y": 0, "width": _WIDTH, "height": bottom})


def scorecard() -> None:
    archive = savi.datasets.weather_archive()
    result = savi.compare(
        archive["analysis"],
        forecasts_from={name: archive[name] for name in ("neural", "physics")},
        variables=["geopotential", "temperature", "2m_temperature"],
        by=["level", "prediction_timedelta"],
        regions=["global", "tropics", "northern", "europe=35:75:-12.5:42.5"],
        weight="cos_lat",
        score="rmse",
        method="long_run",
    )
    result.plot("scorecard").savefig(DOCS / "scorecard.png", dpi=_DOTS_AN_INCH)


def stations() -> None:
    """Map the example of the page on stations, whose last block of Python writes its files."""
    page = (DOCS / "how-to/stations.md").read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[-1], {})
    result = savi.compare(
        "gauges.csv",
        outcome="rain_mm",
        forecasts_from={"neural": "neural.nc", "physics": "physics.nc"},
        value="tp",
        interpolate="bilinear",
        accumulate="24h",
        totals="since_start",
        by=["station", "lat", "lon", "step"],
        score="mae",
        method="long_run",
    )
    result.plot("map").savefig(DOCS / "stations.png", dpi=_DOTS_AN_INCH)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        demo()
        scorecard()
        stations()
