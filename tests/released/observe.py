"""What a program can see of whichever savi_spark is imported. It must run on every release."""

import argparse
import dataclasses
import inspect
import json
import os
import shutil

import numpy as np
import polars as pl

import savi_spark as savi
from savi_spark import cli, stats
from savi_spark.nightly.job import Job
from savi_spark.spec import Spec

TABLES = (
    *("comparisons", "calibration", "overall", "model_sets", "leaderboard", "paths", "rejected"),
    *("calibration_features", "reliability", "choices", "alarms"),
)


def modules():
    """The public ones, and those that the command, the bundle and the job script start from."""
    public = [name for name in savi.__all__ if inspect.ismodule(getattr(savi, name))]
    return sorted(f"savi_spark.{name}" for name in (*public, "cli"))


def parameters(function):
    try:
        signature = inspect.signature(function)
    except ValueError:  # An exception class has none of its own.
        return []
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in signature.parameters.values()
    ]


def _members(kind):
    """Those that savi defines: Python's own differ between its versions."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("savi_spark")]
    names = {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    return sorted(name for name in names if name[0] != "_" or name in ("__enter__", "__exit__"))


def names():
    """Each public name with its parameters, or None if it cannot be called."""
    found = {}
    for prefix, module in [("", savi)] + [
        (f"{name}.", getattr(savi, name)) for name in savi.__all__ if inspect.ismodule(getattr(savi, name))
    ]:
        for name in module.__all__:
            value = getattr(module, name)
            # Results are made by savi alone, from private arguments.
            found[prefix + name] = parameters(value) if callable(value) and "Result" not in name else None
            for member in _members(value) if inspect.isclass(value) else ():
                own = getattr(value, member, None)
                found[f"{prefix}{name}.{member}"] = parameters(own) if inspect.isfunction(own) else None
    return found


def flags():
    """For each command: its arguments, and how each is given."""
    commands = next(own for own in cli.parser()._actions if isinstance(own, argparse._SubParsersAction))
    return {
        name: {
            (action.option_strings or [action.dest])[-1]: {
                "takes_value": action.nargs != 0,
                "default": None if action.default is argparse.SUPPRESS else action.default,
                "choices": list(action.choices or ()),
            }
            for action in command._actions
        }
        for name, command in commands.choices.items()
    }


def choices():
    reads = {item.name: item.metadata["read"] for item in dataclasses.fields(Spec)}
    return {name: list(read) for name, read in reads.items() if isinstance(read, tuple)}


def job_keys():
    every = {item.name for kind in (Job, Spec) for item in dataclasses.fields(kind)}
    return sorted(every - {"spec", "folder", "section"})


def surface():
    return {
        "modules": modules(),
        "names": names(),
        "flags": flags(),
        "choices": choices(),
        "job_keys": job_keys(),
    }


def _plain(table):
    values = json.loads(table.write_json())
    return {
        name: {"type": str(kind), "values": [row[name] for row in values]}
        for name, kind in table.schema.items()
    }


def tables(result):
    found = {name: getattr(result, name, None) for name in TABLES}
    return {name: _plain(table) for name, table in found.items() if table is not None}


def on_arrays(data, settings):
    """The summary and the state of `stats.Fold`, for the Brier scores of a and b."""
    a, b, y = data.filter(site="north", lead=1, copy=0).select("a", "b", "y").to_numpy().T
    ends = np.sort([b**2 - a**2, (b - 1) ** 2 - (a - 1) ** 2], axis=0)
    fold = stats.Fold(**settings)
    fold.feed((b - y) ** 2 - (a - y) ** 2, *ends)
    state = {name: [array.ravel().tolist()] for name, array in fold.state.items()}
    return {"summary": _plain(pl.DataFrame(vars(fold.summary()))), "state": _plain(pl.DataFrame(state))}


def _long(data):
    index = ["day", "site", "lead", "copy"]
    forecasts = data.unpivot(["a", "b", "c"], index=index, variable_name="model")
    return forecasts, {"outcomes": data.select(*index, "y")}


def _by_model(data):
    index = ["day", "site", "lead", "copy"]
    models = {model: data.select(*index, y=model) for model in "ab"}
    return data.select(*index, "y"), {"forecasts_from": models}


def _backtest(data):
    rows = data.filter(copy=0).drop_nulls("site")
    return rows.select(unique_id="site", ds="day", cutoff="issued", y="amount", u="u", v="v"), {}


def weather(days):
    return savi.datasets.weather_archive(days=days, leads=2, lats=4, lons=4)


def _grids(data):
    stores = weather(40)
    return stores.pop("analysis"), {"forecasts_from": stores}


def stations(analysis):
    """A table of the temperature at three places between the cells, which is that of the nearest cell."""
    lats, lons = analysis["latitude"].values, analysis["longitude"].values
    places = []
    for index in range(3):
        lat, lon = (float(0.7 * axis[index] + 0.3 * axis[index + 1]) for axis in (lats, lons))
        series = analysis["2m_temperature"].sel(latitude=lat, longitude=lon, method="nearest")
        rows = pl.DataFrame({"time": series["time"].values.astype("M8[us]"), "2m_temperature": series.values})
        places.append(rows.with_columns(station=pl.lit(f"S{index}"), lat=lat, lon=lon))
    return pl.concat(places).sort("time", "station")


def _stations(data):
    stores = weather(40)
    return stations(stores.pop("analysis")), {"forecasts_from": stores}


def _totals(data):
    """Both models hold the sums since the start of what the analysis holds for each step."""
    stores = {name: dataset[["2m_temperature"]] for name, dataset in weather(40).items()}
    analysis = stores.pop("analysis")
    totals = {
        name: dataset.cumsum("prediction_timedelta").assign_coords(dataset.coords)
        for name, dataset in stores.items()
    }
    return analysis, {"forecasts_from": totals}


def _evaluation_table(data):
    """Many Model Forecasting's rows: windows of four days that start every second day."""
    series = data.filter(lead=1, copy=0).drop_nulls("site").fill_null(strategy="forward").drop_nulls()
    windows = (
        series.group_by_dynamic("day", every="2d", period="4d", group_by="site")
        .agg("u", "v", actual="amount")
        .filter(pl.col("actual").list.len() == 4)
        .rename({"day": "backtest_window_start_date"})
    )
    index = ["site", "backtest_window_start_date", "actual"]
    rows = windows.unpivot(["u", "v"], index=index, variable_name="model", value_name="forecast")
    return rows.with_columns(run_date=pl.datetime(2024, 6, 1)), {}


def _request_log(data):
    """Model b answers each request a second after model a."""
    requests = data.filter(lead=1, copy=0).with_row_index("request")
    log = requests.unpivot(["a", "b"], index=["request", "day", "y"], variable_name="model")
    delay = pl.duration(seconds=(pl.col("model") == "b").cast(pl.Int64))
    return log.with_columns(pl.col("day").cast(pl.Datetime("us")) + delay), {}


def _long_quantiles(data):
    keys = ["day", "site", "lead", "copy", "amount"]
    models = [data.select(*keys, model=pl.lit(name), low=name, high=f"{name}_high") for name in "uv"]
    return pl.concat(models), {}


# Each gives the generated archive in another shape: the source, and the options that hold other sources.
SHAPES = {
    "long": _long,
    "by model": _by_model,
    "backtest": _backtest,
    "grids": _grids,
    "stations": _stations,
    "totals": _totals,
    "mmf": _evaluation_table,
    "inference": _request_log,
    "several values": _long_quantiles,
}


def detected(data, settings):
    """The alarms that `stats.Detector` raises, where b is in use and a is the better."""
    a, b, y = data.filter(site="north", lead=1, copy=0).select("a", "b", "y").drop_nulls().to_numpy().T
    alarms = stats.Detector(**settings).update((a - y) ** 2 - (b - y) ** 2, hi=1)
    return {"alarms": _plain(pl.DataFrame({name: getattr(alarms, name) for name in ("raised", "began")}))}


def numbers(data, case):
    if case["call"] == "Fold":
        return on_arrays(data, case["options"])
    if case["call"] == "Detector":
        return detected(data, case["options"])
    source, others = SHAPES[case["shape"]](data) if "shape" in case else (data, {})
    return tables(getattr(savi, case["call"])(source, **case["options"], **others))


def outputs(folder):
    """The tables of a job, or of each of its sections, as `load` gives them."""
    found = {about.parent: savi.load(about.parent) for about in sorted(folder.glob("**/about"))}
    return {
        str(place.relative_to(folder)): {
            name: {column: values for column, values in table.items() if column != "run_id"}
            for name, table in tables(result).items()
        }
        for place, result in found.items()
    }


def reasons(run):
    """Why a night, or each of its sections, did more than go on from its state."""
    return {name: section.reason for name, section in (run.sections or {"": run}).items() if section.reason}


def date_grids(folder):
    """A job knows a grid's files by their time of writing, which a zip file does not keep exactly."""
    for path in folder.rglob("*.nc"):
        os.utime(path, (1_700_000_000, 1_700_000_000))


def add_tonight(folder):
    """Give a stored job's source the rows, or the files, that were held back from it."""
    if (folder / "tonight").is_dir():
        shutil.copytree(folder / "tonight", folder, dirs_exist_ok=True)
    else:
        pl.read_parquet(folder / "tonight.parquet").write_delta(folder / "source", mode="append")
