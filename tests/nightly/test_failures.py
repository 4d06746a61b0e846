"""Crashes, races, bad nights and damaged state."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import deltalake
import polars as pl
import pyarrow as pa
import pytest

import savi_spark as savi
from savi_spark.engines import computing
from savi_spark.nightly import state
from savi_spark.store.output import Output
from tests.helpers import savi_command, stored
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import days

pytestmark = pytest.mark.slow

# Each Spark run takes many seconds, so only `make kills` kills those, at every moment.
THOROUGH = bool(os.environ.get("SAVI_THOROUGH"))
TABLES = ["state", "history", "about", "overall", "model_sets", "paths", "leaderboard", "notices"]
TABLES += ["comparisons", "runs"]
# Forking a process that has imported the libraries spares each victim a second of its own imports.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["savi_spark.api", "deltalake", "pandas", "numba.np.arraymath", __name__])


def due(folder, **options):
    """A job with a night's rows waiting."""
    job = Nightly(folder, **options)
    job.append(days(0, 30))
    job.run()
    job.append(days(30, 60))
    return job


def _run_until_killed(job_file, table, moment):
    os.setsid()  # So that the kill takes a JVM along, and nothing else.
    write, computing.MOST_LOCAL_BYTES = Output.write, 0

    def fatal(self, name, *rest):
        if (name, moment) == (table, "before"):
            os.killpg(0, signal.SIGKILL)
        done = write(self, name, *rest)
        if name == table:
            os.killpg(0, signal.SIGKILL)
        return done

    Output.write = fatal
    savi.run(job_file)


def killed(job, table, moment, engine):
    victim = _PROCESSES.Process(target=_run_until_killed, args=(job.file(engine=engine), table, moment))
    victim.start()
    victim.join()
    assert victim.exitcode == -signal.SIGKILL


# The moment after one commit is the moment before the next.
MOMENTS = [("state", "before"), *((table, "after") for table in TABLES)]


@pytest.mark.parametrize(("table", "moment"), MOMENTS)
@pytest.mark.parametrize("paths", [True, False])
def test_a_killed_run_is_repaired(table, moment, paths, tmp_path):
    job = due(tmp_path, paths=paths or table == "paths")
    killed(job, table, moment, "polars")
    job.check(job.run())
    assert job.run().outcome == "unchanged"
    assert job.runs()["run_id"].is_unique().all()
    job.check_history()


@pytest.mark.spark
@pytest.mark.parametrize(("table", "moment"), MOMENTS if THOROUGH else [("state", "after")])
def test_a_killed_run_is_repaired_on_spark(table, moment, spark, tmp_path):
    job = due(tmp_path, paths=table == "paths")
    killed(job, table, moment, "spark" if THOROUGH else "polars")
    job.check(job.run(engine="spark"))
    job.check_history()


def test_a_killed_first_run_is_repaired(tmp_path):
    job = Nightly(tmp_path)
    job.append(days(0, 30))
    killed(job, "about", "after", "polars")
    assert "unfinished" in job.check(job.run()).reason


@pytest.mark.parametrize("first_night", [False, True][: 2 if THOROUGH else 1])
def test_of_two_racing_runs_one_wins(engine, first_night, tmp_path, monkeypatch):
    monkeypatch.setattr(computing, "MOST_LOCAL_BYTES", 0)  # Spark itself then commits.
    job = due(tmp_path, paths=True)
    if first_night:
        shutil.rmtree(job.output)
    together, commit, file = Barrier(2), state.commit, job.file(engine=engine)
    monkeypatch.setattr(state, "commit", lambda *arguments: (together.wait(200), commit(*arguments)))
    with ThreadPoolExecutor(2) as pool:
        racers = [pool.submit(savi.run, file) for _ in range(2)]
    assert sorted(type(racer.exception()).__name__ for racer in racers) == ["ConcurrentRunError", "NoneType"]
    job.check(next(racer.result() for racer in racers if not racer.exception()))
    assert sorted(job.runs()["outcome"][-2:]) == ["success", "superseded"]


def test_racing_processes(tmp_path):
    job = due(tmp_path, paths=True)
    racers = [
        subprocess.Popen([sys.executable, "-m", "savi_spark", "run", job.file()], stdout=subprocess.DEVNULL)
        for _ in range(2)
    ]
    assert sorted(racer.wait() for racer in racers) in ([0, 0], [0, 3])
    job.check()


def test_a_slow_run_cannot_overwrite_a_later_one(tmp_path, monkeypatch):
    job, commit = due(tmp_path, paths=True), state.commit

    def overtaken(*arguments):
        commit(*arguments)
        monkeypatch.undo()
        job.append(days(60, 70))
        job.run()

    monkeypatch.setattr(state, "commit", overtaken)
    job.run()
    job.check()


@pytest.mark.parametrize("trouble", ["bad row", "null time", "unreadable"])
def test_a_bad_night_leaves_last_nights_tables(trouble, tmp_path):
    job = due(tmp_path)
    before = job.versions()
    if trouble == "unreadable":
        max(job.source.rglob("*.parquet"), key=os.path.getmtime).write_bytes(b"PAR1 cut short")
    else:
        job.append(
            days(60, 61).with_columns(
                **({"a": 7.0} if trouble == "bad row" else {"day": pl.lit(None, pl.Date)})
            )
        )
    done = savi_command("run", job.file())
    assert (done.status, job.versions()) == (2, before)
    assert {
        "bad row": "'a' is not a probability",
        "null time": "missing times",
        "unreadable": "Could not read",
    }[trouble] in done.err
    assert job.runs()["outcome"].to_list() == ["success", "failed"]


def test_a_full_disk_leaves_last_nights_tables(tmp_path):
    """A limit on file size makes the same writes fail, and needs no privilege."""
    job = due(tmp_path)
    before, limited = (
        stored(job.output, "comparisons"),
        "import resource, savi_spark.cli as c; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "
        "c.main()",
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", limited, "run", job.file()], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith("Could not write")
    assert stored(job.output, "comparisons").equals(before)
    job.check(job.run())


@pytest.mark.parametrize("damage", ["bits", "lost row", "record", "file", "emptied"])
def test_damaged_state_is_refused_until_a_rebuild(damage, tmp_path):
    job = due(tmp_path)
    table = deltalake.DeltaTable(job.output / "state")
    if damage == "bits":
        table.update({"head": "checkpoint"}, predicate="k1 = 3")
    elif damage == "record":
        table.update({"record": "'{'"}, predicate="record IS NOT NULL")
    elif damage == "file":
        next((job.output / "state").rglob("*.parquet")).write_bytes(b"junk")
    else:
        table.delete("k1 = 3" if damage == "lost row" else None)
    before, done = job.versions(), savi_command("run", job.file())
    assert (done.status, job.versions()) == (1, before)
    assert "is damaged" in done.err
    assert "--rebuild" in done.err
    job.check(job.run(rebuild=True))
    job.append(days(60, 61))
    assert job.check(job.run()).groups_recomputed == 0


@pytest.mark.parametrize("table", ["state", "comparisons", "runs"])
def test_a_deleted_table_comes_back(table, tmp_path):
    job = due(tmp_path)
    job.run()
    shutil.rmtree(job.output / table)
    assert job.check(job.run()).outcome == "success"


def test_a_restored_state_goes_on(tmp_path):
    job = due(tmp_path)
    good = job.versions()["state"]
    for night in (60, 61):
        job.run()
        job.append(days(night, night + 1))
    deltalake.DeltaTable(job.output / "state").restore(good)
    assert job.check(job.run()).groups_recomputed == 0


def test_a_newer_format_is_never_touched(tmp_path):
    job = due(tmp_path)
    newer = pa.table(
        [[1]], schema=pa.schema([pa.field("x", pa.int64(), metadata={"savi_spark.format": "99"})])
    )
    deltalake.write_deltalake(job.output / "state", newer, mode="overwrite", schema_mode="overwrite")
    before, done = job.versions(), savi_command("run", job.file(), "--rebuild")
    assert (done.status, job.versions()) == (2, before)
    assert "format 99" in done.err


def test_housekeeping_does_no_harm(tmp_path):
    job = due(tmp_path, paths=True)
    job.run()
    for name in TABLES:
        table = deltalake.DeltaTable(job.output / name)
        table.optimize.compact()
        table.vacuum(0, dry_run=False, enforce_retention_duration=False)
        table.create_checkpoint()
    job.append(days(60, 61))
    assert job.check(job.run()).reason is None
