"""A night notices accidents upstream: a removed file, a mistyped year, a repeated load, a frame cut short."""

import datetime

import numpy as np
import polars as pl
import pytest

import savi_spark as savi
from tests.helpers import OPTIONS, archive, assert_matches, stored
from tests.nightly.jobs import Nightly
from tests.nightly.test_nightly import DATA, day, days

STRAY = DATA.head(1).with_columns(day=datetime.date(2504, 1, 1))
REPEAT = "Warning: the new rows repeat others exactly in "


def test_a_removed_file_that_began_before_the_window_is_seen(tmp_path):
    job = Nightly(tmp_path, settle=14, window="7d")
    job.source.mkdir()
    days(0, 59).write_parquet(job.source / "good.parquet")
    days(0, 59, archive(1)).write_parquet(job.source / "bad.parquet")
    job.run()
    (job.source / "bad.parquet").unlink()
    job.check(job.run())
    assert set(stored(job.output, "comparisons")["rows"]) == {14}


def test_so_is_a_rewritten_grid(tmp_path):
    xr = pytest.importorskip("xarray")
    keys = {"forecasts": ["a", "b"], "outcome": "y", "time": "time", "score": "absolute", "window": "7d"}
    coords = {
        "time": np.arange("2024-01-01", "2024-02-10", dtype="M8[D]").astype("M8[ns]"),
        "lat": [0.0, 1.0],
    }
    for seed in (0, 1):
        random = np.random.default_rng(seed)
        grid = xr.Dataset({name: (("time", "lat"), random.random((40, 2))) for name in "aby"}, coords)
        grid.to_netcdf(tmp_path / "new.nc")
        (tmp_path / "new.nc").replace(tmp_path / "grid.nc")
        savi.run(source=tmp_path / "grid.nc", output=tmp_path / "out", **keys)
    right = savi.compare(tmp_path / "grid.nc", **keys).comparisons
    assert_matches(
        stored(tmp_path / "out", "comparisons"), right.select("model_a", "model_b", "rows", "advantage")
    )


def test_nights_warn_for_as_long_as_a_stray_time_holds_the_window(tmp_path):
    job = Nightly(tmp_path, window="10d")
    job.append(days(0, 40))
    job.run()
    for rows, outcome in ((STRAY, "success"), (days(40, 41), "unchanged")):
        job.append(rows)
        run = job.check(job.run())
        assert (run.outcome, "2504-01-01. The window has moved there" in str(run)) == (outcome, True)
    assert "2504-01-01" in job.runs()["notes"][-1]
    job.table.delete("day > '2100-01-01'")
    assert "all the rest" not in str(job.check(job.run()))


@pytest.mark.parametrize(("year", "window"), [(2504, None), (1924, None), (1924, "20d")])
def test_other_stray_times_are_warned_of_until_they_are_gone(year, window, tmp_path):
    job = Nightly(tmp_path, window=window)
    job.append(days(0, 40))
    job.run()
    job.append(STRAY.with_columns(day=datetime.date(year, 1, 1)))
    for night in (40, 41):
        job.append(days(night, night + 1))
        assert f"all the rest: {year}-01-01" in str(job.check(job.run()))
    job.table.delete(f"day = '{year}-01-01'")
    job.append(days(42, 43))
    assert "all the rest" not in str(job.check(job.run()))


def second_night(folder, first, loads, *, in_files=False, **options):
    """Run a job on its `first` rows, add the `loads`, and return the summary of the next run."""
    job = Nightly(folder, **options)
    job.source.mkdir()
    for index, rows in enumerate([first, *loads]):
        rows.write_csv(job.source / f"{index}.csv") if in_files else job.append(rows)
        if not index:
            job.run()
    return str(job.run())


@pytest.mark.parametrize("in_files", [False, True])
@pytest.mark.parametrize(
    ("loads", "rounds", "first"),
    [
        ([days(39, 40)], 6, "site=north, lead=1, day=2024-02-09"),
        ([days(38, 41)], 12, "site=north, lead=1, day=2024-02-08"),
        ([days(40, 41)] * 2, 6, "site=north, lead=1, day=2024-02-10"),
        ([days(40, 41), days(39, 40).filter(site="south", lead=3)], 1, "site=south, lead=3, day=2024-02-09"),
        ([days(0, 40)], 240, "site=north, lead=1, day=2024-01-01"),
    ],
)
def test_a_repeated_load_is_warned_of(loads, rounds, first, in_files, tmp_path):
    summary = second_night(tmp_path, days(0, 40), loads, in_files=in_files)
    assert f"{REPEAT}{rounds} round{'s' * (rounds > 1)}, the first at {first}." in summary


def coarse(digits, copies, sites=("north", "south", None)):
    rows = archive(days=41, copies=copies, sites=sites).sample(fraction=0.8, seed=0)
    return rows.with_columns(pl.col("a", "b", "c").round(digits))


@pytest.mark.parametrize(
    ("data", "repeated", "options"),
    [
        (DATA, pl.col("site") == "south", {"by": None, "lag": 3}),
        (coarse(1, 60), pl.col("site") == "south", {}),
        (coarse(0, 4, tuple("klmnopqrst")), pl.lit(True), {}),
    ],
)
def test_so_it_is_where_rounds_are_pooled(data, repeated, options, tmp_path):
    loads = [days(40, 41, data), days(39, 40, data).filter(repeated)]
    assert REPEAT in second_night(tmp_path, days(0, 40, data), loads, **options)


@pytest.mark.parametrize(
    "data",
    [
        coarse(0, 2),
        coarse(0, 40),
        coarse(1, 3, tuple("klmnopqrst")),
        pl.concat([DATA] * 2),
        pl.concat([DATA, DATA.sample(fraction=0.3, seed=1)]),
    ],
)
def test_rows_that_repeat_by_nature_are_not(data, tmp_path):
    is_late = (pl.col("day") == day(39)) & (pl.col("copy") == 1)
    loads = [pl.concat([days(40, 41, data), data.filter(is_late)])]
    assert REPEAT not in second_night(tmp_path, days(0, 40, data).filter(~is_late), loads)


@pytest.mark.parametrize(
    ("kept", "groups"),
    [(pl.col("day") < day(58), "6 groups"), ((pl.col("day") < day(30)) | (pl.col("lead") == 1), "3 groups")],
)
def test_a_vouched_frame_that_has_lost_its_latest_rounds(kept, groups, tmp_path):
    keys = {"output": tmp_path / "o", "settle": 3, "trust_settled": True, **OPTIONS}
    savi.run(source=days(0, 59), **keys)
    assert "Warning" not in str(savi.run(source=days(0, 60), **keys))
    summary = str(savi.run(source=days(0, 60).filter(kept), **keys))
    assert (
        f"Warning: the source has lost the latest rounds of {groups}, such as the one at site=north"
        in summary
    )
    assert "Warning" not in str(savi.run(source=days(0, 61), verify=True, **keys))


@pytest.mark.spark
def test_the_warnings_on_spark(spark, tmp_path):
    job = Nightly(tmp_path, regions=["global", "southern"])
    job.append(days(0, 40).with_columns(lat=0.0))
    job.run()
    job.append(pl.concat([days(39, 41), STRAY]).with_columns(lat=0.0))
    summary = str(job.check(job.run(engine="spark")))
    assert f"{REPEAT}6 rounds" in summary
    assert "far after all the rest: 2504-01-01" in summary
    assert "the region 'southern' holds no usable row" in summary
    job.append(days(41, 42).with_columns(lat=0.0))
    assert "far after all the rest: 2504-01-01" in str(job.check(job.run(engine="spark")))
