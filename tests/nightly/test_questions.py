"""Windows, sections, and frames as the nightly source."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, assert_same, savi_command, stored
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import DATA, day, days

SECTIONS = """
[compare.by_site]
by = ["site"]
lag = 3

[compare.lately]
window = "20d"
score = "spherical"
filter = "site = 'north'"
derive = { half = "(a + b) / 2" }
forecasts = ["a", "half"]
"""


def test_a_window_shows_within_30_days_that_the_old_winner_has_broken(tmp_path):
    random, count = np.random.default_rng(0), 1030
    chance = random.beta(0.4, 0.4, (count, 10))
    is_broken = np.arange(count)[:, None] >= 1000
    rows = pl.DataFrame(
        {
            "day": [day(index) for index in range(count) for _ in range(10)],
            "y": (random.random(chance.shape) < chance).ravel(),
            "old": np.where(is_broken, chance < 0.5, chance).ravel(),
            "rival": np.clip(chance + random.normal(0, 0.25, chance.shape), 0, 1).ravel(),
        }
    )
    keys = {
        "source": tmp_path / "s",
        "output": tmp_path / "o",
        "forecasts": ["old", "rival"],
        "outcome": "y",
        "time": "day",
        "method": "adaptive",
    }

    def verdicts(first, stop):
        days(first, stop, rows).write_delta(keys["source"], mode="append")
        savi.run(**keys, compare={"always": {}, "lately": {"window": "90d"}})
        return [
            savi.load(keys["output"] / name).comparisons["discovery"].item() for name in ("always", "lately")
        ]

    assert verdicts(0, 1000) == ["old", "old"]
    assert verdicts(1000, 1030) == ["old", "rival"]


@pytest.mark.slow
def test_a_window_moves_without_reading_what_lies_before_it(tmp_path):
    job = Nightly(tmp_path, window="10d", paths=True)
    job.append(days(0, 30))
    job.append(days(30, 60))
    job.run()
    reads = {}
    for night in range(60, 70):
        job.append(days(night, night + 1))
        run = job.check(job.run())
        reads[run.reason] = max(run.rows_read, reads.get(run.reason, 0))
    assert reads == {None: 6 * 5, "the window moved": 6 * 11}
    job.table.delete(f"day > '{day(50)}'")
    assert job.check(job.run()).reason == "the window moved back"


def test_sections_answer_apart_and_one_failure_holds_up_no_other(tmp_path):
    job = Nightly(tmp_path)
    job.append(days(0, 60))
    (file := job.file()).write_text(file.read_text() + SECTIONS)
    run = savi.run(file)
    assert (list(run.sections), run.groups) == (["by_site", "lately"], 3 + 2)
    right = savi.compare(days(0, 60), **OPTIONS | {"by": ["site"], "lag": 3}).comparisons
    assert_same(stored(job.output / "by_site", "comparisons"), right)
    assert stored(job.output / "lately", "comparisons")["model_b"].to_list() == ["half"] * 2
    job.append(days(60, 61).with_columns(c=7.0))
    done = savi_command("run", file)
    assert (done.status, done.err.startswith("[compare.by_site] Column 'c'")) == (2, True)
    assert stored(job.output / "lately", "comparisons")["last_time"].max() == day(60)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[compare.state]", "cannot be called 'state'"),
        ('[compare."../x"]', "cannot be called"),
        ('[compare.a]\noutput = "x"', "holds for the whole job"),
        ("[compare.a]\nalpah = 1", r"\[compare.a\] A job has no key"),
        ("[compare]\nalpha = 0.1", "a section with a name"),
    ],
)
def test_bad_sections(text, message, tmp_path):
    (file := Nightly(tmp_path).file()).write_text(file.read_text() + text)
    with pytest.raises(savi.InputError, match=message):
        savi.run(file)


def test_a_frame_is_read_whole_unless_its_old_rows_are_vouched_for(engine, request, tmp_path):
    def night(rows, **keys):
        source = (
            request.getfixturevalue("spark").createDataFrame(rows.rows(), rows.columns)
            if engine == "spark"
            else rows.lazy()
        )
        run = savi.run(source=source, output=tmp_path / "o", settle=3, **OPTIONS, **keys)
        assert_same(stored(tmp_path / "o", "comparisons"), savi.compare(rows, **OPTIONS).comparisons)
        return run

    data = DATA.drop_nulls("site")
    savi.run(source=days(0, 59, data), output=tmp_path / "o", settle=3, **OPTIONS)
    run = savi.run(source=days(0, 60, data), output=tmp_path / "o", settle=3, **OPTIONS)
    assert (run.rows_read, run.source, "trust_settled = true" in str(run)) == (4 * 60, "a frame", True)
    corrected = days(0, 61, data).with_columns(y=pl.when(day=day(58)).then(1 - pl.col("y")).otherwise("y"))
    run = night(corrected.filter((pl.col("day") < day(57)) | (pl.col("lead") == 1)), trust_settled=True)
    assert (run.rows_read, run.groups_recomputed, run.reason) == (4 + 2 * 4, 0, None)


def test_a_new_group_of_a_vouched_frame_brings_its_history(tmp_path):
    keys = {"output": tmp_path / "o", "settle": 3, "trust_settled": True, **OPTIONS}
    savi.run(source=days(0, 60).filter(lead=1), **keys)
    assert savi.run(source=days(0, 61), verify=True, **keys).verified


def test_verify_catches_a_vouch_that_was_wrong(tmp_path):
    keys = {"output": tmp_path / "o", "settle": 3, "trust_settled": True, **OPTIONS}
    savi.run(source=days(0, 60), **keys)
    with pytest.raises(savi.SaviError, match="differ from a run from scratch"):
        savi.run(source=days(0, 61, archive(1)), verify=True, **keys)


def test_files_that_the_filter_empties_are_not_read_again(tmp_path):
    job = Nightly(tmp_path, filter="lead = 1")
    job.source.mkdir()
    for lead in (1, 3):
        days(0, 30).filter(lead=lead).write_csv(job.source / f"{lead}.csv")
    job.run()
    (job.source / "3.csv").unlink()
    days(30, 31).write_csv(job.source / "4.csv")
    assert job.check(job.run()).reason is None
