"""A run's notices have codes, obey `accept` and `strict`, and are stored in a table."""

import json
import shutil

import polars as pl
import pytest

import savi_spark as savi
from savi_spark import engines
from savi_spark.store.output import Output
from tests.helpers import OPTIONS, savi_command
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import DATA, day, days


def levels(run):
    return {notice.code: notice.level for notice in run.notices}


@pytest.fixture
def job(tmp_path):
    job = Nightly(tmp_path)
    job.append(days(0, 30))
    job.run()
    return job


@pytest.mark.parametrize("code", ["source_shrunk", "repeated_load", "model_awaited"])
def test_a_warning_about_a_load_stops_a_strict_job_until_it_is_accepted(job, code):
    if code == "source_shrunk":
        job.table.delete("day < '2024-01-10'")
    elif code == "repeated_load":
        job.append(days(29, 30))
    else:
        job.options["forecasts"] = ["a", "b", "c", "later"]
    warnings = [notice.code for notice in savi.run(job.file(), dry_run=True).notices if notice.is_warning]
    assert code in warnings
    before = job.versions()
    with pytest.raises(savi.InputError) as stop:
        job.run(strict=True)
    assert ([notice.code for notice in stop.value.notices], job.versions()) == (warnings, before)
    run = job.run(strict=True, accept=warnings)
    assert (levels(run)[code], "Warning" in str(run)) == ("note", False)
    assert run.notes == [notice.text for notice in run.notices]


def test_the_advice_on_reading_the_whole_source_stops_no_job_and_can_be_accepted(tmp_path):
    keys = {"source": days(0, 30), "output": tmp_path, "strict": True, **OPTIONS}
    savi.run(**keys)
    assert levels(savi.run(**keys))["rebuild_recurs"] == "warning"
    assert levels(savi.run(**keys, accept="rebuild_recurs"))["rebuild_recurs"] == "note"


def test_a_change_of_accept_only_writes_the_tables_again(tmp_path):
    job = Nightly(tmp_path, lag=None, paths=True)
    job.append(days(0, 60, DATA.with_columns(y=(pl.col("site") == "north").fill_null(False))))
    codes = sorted({notice.code for notice in job.run().notices if notice.is_warning})
    assert codes
    assert job.run(accept=codes).reason == "accept changed"
    for change, level in (({}, "warning"), ({"accept": codes, "strict": True}, "note")):
        run = job.check(job.run(**change), **change)
        assert (run.outcome, run.rows_read, run.groups_recomputed) == ("success", 0, 0)
        assert {levels(run)[code] for code in codes} == {level}
        idle = job.run(**change)
        assert (idle.outcome, "Warning" in idle.verdict) == ("unchanged", level == "warning")


@pytest.mark.parametrize("is_idle", [False, True])
def test_a_file_that_is_read_only_to_find_the_changes_gives_its_notices(is_idle, tmp_path):
    job = Nightly(tmp_path, window="7d")
    job.source.mkdir()
    days(30, 60).write_csv(job.source / "1.csv")
    assert "windows_encoding" not in levels(job.run())
    # These rows lie before the window, so the fold has no need of them.
    late = days(0, 1).with_columns(site=pl.lit("Zürich")).write_csv().encode("cp1252")
    (job.source / "2.csv").write_bytes(late)
    if not is_idle:
        days(60, 61).write_csv(job.source / "3.csv")
    run = job.run()
    assert (run.outcome == "unchanged", run.reason) == (is_idle, None)
    assert "windows_encoding" in levels(run)
    assert "in the window" not in str(run)


def test_the_json_has_the_notices_and_the_route_of_each_section(job):
    file = job.file(output="sections")
    file.write_text(file.read_text() + "[compare.notices]\n[calibration.honest]\n")
    record, idle = (json.loads(savi_command("run", file, "--format", "json").out) for _ in range(2))
    sections = record["sections"]
    assert record["notices"] == [
        notice | {"text": f"{notice['text']} [{name}]"}
        for name, section in sections.items()
        for notice in section["notices"]
    ]
    assert record["notes"] == [notice["text"] for notice in record["notices"]] != []
    assert record["route"] == sections["notices"]["route"] is not None
    assert (idle["route"], idle["notices"]) == (None, [])


def test_the_table_holds_the_notices_of_the_last_run_that_wrote(job):
    job.copy("out/notices")
    job.append(days(29, 31))
    run, idle = job.check(job.run()), job.run()
    output = Output(engines.choose(None, engine="polars"), job.output)
    assert (set(output.notices_of(run.run_id)), output.notices_of(idle.run_id)) == (set(run.notices), None)
    job.put_back("out/notices")
    assert "not those of the state's run" in job.check(job.run()).reason


def test_a_job_without_the_table_gets_it_with_its_next_change(job):
    shutil.rmtree(job.output / "notices")
    assert job.run().outcome == "unchanged"
    job.append(days(30, 31))
    assert job.check(job.run()).reason is None


def test_someone_elses_table_of_notices_is_left_alone(tmp_path):
    job = Nightly(tmp_path)
    job.append(days(0, 30))
    pl.DataFrame({"theirs": [day(1)]}).write_delta(job.output / "notices")
    with pytest.warns(UserWarning, match="notices are not stored"):
        assert job.run().outcome == "success"
    assert job.run().outcome == "unchanged"
    assert pl.read_delta(str(job.output / "notices")).columns == ["theirs"]
