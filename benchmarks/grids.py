"""Grids in WeatherBench 2's layout, from Zarr."""

import shutil
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import xarray as xr
import zarr

import savi_spark as savi
from benchmarks.common import DATA, in_fresh_process, quietly, ratio, row, seconds

LEADS, LONS, LATS, STATIONS = 10, 200, 100, 2000
MODELS = ("neural", "physics")
warnings.filterwarnings("ignore", ".*[Cc]onsolidated metadata")


def _write(folder, first, count):
    random, day = np.random.default_rng(first), np.timedelta64(1, "D")
    place = {"longitude": np.arange(LONS) * 360 / LONS, "latitude": np.linspace(-89.1, 89.1, LATS)}
    times = {"time": np.datetime64("2020-01-01", "ns") + np.arange(first, first + count) * day}
    leads = {"prediction_timedelta": (np.arange(1, LEADS + 1) * day).astype("m8[ns]")}
    for name in ("analysis", *MODELS):
        coordinates = times | (leads if name in MODELS else {}) | place
        shape = [len(values) for values in coordinates.values()]
        dataset = xr.Dataset(
            {"t2m": xr.DataArray(280 + random.standard_normal(shape, np.float32), coordinates)}
        )
        chunks = {"encoding": {"t2m": {"chunks": (5, *shape[1:])}}}
        dataset.to_zarr(f"{folder}/{name}.zarr", **({"append_dim": "time"} if first else chunks))


def stores(days):
    """200,000 cells a day. Written once, and then reused."""
    folder = DATA / f"grid-{days}"
    if not folder.exists():
        unfinished = folder.with_suffix(".partial")
        shutil.rmtree(unfinished, ignore_errors=True)
        for first in range(0, days, 50):
            _write(unfinished, first, 50)
        unfinished.rename(folder)
    return str(folder)


def options(folder):
    return {
        "forecasts_from": {name: f"{folder}/{name}.zarr" for name in MODELS},
        "outcome": "t2m",
        "by": "prediction_timedelta",
        "weight": "cos_lat",
        "score": "mse",
        "method": "long_run",
    }


def verdict(folder, **more):
    with savi.compare(f"{folder}/analysis.zarr", **options(folder), **more) as result:
        return result.verdict


def _by_xarray(folder, *, with_dask):
    """In single precision: all at once on both cores, or a chunk at a time."""
    settings = {} if with_dask else {"chunks": None}
    truth, *forecasts = (
        xr.open_zarr(f"{folder}/{name}.zarr", **settings)["t2m"] for name in ("analysis", *MODELS)
    )
    days, weights = truth.sizes["time"] - LEADS, np.cos(np.deg2rad(truth["latitude"]))
    for start in range(0, days, step := days if with_dask else 10):
        stretch = xr.Dataset(dict(zip(MODELS, forecasts, strict=True))).isel(time=slice(start, start + step))
        recent = truth if with_dask else truth.isel(time=slice(start, start + step + LEADS)).load()
        observed = recent.sel(time=stretch["time"] + stretch["prediction_timedelta"]).drop_vars("time")
        ((stretch - observed) ** 2).weighted(weights).mean(["latitude", "longitude"]).compute()


def grid():
    folder = stores(1000)
    baselines = [partial(_by_xarray, folder, with_dask=with_dask) for with_dask in (True, False)]
    ours, *both = seconds(lambda: verdict(folder), *baselines, repeats=2)
    theirs = min(both)
    ratio("a regional verdict on 200M cells, against xarray's weighted mean", ours, theirs)
    peak = in_fresh_process(f"from benchmarks.grids import verdict\nverdict({folder!r})")
    row("its peak memory", f"{peak:.2f} GB")


def stations(days):
    """A table with a row for each station and day. Written once, and then reused."""
    path = DATA / f"stations-{days}.parquet"
    if not path.exists():
        random = np.random.default_rng(0)
        places = pl.DataFrame(
            {
                "station": [f"S{index:04}" for index in range(STATIONS)],
                "latitude": random.uniform(-85, 85, STATIONS),
                "longitude": random.uniform(0, 358, STATIONS),
            }
        )
        times = pl.DataFrame({"time": np.datetime64("2020-01-01", "us") + np.arange(days).astype("m8[D]")})
        rows = times.join(places, how="cross", maintain_order="left_right")
        rows.with_columns(t2m=280 + random.standard_normal(len(rows))).write_parquet(path)
    return str(path)


def losses_at_stations(folder, table):
    """Each model's loss at each lead."""
    result = savi.compare(table, **options(folder) | {"weight": None}, interpolate="bilinear")
    return result.comparisons.select("loss_a", "loss_b").to_numpy()


def _at_stations_by_xarray(folder, table, *, with_dask):
    """The table is known to be whole and in order, so it is simply reshaped."""
    rows = pl.read_parquet(table)
    places = {name: xr.DataArray(rows[name][:STATIONS], dims="station") for name in ("latitude", "longitude")}
    times = {"valid": rows["time"][::STATIONS].to_numpy().astype("M8[ns]")}
    seen = xr.DataArray(rows["t2m"].to_numpy().reshape(-1, STATIONS), times, ("valid", "station"))
    means = []
    for name in MODELS:
        runs = xr.open_zarr(f"{folder}/{name}.zarr", **({} if with_dask else {"chunks": None}))["t2m"]
        days, parts = runs.sizes["time"] - LEADS, []
        for start in range(0, days, step := days if with_dask else 10):
            stretch = runs.isel(time=slice(start, start + step))
            observed = seen.sel(valid=stretch["time"] + stretch["prediction_timedelta"])
            at_stations = (stretch if with_dask else stretch.load()).interp(places)
            parts.append(((at_stations - observed) ** 2).mean("station").values)
        means.append(np.concatenate(parts).mean(axis=0))
    return np.column_stack(means)


def grid_at_stations():
    folder, table = stores(1000), stations(1000)
    baselines = [
        partial(_at_stations_by_xarray, folder, table, with_dask=with_dask) for with_dask in (True, False)
    ]
    ours, *both = seconds(partial(losses_at_stations, folder, table), *baselines, repeats=2)
    ratio("2,000 stations from 200M cells, against xarray's interpolation and mean", ours, min(both))
    code = f"from benchmarks.grids import losses_at_stations\nlosses_at_stations({folder!r}, {table!r})"
    row("its peak memory", f"{in_fresh_process(code):.2f} GB")


def grid_night():
    store, read = zarr.storage.LocalStore, []
    get = store.get

    async def counting(self, *arguments, **keywords):
        data = await get(self, *arguments, **keywords)
        read.append(len(data or ()))
        return data

    with tempfile.TemporaryDirectory(dir=DATA) as folder:
        shutil.copytree(stores(1000), folder, dirs_exist_ok=True)
        job = {"source": f"{folder}/analysis.zarr", "output": f"{folder}/out", **options(folder)}
        quietly(savi.run, **job)
        _write(folder, 1000, 1)
        store.get = counting
        quietly(savi.run, **job)
        size = sum(file.stat().st_size for file in Path(folder).glob("*.zarr/**/*") if file.is_file())
    share, detail = sum(read) / size, f"{sum(read) / 1e6:.0f} MB of {size / 1e6:.0f} MB"
    row(
        "the share of a 1,000-day grid that one more night reads",
        f"{share:.1%}",
        detail,
    )


def grid_on_spark():
    code = "from benchmarks.grids import verdict\nverdict({!r}, engine='spark')"
    peaks = [in_fresh_process(code.format(stores(days))) for days in (1000, 100)]
    ratio("10 times the grid on Spark: the driver's Python memory", *peaks, "GB")
