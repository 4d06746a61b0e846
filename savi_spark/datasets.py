"""Generated archives in which the truth is known."""

from __future__ import annotations

import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from savi_spark.support.arrays import Floats

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["abstaining_classifiers", "weather_archive", "weather_grid"]


def _logistic(x: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-x)))


def weather_grid(
    *, lats: int = 16, lons: int = 28, leads: int = 3, days: int = 1460, seed: int = 0
) -> pl.DataFrame:
    """Two models' probabilities of `rain`, by `date`, `lat`, `lon` and `lead` in days.

    `physics` is better in the west and `neural` in the east, and the border moves west as the lead grows.
    Weather is shared between neighbours and persists from day to day. `chance` is the true probability
    given all that could be known at the lead, so (neural - chance)^2 - (physics - chance)^2 is the true
    advantage of `physics` in Brier score.

    >>> weather_grid(lats=2, lons=2, leads=1, days=3).columns
    ['date', 'lat', 'lon', 'lead', 'rain', 'physics', 'neural', 'chance']
    """
    from scipy.ndimage import gaussian_filter
    from scipy.special import ndtr, ndtri

    random, memory = np.random.default_rng(seed), 0.85

    def noise(count: int) -> Floats:
        """Standard normal in each cell, and smooth across cells."""
        impulse = np.zeros((lats, lons))
        impulse[0, 0] = 1
        size = np.linalg.norm(gaussian_filter(impulse, 1.5, mode="wrap"))
        return np.asarray(
            gaussian_filter(random.normal(size=(count, lats, lons)), (0, 1.5, 1.5), mode="wrap") / size
        )

    moisture = noise(days + leads)
    for day in range(1, days + leads):
        moisture[day] = memory * moisture[day - 1] + np.sqrt(1 - memory**2) * moisture[day]
    lat, lon = np.meshgrid(np.linspace(36, 60, lats), np.linspace(-10, 32, lons), indexing="ij")
    needed = ndtri(0.75 - 0.25 * (lat - 36) / 24)
    frames = []
    for lead in range(1, leads + 1):
        kept = memory**lead
        chance = ndtr((kept * moisture[leads - lead : -lead] - needed) / np.sqrt(1 - kept**2)).clip(
            1e-6, 1 - 1e-6
        )
        east = np.tanh((lon - 11 + 5 * (lead - (leads + 1) / 2) + 4 * np.sin((lat - 36) / 5)) / 7)
        errors = {"physics": 1 + 0.85 * east, "neural": 1 - 0.85 * east}
        columns = {
            "date": np.datetime64(datetime.date(2022, 1, 1)) + np.arange(days)[:, None, None],
            "lat": lat.round(2),
            "lon": lon.round(2),
            "lead": np.array(lead),
            "rain": (moisture[leads:] > needed).astype(np.int8),
            **{
                name: _logistic(np.log(chance / (1 - chance)) + size * noise(days))
                for name, size in errors.items()
            },
            "chance": chance,
        }
        frames.append(
            pl.DataFrame(
                {name: np.broadcast_to(column, chance.shape).ravel() for name, column in columns.items()}
            )
        )
    return pl.concat(frames).sort("date", maintain_order=True)


def weather_archive(
    *, days: int = 365, leads: int = 10, lats: int = 16, lons: int = 32, seed: int = 0
) -> dict[str, xr.Dataset]:
    """An `analysis` and the daily forecasts of `physics` and `neural`, laid out as in WeatherBench 2.

    There are `geopotential` and `temperature` on three levels, and `2m_temperature`. `neural` has the smaller
    errors near the ground, in the tropics and at long leads. Needs the `grids` extra.

    >>> dict(weather_archive(days=3, leads=2, lats=4, lons=8)["neural"]["temperature"].sizes)
    {'time': 3, 'prediction_timedelta': 2, 'level': 3, 'longitude': 8, 'latitude': 4}
    """
    import xarray as xr

    random = np.random.default_rng(seed)
    times = np.datetime64("2022-01-01", "ns") + np.arange(days + leads) * np.timedelta64(1, "D")
    place = {"longitude": np.arange(lons) * 360 / lons, "latitude": (np.arange(lats) + 0.5) * 180 / lats - 90}
    level = xr.DataArray([250, 500, 850], {"level": [250, 500, 850]})
    ahead = np.arange(1, leads + 1)
    lead = xr.DataArray(ahead, {"prediction_timedelta": (ahead * np.timedelta64(1, "D")).astype("m8[ns]")})
    warmth = xr.DataArray(np.cos(np.deg2rad(place["latitude"])), {"latitude": place["latitude"]})

    def noise(**coordinates: Any) -> xr.DataArray:
        coordinates |= place
        return xr.DataArray(
            random.standard_normal([len(axis) for axis in coordinates.values()], np.float32), coordinates
        )

    archive = {name: xr.Dataset() for name in ("analysis", "physics", "neural")}
    for name, units, mean, spread, height in (
        ("geopotential", "m**2 s**-2", 132_000 - 140 * level, 600, 1 - level / 1000),
        ("temperature", "K", 190 + 0.1 * level, 4, 1 - level / 1000),
        ("2m_temperature", "K", xr.DataArray(275), 3, xr.DataArray(0)),
    ):
        levels = {dim: mean[dim].values for dim in map(str, mean.dims)}
        truth = spread * (noise(time=times, **levels) + 3 * warmth) + mean
        archive["analysis"][name] = truth.astype(np.float32).assign_attrs(units=units)
        starts = {"time": times[:days], "prediction_timedelta": lead["prediction_timedelta"].values}
        valid = xr.DataArray(np.arange(days), {"time": times[:days]}) + lead
        later = truth.drop_vars("time").rename(time="valid").isel(valid=valid)
        edge = 0.012 * lead + 0.1 * warmth - 0.2 * height - 0.05
        for model, size in (("physics", 1 + edge / 2), ("neural", 1 - edge / 2)):
            # A run is good or bad everywhere at once, which is what makes a verdict take time.
            luck = xr.DataArray(np.exp(random.normal(0, 0.08, (days, leads))), starts)
            error = noise(**starts, **levels) * luck * size * spread * (lead / leads) ** 0.7
            archive[model][name] = (error + later).astype(np.float32).assign_attrs(units=units)
    return archive


def abstaining_classifiers(rows: int = 2000, *, seed: int = 0) -> pl.DataFrame:
    """The simulation of Choe, Gangrade and Ramdas (2023): two classifiers that abstain near their boundaries.

    `y` is 1 where x0 + x1 >= 1, with 15% of the labels flipped. `a` has the right boundary and `b` a curved
    one. Each is null, with a chance of 0.8 near its boundary and of 0.2 elsewhere. `a_full` and `b_full`
    hold every forecast.
    """
    random, band = np.random.default_rng(seed), 1 / 6
    x0, x1 = random.random((2, rows))
    columns = {"x0": x0, "x1": x1, "y": ((x0 + x1 >= 1) ^ (random.random(rows) < 0.15)).astype(np.int8)}
    for name, full, near in (
        ("a", _logistic(x0 + x1 - 1), np.abs(x0 + x1 - 1) / np.sqrt(2) < band),
        ("b", np.clip((x0**2 + x1**2) / 2 + 0.1, 0, 1), np.abs(np.hypot(x0, x1) - np.sqrt(0.8)) < 0.8 * band),
    ):
        columns |= {
            name: np.where(random.random(rows) < np.where(near, 0.8, 0.2), np.nan, full),
            f"{name}_full": full,
        }
    return pl.DataFrame(columns).fill_nan(None)
