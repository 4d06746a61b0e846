"""A value that equals the threshold is not above it, whatever precision it is stored in."""

import polars as pl
import pytest

import savi_spark as savi
from savi_spark.nightly import state
from tests.helpers import local, once_on_spark
from tests.nightly.jobs import Nightly

OPTIONS = {"forecasts": ["dry", "wet"], "outcome": "mm", "time": "t", "threshold": 0.2}
ROWS = pl.DataFrame({"t": range(40), "mm": [0.0, 0.2, 0.2, 0.21] * 10, "dry": 0.2, "wet": 1.0})


@pytest.mark.parametrize(("kind", "engine"), once_on_spark(pl.Float32, pl.Float64))
def test_a_tie_is_no_event(kind, engine):
    result = savi.compare(ROWS.cast({"mm": kind, "dry": kind}), **OPTIONS, engine=engine)
    assert local(result.comparisons).select("loss_a", "loss_b").row(0) == pytest.approx((0.25, 0.75))


@pytest.mark.parametrize("kind", [pl.Float32, pl.Float64])
def test_a_state_that_may_have_counted_ties_is_rebuilt_once(kind, tmp_path, monkeypatch):
    job = Nightly(tmp_path, **OPTIONS, by=None, lag=None)
    job.append(ROWS.cast({"mm": kind}))
    with monkeypatch.context() as patch:
        patch.setattr(state, "STATE_FORMAT", 2)
        job.run()
    assert ("single precision" in (job.run().reason or "")) == (kind == pl.Float32)
    assert job.run().outcome == "unchanged"
