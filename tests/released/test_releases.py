"""A program written against a release keeps working, with the same numbers, and what it stored opens."""

import importlib
import io
import json
import tomllib
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.nightly.jobs import Nightly
from tests.released import observe

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)


def surface(release):
    return json.loads((release / "surface.json").read_text())


@cache
def recorded(release):
    """The generated archive, and each case's options and tables."""
    with zipfile.ZipFile(release / "numbers.zip") as files:
        data = pl.read_parquet(io.BytesIO(files.read("archive.parquet")))
        return data, json.loads(files.read("numbers.json"))


def stored(jobs, named="*stored.zip"):
    """Each folder of each release's zip files: those that hold a job, or the others."""
    for path in (path for release in RELEASES for path in sorted(release.glob(named))):
        with zipfile.ZipFile(path) as files:
            names = set(files.namelist())
        for folder in sorted({name.split("/")[0] for name in names}):
            if (f"{folder}/job.toml" in names) == jobs:
                yield pytest.param(path, folder, id=f"{path.parent.name}-{folder}")


def unpacked(path, folder, into):
    with zipfile.ZipFile(path) as files:
        files.extractall(into, [name for name in files.namelist() if name.startswith(f"{folder}/")])
    return into / folder


def assert_same_tables(found, expected):
    for table, columns in expected.items():
        assert list(found[table]) == list(columns), table
        for name, column in columns.items():
            own, place = found[table][name], f"{table}.{name}"
            assert own["type"] == column["type"], place
            if "Float" in column["type"]:
                values = (np.array(each["values"], dtype=float) for each in (own, column))
                np.testing.assert_allclose(*values, rtol=1e-9, atol=1e-12, err_msg=place)
            else:
                assert own["values"] == column["values"], place


def test_every_release_is_recorded():
    assert {"3170a36", "0de180e", "44cac03"} <= {release.name for release in RELEASES}


@each_release
def test_modules_import(release):
    for path in surface(release)["modules"]:
        assert importlib.import_module(path)


@each_release
def test_names_and_signatures(release):
    now = observe.names()
    for name, before in surface(release)["names"].items():
        assert name in now
        if before is None:
            continue
        positional, kept = (
            [own for own in each if "KEYWORD_ONLY" not in own] for each in (before, now[name])
        )
        positional = [own for own in positional if "VAR_KEYWORD" not in own]
        assert kept[: len(positional)] == positional, name
        assert [own for own in before if own not in now[name] and "VAR_KEYWORD" not in own] == [], name
        new = [own for own in now[name] if own not in before and not own[1].startswith("VAR_")]
        assert all(default is not None for _, _, default in new), name


@each_release
def test_flags(release):
    now = observe.flags()
    for command, flags in surface(release)["flags"].items():
        for name, before in flags.items():
            own = now[command][name]
            assert set(before["choices"]) <= set(own["choices"]), (command, name)
            assert own | {"choices": []} == before | {"choices": []}, (command, name)
        assert [name for name in now[command] if name not in flags and name[0] != "-"] == []
    for name, choices in surface(release)["choices"].items():
        assert set(choices) <= set(observe.choices()[name])


@each_release
@pytest.mark.parametrize("call", ["compare", "calibration", "counterfactual"])
def test_each_flag_is_a_keyword(release, call):
    data, cases = recorded(release)
    case = next(case for case in cases.values() if case["call"] == call)
    flags = set(surface(release)["flags"][call]) - {"source", "--help", "--output", "--format"}
    unstated = dict.fromkeys(flag[2:].replace("-", "_") for flag in flags)
    assert_same_tables(
        observe.tables(getattr(savi, call)(data, **unstated | case["options"])), case["tables"]
    )


@each_release
def test_job_keys(release, tmp_path):
    keys = surface(release)["job_keys"]
    assert set(keys) <= set(observe.job_keys())
    (tmp_path / "job.toml").write_text("".join(f"{key} = 0\n" for key in keys))
    with pytest.raises(savi.InputError, match="needs `source`"):  # It comes after the check for unknown keys.
        savi.run(tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("release", "name"),
    [pytest.param(own, name, id=f"{own.name}-{name}") for own in RELEASES for name in recorded(own)[1]],
)
def test_columns_and_numbers(release, name):
    data, cases = recorded(release)
    assert_same_tables(observe.numbers(data, cases[name]), cases[name]["tables"])


@pytest.mark.parametrize(("path", "folder"), list(stored(jobs=False)))
def test_stored_results_open_whole(path, folder, tmp_path):
    result = savi.load(unpacked(path, folder, tmp_path))
    assert_same_tables(observe.tables(result), recorded(path.parent)[1][folder]["loaded"])
    assert result.verdict in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(("path", "folder"), list(stored(jobs=True)))
def test_stored_jobs_go_on_without_a_rebuild(path, folder, tmp_path):
    job = Nightly(unpacked(path, folder, tmp_path))
    keys = tomllib.loads((job.folder / "job.toml").read_text())
    job.options = {key: value for key, value in keys.items() if key not in ("source", "output", "settle")}
    assert savi.load(job.output).comparisons.height
    assert savi.load(job.output).leaderboard.height
    columns = {table.name: pl.scan_delta(str(table)).collect_schema() for table in job.output.iterdir()}
    assert savi.run(job.folder / "job.toml").outcome == "unchanged"
    job.append(pl.read_parquet(job.folder / "tonight.parquet"))
    run = job.check(savi.run(job.folder / "job.toml"))
    assert (run.groups_updated > 0, run.groups_recomputed, run.reason) == (True, 0, None)
    for name, before in columns.items():
        added = {"notes": pl.String} if name == "runs" else {}
        assert list(pl.scan_delta(str(job.output / name)).collect_schema().items()) == [
            *({**before} | added).items()
        ]


@pytest.mark.parametrize(("path", "kind"), list(stored(jobs=True, named="kinds.zip")))
def test_jobs_of_each_kind_open_whole_and_go_on_to_the_releases_numbers(path, kind, tmp_path):
    folder = unpacked(path, kind, tmp_path)
    observe.date_grids(folder)
    expected = json.loads((folder / "tables.json").read_text())

    def assert_outputs(night):
        found = observe.outputs(folder / "out")
        assert list(found) == list(expected[night]) != []
        for section, tables in expected[night].items():
            assert_same_tables(found[section], tables)

    assert_outputs("before")
    assert savi.run(folder / "job.toml").outcome == "unchanged"
    observe.add_tonight(folder)
    run = savi.run(folder / "job.toml", verify=True)
    assert_outputs("after")
    # That layout is read whole on any change.
    assert (run.verified, run.groups_updated > 0) == (True, kind != "mmf")
    usual = {"lately": "the window moved"} if kind == "sections" else {}
    assert observe.reasons(run) == expected.get("reasons", usual)
