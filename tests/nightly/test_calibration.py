"""Calibration as a nightly question."""

import shutil

import polars as pl
import pytest

import savi_spark as savi
from savi_spark.nightly.runs import together
from tests.folding.questions.test_features import featured
from tests.helpers import OPTIONS, assert_same, once_on_spark, savi_command, stored
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import day, days

DATA = featured(days=120, copies=2, gaps=0.05)
FEATURES = {"features": ["number", "text", "chosen"]}
ENSEMBLE = {"forecasts": {"m": ["u", "v"]}, "outcome": "amount", "score": "crps", "features": ["text"]}


class Calibrating(Nightly):
    def run(self, engine="polars", **orders):
        keys = {"source": self.source, "output": self.output, "settle": self.settle, "engine": engine}
        return savi.run(**keys, calibration={"honest": self.options}, **orders)

    def check(self, run):
        scratch = savi.calibration(self.source, **self.options)
        for name in ("calibration", "calibration_features", "reliability", "overall", "paths"):
            if (right := getattr(scratch, name)) is not None:
                assert_same(stored(self.output / "honest", name), right)
        history = pl.read_delta(str(self.output / "honest/history")).sort("started")
        standing = history.group_by("site", "lead", "model").last().drop_nulls("after")
        assert len(standing) == scratch.calibration["discovery"].sum()
        return run


@pytest.mark.slow
@pytest.mark.parametrize("options", [FEATURES | {"paths": 3}, ENSEMBLE, {"lasting": True, "window": "50d"}])
def test_appends_corrections_and_deletions_end_as_a_run_from_scratch(options, tmp_path):
    job = Calibrating(tmp_path, **options)
    job.append(days(0, 70, DATA))
    job.check(job.run())
    assert job.run().outcome == "unchanged"
    job.append(days(70, 71, DATA))
    run = job.check(job.run())
    assert (run.groups_updated, run.groups_recomputed, run.rows_read) == (6, 0, 12 * 5)
    job.table.update({"y": "1 - y", "amount": "0.0"}, predicate=f"day = '{day(69)}'")
    assert job.check(job.run()).groups_recomputed == 0
    job.table.update(
        {"number": "number + 9", "a": "0.5", "u": "1.0"}, predicate=f"day = '{day(60)}' AND lead = 3"
    )
    assert job.check(job.run()).groups_recomputed == 3
    job.table.delete("text = 'calm' OR (site = 'north' AND lead = 1)")
    assert job.check(job.run(verify=True)).verified


@pytest.mark.parametrize(("options", "engine"), once_on_spark((FEATURES,)))
def test_a_night_on_either_engine_announces_what_it_finds(options, engine, tmp_path):
    job = Calibrating(tmp_path, **options)
    job.append(days(0, 5, DATA).vstack(days(5, 6, DATA).with_columns(text=pl.lit("late"))))
    assert job.run().new_discoveries == 0
    job.append(days(6, 120, DATA))
    run = job.check(job.run(engine))
    assert (run.reason, run.groups_updated) == (None, 6)
    assert "  new: a has predictable errors at site=south, lead=1" in run.changes


def test_a_new_value_of_a_feature_rebuilds_and_says_so(tmp_path):
    job = Calibrating(tmp_path, **FEATURES)
    job.append(days(0, 58, DATA))
    job.run()
    job.append(days(58, 64, DATA))
    assert job.check(job.run()).reason == "honest: the feature 'text' has a new value"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "start", "recomputed"), [(FEATURES, 71, 0), (FEATURES, 31, 6), ({}, 31, 0)]
)
def test_a_model_joins(options, start, recomputed, tmp_path):
    job = Calibrating(tmp_path, **options, forecasts=["b"])
    data = DATA.with_columns(a=pl.when(pl.col("day") >= day(start)).then("a"))
    job.append(days(0, 70, data))
    job.run()
    job.append(days(70, 80, data))
    job.options["forecasts"] = ["a", "b"]
    assert job.check(job.run()).groups_recomputed == recomputed


def test_changed_features_are_refused_and_a_lost_table_is_written_again(tmp_path):
    job = Calibrating(tmp_path, **FEATURES)
    job.append(days(0, 70, DATA))
    job.run()
    shutil.rmtree(job.output / "honest/calibration_features")
    assert "unfinished" in job.check(job.run()).reason
    job.options["features"] = ["number"]
    with pytest.raises(
        savi.InputError, match=r"\[calibration.honest\] The job's settings changed: features was"
    ):
        job.run()
    with pytest.raises(savi.InputError, match="another kind of result"):
        savi.run(source=job.source, output=job.output, **OPTIONS, compare={"honest": {}})


def test_one_file_asks_both_questions_and_the_record_covers_both(tmp_path):
    job = Nightly(tmp_path, method="adaptive", features=["text"])
    job.append(days(0, 70, DATA))
    (file := job.file()).write_text(file.read_text() + "[compare.better]\n[calibration.honest]\n")
    run = savi.run(file, verify=True)
    assert (list(run.sections), run.verified) == (["better", "honest"], True)
    assert savi_command("report", job.output / "honest", "--output", tmp_path / "r.html").status == 0
    assert '"features":' in (tmp_path / "r.html").read_text()
    file.write_text(file.read_text() + "margin = 0.1\n")
    assert "`margin` is for a [compare.NAME] section" in savi_command("run", file).err
    assert "`features` is for a [calibration.NAME] section" in savi_command("run", job.file()).err


def test_the_record_is_not_verified_if_a_later_section_fails_its_check():
    first, second = (
        savi.Run("id", None, "polars", name, verified=own) for name, own in (("a", True), ("b", False))
    )
    record = together({"first": first, "second": second})
    assert (record.verified, record.source) == (False, "a; b")
