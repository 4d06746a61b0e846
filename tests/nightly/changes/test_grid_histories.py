"""Over random options and histories of a grid, a night goes on from the last and equals a run from scratch.

`SAVI_GRID_HISTORIES=0:100` runs more seeds.
"""

import os

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import savi_spark as savi
from tests.helpers import assert_same, once_on_spark, stored
from tests.sources.grids.truths import field

SEEDS = range(*map(int, os.environ.get("SAVI_GRID_HISTORIES", "0:6").split(":")))
TIMES = pd.date_range("2023-01-01", periods=200, freq="12h")
CELLS = {"lat": [40.0, 50.0, 60.0], "lon": [0.0, 10.0]}
FIRST_DAYS, NIGHTS = 80, 2
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*[Cc]onsolidated metadata")]


class History:
    """The first seeds take each feature in turn. Outcomes come late, and some are corrected."""

    def __init__(self, seed, folder):
        self.random, self.folder = np.random.default_rng(seed), folder
        self.written = dict.fromkeys(("seen", "a", "b"), 0)
        places = ["table", "series", "grid", "same", "table", "same"][seed % 6]
        self.form = "table" if places == "table" else "zarr"
        self.options = {"outcome": "t", "score": "mae", "by": self.pick([], ["step"]), "paths": True}
        if places != "same":
            self.options["interpolate"] = self.pick("nearest", "bilinear")
        leads = pd.to_timedelta([12, 24, 36, 48], "h")
        starts = TIMES[:: self.pick(2, 2, 4)]
        self.data = {
            name: field(starts, index, step=leads, **CELLS).rename(time="init_time") / 1000
            for index, name in enumerate("ab")
        }
        self.data = {name: array.assign_attrs(units="m") for name, array in self.data.items()}
        self.data["seen"] = self._outcomes(places).assign_attrs(units="mm")
        if seed % 2 == 0 or self.chance(0.3):
            self._with_totals()
        self.data = {name: array.to_dataset(name="t") for name, array in self.data.items()}
        self._with_extras(seed, has_stations=places in ("table", "series"))

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def chance(self, share):
        return self.random.random() < share

    def _outcomes(self, places):
        if places in ("same", "grid"):
            return field(
                TIMES, 5, **(CELLS if places == "same" else {"lat": [42.0, 57.0], "lon": [1.0, 8.0]})
            )
        series = field(TIMES, 5, station=list("ABC"))
        return series.assign_coords(lat=("station", [41.0, 55.0, 70.0]), lon=("station", [2.0, 9.0, 5.0]))

    def _with_totals(self):
        self.options |= {"accumulate": "24h", "totals": self.pick("since_start", "per_step")}
        if self.options["totals"] == "since_start":
            self.data |= {name: self.data[name].cumsum("step", keep_attrs=True) for name in "ab"}
        self.data["seen"] = self.data["seen"][:: self.pick(1, 2)]

    def _with_extras(self, seed, *, has_stations):
        self.sources = {name: str(self.folder / f"{name}.zarr") for name in "ab"}
        if seed % 3 == 1:
            self.data["a"] = xr.Dataset({"u": 300 * self.data["a"]["t"], "v": 900 * self.data["b"]["t"]})
            self.options["derive"] = {"t": "sqrt(u * u + v * v)"}
        if seed % 3 == 2:
            usual = xr.DataArray(
                self.random.normal(280, 5, (366, 3, 2)), {"dayofyear": range(1, 367), **CELLS}
            )
            usual.to_dataset(name="t").to_netcdf(self.folder / "usual.nc")
            self.sources["usual"] = str(self.folder / "usual.nc")
        if self.chance(0.5):
            self.options["reference"] = ["persistence"]
        if self.chance(0.3):
            self.options["filter"] = "day(init_time) <> 20"
        if has_stations and self.chance(0.6):
            self.options["by"] = [*self.options["by"], "station"]

    @property
    def source(self):
        return self.folder / ("seen.csv" if self.form == "table" else "seen.zarr")

    def grow_to(self, days):
        for name, dataset in self.data.items():
            dim = "time" if name == "seen" else "init_time"
            end = TIMES[0] + pd.Timedelta(days=days - (self.pick(0, 1, 2) if name == "seen" else 0))
            done, count = self.written[name], max(int((dataset[dim] < end).sum()), self.written[name])
            self.written[name] = count
            if name == "seen" and done and self.chance(0.5):
                done -= 2
                dataset["t"][done] += 1
            if name == "seen" and self.form == "table":
                rows = pl.from_pandas(dataset.isel(time=slice(count)).to_dataframe().reset_index())
                rows.with_columns(units=pl.lit("mm")).write_csv(self.source)
            else:
                self._append(dataset, self.folder / f"{name}.zarr", dim, done, count)

    @staticmethod
    def _append(dataset, path, dim, done, count):
        if not done:
            chunks = {name: {"chunks": (20, *array.shape[1:])} for name, array in dataset.items()}
            dataset.isel({dim: slice(count)}).to_zarr(path, encoding=chunks)
            return
        timed = dataset.drop_vars([name for name in dataset.coords if name != dim])
        held = xr.open_zarr(path, chunks=None).sizes[dim]
        if done < held:
            timed.isel({dim: slice(done, held)}).to_zarr(path, region={dim: slice(done, held)})
        if held < count:
            dataset.isel({dim: slice(held, count)}).to_zarr(path, append_dim=dim)

    def night(self, engine="polars"):
        options = self.options | {"forecasts_from": self.sources}
        run = savi.run(source=self.source, output=self.folder / "out", settle=8, engine=engine, **options)
        savi.compare(self.source, **options).write(self.folder / "scratch")
        for name in ("comparisons", "paths"):
            assert_same(stored(self.folder / "out", name), stored(self.folder / "scratch", name))
        return run


@pytest.mark.parametrize(("seed", "engine"), once_on_spark(*SEEDS))
def test_nights_go_on_and_equal_a_run_from_scratch(seed, engine, tmp_path):
    history, days = History(seed, tmp_path), FIRST_DAYS
    history.grow_to(days)
    whole = history.night().rows_read
    for night in range(NIGHTS if engine == "polars" else 1):
        days += history.pick(2, 3)
        history.grow_to(days)
        run = history.night(engine)
        assert (run.reason, run.groups_recomputed) == (None, 0), (night, history.options)
        assert run.rows_read < whole


def test_a_table_of_stations_that_stays_the_same_gains_a_station_or_changes_long_ago(tmp_path):
    history = History(0, tmp_path)
    history.grow_to(36)
    history.night()
    rows = pl.read_csv(history.source)
    rows.reverse().write_csv(history.source)
    assert history.night().outcome == "unchanged"
    rows = pl.concat([rows, rows.tail(1).with_columns(station=pl.lit("D"), lat=50.0)])
    rows.write_csv(history.source)
    assert "cells" in history.night().reason
    rows.with_columns(pl.col("t") + (pl.int_range(pl.len()) == 12)).write_csv(history.source)
    assert "before a checkpoint" in history.night().reason
    history.options["accumulate"] = "1d"
    assert history.night().outcome == "unchanged"
    history.options["accumulate"] = "48h"
    with pytest.raises(savi.InputError, match="accumulate was 24h and is now 48h"):
        history.night()
