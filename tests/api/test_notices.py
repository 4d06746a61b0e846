"""Every command tells of a fault by the same code, which `accept` and `strict` go by."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.cli import execute
from savi_spark.support.notices import every_code
from tools import notices as manual_page

OPTIONS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "by": "site", "score": "pinball:0.5"}
READY_MADE = {"abstention_columns": ["skips_a", "skips_b"], "loss_columns": ["loss_a", "loss_b"]}
SOURCE = Path(savi.__file__).parent


def rows(sites=("north",)):
    random = np.random.default_rng(0)
    outcome = random.integers(1, 50, 200)
    forecasts = {"a": outcome + random.integers(-5, 5, 200), "b": outcome + random.integers(-9, 9, 200)}
    ready_made = {"skips_a": 0, "skips_b": 0, "loss_a": 10, "loss_b": 12}
    places = {"site": np.resize(sites, 200), "t": range(1, 201)}
    return pl.DataFrame({**places, "y": outcome, **forecasts, **ready_made})


def with_totals(path):
    totals = rows().drop("site").sum().with_columns(t=pl.lit(201, pl.Int64))
    pl.concat([rows(), totals], how="diagonal").write_csv(path)


def with_short_lines_in_a_windows_encoding(path):
    lines = rows(["Zürich"]).select(pl.exclude("b"), "b").write_csv().splitlines()
    lines[50] = lines[50].rpartition(",")[0]
    path.write_bytes("\n".join(lines).encode("cp1252"))


def with_keys_that_look_alike(path):
    rows(["north", "north\u00a0pole", "north pole"]).write_csv(path)


def with_a_stray_time(path):
    rows().with_columns(pl.col("t").replace(200, 20_000_000)).write_csv(path)


def each_command(path, **options):
    options = OPTIONS | options
    return {
        "compare": lambda: savi.compare(path, lag=1, **options),
        "calibration": lambda: savi.calibration(path, lag=1, **options),
        "counterfactual": lambda: savi.counterfactual(path, **options, **READY_MADE),
        "run": lambda: savi.run(source=path, output=path.parent / "out", lag=1, **options),
    }


def warned(notices):
    return [notice.code for notice in notices if notice.level == "warning"]


@pytest.fixture
def faulty(tmp_path):
    with_totals(tmp_path / "rows.csv")
    return tmp_path / "rows.csv"


@pytest.mark.parametrize(
    ("write", "warning", "notes"),
    [
        (with_totals, "totals_row", []),
        (with_short_lines_in_a_windows_encoding, "short_rows", ["windows_encoding"]),
        (with_keys_that_look_alike, "lookalike_keys", []),
        (with_a_stray_time, "stray_times", []),
    ],
)
def test_one_faulty_file_gives_the_same_codes_from_every_command(write, warning, notes, tmp_path):
    write(path := tmp_path / "rows.csv")
    for name, command in each_command(path, strict=True).items():
        with pytest.raises(savi.InputError, match=f"--accept {warning}") as caught:
            command()
        assert warned(caught.value.notices) == [warning], name
    assert not (tmp_path / "out" / "comparisons").exists()

    for name, command in each_command(path).items():
        answer = command()
        assert warned(answer.notices) == [warning], name
        assert set(notes) <= {notice.code for notice in answer.notices}, name
        assert answer.notes == [notice.text for notice in answer.notices]
        assert answer.notes[0].startswith("Warning: ")
        assert answer.notes[0] in answer.verdict


def test_every_command_doubts_percentages_that_stay_below_one(tmp_path, engine):
    chances = {"a": pl.col("a").clip(1, 99), "b": pl.col("b").clip(1, 99) / 100, "y": pl.col("y") % 2}
    rows().with_columns(**chances).write_csv(path := tmp_path / "rows.csv")
    for name, command in each_command(path, score="brier", percent=True, engine=engine).items():
        (doubt,) = (notice for notice in command().notices if notice.code == "percent_below_one")
        assert "no forecast of b is above 1" in doubt.text, name


def test_an_accepted_warning_becomes_a_note_and_passes_strict(faulty, engine):
    for name, command in each_command(faulty, strict=True, accept="totals_row", engine=engine).items():
        answer = command()
        (accepted,) = (notice for notice in answer.notices if notice.code == "totals_row")
        assert (accepted.level, warned(answer.notices)) == ("note", []), name
        assert accepted.text.startswith("Accepted: ")
        assert "totals row" in accepted.text
        assert "totals row" not in answer.verdict


def test_accepting_one_warning_lets_no_other_pass(faulty):
    with pytest.raises(savi.InputError) as caught:
        savi.compare(faulty, **OPTIONS, lag=1, strict=True, accept=["stray_times"])
    assert warned(caught.value.notices) == ["totals_row"]


def test_a_misspelt_code_is_refused_with_the_nearest(faulty):
    with pytest.raises(savi.InputError, match=r"No warning has the code 'total_row'.*'totals_row'"):
        savi.compare(faulty, **OPTIONS, accept=["total_row"])


def test_notices_are_stored_and_come_back(faulty, tmp_path):
    result = savi.compare(faulty, **OPTIONS, lag=1)
    result.write(tmp_path / "kept")
    assert savi.load(tmp_path / "kept").notices == result.notices
    table = pl.read_delta(str(tmp_path / "kept/notices")).select("code", "level", "text")
    assert {savi.Notice(*row) for row in table.rows()} == set(result.notices)


def test_the_command_line_names_the_code_to_accept(faulty, capsys):
    flags = ["--forecasts", "a,b", "--outcome", "y", "--time", "t", "--score", "mae", "--lag", "1"]
    assert execute(["compare", str(faulty), *flags, "--by", "site"]) == 0
    assert "--accept totals_row" in capsys.readouterr().err
    assert (
        execute(["compare", str(faulty), *flags, "--by", "site", "--strict", "--accept", "totals_row"]) == 0
    )
    assert "Warning" not in "".join(capsys.readouterr())


def test_the_manual_lists_every_code_with_what_settles_it():
    assert manual_page.TARGET.read_text() == manual_page.text(), "Run `make notices`."
    for code in every_code().values():
        assert re.fullmatch(r"[a-z]+(_[a-z]+)*", code.name)
        assert code.meaning.endswith(".")
        assert code.remedy.endswith(".") or (code.level, code.remedy) == ("note", "")


def test_every_declared_code_is_given_somewhere():
    texts = [path.read_text() for path in SOURCE.rglob("*.py")]
    declared = [name for text in texts for name in re.findall(r"(?m)^(\w+) = (?:warning|note)\(", text)]
    words = re.findall(r"\w+", "\n".join(texts))
    assert len(declared) == len(every_code())
    assert [name for name in declared if words.count(name) <= declared.count(name)] == []
