"""What the page holds is checked without a browser: its size, its order, its words and its job."""

import math
import shutil
from dataclasses import replace

import narwhals as nw
import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark import engines
from savi_spark.report import page, stored
from savi_spark.report.page import assets
from savi_spark.report.prepared.boards import Meeting
from savi_spark.report.stored import Job, Section
from savi_spark.report.views import View, leading_subjects
from savi_spark.report.web.payload import Payload
from savi_spark.report.web.room import Room
from savi_spark.report.web.tabs import headline
from savi_spark.support.notices import from_stored_line
from tests.helpers import OPTIONS, archive, savi_command
from tests.nightly.jobs import Nightly
from tests.nightly.test_object_store import store  # noqa: F401
from tests.report.pages import MARKUP, data_of, labels_of, page_of, words_of

pytestmark = pytest.mark.xdist_group("report")


def payload(result, **room):
    return Payload(View(result._findings, leading_subjects(result._findings)), Room(**room))


def test_the_notebook_summary_is_short_and_escaped(job):
    html = savi.load(job / "out/sites")._repr_html_()
    assert "<b>" not in html
    assert "&lt;b&gt;{b}$a^$ vs b" in html
    assert [table.count("<tr>") for table in html.split("<table>")[1:]] == [4, 9]


def test_embedded_data_holds_no_markup(job):
    text = (job / "report.html").read_text(encoding="utf-8")
    assert [part in text for part in ("<b>", "<i>", "<img", "<!--", "<script>alert")] == [False] * 5
    assert MARKUP in data_of(text)[0]["keys"][0]["labels"]
    assert "default-src &#39;none&#39;" in text


def test_a_warning_shows_its_code_and_an_accepted_one_is_a_note(tmp_path):
    options = OPTIONS | {"lag": None}
    result = savi.compare(archive(days=30), **options)
    warning = result.notices[0]
    assert warning.is_warning
    assert f"{warning.text} {warning.code}" in words_of(page_of(result, tmp_path))
    accepted = page_of(savi.compare(archive(days=30), **options, accept=[warning.code]), tmp_path)
    assert 'class="warning"' not in accepted and "Accepted: 'lead'" in words_of(accepted)


@pytest.mark.parametrize("first", ["a", " a"])
def test_each_pair_has_its_tally_whatever_its_models_are_called(first, tmp_path):
    data = archive(days=300).rename({"a": first})
    result = savi.compare(data, **OPTIONS | {"forecasts": [first, "b", "c"]})
    text = page_of(result, tmp_path)
    assert (
        text.count('class="tally"')
        == len(result.overall.filter(pl.col("discoveries_a") + pl.col("discoveries_b") > 0))
        > 1
    )
    assert "<ul><li>" not in text


def test_new_alarms_keep_their_order_with_or_without_the_table_of_notices(job, tmp_path):
    shutil.copytree(job / "out/in_use", tmp_path / "out")
    logged = pl.read_delta(str(tmp_path / "out/runs")).sort("started")["notes"][-1].splitlines()

    def night():
        return stored.job_in(engines.choose(None), tmp_path / "out").sections[0].night

    coded = night().success_notices
    assert [notice.text for notice in coded] == logged
    assert "uncoded" not in {notice.code for notice in coded}
    alarms = [notice for notice in coded if notice.code == "alarm"]
    assert len(alarms) > 1
    shutil.rmtree(tmp_path / "out/notices")
    assert [notice for notice in night().success_notices if notice.code == "alarm"] == alarms
    assert f"New alarms {alarms[0]} {alarms[1]}" in words_of(page_of(savi.load(tmp_path / "out"), tmp_path))


def test_a_warning_that_was_stored_without_a_code_shows_none():
    line = "Warning: the lag is too small."
    assert Room().fitted_notices([from_stored_line(line)]) == [(line, "")]


def test_a_folder_without_results(tmp_path):
    done = savi_command("report", tmp_path, "--output", tmp_path / "report.html")
    assert (done.status, list(tmp_path.iterdir())) == (2, [])


def test_a_damaged_section_and_those_beyond_the_limit_are_named(job, tmp_path, monkeypatch):
    shutil.copytree(job / "out", tmp_path / "out")
    shutil.rmtree(tmp_path / "out/honest/calibration")
    monkeypatch.setattr(stored, "MOST_SECTIONS", 3)
    done = savi_command("report", tmp_path / "out", "--output", tmp_path / "report.html")
    words = words_of((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert done.out.endswith("in_use, leads\n")
    for said in ("the section honest is left out", "these are left out: sites"):
        assert said in words and said in done.err
    assert "section_unreadable" in words


@pytest.mark.slow
def test_sections_are_found_in_an_object_store(store, job):  # noqa: F811
    client, options = store
    for path in (job / "out/leads").rglob("*.*"):
        client.put_object(Bucket="archive", Key=path.relative_to(job).as_posix(), Body=path.read_bytes())
    (section,) = stored.job_in(engines.choose(None, storage_options=options), "s3://archive/out").sections
    assert (section.name, section.night.last["outcome"]) == ("leads", "success")


def test_the_news_is_of_the_last_night_and_tells_of_an_idle_or_failed_one(tmp_path):
    job, data = Nightly(tmp_path, forecasts=["a", "b"]), archive(days=300)
    first_days = pl.col("day") < pl.date(2024, 4, 1)
    job.append(data.filter(first_days))
    assert job.run().new_discoveries
    job.append(data.filter(~first_days))
    run = job.run()
    job.run()
    words = words_of(page_of(savi.load(job.output), tmp_path))
    assert "It found nothing new. The results, and the news below, are from" in words
    assert f"{run.new_discoveries} new discover" in words
    assert f"What changed ({run.new_discoveries}) site lead model_a model_b before after" in words
    with pytest.raises(savi.InputError):
        job.run(alpha=0.2)
    assert "Warning: the last run failed, so these results may be stale." in words_of(
        page_of(savi.load(job.output), tmp_path)
    )


def test_rows_that_do_not_fit_are_whole_pairs_or_the_strongest_and_it_says_so(job):
    result = savi.load(job / "out/sites")
    whole = payload(result, rows=17)
    assert (whole.data["subject"].count(0), whole.data["subject"].count(1), len(whole.subjects)) == (8, 8, 2)
    assert whole.left_out == ["Only the 2 leading pairs of 3 can be explored here."]
    some = payload(result, rows=6, path_points=80)
    kept = next(own["values"] for own in some.data["columns"] if own["name"] == "advantage")
    ranked = result.comparisons.sort(pl.max_horizontal("log_e_a", "log_e_b"))
    strongest = ranked.group_by("model_a", "model_b").tail(2)["advantage"]
    assert sorted(kept) == pytest.approx(sorted(strongest), rel=1e-5)
    assert "Only 6 of 24 rows are here" in some.left_out[0] and "Only the 2 rows" in some.left_out[1]
    for row, path in some.data["time"]["paths"].items():
        assert len(path["x"]) <= 40
        assert path["advantage"][-1] == pytest.approx(kept[row], rel=1e-3)


def test_a_page_of_many_places_pools_them_and_stays_under_the_limit(tmp_path):
    lat, lon = np.divmod(np.arange(300 * 600), 600)
    forecasts = {"a": 0.5, "b": np.random.default_rng(0).random(len(lat))}
    data = pl.DataFrame({"lat": lat / 2 - 75, "lon": lon / 2, "t": 1, "y": 1, **forecasts})
    text = page_of(
        savi.compare(data, forecasts=["a", "b"], outcome="y", time="t", by=["lat", "lon"]), tmp_path
    )
    assert len(text.encode()) < 10_000_000
    assert sum(data_of(text)[0]["map"]["layers"][0]["groups"]) == len(data)
    assert "of 180,000 rows are here" in words_of(text) and "pools its 180,000 places" in words_of(text)


@pytest.mark.parametrize("room", [600_000, 30_000])
def test_long_keys_and_notes_in_many_sections_shrink_until_they_fit(room, tmp_path, monkeypatch):
    sites = [f"{index}{'<😀' * 300}" for index in range(60)]
    findings = savi.compare(archive(days=3, sites=sites), **OPTIONS, paths=True)._findings
    notices = [
        savi.Notice("long", "warning", "Warning: " + "<" * 100_000),
        *[savi.Notice("many", "note", "&" * 4000)] * 300,
    ]
    findings = replace(findings, about=replace(findings.about, notices=notices))
    limit = sum(map(len, assets().values())) + room
    monkeypatch.setattr(page, "MOST_BYTES", limit)
    page.write(Job([Section(f"s{index}", findings) for index in range(3)]), tmp_path / "report.html")
    words = words_of((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert (tmp_path / "report.html").stat().st_size <= limit
    if room > 100_000:
        assert words.count("Warning: <<<") == words.count("Text is cut after 200 letters.") == 3
        assert "more, which are left out here" in words and "tables hold everything" in words
    else:
        assert "This section is left out" in words


@pytest.mark.parametrize(
    ("meeting", "shade"),
    [((1, 0, 20), 1), ((5, 0, 20), 2), ((11, 10, 21), 1), ((3, 3, 20), 0), ((0, 20, 20), -4), ((1, 0, 1), 4)],
)
def test_the_matrix_is_as_strong_as_the_share_of_groups_that_are_won(meeting, shade):
    assert Meeting(*meeting).shade == shade


def test_a_perfect_model_has_the_deepest_shade_and_a_pool_of_few_wins_is_pale():
    places = pl.DataFrame({"lat": np.repeat([0, 1], 4), "lon": np.tile([0, 1, 2, 3], 2)})
    rows = places.join(pl.DataFrame({"t": range(100)}), how="cross").with_columns(y=pl.col("t") % 2)
    is_won = (pl.col("lon") < 2) | (pl.col("lat") == 0)
    rows = rows.with_columns(a=pl.when(is_won).then(1 - pl.col("y")).otherwise("y"), b="y")
    result = savi.compare(rows, forecasts=["a", "b"], outcome="y", time="t", by=["lat", "lon"], score="brier")
    assert payload(result).data["shade"] == [-5] * 6 + [0] * 2
    (layer,) = payload(result, map_cells=4).data["map"]["layers"]
    assert (layer["found_b"], layer["groups"], layer["shade"]) == ([2, 2, 1, 1], [2] * 4, [-5, -5, -1, -1])


def test_the_headline_does_not_make_much_of_one_win():
    data = archive(days=150, sites=("north", "east", "west", "south"), leads=[1])
    data = data.with_columns(b=pl.when(site="north").then("b").otherwise("a"), c="a")
    options = OPTIONS | {"by": "site", "lag": 1}
    for forecasts, rows, expected in (
        ("ab", data, "Most groups are undecided. a wins in 1 of 4 groups, and b in none."),
        ("abc", data, "No one model has the best record: 2 of 12 comparisons are decided."),
        ("ab", data.filter(site="north"), "a wins in 1 of 1 group, and b in none."),
        ("ac", data, "No model has been shown to be better so far."),
    ):
        assert headline(savi.compare(rows, **options | {"forecasts": list(forecasts)})._findings) == expected
    weaker = savi.compare(data, **options | {"hypothesis": "every_round"})
    assert headline(weaker._findings).endswith("Here a winner was better at some time.")


@pytest.mark.parametrize(
    "options",
    [
        {"by": [], "lag": 1, "champion": "a"},
        {"time": ["day", "copy"], "champion": "a"},
        {"hypothesis": "every_round", "by": ["site"], "lag": 1},
        {"score": "winkler", "forecasts": ["a", "b"], "skill": False},
        {"forecasts": ["u", "v"], "outcome": "amount", "score": "rmse", "skill": True, "margin": 0.1},
        {"by": ["chosen", "w"], "lag": 1, "method": "long_run", "family": "chosen"},
    ],
)
def test_any_kind_of_comparison_has_its_rows_and_paths_whether_stored_or_not(options, tmp_path):
    data = archive(days=130, copies=2).with_columns(pl.col("a", "b", "c").clip(0.02, 0.98))
    result = savi.compare(data, **OPTIONS | options, paths=True)
    result.write(tmp_path / "out")
    (fresh,), (loaded,) = (data_of(page_of(own, tmp_path)) for own in (result, savi.load(tmp_path / "out")))
    assert fresh == loaded
    columns = {own["name"]: own for own in fresh["columns"]}
    assert sorted(labels_of(columns["discovery"])) == sorted(result.comparisons["discovery"].fill_null(""))
    assert [abs(shade) > 1 for shade in fresh["shade"]] == list(map(bool, labels_of(columns["discovery"])))
    ends = [fresh["time"]["paths"][str(row)]["advantage"][-1] for row in range(len(result.comparisons))]
    assert ends == pytest.approx(columns["advantage"]["values"], rel=1e-3)


@pytest.mark.parametrize("forecasts", [["a", "b"], ["a"]])
def test_a_counterfactual_has_its_table_and_no_course_over_time(forecasts, tmp_path):
    data = savi.datasets.abstaining_classifiers(400).with_columns(half=pl.col("x0") > 0.5)
    result = savi.counterfactual(
        data, forecasts=forecasts, outcome="y", features="x1", by="half", learner="linear"
    )
    (found,) = data_of(page_of(result, tmp_path))
    losses = next(own["values"] for own in found["columns"] if own["name"] == "counterfactual_loss_a")
    assert losses == pytest.approx(result.comparisons["counterfactual_loss_a"].to_list(), rel=1e-5)
    assert (found["time"], found["card"] is None) == (None, len(forecasts) == 1)


def close(first, second):
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(close(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(close, first, second))
    return math.isclose(first, second, rel_tol=2e-3) if isinstance(first, float) else first == second


@pytest.mark.spark
def test_spark_prepares_the_same_data(spark, job, grid):
    engine = engines.choose(None, engine="spark")
    for result in (savi.load(job / "out/in_use"), savi.load(job / "out/honest"), grid):
        findings, tables = result._findings, dict(result._findings.tables)
        for name in tables.keys() - {"overall", "model_sets", "leaderboard"}:
            frame = nw.from_native(engine.lifted(tables[name].frame.to_native()))
            tables[name] = replace(tables[name], frame=frame)
        found = payload(type(result)(replace(findings, engine=engine, tables=tables)), map_cells=30).data
        expected = payload(result, map_cells=30).data
        assert [part for part in expected if not close(found[part], expected[part])] == []
    engine.release()


@pytest.mark.spark
def test_sections_are_found_in_a_catalog(spark, job, tmp_path):
    for schema in ("pages", "pages_leads"):
        spark.sql(f"CREATE SCHEMA {schema} LOCATION '{tmp_path / schema}'")
    for table in ("about", "comparisons", "overall", "runs"):
        spark.sql(f"CREATE TABLE pages_leads.{table} USING delta LOCATION '{job}/out/leads/{table}'")
    (section,) = stored.job_in(engines.choose(None, engine="spark"), "pages").sections
    last = pl.read_delta(str(job / "out/leads/runs"))["started"].max()
    assert (section.name, section.findings.about.by, section.night.last["started"]) == (
        "leads",
        ["lead"],
        last,
    )
