"""What operators do to a source or to the job's own tables, and what they look at in the morning."""

import json
import shutil

import deltalake
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.nightly import state
from tests.helpers import OPTIONS, assert_same, once_on_spark, savi_command, stored
from tests.nightly.jobs import Nightly
from tests.nightly.test_failures import due, killed
from tests.nightly.test_nightly import DATA, day, days
from tests.sources.steps.test_widening import nixtla_table

pytestmark = pytest.mark.slow

SWAPPED = DATA.with_columns(a="b", b="a")


@pytest.mark.parametrize(("how", "engine"), once_on_spark("put back", "recreated"), indirect=["engine"])
def test_a_table_that_reaches_the_same_version_is_another(how, engine, tmp_path):
    job = Nightly(tmp_path)
    job.append(days(0, 10))
    job.copy("source")
    job.append(days(10, 90))
    job.run()
    if how == "recreated":
        shutil.rmtree(job.source)
        job.append(days(0, 10))
    else:
        job.put_back("source")
    job.append(days(10, 90, SWAPPED))
    assert "another" in job.check(job.run(engine=engine)).reason


def test_so_is_a_nixtla_table(tmp_path):
    keys, rows = {"source": tmp_path / "s", "output": tmp_path / "o", "layout": "nixtla"}, nixtla_table(1)
    first, second, rows = "ETS", "Naive", rows.drop("horizon")
    keys["forecasts"] = [first, second]
    for own in (rows, rows.rename({first: second, second: first})):
        shutil.rmtree(keys["source"], ignore_errors=True)
        own.write_delta(keys["source"])
        assert savi.run(**keys).outcome == "success"
    right = savi.compare(own, layout="nixtla", forecasts=[first, second]).comparisons
    assert savi.load(keys["output"]).comparisons["advantage"].to_list() == pytest.approx(
        right["advantage"].to_list()
    )
    assert savi.run(**keys).outcome == "unchanged"


@pytest.mark.parametrize("paths", [False, True])
@pytest.mark.parametrize("how", ["restored", "put back"])
def test_a_bad_load_is_undone_with_source_and_state(how, paths, tmp_path):
    job = Nightly(tmp_path, paths=paths)
    job.append(days(0, 30))
    job.run()
    job.copy("source", "out/state")
    for first in (30, 60):
        job.append(days(first, first + 30, SWAPPED).with_columns(pl.col("site").replace("south", "east")))
        job.run()
    if how == "restored":
        job.table.restore(0)
        deltalake.DeltaTable(job.output / "state").restore(1)
    else:
        job.put_back("source", "out/state")
    assert "not those of the state" in job.check(job.run()).reason
    job.append(days(30, 31))
    assert job.check(job.run()).reason is None
    job.check_history()


@pytest.mark.parametrize("table", ["comparisons", "model_sets", "paths"])
def test_a_result_table_that_was_restored_is_written_again(table, tmp_path):
    job = due(tmp_path, paths=True)
    job.run()
    deltalake.DeltaTable(job.output / table).restore(1)
    assert "not those of the state" in job.check(job.run()).reason


def test_a_partition_folder_is_read_through_its_table(engine, tmp_path):
    job = Nightly(tmp_path, by=["site"], lag=1)
    job.append(days(0, 30), partition_by=["lead"])
    job.table.update({"a": "1 - a"})
    job.run(source="source/lead=1")
    job.append(days(30, 31))
    assert job.run(source="source/lead=1", engine=engine).rows_read == 3 * 5
    right = savi.compare(pl.read_delta(str(job.source)).filter(lead=1), **job.options).comparisons
    assert_same(stored(job.output, "comparisons"), right)


@pytest.mark.parametrize("source", ["source/**/*.parquet", "."])
def test_a_tables_files_are_not_read_past_its_log(source, tmp_path):
    Nightly(tmp_path).append(DATA)
    with pytest.raises(savi.InputError, match="files of the Delta table"):
        savi.compare(tmp_path / source, **OPTIONS)


def test_a_table_whose_log_is_away_is_refused(tmp_path):
    job = due(tmp_path)
    (job.source / "_delta_log").rename(tmp_path / "log")
    with pytest.raises(savi.InputError, match="now has no _delta_log"):
        job.run()
    (tmp_path / "log").rename(job.source / "_delta_log")
    assert job.check(job.run()).reason is None


def test_a_table_partitioned_by_a_timestamp_goes_on(tmp_path):
    job, timed = Nightly(tmp_path), DATA.with_columns(pl.col("day").cast(pl.Datetime("us", "UTC")))
    job.append(timed[:60], partition_by=["day"])
    job.run()
    job.append(timed[60:66])
    assert job.check(job.run()).reason is None


def test_changes_are_announced_once_however_many_runs_crash(tmp_path):
    job = Nightly(tmp_path)
    job.append(days(0, 2))
    job.run()
    job.append(days(2, 90))
    killed(job, "comparisons", "after", "polars")
    job.table.update({"a": "b", "b": "a"}, predicate="site = 'north'")
    killed(job, "history", "after", "polars")
    run = job.check(job.run())
    assert (run.new_discoveries, run.withdrawn_discoveries) == (
        stored(job.output, "comparisons")["discovery"].count(),
        0,
    )
    job.check_history()
    history = pl.read_delta(str(job.output / "history")).filter(
        site="north", lead=1, model_a="a", model_b="b"
    )
    assert history.sort("started").select("before", "after", pl.col("advantage") > 0).rows() == [
        (None, "a", True),
        ("a", "b", False),
    ]


def test_history_outlives_a_change_of_keys(engine, tmp_path):
    job = Nightly(tmp_path)
    job.append(DATA)
    job.run()
    before = len(pl.read_delta(str(job.output / "history")))
    run = job.run(rebuild=True, by=["lead", "after"], derive=["after=site"], engine=engine)
    history = pl.read_delta(str(job.output / "history"))
    assert (history["site"].count() > 0, history["after_key"].count() > 0) == (True, True)
    assert len(history) == before + run.new_discoveries


def test_an_empty_table_of_outcomes_leaves_the_results(tmp_path):
    job = Nightly(tmp_path, outcomes=tmp_path / "truth", on=["day", "site", "lead"])
    job.append(DATA.drop("y"))
    DATA.write_delta(tmp_path / "truth")
    job.run()
    before = job.versions()
    deltalake.DeltaTable(tmp_path / "truth").delete()
    with pytest.raises(savi.InputError, match="outcomes empty"):
        job.run()
    assert job.versions() == before


@pytest.mark.parametrize(("lost", "warns"), [(5, False), (6, True)])
def test_a_source_that_shrinks_by_a_tenth_is_warned_of(lost, warns, tmp_path):
    job = due(tmp_path)
    job.run()
    job.table.delete(f"day < '{day(lost)}'")
    assert ("shrunk by 10" in str(job.run())) == warns
    assert ("shrunk" in job.runs()["notes"][-1]) == warns


def test_a_mended_file_gives_a_key_its_type_back(tmp_path):
    job = Nightly(tmp_path, lag=1)
    job.source.mkdir()
    days(0, 60).write_csv(job.source / "0.csv")
    job.run()
    days(60, 61).with_columns(pl.col("lead").cast(pl.String).replace("3", "three")).write_csv(
        job.source / "1.csv"
    )
    job.run()
    days(60, 61).write_csv(job.source / "1.csv")
    job.check(job.run())
    assert stored(job.output, "comparisons").schema["lead"] == pl.Int64


def test_unfinished_files_are_passed_over_or_named(tmp_path):
    job = Nightly(tmp_path)
    job.source.mkdir()
    days(0, 30).write_parquet(job.source / "0.parquet")
    (job.source / "1.parquet.tmp").write_bytes((job.source / "0.parquet").read_bytes()[:999])
    job.check(job.run())
    (job.source / "1.parquet.tmp").rename(job.source / "1.parquet")
    with pytest.raises(savi.InputError, match=r"1\.parquet: it is not a whole Parquet file"):
        job.run()


def test_a_dry_run_tells_and_writes_nothing(tmp_path):
    job = due(tmp_path, paths=True)
    files = sorted(job.output.rglob("*"))
    told = json.loads(savi_command("run", job.file(), "--dry-run", "--verify", "--format", "json").out)
    assert sorted(job.output.rglob("*")) == files
    run = job.run()
    assert (told["dry_run"], told["verified"], told["outcome"]) == (True, True, "success")
    assert (told["changes"], told["rows_read"]) == (run.changes, run.rows_read)


def test_a_failure_is_json_too(tmp_path):
    done = savi_command("run", due(tmp_path).file(alpha=0.2), "--format", "json")
    assert (done.status, json.loads(done.out)["outcome"]) == (2, "failed")
    assert "alpha was" in json.loads(done.out)["reason"]


def test_verify_passes_a_sound_job_and_names_a_wrong_row(engine, tmp_path):
    job = due(tmp_path, paths=3, time=["day", "copy"])
    assert savi.run(job.file(), verify=True).verified
    deltalake.DeltaTable(job.output / "comparisons").update(
        {"lower": "lower - 1e-5"}, predicate="site = 'south' AND lead = 3"
    )
    deltalake.DeltaTable(job.output / "paths").delete("rounds = 6")
    done = savi_command("run", job.file(engine=engine), "--verify")
    assert done.status == 1
    assert "comparisons: 3 rows wrong, missing or extra, the first at site=south, lead=3" in done.err
    assert "paths: 18 rows" in done.err


def test_a_state_is_not_taken_for_whole_when_models_join(tmp_path):
    job = due(tmp_path, forecasts=["a", "b"])
    deltalake.DeltaTable(job.output / state.STATE).update({"head": "checkpoint"}, predicate="k1 = 3")
    with pytest.raises(savi.SaviError, match="is damaged"):
        job.run(forecasts=["a", "b", "c"])
