"""Files and values that are ordinary, though untidy."""

import gzip
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.sources.formats.text import body
from tests.helpers import OPTIONS, archive, assert_same, local, once_on_spark
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import days
from tests.sources.steps.test_widening import LONG, melted

DATA = archive(days=30, sites=("Zürich", "Évora"), gaps=0.05).select(
    "day", "site", "lead", "a", "b", "c", "y"
)
RIGHT = savi.compare(DATA, **OPTIONS).comparisons
PAIR = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}


def without_nulls(text):
    records = (
        {key: value for key, value in json.loads(line).items() if value is not None}
        for line in text.splitlines()
    )
    return "\n".join(map(json.dumps, records))


FORMS = {
    "a.csv": DATA.write_csv().encode("cp1252"),
    "extra.csv": DATA.write_csv().replace("\n", ",,\n").replace(",,\n", "\n", 3).encode("cp1252"),
    "trimmed.csv": DATA.write_csv().replace(",\n", "\n").encode(),
    "a.jsonl": DATA.write_ndjson().encode(),
    "windows.ndjson": DATA.write_ndjson().replace("\n", "\r\n\r\n").encode("utf-16"),
    "legacy.jsonl": DATA.write_ndjson().encode("cp1252"),
    "sparse.jsonl.gz": gzip.compress(without_nulls(DATA.write_ndjson()).encode()),
    "mixed.jsonl": DATA.write_ndjson().replace('"y":1.0', '"y":"1"').replace('"a":null', '"a":NaN').encode(),
    "list.json": DATA.write_json().encode(),
    "a.arrow": DATA.write_ipc(None, compression="zstd").getvalue(),
    "a.arrows": DATA.write_ipc_stream(None).getvalue(),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_a_file(name, tmp_path):
    (tmp_path / name).write_bytes(FORMS[name])
    result = savi.compare(tmp_path / name, **OPTIONS)
    assert_same(result.comparisons, RIGHT)
    assert ("cp1252" in "".join(result.notes) and "Zürich" in "".join(result.notes)) == (
        name in ("a.csv", "extra.csv", "legacy.jsonl")
    )
    assert ("shorter than the header" in result.verdict) == (name == "trimmed.csv")


def test_a_ragged_row_after_the_first_block_repeats_no_row(tmp_path, monkeypatch):
    monkeypatch.setattr(body, "LONGEST_LINE", 1000)
    monkeypatch.setattr(body, "_ROWS_AT_ONCE", 7)
    (tmp_path / "a.csv").write_text(DATA.write_csv().replace("\n", "\n,,,,,,\n", 2).rstrip("\n") + ",,\n")
    assert_same(savi.compare(tmp_path / "a.csv", **OPTIONS).comparisons, RIGHT)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"t,a,b,y\n1,.5,.5,1\n2,.5,.5,1,Ren\xe9\n", "Row 2 after the header .* has 5 values"),
        ("a.csv", b"t,y,a,b\n1,1,.5,.5\n2,1,.5", "Row 2 after the header .* has 3 values"),
        ("a.csv", b"t,a,b,y\n1,.5,.5,\x81\n", "not UTF-8 text.*\n.*--encoding"),
        ("a.jsonl", b'{"t":1}\n{"t":2,"a"', "Line 2 of .* is not JSON"),
        ("a.jsonl", b"5\n", "Line 1 of .* is not a record"),
        ("a.jsonl", b'{"t":1,"a":0.5,"b":0.5}', "no column 'y'"),
        ("a.jsonl", b"", "is empty"),
        ("a.arrow", FORMS["a.arrow"][:200], "not a whole Arrow file"),
    ],
)
def test_refusals_name_their_cause(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(savi.InputError, match=message):
        savi.compare(tmp_path / name, **PAIR)


@pytest.mark.parametrize(
    ("form", "engine"), once_on_spark("parquet", "csv", "ndjson", "ipc"), indirect=["engine"]
)
def test_files_may_differ_in_unused_columns(form, engine, tmp_path):
    parts = (
        DATA[:40].with_columns(note=1, old=True),
        DATA[40:80],
        DATA[80:].with_columns(note=pl.date(2020, 1, 1)),
    )
    for index, rows in enumerate(parts):
        getattr(rows.select(reversed(rows.columns)) if index else rows, f"write_{form}")(
            tmp_path / f"{index}.{form}"
        )
    assert_same(savi.compare(tmp_path / f"*.{form}", **OPTIONS, engine=engine).comparisons, RIGHT)


@pytest.mark.parametrize("form", ["ndjson", "ipc"])
def test_a_nightly_folder_of_them(form, tmp_path):
    job = Nightly(tmp_path)
    job.source.mkdir()
    for first, stop in ((0, 20), (20, 29), (29, 30)):
        getattr(days(first, stop, DATA), f"write_{form}")(job.source / f"{first}.{form}")
        run = job.check(job.run())
    assert run.rows_read <= 4 * 5


@pytest.mark.parametrize("twin", ["Old\xa0Town", "Old  Town", "Old Town ", "Old\u200b Town"])
def test_lookalike_keys_are_warned_of(twin):
    rows = pl.DataFrame({"t": range(4), "a": 0.7, "b": 0.4, "y": 1, "shop": ["Old Town"] * 3 + [twin]})
    verdict = savi.compare(rows, **PAIR, by="shop").verdict
    assert ("'Old Town'" in verdict, ascii(twin) in verdict) == (True, True)
    assert "Warning" not in savi.compare(rows[3:], **PAIR, by="shop").verdict


def test_so_are_keys_and_models_in_two_unicode_forms(engine):
    rows = melted(DATA).with_columns(pl.col("model").replace({"b": "é", "c": "e\u0301"}))
    rows = rows.with_columns(site=pl.when(lead=1).then(pl.col("site").str.normalize("NFD")).otherwise("site"))
    verdict = savi.compare(rows, **OPTIONS | {"forecasts": None}, **LONG, engine=engine).verdict
    assert r"column 'model' has 'e\u0301' and '\xe9'" in verdict
    assert r"column 'site' has 'E\u0301vora' and '\xc9vora', and 1 more" in verdict


def test_so_are_models_that_differ_in_case():
    rows = melted(DATA).with_columns(pl.col("model").replace({"c": "B"}))
    assert "has 'B' and 'b'" in savi.compare(rows, **OPTIONS | {"forecasts": None}, **LONG).verdict


def test_accents_in_an_ascii_locale(tmp_path):
    DATA.rename({"site": "région"}).write_csv(tmp_path / "a.csv")
    flags = ["--forecasts", "a,b", "--outcome", "y", "--time", "day", "--by", "région", "--format", "csv"]
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(
        [sys.executable, "-m", "savi_spark", "compare", tmp_path / "a.csv", *flags],
        capture_output=True,
        env=ascii_only,
    )
    assert pl.read_csv(done.stdout)["région"].to_list() == ["Zürich", "Évora"]


def test_a_tie_is_told_how_to_be_scored():
    rows = pl.DataFrame({"t": range(3), "a": [0.6, 0.5, 0.2], "b": 0.5, "y": [1, 0.5, 0.0]}, strict=False)
    with pytest.raises(savi.InputError, match="--score squared:0,1"):
        savi.compare(rows, **PAIR)
    scored = savi.compare(rows, **PAIR, score="squared:0,1").comparisons
    assert scored.select("loss_a", "guarantee").row(0) == (pytest.approx(0.2 / 3), "finite-sample")
    assert savi.compare(rows, **PAIR, derive="y=NULLIF(y, 0.5)").comparisons["rows"].item() == 2
    assert "drops forecasts of 0.5 too" in "".join(savi.compare(rows, **PAIR, missing=0.5).notes)


@pytest.mark.parametrize("classes", [["cat", "dog"], ["cat", "dog", "none"], [3, 1, 2]])
@pytest.mark.parametrize("form", ["frame", "csv", "long"])
def test_predicted_labels(classes, form, tmp_path):
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"t": range(60)} | {name: random.choice(classes, 60) for name in "aby"})
    rows.write_csv(tmp_path / "a.csv")
    source = {"frame": rows, "csv": tmp_path / "a.csv", "long": melted(rows, "ab")}[form]
    found = savi.compare(
        source, **PAIR, **LONG if form == "long" else {}, score="zero_one", classes=classes
    ).comparisons
    assert found.select("loss_a", "loss_b").row(0) == pytest.approx(
        [(rows[name] != rows["y"]).mean() for name in "ab"]
    )
    with pytest.raises(savi.InputError, match=r"Column 'a' .*(--classes|not one of)"):
        savi.compare(
            rows.with_columns(a=pl.lit(9 if classes[0] == 3 else "fox")),
            **PAIR,
            score="zero_one",
            classes=classes,
        )


def test_groups_from_pd_cut():
    rows = pd.DataFrame({"t": range(4), "a": [0.2, 0.3, 0.9, 0.0], "b": 0.5, "y": 1})
    found = savi.compare(rows.assign(bin=pd.cut(rows.a, [0, 0.5, 1])), **PAIR, by="bin").comparisons
    assert (found["bin"][:2].tolist(), found["rows"].tolist()) == (["(0.0, 0.5]", "(0.5, 1.0]"], [2, 1, 1])


def test_rows_without_a_model_are_passed_over_when_the_models_are_named():
    rows = pl.concat([melted(DATA), melted(DATA)[:3].with_columns(model=None)], how="vertical_relaxed")
    found = savi.compare(rows, **OPTIONS, **LONG).comparisons
    assert_same(found.drop("skipped"), RIGHT.drop("skipped"))


def test_levels_that_differ_by_rounding_or_by_one_forecast():
    cases = [
        (t, model, level, t + level * size, t + 2.0)
        for t in range(9)
        for model, size in (("a", 4), ("b", 9))
        for level in (0.15, 0.5)
    ]
    rows = pl.DataFrame(cases, ["t", "model", "level", "p", "y"], orient="row")
    rounded = rows.with_columns(level=pl.when(model="b", level=0.15).then(0.05 * 3).otherwise("level"))
    for table in (rounded, pl.concat([rows, rows[:1].with_columns(level=0.9, p=99.0)])):
        found = savi.compare(table, **PAIR, **LONG, member="level", score="wis").comparisons
        assert found["loss_a"].item() == pytest.approx(0.15 * 1.4)


def test_each_counts_a_match_for_both_teams(engine):
    random = np.random.default_rng(0)
    teams = {side: random.choice(["ajax", "benfica", "celtic"], len(DATA)) for side in ("home", "away")}
    rows, keys = DATA.with_columns(**teams), OPTIONS | {"by": ["lead"]}
    twice = pl.concat(
        [
            rows.with_columns(team="home"),
            rows.filter(pl.col("home") != pl.col("away")).with_columns(team="away"),
        ]
    )
    right = savi.compare(twice, **keys | {"by": ["team", "lead"]}).comparisons
    assert_same(local(savi.compare(rows, **keys, each="team=home+away", engine=engine).comparisons), right)
    long = savi.compare(melted(rows), **keys, **LONG, ids="site", each={"team": ["home", "away"]}).comparisons
    assert_same(long.drop("skipped"), right.drop("skipped"))


def test_each_in_a_nightly_job(tmp_path):
    job = Nightly(tmp_path, by=["lead"], each="team=site+other")
    for first, stop in ((0, 29), (29, 30)):
        job.append(days(first, stop, DATA).with_columns(other=pl.lit("Oslo")))
        run = job.check(job.run())
    assert (run.groups, run.groups_recomputed) == (6, 0)
