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
    *("calibration_features", "reliability"),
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


# Each gives the generated archive in another shape: the source, and the options that hold other sources.
SHAPES = {"long": _long, "by model": _by_model, "backtest": _backtest, "grids": _grids}


def numbers(data, case):
    if case["call"] == "Fold":
        return on_arrays(data, case["options"])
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
