"""A night reads and keeps little, whatever the odd group or model does."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.folding import stored_states as states
from tests.helpers import OPTIONS, archive, once_on_spark
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import day, days
from tests.sources.steps.test_widening import LONG, melted

pytestmark = pytest.mark.slow

DATA = archive(days=205, gaps=0.02)
# Of six groups, with a checkpoint three rounds back.
A_NIGHT = 6 * 5


def long(data, models):
    return melted(data).filter(pl.col("model").is_in(list(models)))


def starting(first, data=DATA):
    return data.with_columns(b=pl.when(pl.col("day") >= day(first)).then("b"))


@pytest.mark.parametrize("paths", [False, 4])
def test_a_sparse_group_does_not_set_the_pace(paths, tmp_path):
    data = DATA.filter((pl.col("site") != "south").fill_null(True) | (pl.col("day").rank("dense") % 40 == 1))
    job = Nightly(tmp_path, paths=paths)
    job.append(days(0, 200, data))
    job.run()
    job.append(days(200, 201, data))
    assert job.check(job.run()).rows_read == 4 * 5 + 2
    job.table.update({"y": "1 - y"}, predicate=f"day = '{day(200)}'")
    assert job.check(job.run()).rows_read <= A_NIGHT


def test_a_retired_model_does_not_either_and_may_return(tmp_path):
    data = DATA.with_columns(c=pl.when(~pl.col("day").is_between(day(30), day(201))).then("c"))
    job = Nightly(tmp_path, paths=7)
    job.append(days(0, 200, data))
    job.run()
    for night in (200, 201, 202):
        job.append(days(night, night + 1, data))
        assert job.check(job.run()).rows_read == A_NIGHT
    job.table.delete(f"day = '{day(202)}'")
    job.check(job.run())


@pytest.mark.parametrize(
    ("stored_as", "options", "engine"),
    once_on_spark(
        (None, {"time": "valid", "derive": ["valid=CAST(day AS INTEGER) + lead"]}),
        ("%Y-%m-%d", {}),
        ("%Y%m%d", {}),
    ),
    indirect=["engine"],
)
def test_text_and_derived_times_leave_old_files_unopened(stored_as, options, engine, tmp_path):
    job = Nightly(tmp_path, **options)
    for first, stop in ((0, 100), (100, 110), (110, 111)):
        rows = days(first, stop, DATA)
        job.append(rows.with_columns(pl.col("day").dt.strftime(stored_as)) if stored_as else rows)
        if stop == 110:
            job.run()
    oldest = max(job.source.rglob("*.parquet"), key=lambda path: path.stat().st_size)
    content = oldest.read_bytes()
    oldest.write_bytes(b"unreadable")
    run = job.run(engine=engine)
    oldest.write_bytes(content)
    assert job.check(run).rows_read <= 6 * 11


def test_rows_read_shows_when_text_times_cannot_be_skipped(tmp_path):
    job = Nightly(tmp_path)
    for first, stop in ((0, 91), (91, 92)):
        job.append(days(first, stop, DATA).with_columns(pl.col("day").dt.strftime("%d.%m.%Y")))
        run = job.check(job.run())
    assert run.rows_read == 6 * 92


def test_one_long_lag_takes_room_in_its_own_group_only(tmp_path):
    job = Nightly(tmp_path, hypothesis="periodwise")
    job.append(days(0, 20, DATA))
    job.run()
    before = pl.read_delta(str(job.output / "state"))["head"].bin.size().sum()
    job.append(days(20, 21, DATA).head(1).with_columns(lead=pl.lit(999, pl.Int64)))
    job.check(job.run())
    assert (
        pl.read_delta(str(job.output / "state")).filter(pl.col("k1") < 999)["head"].bin.size().sum() == before
    )


def test_what_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(states, "memory_limit", lambda: 1e6)
    with pytest.raises(savi.InputError, match=r"6 groups by 3 pairs need at least .* the lag of 9,000"):
        savi.compare(DATA.with_columns(lead=pl.col("lead") * 3000), **OPTIONS, hypothesis="periodwise")


def test_many_models_under_a_limit_end_in_one_line(tmp_path):
    names = [f"m{index}" for index in range(200)]
    rows = pl.DataFrame({"g": np.arange(1000), "t": 1, "y": 1} | dict.fromkeys(names, 0.5))
    rows.write_parquet(tmp_path / "a.parquet")
    limited = (
        "import resource as r, savi_spark.cli as c; r.setrlimit(r.RLIMIT_DATA, (5 * 10**9,) * 2); c.main()"
    )
    flags = f"--forecasts {','.join(names)} --outcome y --time t --by g".split()
    done = subprocess.run(
        [sys.executable, "-c", limited, "compare", tmp_path / "a.parquet", *flags],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert "1,000 groups by 19,900 pairs need at least" in done.stderr


@pytest.mark.parametrize("first", [170, 199, 200])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "long_run", "min_rounds": 5},
        {"method": "adaptive", "baseline": "c", "margin": 0.1, "lasting": True},
    ],
)
def test_a_new_column_is_read_from_where_it_starts(first, options, tmp_path):
    job = Nightly(tmp_path, forecasts=["a", "c"], **options)
    job.append(days(0, 200, starting(first)))
    job.run()
    job.append(days(200, 201, starting(first)))
    job.options["forecasts"] = ["b", "a", "c"]
    run = job.check(job.run())
    assert (run.reason, run.groups_recomputed) == ("new models joined", 0)
    assert run.rows_read <= A_NIGHT + 6 * (200 - first)
    assert run.notes[:2] == savi.compare(job.source, **job.options).notes[:2]
    job.append(days(201, 202, starting(first)))
    assert job.check(job.run()).rows_read == A_NIGHT


@pytest.mark.parametrize(("named", "engine"), once_on_spark(False, True), indirect=["engine"])
def test_so_is_a_new_model_of_a_long_table(named, engine, tmp_path):
    job = Nightly(tmp_path, forecasts=["a", "c"] if named else None, **LONG, method="bernstein")
    whole = archive(days=205)
    job.append(long(days(0, 200, whole), "ac"))
    job.run()
    job.append(pl.concat([long(days(170, 201, whole), "b"), long(days(200, 201, whole), "ac")]))
    if named:
        job.options["forecasts"] = ["a", "b", "c"]
    run = job.check(job.run(engine=engine))
    assert (run.reason, run.groups_recomputed) == ("new models joined", 0)
    assert run.rows_read <= A_NIGHT + 6 * 30


def test_a_new_model_with_cases_of_its_own_recomputes_their_groups(tmp_path):
    job = Nightly(tmp_path, forecasts=None, **LONG)
    whole = archive(days=60)
    job.append(long(whole.filter((pl.col("day") != day(40)) | (pl.col("lead") == 3)), "ac"))
    job.run()
    job.append(long(days(35, 60, whole), "b"))
    assert job.check(job.run()).groups_recomputed == 3


@pytest.mark.parametrize(
    "options", [{"paths": 3}, {"hypothesis": "periodwise"}, {"reference": ["climatology"]}]
)
@pytest.mark.parametrize("first", [20, 40])
def test_models_join_rightly_under_any_option(first, options, tmp_path):
    job = Nightly(tmp_path, forecasts=["a", "c"], **options)
    job.append(days(0, 40, starting(first)))
    job.run()
    job.append(days(40, 42, starting(first)))
    job.options["forecasts"] = ["a", "b", "c"]
    assert job.check(job.run()).reason == "new models joined"


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_model_may_be_named_before_its_first_row(from_the_start, is_long, tmp_path):
    job = Nightly(tmp_path, **(LONG if is_long else {}))
    early, late = days(0, 30, DATA), days(30, 31, DATA)
    job.append(long(early, "ac") if is_long else early.drop("b"))
    if not from_the_start:
        job.run(forecasts=["a", "c"])
    assert "Warning: the source has no forecast from 'b' yet" in str(job.run())
    job.append(long(late, "abc") if is_long else late, schema_mode="merge")
    run = job.check(job.run())
    assert (run.rows_read, run.reason, "Warning" in str(run)) == (A_NIGHT, None, False)
