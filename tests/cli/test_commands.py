import csv
import io
import json
import subprocess
import sys

import polars as pl
import pytest

import savi_spark as savi
from savi_spark.cli import commands
from tests.helpers import OPTIONS, archive, assert_same, flags, savi_command, stored

DATA = archive(days=40, sites=("north", "=1+1", "-5"), copies=2)


@pytest.fixture
def source(tmp_path):
    DATA.write_parquet(tmp_path / "in.parquet")
    return tmp_path / "in.parquet"


def test_csv_is_the_whole_table_at_full_precision_and_safe_in_a_spreadsheet(source):
    done = savi_command("compare", source, *flags(OPTIONS), "--format", "csv")
    rows, expected = list(csv.DictReader(io.StringIO(done.out))), savi.compare(DATA, **OPTIONS).comparisons
    assert list(rows[0]) == expected.columns
    assert [float(row["log_e_a"]) for row in rows] == expected["log_e_a"].to_list()
    assert [row["site"] for row in rows[::6]] == ["-5", "'=1+1", "north"]
    assert "480 rows were pooled into 240 rounds" in done.err


def test_json_keeps_text_as_it_is(source):
    rows = json.loads(
        savi_command("compare", source, *flags(OPTIONS | {"time": ["day", "copy"]}), "--format", "json").out
    )
    assert len(rows) == 18
    assert (rows[6]["site"], rows[6]["first_time"]) == ("=1+1", {"day": "2024-01-01", "copy": 0})


def test_the_table_is_short_and_ends_with_a_verdict(source):
    lines = savi_command(
        "compare", source, *flags(OPTIONS | {"by": ["site", "lead", "copy"]})
    ).out.splitlines()
    assert lines[0].split()[:3] == ["model", "groups", "relative_loss"]
    assert lines[5 + 21] == "(the 20 rows with the strongest evidence, of 36)"
    assert lines[-1].endswith("Undecided does not mean equal.")


@pytest.mark.parametrize(
    "form", ["glob", "folder", "partitions", "delta", "partitioned delta", "csv partitions"]
)
def test_every_kind_of_source(form, tmp_path):
    data, path = archive(days=30, sites=("north", "007", "a b/c", None)), tmp_path / "in"
    if form in ("glob", "folder"):
        path.mkdir()
        (path / "_SUCCESS").touch()
        for index, part in enumerate(data.iter_slices(20)):
            part.write_parquet(path / f"part-{index}.parquet")
    elif form == "partitions":
        for (site,), part in data.group_by("site"):
            (folder := path / f"site={(site or '__HIVE_DEFAULT_PARTITION__').replace('/', '%2F')}").mkdir(
                parents=True
            )
            part.drop("site").write_parquet(folder / "0.parquet")
    elif form == "csv partitions":
        for (lead,), part in data.group_by("lead"):
            (path / f"lead={lead}").mkdir(parents=True)
            part.drop("lead").write_csv(path / f"lead={lead}/0.csv")
    else:
        data.write_delta(
            path, delta_write_options={"partition_by": ["site", "day"] if "partitioned" in form else None}
        )
    done = savi_command(
        "compare",
        path / "part-*.parquet" if form == "glob" else path,
        *flags(OPTIONS),
        "--output",
        tmp_path / "out",
    )
    assert done.status == 0, done.err
    assert_same(stored(tmp_path / "out", "comparisons"), savi.compare(data, **OPTIONS).comparisons)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("gone.csv", None, "does not exist"),
        ("cut.parquet", b"PAR1abc", "cut.parquet: it is not a whole Parquet file"),
        ("empty.csv", b"", "empty"),
    ],
)
def test_an_unreadable_source(name, content, message, tmp_path):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    done = savi_command("compare", tmp_path / name, *flags(OPTIONS), "--output", tmp_path / "out")
    assert (done.status, (tmp_path / "out").exists()) == (2, False)
    assert message in done.err


def test_progress_shows_only_on_long_work(source, monkeypatch):
    savi_command("compare", source, *flags(OPTIONS))
    assert " s] " not in savi_command("compare", source, *flags(OPTIONS)).err
    clock = iter(range(0, 10_000, 20))
    monkeypatch.setattr(commands, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    assert " s] 480 rows, 6 groups" in savi_command("compare", source, *flags(OPTIONS)).err


def test_help_loads_nothing_heavy():
    code = "import sys, savi_spark.cli as cli; cli.parser().format_help();"
    code += "print({'numpy', 'polars', 'pyarrow'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
    for command in ("compare", "calibration", "counterfactual", "run", "report", "demo"):
        assert savi_command(command, "--help").status == 0


def test_a_worker_loads_only_what_the_fold_needs():
    code = "import sys, savi_spark.engines.spark.folding, savi_spark.engines.spark.arrow_bridge;"
    code += "print({'polars', 'deltalake', 'matplotlib', 'sklearn'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_the_demo_checks_itself_and_names_its_report(tmp_path):
    done = savi_command("demo", "--output", tmp_path)
    found = stored(tmp_path, "comparisons").drop_nulls("discovery")
    assert f"{len(found):,} of the {len(found):,} discoveries are right" in done.out
    west = found.group_by("discovery").agg(pl.col("lon").mean()).sort("lon")["discovery"].to_list()
    assert west == ["physics", "neural"]
    assert "Advice, and no test: switching from physics in" in done.out and "Warning" not in done.out
    assert "the winner is still physics.\nBut an alarm is raised on 2025-11-" in done.out
    assert len(stored(tmp_path, "choices")) == 1344
    assert done.out.endswith(f"Report: {tmp_path}/report.html\n")
