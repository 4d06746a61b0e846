import shutil

import numpy as np
import polars as pl
import pytest
from matplotlib.colors import to_hex

import savi_spark as savi
from savi_spark.report import plots
from tests.conftest import unavailable
from tests.helpers import OPTIONS, archive, savi_command

HOSTILE = "<script>alert(1)</script>$\\frac{$ _x"


@pytest.fixture(scope="module")
def result():
    data = archive(days=200, sites=("north", HOSTILE, None)).rename({"a": "<b>$a^$"})
    return savi.compare(data, **OPTIONS | {"forecasts": ["<b>$a^$", "b", "c"]}, paths=True)


@pytest.mark.browser
def test_the_report_in_a_browser(result, tmp_path):
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        unavailable("The browser test needs chromium on PATH.")
    result.write(tmp_path / "out")
    assert savi_command("report", tmp_path / "out", "--output", tmp_path / "report.html").status == 0
    with sync_playwright() as playwright:
        page, events = (
            playwright.chromium.launch(executable_path=chromium).new_page(
                viewport={"width": 400, "height": 800}
            ),
            [],
        )
        for kind in ("dialog", "pageerror", "console"):
            page.on(kind, lambda event: events.append(event))
        page.on(
            "request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request)
        )
        page.goto((tmp_path / "report.html").as_uri())
        assert page.inner_text("#verdict").startswith("<b>$a^$ vs b: b has been better on average in ")
        assert page.locator("script, b").count() == 0
        assert HOSTILE in page.inner_text("#numbers table")
        parts = page.eval_on_selector_all("section, figure", "all => all.map(part => part.id)")
        assert parts == ["leaderboard", "verdict", *[""] * 7, "skipped", "guarantee", "numbers"]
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
    colours = {to_hex(colour).upper() for colour in axes.collections[0].get_array().reshape(-1, 3)}
    assert {plots.BLUE, plots.ORANGE} <= colours
    tied = savi.compare(archive(days=5), **OPTIONS).plot("matrix").axes[0]
    assert {to_hex(colour).upper() for colour in tied.collections[0].get_array().reshape(-1, 3)} == {
        plots.GREY,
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
