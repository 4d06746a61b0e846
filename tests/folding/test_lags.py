"""Without a stated lag, each group gets the least that its issue times allow."""

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import assert_same, local, once_on_spark, stored
from tests.nightly.jobs import Nightly

OPTIONS = {"forecasts": ["a", "b"], "outcome": "y", "time": "t", "by": ["g"], "issued": "made"}


def archive(leads, seed=0, rounds=300):
    """Times are irregular, and a forecast is made up to its group's lead before its time."""
    random, tables = np.random.default_rng(seed), []
    for group, lead in leads.items():
        t, chance = np.flatnonzero(random.random(rounds) < 0.8), random.random(rounds)
        columns = {"t": t, "made": t - random.integers(1, lead + 1, len(t)), "a": chance[t], "b": 0.5}
        tables.append(
            pl.DataFrame(columns | {"y": random.random(len(t)) < chance[t]}).with_columns(
                g=pl.lit(group, pl.String)
            )
        )
    return pl.concat(tables).sort("t")


def least_lag(rows):
    times = rows["t"].unique().to_numpy()
    return max(1 + int(((made < times) & (times < t)).sum()) for t, made in rows.select("t", "made").rows())


@pytest.mark.parametrize(
    ("options", "engine"), once_on_spark({"paths": 7}, {"method": "long_run", "reference": ["persistence"]})
)
def test_each_group_is_compared_as_if_its_least_lag_were_stated(options, engine):
    options = options | {"family": "g"}
    data = archive({"near": 1, "far": 6, None: 3, "very far": 200})
    found = savi.compare(data, **OPTIONS, **options, engine=engine)
    groups = data.partition_by("g")
    expected = [savi.compare(rows, **OPTIONS, **options, lag=least_lag(rows)).comparisons for rows in groups]
    assert_same(found.comparisons, pl.concat(expected))
    assert local(found.comparisons)["lag"].max() > 100 and "from the issue times" in found.verdict
    for rows in groups:
        if least_lag(rows) > 1:
            with pytest.raises(savi.InputError, match="The lag is too small"):
                savi.compare(rows, **OPTIONS, lag=least_lag(rows) - 1)


def test_one_series_and_a_calibration_get_theirs_too():
    data = archive({"only": 9})
    assert savi.compare(data, **OPTIONS | {"by": []}).comparisons["lag"].item() == least_lag(data)
    assert set(savi.calibration(data, **OPTIONS).calibration["lag"]) == {least_lag(data)}


def test_a_row_without_a_forecast_asks_for_no_lag():
    data = archive({"only": 1})
    is_blank = pl.int_range(pl.len()) == 100
    data = data.with_columns(
        pl.when(~is_blank).then(pl.col("a", "b")), made=pl.when(is_blank).then(0).otherwise("made")
    )
    assert savi.compare(data, **OPTIONS).comparisons["lag"].item() == 1


@pytest.mark.slow
def test_at_night_a_group_is_recomputed_when_it_needs_more_or_less(engine, tmp_path):
    data = archive({"steady": 2, "slips": 1}, rounds=60)
    job = Nightly(tmp_path, **OPTIONS, lag=None, paths=True)

    def night():
        run = job.check(job.run(engine=engine))
        noted = any("changed the lag of 1 group" in note for note in run.notes)
        return dict(stored(job.output, "comparisons").select("g", "lag").rows()), run.groups_recomputed, noted

    job.append(data.filter(pl.col("t") < 50))
    job.check(job.run())
    early = pl.DataFrame({"t": [50], "made": 40, "a": 0.3, "b": 0.5, "y": True, "g": "slips"}).cast(
        data.schema
    )
    job.append(early)
    slipped = least_lag(pl.concat([data.filter(pl.col("t") < 50, g="slips"), early]))
    assert night() == ({"slips": slipped, "steady": 2}, 1, True)
    if engine == "polars":
        job.append(data.filter(pl.col("t") == 51))
        assert night() == ({"slips": slipped, "steady": 2}, 0, False)
        job.table.delete("t = 50")
        assert night() == ({"slips": 1, "steady": 2}, 1, True)


def test_a_lag_that_is_stated_later_is_checked_against_the_whole_archive(tmp_path):
    job = Nightly(tmp_path, **OPTIONS, lag=None)
    job.append(archive({"far": 4}, rounds=40))
    job.run()
    with pytest.raises(savi.InputError, match="The lag is too small"):
        job.run(lag=1)
    assert job.run().outcome == "unchanged"
