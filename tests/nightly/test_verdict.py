"""A run shows the standing verdict beside what changed, on an idle night too."""

import json

import deltalake
import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, savi_command, stored
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import days

DATA = archive(days=100, gaps=0.02)
PAIR = {"forecasts": ["a", "b"]}


def about(output):
    return dict(pl.read_delta(str(output / "about")).select("item", "value").rows())


def test_each_night_gives_the_verdict_and_the_about_of_a_run_from_scratch(engine, tmp_path):
    job = Nightly(tmp_path, **PAIR, family=["lead"])
    job.append(days(0, 99, DATA))
    job.run()
    job.append(days(99, 100, DATA))
    run, idle = job.run(engine=engine), job.run(engine=engine)
    scratch = savi.compare(DATA, **OPTIONS | PAIR, family="lead")
    scratch.write(tmp_path / "scratch")
    assert about(job.output) == about(tmp_path / "scratch")
    assert (idle.outcome, idle.verdict) == ("unchanged", run.verdict)
    assert all(str(own).endswith(f"\n\n{run.verdict}") for own in (run, idle))
    *start, guarantee = scratch.verdict.splitlines()
    assert run.verdict.startswith("\n".join(start))
    assert run.verdict.endswith(guarantee)

    table = scratch.comparisons
    a, b, gap = (np.average(table[own], weights=table["rounds"]) for own in ("loss_a", "loss_b", "advantage"))
    assert f"mean loss {a:.3g} against {b:.3g}, {a / b - 1:.1%} higher; advantage {gap:.3g}." in run.verdict
    evidence = table["e_a"].mean(), table["e_b"].mean()
    assert "a vs b: {:.3g} for a and {:,.0f} for b, over 6 groups.".format(*evidence) in run.verdict


def test_one_group_has_its_interval(tmp_path):
    rows = DATA.filter(site="north", lead=1)
    run = savi.run(source=rows, output=tmp_path, **OPTIONS | PAIR | {"by": [], "lag": 1})
    ends = stored(tmp_path, "comparisons").select("advantage", "lower", "upper").row(0)
    assert "advantage {:.3g}, between {:.3g} and {:.3g}.".format(*ends) in run.verdict


def test_a_state_without_a_verdict_takes_it_from_the_tables(tmp_path):
    job = Nightly(tmp_path, **PAIR)
    job.append(DATA)
    verdict = job.run().verdict
    job.edit_record(lambda record: record.pop("verdict"))
    deltalake.DeltaTable(job.output / "about").delete("item = 'outcomes'")
    idle = job.run()
    assert (idle.outcome, idle.verdict) == ("unchanged", verdict)


def test_a_warning_about_one_load_is_given_once(tmp_path):
    job = Nightly(tmp_path, **PAIR)
    job.append(DATA)
    job.run()
    job.table.delete("day < '2024-02-01'")
    assert [str(job.run()).count("has shrunk") for _ in range(2)] == [1, 0]


@pytest.mark.parametrize("form", ["text", "json"])
def test_each_section_has_its_own(form, tmp_path):
    job = Nightly(tmp_path, **PAIR)
    job.append(DATA)
    file = job.file()
    file.write_text(file.read_text() + '[compare.lately]\nwindow = "1mo"\n[calibration.honest]\n')
    out = savi_command("run", file, "--format", form).out
    shown = json.loads(out)["verdict"] if form == "json" else out
    lately, honest = shown.split("[honest]")
    assert "Compared a and b on the outcome 'y', by the score brier, for 'day' from 2024-03-01" in lately
    assert "Tested the calibration of a and b on the outcome 'y'" in honest
    assert "for predictable errors, over 6 groups." in honest
