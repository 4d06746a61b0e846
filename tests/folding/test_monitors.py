"""A new check is one class, and one line in the list of monitors."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.folding import monitors
from savi_spark.folding.counts import Summary
from savi_spark.folding.fold import total_counts
from savi_spark.folding.monitors.monitor import Monitor
from savi_spark.folding.states import StateArray
from savi_spark.support import notices
from tests.folding.test_fold import DATA, account_of, planned, share_out
from tests.helpers import OPTIONS, START
from tests.nightly.jobs import Nightly

CERTAIN = notices.Code("certain", notices.WARNING, "A model is sometimes certain.", "Clip its forecasts.")


@dataclass(frozen=True)
class Certainties(Summary):
    rows: list[int] = field(default_factory=list)


class CertainForecasts(Monitor):
    """Count each model's forecasts of exactly 1."""

    @classmethod
    def arrays(cls, plan, room):
        return {"certainties": StateArray.by_input(plan, kind=np.int64)}

    def add_rows(self, rows):
        for model, forecast in enumerate(rows.values.forecasts):
            by_group = np.add.reduceat(forecast == 1, rows.segments.starts, dtype=np.int64)
            self.state["certainties"][rows.segments.slots, model] += by_group

    def summarise(self, results):
        return Certainties(self.state["certainties"][results.groups].sum(axis=0).tolist())

    @classmethod
    def notices(cls, plan, counts, context):
        for model, rows in zip(plan.spec.models, counts.summary(Certainties).rows, strict=False):
            if rows:
                yield CERTAIN(f"{model} is certain in {rows} rows.")


@pytest.fixture
def add_the_line(monkeypatch):
    # The code is declared for one test only, so that it stays out of the manual's list.
    monkeypatch.setitem(notices._DECLARED, CERTAIN.name, CERTAIN)
    return lambda: monkeypatch.setattr(monitors, "MONITORS", [*monitors.MONITORS, CertainForecasts])


def found_in(given):
    return [notice for notice in given if notice.code == CERTAIN.name]


def expected_of(data, models="abc"):
    counts = {model: (data[model] == 1).sum() for model in models}
    return [CERTAIN(f"{model} is certain in {rows} rows.") for model, rows in counts.items() if rows]


def days(first, stop):
    return DATA.filter((pl.col("day") - START).dt.total_days().is_between(first, stop, "left"))


def test_its_notice_comes_from_compare(add_the_line):
    assert not found_in(savi.compare(DATA, **OPTIONS).notices)
    add_the_line()
    assert found_in(savi.compare(DATA, **OPTIONS).notices) == expected_of(DATA) != []
    with pytest.raises(savi.InputError, match="is certain in"):
        savi.compare(DATA, **OPTIONS, strict=True)
    savi.compare(DATA, **OPTIONS, strict=True, accept=[CERTAIN.name])


def test_its_summaries_merge_over_several_tasks(add_the_line):
    add_the_line()
    plan, rows = planned()
    counts = total_counts(account_of(plan, share) for share in share_out(rows))
    assert found_in(monitors.notices_of(plan, counts)) == expected_of(DATA)


@pytest.mark.parametrize("options", [{}, {"champion": "c", "method": "long_run"}])
def test_a_state_from_before_it_resumes_and_counts_from_then_on(options, add_the_line, tmp_path):
    job = Nightly(tmp_path, **options)
    job.append(days(0, 40))
    job.run()
    add_the_line()
    for first, stop in ((40, 50), (50, 60)):
        job.append(days(first, stop))
        run = job.check(job.run())
        assert (run.groups_recomputed, run.groups_updated) == (0, 6)
        # The first night's last three days lie after its checkpoint, and so are replayed.
        assert found_in(run.notices) == expected_of(days(37, stop))


def test_its_arrays_follow_the_models_when_one_joins(add_the_line, tmp_path):
    add_the_line()
    job = Nightly(tmp_path, forecasts=["b", "c"])
    job.append(days(0, 40).with_columns(a=pl.lit(None, pl.Float64)))
    job.run()
    job.append(days(40, 60))
    run = job.run(forecasts=["a", "b", "c"])
    assert run.groups_recomputed == 0
    assert found_in(run.notices) == expected_of(days(40, 60), "a") + expected_of(DATA, "bc")
