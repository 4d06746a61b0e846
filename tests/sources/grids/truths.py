"""A known truth, and forecasts of it, that the tests store in many ways."""

import numpy as np
import pandas as pd
import xarray as xr

import savi_spark as savi

TIMES = pd.date_range("2023-01-01", periods=60, freq="12h")
CELLS = {"lat": [40.0, 50.0, 60.0], "lon": [0.0, 10.0]}


def field(times=TIMES, seed=0, **places):
    """Temperatures that differ so much between times and places that any mismatch shows."""
    coordinates = {"time": times, **(places or CELLS)}
    values = np.random.default_rng(seed).normal(280, 10, [len(along) for along in coordinates.values()])
    return xr.DataArray(values, coordinates, name="t")


def perfect(truth, starts=None, hours=(12, 24)):
    """The truth at each start and lead."""
    starts = truth["time"].values[:-8] if starts is None else np.asarray(starts)
    start = xr.DataArray(starts, {"init_time": starts})
    leads = pd.to_timedelta(list(hours), "h").values.astype("m8[ns]")
    return truth.sel(time=start + xr.DataArray(leads, {"step": leads})).drop_vars("time")


def mean_of_rounds(errors, kept=()):
    """The mean loss in each group. Leads that are pooled share the round of their valid time."""
    means = errors.mean([dim for dim in errors.dims if dim not in (*kept, "init_time", "step")])
    if "step" in kept:
        return means.mean("init_time").transpose(*kept).values.ravel()
    rounds = means.groupby((means["init_time"] + means["step"]).rename("valid")).mean()
    return rounds.mean("valid").transpose(*kept).values.ravel()


def compared(outcome, /, models, **options):
    named = {} if "variables" in options else {"outcome": "t"}
    return savi.compare(outcome, forecasts_from=models, **{"score": "mae", **named, **options})


def losses(result):
    """Each row's two losses."""
    return result.comparisons.select("loss_a", "loss_b").to_numpy()


def assert_losses(result, *expected, tolerance=1e-9):
    """Every group has these losses."""
    found = losses(result)
    assert len(found)
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), tolerance, atol=tolerance)


def off_by_1_and_2(forecast):
    return {
        "a": (forecast + 1).assign_attrs(forecast.attrs),
        "b": (forecast - 2).assign_attrs(forecast.attrs),
    }


def warnings(result):
    """The warnings on how a grid was read."""
    return " ".join(note for note in result.notes if note.startswith("Warning:"))


def with_bounds(array, before, after, name="time", **attributes):
    """A Dataset in which each value covers from so many hours before its time to so many after."""
    edges = [array[name] + pd.Timedelta(hours=hours) for hours in (-before, after)]
    dataset = array.assign_attrs(attributes).to_dataset()
    dataset["edges"] = (("nv", *array[name].dims), np.stack(edges))
    return dataset.assign_coords({name: dataset[name].assign_attrs(bounds="edges")})
