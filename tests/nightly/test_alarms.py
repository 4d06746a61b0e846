"""A job announces each alarm once, and its choices and alarms are those of a run from scratch."""

import datetime
import json

import deltalake
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.nightly import runs
from savi_spark.store.output import Output
from tests.findings.test_actions import CASES, PLAIN, assert_expected, broken, fleet
from tests.findings.test_guard import frame
from tests.helpers import assert_same, once_on_spark, savi_command, stored
from tests.nightly.jobs import Nightly, stored_notices

pytestmark = pytest.mark.slow
DATA = frame(**fleet())


def rounds(first, end, data=DATA):
    return data.filter(pl.col("t").is_between(first, end - 1))


@pytest.fixture
def job(tmp_path):
    job = Nightly(tmp_path, **PLAIN, lag=None)
    job.append(rounds(0, 150))
    assert job.run().new_alarms == len(stored(job.output, "alarms")) > 0
    return job


def raised_since(job, time):
    return len(stored(job.output, "alarms").filter(pl.col("t") >= time))


@pytest.mark.parametrize(("case", "engine"), once_on_spark(*CASES))
def test_night_by_night_the_airports_give_the_expected_tables(case, engine, airports, reference, tmp_path):
    ends = [datetime.date(2016, 1, 5), datetime.date(2016, 1, 9), datetime.date(2018, 1, 1)]
    for name, data in (("alarms", broken(airports)), ("choices", airports)):
        (folder := tmp_path / name).mkdir()
        job, announced = Nightly(folder, **CASES[case], family="lead"), 0
        for start, end in zip([datetime.date(2000, 1, 1), *ends], ends, strict=False):
            job.append(data.filter(pl.col("date").is_between(start, end, closed="left")))
            run = job.run(engine=engine if end == ends[-1] else "polars")
            announced += run.new_alarms
        assert (run.reason, run.groups_recomputed, announced) == (None, 0, len(stored(job.output, "alarms")))
        assert_expected(name, case, stored(job.output, name), reference)


def test_new_alarms_lead_the_terminal_and_are_in_the_record_and_in_runs(job):
    job.append(rounds(150, 170))
    record = json.loads(savi_command("run", job.file(), "--dry-run", "--format", "json").out)
    done = savi_command("run", job.file(), "--verify")
    lines, count = done.out.splitlines(), raised_since(job, 150)
    assert (done.status, lines[0], record["new_alarms"]) == (0, f"{count} new alarms.", count)
    listed = lines[1 : 1 + count]
    assert any(
        own.startswith("Alarm: old has lately been worse than new at g=11, since about 15") for own in listed
    )
    assert (
        lines[1 + count].startswith("Advice, and no test: switching from old in") and "Alarm:" not in done.err
    )
    assert record["notes"][:count] == listed == job.runs()["notes"][-1].splitlines()[:count]
    assert [notice["code"] for notice in record["notices"][:count]] == ["alarm"] * count
    assert {notice.text for notice in stored_notices(job.output) if notice.code == "alarm"} == set(listed)
    idle = job.check(job.run())
    assert str(idle).splitlines()[:2] == ["0 new alarms.", lines[1 + count]]


def test_a_corrected_source_withdraws_the_alarms_that_it_caused(job):
    job.append(rounds(150, 200))
    assert job.check(job.run()).new_alarms and len(stored(job.output, "alarms").filter(g=11))
    job.table.update({"old": "old - 4"}, predicate="g = 11 AND t >= 150")
    run = job.check(job.run())
    assert (run.new_alarms, run.groups_recomputed) == (0, 1)
    assert not len(stored(job.output, "alarms").filter(g=11)) and "have withdrawn" in run.notes[0]
    assert stored(job.output, "choices").filter(g=11).select("model", "last_alarm").rows() == [("old", None)]


@pytest.mark.parametrize(
    "change", [{"champion": "new"}, {"patience": 10}, {"margin": 0.1}, {"reference": ["blend"]}]
)
def test_another_champion_or_patience_keeps_the_comparisons_and_retells_no_old_alarm(job, change):
    before = stored(job.output, "comparisons")
    run = job.check(job.run(**change), **change)
    assert (run.new_alarms, run.withdrawn_discoveries, raised_since(job, 0) > 0) == (0, 0, True)
    if "reference" not in change:
        assert_same(stored(job.output, "comparisons").select(before.columns), before)
    job.append(rounds(150, 200))
    assert job.check(job.run(**change), **change).new_alarms == raised_since(job, 150)


def test_a_champion_can_come_and_go(job):
    job.options.pop("champion")
    assert job.check(job.run()).new_alarms == 0 == raised_since(job, 0)
    job.append(rounds(150, 200))
    run = job.check(job.run(champion="old"), champion="old")
    assert 0 < run.new_alarms == raised_since(job, 150) < raised_since(job, 0)


def test_the_threshold_follows_the_number_of_groups(job):
    job.append(rounds(0, 150).filter(pl.col("g").is_between(5, 8)).with_columns(pl.col("g") + 100))
    assert job.check(job.run()).reason is None
    job.append(rounds(0, 150).filter(g=0).with_columns(pl.col("g") + 200))
    run = job.check(job.run())
    assert "threshold changed" in run.reason
    assert run.new_alarms == len(stored(job.output, "alarms").filter(g=200)) > 0


@pytest.mark.parametrize("step", ["overall", "alarms", "comparisons", "runs"])
def test_a_crash_loses_no_news_and_repeats_none(job, step, monkeypatch):
    write = Output.write

    def crashing(self, name, *rest):
        if name == step:
            raise KeyboardInterrupt
        return write(self, name, *rest)

    job.append(rounds(150, 170))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Output, "write", crashing)
        job.run()
    job.append(rounds(170, 200))
    assert job.check(job.run()).new_alarms == raised_since(job, 150) > 0
    assert job.run().outcome == runs.UNCHANGED


def as_stored_without_codes(record):
    """Earlier releases stored the verdict as text alone, the news as lines, and no `accept`."""
    for key in ("advice", "warnings", "discoveries", "had_news"):
        del record[key]
    del record["settings"]["accept"]
    record["alarms"]["test"][-1].pop("accept", None)
    for news in record["alarms"]["news"]:
        news[-1] = [notice["text"] for notice in news[-1]]


def test_a_record_without_codes_still_gives_its_advice_and_its_unannounced_alarms(job):
    job.append(rounds(150, 170))
    alarms = [notice for notice in job.run().notices if notice.code == "alarm"]
    before = job.run()
    job.edit_record(as_stored_without_codes)
    after = job.run()
    assert str(after).replace(after.run_id, before.run_id) == str(before)
    deltalake.DeltaTable(job.output / "runs").delete()
    assert job.check(job.run()).notices[: len(alarms)] == alarms != []


def test_accepting_a_warning_leaves_the_alarms_test_as_it_was(job):
    job.append(rounds(150, 200))
    job.run()
    job.table.update({"old": "old - 4"}, predicate="g = 11 AND t >= 150")
    assert job.run(accept=["source_shrunk"]).notices[0].code == "alarms_withdrawn"


def test_a_table_of_alarms_that_was_put_back_is_mended(job):
    job.copy("out/alarms")
    job.append(rounds(150, 200))
    job.run()
    job.put_back("out/alarms")
    run = job.check(job.run())
    assert run.new_alarms == 0 and "not those of the state's run" in run.reason


def test_someone_elses_table_of_choices_is_left_alone(tmp_path):
    job = Nightly(tmp_path, **PLAIN, lag=None)
    job.append(rounds(0, 30))
    DATA.write_delta(job.output / "choices")
    with pytest.raises(savi.InputError, match="choices exists and was not written by savi"):
        job.run()
    assert not (job.output / "state").exists()
