import shutil
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
import xarray as xr
from matplotlib.colors import to_hex

import savi_spark as savi
from savi_spark.report import style
from tests.conftest import unavailable
from tests.helpers import OPTIONS, archive, savi_command
from tests.sources.grids.test_archives import compare_archive

HOSTILE = "<script>alert(1)</script>$\\frac{$ _x"


@pytest.fixture(scope="module")
def result():
    data = archive(days=200, sites=("north", HOSTILE, None)).rename({"a": "<b>$a^$"})
    return savi.compare(data, **OPTIONS | {"forecasts": ["<b>$a^$", "b", "c"]}, paths=True)


@contextmanager
def browser_page(width):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        unavailable("The browser test needs chromium on PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium).new_page(
            viewport={"width": width, "height": 800}
        )


@pytest.mark.browser
def test_the_report_in_a_browser(result, tmp_path):
    result.write(tmp_path / "out")
    assert savi_command("report", tmp_path / "out", "--output", tmp_path / "report.html").status == 0
    events = []
    with browser_page(400) as page:
        for kind in ("dialog", "pageerror", "console"):
            page.on(kind, lambda event: events.append(event))
        page.on(
            "request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request)
        )
        page.goto((tmp_path / "report.html").as_uri())
        scope, first, *_ = page.locator("#verdict p").all_inner_texts()
        assert scope.startswith("Compared <b>$a^$, b and c on the outcome 'y'")
        assert first.startswith("<b>$a^$ vs b: b has been better on average in ")
        assert page.locator("script, b").count() == 0
        assert HOSTILE in page.inner_text("#numbers table")
        parts = page.eval_on_selector_all("section, figure", "all => all.map(part => part.id)")
        assert parts == ["verdict", "leaderboard", *[""] * 7, "skipped", "guarantee", "numbers"]
        assert page.eval_on_selector_all(
            "img", "all => all.every(image => image.naturalWidth > 500 && image.alt)"
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
    assert events == []


def test_the_notebook_summary_is_short_and_escaped(result):
    html = result._repr_html_()
    assert "<b>" not in html
    assert "&lt;b&gt;$a^$ vs b" in html
    assert [table.count("<tr>") for table in html.split("<table>")[1:]] == [4, 9]


def test_the_scorecard_tells_better_worse_and_undecided_apart(result):
    axes = result.plot("scorecard", pair=("b", "<b>$a^$")).axes[0]
    table = result.comparisons.filter(model_b="b")
    expected = table["discovery"].replace_strict({"<b>$a^$": "▲", "b": "▼"}, default=None).to_list()
    assert [text.get_text()[0] if text.get_text()[0] in "▲▼" else None for text in axes.texts] == expected
    change = (table["advantage"] / table["loss_b"]).to_numpy()
    reach = np.quantile(np.abs(change), 0.95)
    expected = style.SCALE(0.5 + 0.5 * np.clip(change / reach, -1, 1))[:, :3]
    np.testing.assert_allclose(axes.collections[0].get_array().reshape(-1, 3), expected, atol=0.01)
    tied = savi.compare(archive(days=5), **OPTIONS).plot("matrix").axes[0]
    assert {to_hex(colour).upper() for colour in tied.collections[0].get_array().reshape(-1, 3)} == {
        style.GREY,
        "#FFFFFF",
    }


def test_paths_are_drawn_for_the_group_that_is_asked_for(result):
    top, bottom = result.plot("paths", pair=("b", "c"), group={"site": None, "lead": 3}).axes
    rows = result.paths.filter(pl.col("site").is_null(), lead=3, model_a="b")
    np.testing.assert_allclose(top.lines[1].get_ydata(), rows["advantage"])
    np.testing.assert_allclose(bottom.lines[1].get_ydata() * np.log(10), rows["log_e_b"])


def test_the_map_marks_each_discovery_where_it_is():
    data = savi.datasets.weather_grid(lats=4, lons=8, leads=1)
    result = savi.compare(
        data, forecasts=["physics", "neural"], outcome="rain", time="date", by=["lat", "lon"]
    )
    for marks, model in zip(result.plot().axes[0].collections[1:], ("physics", "neural"), strict=True):
        assert sorted(map(tuple, marks.get_offsets())) == sorted(
            result.comparisons.filter(discovery=model).select("lon", "lat").rows()
        )


def test_a_report_of_many_groups_stays_small(tmp_path):
    lat, lon = np.divmod(np.arange(300 * 600), 600)
    data = pl.DataFrame(
        {
            "lat": lat / 2,
            "lon": lon / 2,
            "t": 1,
            "y": 1,
            "a": 0.5,
            "b": np.random.default_rng(0).random(len(lat)),
        }
    )
    savi.compare(data, forecasts=["a", "b"], outcome="y", time="t", by=["lat", "lon"]).report(
        tmp_path / "report.html"
    )
    assert (tmp_path / "report.html").stat().st_size < 500_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "map"}, "lat and lon"),
        ({"kind": "pie"}, "no picture 'pie'"),
        ({"pair": ("b", "z")}, "no pair"),
        ({"kind": "paths", "group": {"lead": 9}}, "no result"),
    ],
)
def test_pictures_that_cannot_be_drawn(result, arguments, message):
    with pytest.raises(savi.InputError, match=message):
        result.plot(**arguments)


def test_a_folder_without_results(tmp_path):
    done = savi_command("report", tmp_path, "--output", tmp_path / "report.html")
    assert (done.status, list(tmp_path.iterdir())) == (2, [])


@pytest.fixture(scope="module")
def by_region():
    return compare_archive(savi.datasets.weather_archive(days=120, leads=3, lats=8, lons=16))


def test_the_scorecard_of_a_grid_has_a_panel_for_each_region_and_the_change_in_rmse(by_region):
    panels = {axes.get_title(): axes for axes in by_region.plot("scorecard").axes if axes.get_title()}
    assert list(panels) == ["europe", "global", "tropics"]
    rows = [label.get_text() for label in panels["europe"].get_yticklabels()]
    assert rows[:2] == ["2m_temperature (K)", "geopotential 250 (m² s⁻²)"]
    row = by_region.comparisons.filter(region="global").row(0, named=True)
    change, rmse = panels["global"].texts[0].get_text().strip("▲▼△▽ ").split()
    assert float(rmse) == pytest.approx(row["loss_a"] ** 0.5, rel=0.01)
    assert float(change) == pytest.approx(100 - 100 * (row["loss_a"] / row["loss_b"]) ** 0.5, abs=0.051)


@pytest.mark.browser
def test_discoveries_show_without_scrolling(by_region, tmp_path):
    by_region.report(tmp_path / "report.html")
    with browser_page(1100) as page:
        page.goto((tmp_path / "report.html").as_uri())
        box = page.locator("#numbers th", has_text="discovery").bounding_box()
        assert box["x"] + box["width"] < 1050


def rotated_grid():
    j, i = np.meshgrid(np.arange(12.0), np.arange(16.0), indexing="ij")
    y, dims = np.random.default_rng(0).normal(size=(200, 12, 16)), ("time", "j", "i")
    places = {"TLAT": (dims[1:], 45 + j + i / 4, {"units": "degrees_north"})}
    places["TLONG"] = (dims[1:], (i - j / 3 - 5) % 360, {"units": "degrees_east"})
    size = np.where(i < 8, 0.01, 1.0)
    return xr.Dataset(
        {"a": (dims, y + 0 * size), "b": (dims, y + size), "y": (dims, y, {"units": "mm"})}, places
    )


def test_a_curvilinear_map_is_solid_and_whole_with_coasts_units_and_honest_colours(tmp_path):
    grid = rotated_grid()
    result = savi.compare(grid, forecasts=["a", "b"], outcome="y", by=["TLAT", "TLONG"], score="absolute")
    axes, bar = result.plot().axes
    assert bar.get_xlabel() == "advantage (mm)"
    assert np.ptp(axes.get_xlim()) < 25
    assert np.isfinite(axes.lines[0].get_xydata()).sum() > 500
    mesh = axes.collections[0]
    east, north = np.moveaxis(mesh.get_coordinates()[:-1, :-1], -1, 0)
    i, j = np.linalg.solve([[1, -1 / 3], [1 / 4, 1]], [east.ravel() + 5, north.ravel() - 45])
    colours = mesh.get_array().reshape(-1, 3)
    assert (colours[(i > 0) & (i < 15) & (j > 0) & (j < 11)] < 1).any(axis=1).all()
    assert (colours[(i < -2) | (j > 13)] == 1).all()
    assert result.comparisons["discovery"].count() == 12 * 16
    assert colours[(i > 0) & (i < 7) & (j > 0) & (j < 11)].min() > 0.9  # Tiny, though they are discoveries.

    back = result.to_xarray()
    np.testing.assert_allclose(back["advantage"].isel(pair=0), (grid["b"] - grid["y"]).mean("time"))
    result.write(tmp_path)
    assert dict(savi.load(tmp_path).to_xarray().sizes) == {"cell": 12 * 16, "pair": 1}


def test_each_lead_of_a_map_has_its_own_scale_and_variables_are_not_mixed():
    archive = savi.datasets.weather_archive(days=20, leads=5, lats=4, lons=8)
    by = ["latitude", "longitude", "level", "prediction_timedelta"]
    figure = compare_archive(archive, by=by, regions=None).plot("map", group={"variable": "geopotential"})
    assert figure.get_suptitle().endswith("variable=geopotential, level=250")
    assert len({axes.get_xlim() for axes in figure.axes[3:]}) == 3
