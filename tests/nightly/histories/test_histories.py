"""Over random options and histories, a night equals a run from scratch, and that the same steps by hand.

`SAVI_HISTORIES=100:600` runs the seeds from 100 up to 600.
"""

import os
from collections import Counter
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.folding.monitors.stray_times import HELD_WINDOW, STRAY_TIMES
from tests.helpers import assert_matches, assert_same, stored
from tests.nightly.histories.archives import MODELS, Cases, as_polars, draw_store
from tests.nightly.histories.questions import Question, pick
from tests.nightly.jobs import stored_notices

SEEDS = range(*map(int, os.environ.get("SAVI_HISTORIES", "0:12").split(":")))
NIGHTS, QUICK_SEEDS, SEED_ON_SPARK = 3, 3, 0


def warned(notices):
    """Keep the warnings that a night and a run from scratch must share, and any of a repeated load."""
    codes = (STRAY_TIMES.name, HELD_WINDOW.name, "empty_region", "repeated_load")
    shared = [notice.text for notice in notices if notice.code in codes]
    # The limit that is offered as a remedy may differ.
    return sorted(note.partition(" If that")[0] for note in shared)


def check_by_hand(question, table, scratch):
    if question.plain["bad_rows"]:
        assert len(scratch.rejected) == table.is_bad.sum()
    losses = question.losses_by_hand(table)
    if losses.empty:
        assert not len(scratch.comparisons)
        return
    assert_matches(scratch.comparisons, as_polars(losses))
    plain = {"forecasts": MODELS, "outcome": "y", "time": question.plain["time"], "lag": 3}
    right = savi.compare(as_polars(table), by=question.keys, **plain)
    assert_same(scratch.comparisons, right.comparisons, check_dtypes=False)


def check_night(output, scratch):
    findings = scratch._findings
    for name, table in findings.tables.items():
        right = findings.engine.named(table.frame, table.columns, restore_types=False).collect()
        assert_same(stored(output, name), right)


def check_question(question, accept, tables, source, output, run):
    """Check one question's night, whose `run` is None if the job failed. Tell whether it had to fail."""
    table = question.table_by_hand(tables)
    if table is None:
        with pytest.raises(savi.InputError, match=r"is empty|no place|bad values|no model|two models"):
            savi.compare(source, **question.options)
        return True
    scratch = savi.compare(source, **question.options, accept=accept)
    check_by_hand(question, table, scratch)
    if run is None:
        outcomes = pl.read_delta(f"{output}/runs").sort("started")["outcome"] if output.exists() else []
        if list(outcomes)[-1:] not in (["success"], ["unchanged"]):
            # A night leaves its results alone if no row is usable any more.
            assert not len(scratch.comparisons)
            return True
    check_night(output, scratch)
    if run is not None and run.outcome == "success":
        assert warned(run.notices) == warned(scratch.notices)
        assert stored_notices(output) == Counter(run.notices)
        assert not [notice for notice in run.notices if notice.is_warning and notice.code in accept]
    return False


def run_history(seed, folder, engine):
    random = np.random.default_rng(seed)
    source, output = folder / "source", folder / "out"
    shape = {"is_long": random.random() < 0.3, "has_outcomes_apart": random.random() < 0.3}
    skips_bad_rows = random.random() < 0.35
    cases = Cases(random, has_bad_rows=skips_bad_rows)
    stores = {
        "source": draw_store(random, source, ["site", "lead"]),
        "outcomes": draw_store(random, folder / "outcomes", ["site"]),
    }
    columns = cases.tables(**shape)["source"].columns
    outcomes = folder / "outcomes" if shape["has_outcomes_apart"] else None
    first = Question.draw(random, columns, skips_bad_rows=skips_bad_rows, outcomes=outcomes)
    if seed % 2 == 0:  # So little patience makes alarms common, even between equal models.
        first = replace(first, plain=first.plain | {"champion": MODELS[seed % 4 // 2], "patience": 0.5})
    job = {"source": source, "output": output, "settle": pick(random, [1, 3, 14, 14])}
    if random.random() < 0.15:
        questions = {"one": first, "two": first.with_other_rows(random, columns)}
        job["compare"] = {name: question.options for name, question in questions.items()}
    else:
        questions = {"": first}
        job |= first.options
    print(job, {name: vars(store) for name, store in stores.items()})

    # Half of the histories accept, each night, whatever has been warned of so far.
    accept, warned_of = [], set()
    for night in range(NIGHTS):
        accept = sorted(warned_of) if seed % 4 in (0, 1) else []
        print("changes:", cases.change() if night else None)
        tables = cases.tables(**shape)
        for name, rows in tables.items():
            stores[name].write(rows)
        try:
            # The first night is on Polars, so that another engine must continue it.
            run, failure = savi.run(**job, accept=accept, engine=engine if night else "polars"), None
        except savi.InputError as error:
            run, failure = None, error
            print(error)
        must_fail = [
            check_question(
                question, accept, tables, source, output / name, run and run.sections.get(name, run)
            )
            for name, question in questions.items()
        ]
        assert any(must_fail) == (failure is not None)
        warned_of |= {notice.code for notice in (run.notices if run else ()) if notice.is_warning}

    if failure is None:
        # With every warning accepted a strict job passes, and it only writes its tables again.
        accept = sorted({*warned_of, "rounds_lost"})
        run = savi.run(**job, accept=accept, strict=True, engine=engine)
        for name, question in questions.items():
            section = run.sections.get(name, run)
            assert (section.outcome, section.rows_read, section.groups_recomputed) == ("success", 0, 0)
            check_question(question, accept, tables, source, output / name, section)


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=[pytest.mark.slow] * (seed not in SEEDS[:QUICK_SEEDS])) for seed in SEEDS],
)
def test_a_history(seed, tmp_path):
    run_history(seed, tmp_path, "polars")


@pytest.mark.spark
def test_a_history_on_spark(spark, tmp_path):
    run_history(SEED_ON_SPARK, tmp_path, "spark")
