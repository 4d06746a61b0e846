"""The page is used in real Chromium, without a network, and what it draws is held to the tables."""

import csv
import re
import shutil

import polars as pl
import pytest

import savi_spark as savi
from savi_spark.report.page import write
from savi_spark.report.stored import Job, Section
from tests.conftest import unavailable
from tests.helpers import OPTIONS, archive
from tests.report.pages import FIRST, FORMULA, IMAGE, MARKUP, SITE

pytestmark = [pytest.mark.browser, pytest.mark.xdist_group("report")]
TAB = ".tab:not([hidden])"
CLIPPED = """() => {
    const texts = "h1, h2, h3, p, li, dt, dd, label, summary, .counts span, .plot text";
    return [...document.querySelectorAll(texts)].filter((own) => {
        const box = own.getBoundingClientRect();
        const frame = own.closest(".plot, .card, body").getBoundingClientRect();
        const overflows = own instanceof HTMLElement && own.scrollWidth > own.clientWidth + 1;
        return box.width > 0 && (overflows || box.left < frame.left - 1 || box.right > frame.right + 1);
    }).map((own) => own.textContent);
}"""


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        unavailable("The browser tests need chromium on PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def troubles():
    return []


@pytest.fixture(autouse=True)
def without_trouble(troubles):
    """No test may see a dialog, an error, a line in the console or a request."""
    yield
    seen, troubles[:] = list(troubles), []
    assert seen == []


@pytest.fixture(scope="module")
def visit(browser, troubles):
    def opened(path, *, scripts=True):
        page = browser.new_page(
            offline=True, java_script_enabled=scripts, viewport={"width": 1300, "height": 900}
        )
        for kind in ("dialog", "pageerror", "console"):
            page.on(kind, lambda event: troubles.append(event))
        page.on("request", lambda own: own.url == path.as_uri() or troubles.append(own.url))
        page.goto(path.as_uri())
        return page

    return opened


@pytest.fixture(scope="module")
def page(visit, job):
    return visit(job / "report.html")


@pytest.fixture(scope="module")
def maps(visit, grid, tmp_path_factory):
    """Give a page of a grid and of stations, whose sections have names that no job file would allow."""
    positions = {"north": (60.0, 10.0), MARKUP: (45.0, 3.0), "east": (50.0, 25.0)}
    rows = archive(days=200, sites=list(positions)).with_columns(
        **{
            name: pl.col("site").replace_strict({site: own[axis] for site, own in positions.items()})
            for axis, name in enumerate(("lat", "lon"))
        }
    )
    stations = savi.compare(rows, **OPTIONS | {"forecasts": ["a", "b"], "by": ["site", "lat", "lon", "lead"]})
    path = tmp_path_factory.mktemp("maps") / "report.html"
    write(
        Job(
            [Section(IMAGE, grid._findings), Section(MARKUP, stations._findings)],
            [savi.Notice(IMAGE, "warning", IMAGE)],
        ),
        path,
    )
    return visit(path)


def switch(page, name, **choices):
    page.get_by_role("tab", name=name).click()
    tab = page.locator(TAB)
    for title, label in choices.items():
        tab.get_by_label(title, exact=True).select_option(label=label)
    return tab


def table(job, section, name):
    return pl.read_delta(str(job / "out" / section / name)).rename({SITE: "site"}, strict=False)


def drawn(tab, kind):
    """Give the traces that plotly has computed, by name, and the shapes."""
    return tab.locator(f".detail .{kind}").evaluate(
        """(plot) => [
            Object.fromEntries(plot._fullData.map((own, at) =>
                [own.name, [own.x, plot.calcdata[at].map((point) => point.y)]])),
            plot.layout.shapes.filter((shape) => shape.name).map((shape) => [shape.name, shape.x0]),
        ]"""
    )


def column(tab, name):
    place = tab.locator(".rows thead tr > *").all_inner_texts().index(name)
    return tab.locator(f".rows tbody td:nth-child({place + 1})").all_inner_texts()


def test_each_section_is_a_tab_that_opens_with_its_answer_and_its_night(page, job):
    tab = switch(page, "in_use")
    assert page.get_by_role("tab").all_inner_texts() == [
        "sites",
        "in_use new alarm",
        "leads warning",
        "honest",
    ]
    verdict = savi.load(job / "out/in_use").verdict.splitlines()
    assert tab.locator(".scope").inner_text() == " ".join(verdict[:2])
    assert tab.locator(".claim p").first.inner_text() in verdict
    run = table(job, "in_use", "runs").sort("started").row(-1, named=True)
    news = tab.locator(".news").inner_text()
    assert f"Last run: {run['started']:%Y-%m-%d at %H:%M} UTC" in news
    assert f"{run['withdrawn_discoveries']} withdrawn" in news
    assert run["notes"].splitlines()[0] in tab.locator(".news .alarm").all_inner_texts()
    tab.get_by_text("The choices, the largest gain first (8)").click()
    assert tab.locator(".advice details[open] tbody tr").count() == 8
    assert "lag" in switch(page, "leads").locator(".verdict .warning").first.inner_text()


def test_a_cell_shows_the_numbers_and_the_path_of_the_tables(page, job):
    tab = switch(page, "sites", Pair="b vs c")
    rows = table(job, "sites", "comparisons").filter(model_a="b").sort("site", "lead", nulls_last=True)
    cells = tab.locator(".scorecard td button")
    for text, row in zip(cells.all_inner_texts(), rows.iter_rows(named=True), strict=True):
        assert float(text.lstrip("▲▼△▽")) == pytest.approx(100 * row["advantage"] / row["loss_b"], abs=0.5)
        assert (text[0] == "▲", text[0] == "▼") == (row["discovery"] == "b", row["discovery"] == "c")
    row = rows.row(0, named=True)
    assert (row["site"], row["lead"], row["discovery"]) == (MARKUP, 1, "b")
    cells.first.hover()
    assert f"advantage\n{row['advantage']:.3g}\nlower\n{row['lower']:.3g}" in page.inner_text("#tooltip")
    cells.first.click()
    assert tab.locator(".detail h2").inner_text() == f"b vs c: {SITE} {MARKUP}, lead 1"
    path = table(job, "sites", "paths").filter(model_a="b", site=MARKUP, lead=1).sort("day")
    traces, events = drawn(tab, "advantage")
    for name in ("advantage", "lower", "upper"):
        assert traces[name][0] == path["day"].cast(pl.String).to_list()
        assert traces[name][1] == pytest.approx(path[name].to_list(), rel=1e-3)
    assert events == [["first decision", str(row["first_decided"])]]


def test_an_alarm_leads_to_its_path_and_is_marked_there(page, job):
    tab = switch(page, "in_use")
    alarms = table(job, "in_use", "alarms").filter(site="north", lead=1, rival="c").sort("day")
    tab.get_by_label("Pair").select_option(label=f"{FIRST} vs c")
    tab.get_by_label(SITE, exact=True).select_option(label="north")
    tab.get_by_label("lead", exact=True).select_option(label="1")
    _, events = drawn(tab, "advantage")
    assert [x for kind, x in events if kind == "alarm"] == alarms["day"].cast(pl.String).to_list() != []
    assert f"since about {alarms['began'][-1]}" in tab.locator(".detail .alarm").last.inner_text()
    use = table(job, "in_use", "choices").filter(site="north", lead=1)["model"].item()
    assert re.search(rf"Advice: (keep|use) {re.escape(use)} here", tab.locator(".detail").inner_text())
    tab.get_by_label("Alarms", exact=True).select_option(index=1)
    assert f"Alarm at {table(job, 'in_use', 'alarms')['day'].max()}" in tab.locator(".detail").inner_text()


def test_without_paths_it_says_how_to_get_them(page):
    assert "compare with --paths" in switch(page, "leads").locator(".detail").inner_text()


def test_a_calibration_draws_the_reliability_of_the_chosen_row(page, job):
    tab = switch(page, "honest", Model="c", lead="3", **{SITE: "north"})
    points = table(job, "honest", "reliability").filter(model="c", site="north", lead=3).sort("bin")
    x, y = tab.locator(".detail .reliability").evaluate("(plot) => [plot.data[0].x, plot.data[0].y]")
    assert x + y == pytest.approx([*points["stated"], *points["observed"]], rel=1e-3)
    assert tab.locator(".detail .feature").inner_text().startswith(f"{IMAGE}: e-value")


def test_the_table_is_searched_sorted_and_saved(page, job):
    tab, rows = switch(page, "sites"), table(job, "sites", "comparisons")
    tab.get_by_label("Only what is chosen above").uncheck()
    assert tab.get_by_role("status").inner_text() == "Rows 1 to 20 of 24."
    tab.get_by_role("button", name="Next").click()
    assert column(tab, SITE) == ["null"] * 4
    tab.get_by_label("Search").fill("hyperLINK")
    assert column(tab, SITE) == [FORMULA] * 6
    for _ in range(2):
        tab.locator(".rows").get_by_role("button", name=re.compile("^advantage")).click()
    rows = rows.filter(site=FORMULA).sort("advantage", descending=True)
    assert list(map(float, column(tab, "advantage"))) == pytest.approx(rows["advantage"].to_list(), rel=5e-3)
    with page.expect_download() as download:
        tab.get_by_role("button", name="Save as CSV").click()
    with open(download.value.path(), encoding="utf-8-sig", newline="") as file:
        saved = list(csv.DictReader(file))
    assert [(own[f"'{SITE}"], own["model_a"]) for own in saved] == [
        (f"'{FORMULA}", own) for own in rows["model_a"]
    ]
    assert [float(own["advantage"]) for own in saved] == pytest.approx(rows["advantage"].to_list(), rel=1e-5)
    tab.locator(".rows tbody tr").last.click()
    last = rows.row(-1, named=True)
    heading = f"{last['model_a']} vs {last['model_b']}: {SITE} {FORMULA}, lead {last['lead']}"
    assert tab.locator(".detail h2").inner_text() == heading
    tab.get_by_label("Search").fill("nowhere")
    assert tab.get_by_role("status").inner_text() == "No row matches."
    tab.get_by_label("Search").fill("")


def test_the_keyboard_reaches_a_tab_a_cell_and_its_path(page):
    switch(page, "honest")
    page.keyboard.press("ArrowRight")
    assert page.get_by_role("tab", selected=True).inner_text() == "sites"
    tab = page.locator(TAB)
    tab.get_by_label("Pair").select_option(label="b vs c")
    tab.get_by_label("lead", exact=True).focus()
    for key in ("Tab", "ArrowDown", "ArrowDown", "ArrowRight"):
        page.keyboard.press(key)
    assert "north, lead 3" in page.inner_text("#tooltip")
    page.keyboard.press("Enter")
    assert tab.locator(".detail h2").inner_text() == f"b vs c: {SITE} north, lead 3"
    assert tab.locator(".detail .advantage .scatterlayer .trace").count() == 3


def click_place(page, tab, lat, lon):
    plot = tab.locator(".map .plot")
    plot.scroll_into_view_if_needed()
    x, y = plot.evaluate(
        """(plot, [lat, lon]) => {
            const { xaxis, yaxis } = plot._fullLayout, { left, top } = plot.getBoundingClientRect();
            return [left + xaxis._offset + xaxis.l2p(lon), top + yaxis._offset + yaxis.l2p(lat)];
        }""",
        [lat, lon],
    )
    page.mouse.move(x, y)
    page.wait_for_selector("#tooltip")
    hovered = page.inner_text("#tooltip h2")
    page.mouse.click(x, y)
    tab.locator(".detail h2", has_text=hovered).wait_for()
    return hovered


def test_a_map_has_the_discoveries_where_the_table_has_them(maps, grid):
    tab = switch(maps, IMAGE, lead="2")
    shades = tab.locator(".map .plot").evaluate("(plot) => plot.data[0].z.flat()")
    found = ["physics" if shade > 1 else "neural" if shade < -1 else None for shade in shades]
    assert found == grid.comparisons.filter(lead=2).sort("lat", "lon")["discovery"].to_list()
    assert set(found) == {"physics", "neural", None}
    assert click_place(maps, tab, 44, 2) == "physics vs neural: lat 44, lon 2, lead 2"
    path = grid.paths.filter(lat=44, lon=2, lead=2)
    assert drawn(tab, "advantage")[0]["advantage"][1] == pytest.approx(path["advantage"].to_list(), rel=1e-3)


def test_a_station_is_chosen_on_its_map(maps):
    tab = switch(maps, MARKUP, lead="3")
    assert click_place(maps, tab, 45, 3) == f"a vs b: site {MARKUP}, lat 45, lon 3, lead 3"
    assert tab.locator(".scorecard tbody th").all_inner_texts()[1:] == ["east", "north"]


def test_markup_stays_text_and_a_phone_clips_no_caption(page, maps):
    for own in (page, maps):
        own.set_viewport_size({"width": 360, "height": 740})
        for button in own.get_by_role("tab").all():
            button.click()
            own.wait_for_function(
                f"() => [...document.querySelectorAll('{TAB} svg')].every((own) => own.clientWidth < 360)"
            )
            assert own.evaluate(CLIPPED) == []
            assert own.evaluate("document.documentElement.scrollWidth") <= 360
        assert own.locator("img, b, i, main script:not([type='application/json'])").count() == 0
        own.set_viewport_size({"width": 1300, "height": 900})


def test_without_scripts_the_verdicts_and_the_tables_show(visit, job):
    page = visit(job / "report.html", scripts=False)
    assert page.locator(".headline:visible").count() == 4
    tables = page.locator(".numbers table:visible")
    assert [own.locator("tbody tr").count() for own in tables.all()] == [24, 24, 6, 24]
    box = tables.first.locator("th", has_text="discovery").bounding_box()
    assert box["x"] + box["width"] < 1250
    assert page.locator("select:visible, input:visible").count() == 0


def test_two_reports_in_a_notebook_leave_it_and_each_other_alone(visit, job, grid, tmp_path):
    cells = [result.explore()._repr_html_() for result in (savi.load(job / "out/sites"), grid)]
    (tmp_path / "notebook.html").write_text(f"<meta charset=utf-8><h1>Mine</h1>{''.join(cells)}", "utf-8")
    page = visit(tmp_path / "notebook.html")
    first, second = (page.locator("iframe").nth(index).content_frame for index in range(2))
    first.get_by_label("Pair").select_option(label="b vs c")
    assert first.locator(".detail h2").inner_text().startswith("b vs c")
    assert "Last run" in first.locator(".news").inner_text()
    assert second.locator(".detail h2").inner_text().startswith("physics vs neural")
    assert page.evaluate("[typeof Plotly, getComputedStyle(document.querySelector('h1')).fontSize]") == [
        "undefined",
        "32px",
    ]
