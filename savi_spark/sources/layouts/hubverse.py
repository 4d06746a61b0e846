"""Forecast hubs in the hubverse's format."""

from __future__ import annotations

import os
from dataclasses import replace

import polars as pl

from savi_spark.engines.computing import Engine
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.layouts.horizons import HORIZON, with_horizon_lag
from savi_spark.sources.reader import no_such_column
from savi_spark.sources.tables import PARQUET, Files, InMemory, SourceTable, kind_of
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.locations import File

_HUB_VALUES = ("model_id", "output_type", "output_type_id", "value", "oracle_value")
_OUTPUT_TYPES = {
    "wis": "quantile",
    "pinball": "quantile",
    "interval": "quantile",
    "crps": "sample",
    "absolute": "median",
    "squared": "mean",
    "mse": "mean",
    "rmse": "mean",
}


def is_hub(source: str) -> bool:
    return os.path.isdir(os.path.join(source, "model-output"))


def _as_text(files: Files, file: File) -> pl.DataFrame:
    if kind_of(file.path) == PARQUET:
        return pl.read_parquet(file.path, glob=False, hive_partitioning=False).cast(pl.String)
    cells = files.cells(file.path, None)
    frames = [pl.DataFrame(table) for table in cells.batches]
    return pl.concat(frames) if frames else pl.DataFrame(schema=dict.fromkeys(cells.found, pl.String))


def open_hub(engine: Engine, location: str, spec: Spec) -> tuple[SourceTable, SourceTable, Spec]:
    """The forecasts, the outcomes, and the options that join them."""
    local = PolarsEngine(engine.storage.options)
    submitted = [file for file in local.storage.list_files(f"{location}/model-output") if kind_of(file.path)]
    oracle = [
        file
        for file in local.storage.list_files(f"{location}/target-data")
        if "oracle-output" in file.path[len(location) :]
    ]
    if not submitted or not oracle:
        raise InputError(
            f"A hub needs files in model-output/, and target-data/oracle-output.csv. {location} lacks one."
        )
    spec = spec.with_defaults(score="wis")
    if (output_type := _OUTPUT_TYPES.get(spec.score_name.replace("weightedinterval", "wis"))) is None:
        raise InputError(f"A hub is scored by one of: {', '.join(_OUTPUT_TYPES)}. Choose with --score.")

    files, named = (
        Files(local, submitted[0].path, spec),
        [model.name for model in spec.inputs if spec.forecasts],
    )
    models = {file: os.path.basename(os.path.dirname(file.path)) for file in sorted(submitted)}
    if absent := [name for name in named if name not in models.values()]:
        raise no_such_column(absent[0], set(models.values()), " among the hub's models")
    forecasts = pl.concat(
        [
            _as_text(files, file).with_columns(model_id=pl.lit(model))
            for file, model in models.items()
            if model in (named or [model])
        ],
        how="diagonal",
    )
    outcomes = pl.concat([_as_text(files, file) for file in oracle], how="diagonal")
    for name in ("output_type", HORIZON, "target_end_date"):
        if name not in forecasts.columns:
            raise no_such_column(name, forecasts.columns, " in the hub's forecasts")
    forecasts = forecasts.filter(pl.col("output_type") == output_type)
    if forecasts.is_empty():
        raise InputError(f"The hub has no forecasts of the type {output_type!r}. Choose another --score.")
    if "output_type" in outcomes.columns:
        outcomes = outcomes.filter(~pl.col("output_type").is_in(["pmf", "cdf"]))

    tasks = [name for name in forecasts.columns if name not in _HUB_VALUES]
    by = [name for name in ("location", "target", HORIZON) if name in tasks]
    spec = spec.with_defaults(
        model="model_id", value="value", outcome="oracle_value", time="target_end_date", by=by
    )
    spec = spec.with_defaults(
        member="output_type_id" if output_type in ("quantile", "sample") else None,
        ids=[name for name in tasks if name not in (*spec.by, *spec.time)],
        on=[name for name in tasks if name in outcomes.columns],
    )
    # A forecast for horizon 0 is made before its own week's outcome is known.
    longest = forecasts[HORIZON].cast(pl.Float64, strict=False).clip(0).fill_null(0).to_numpy().max()
    spec = with_horizon_lag(spec, longest + 1, lag_offset=1)
    tables = [InMemory(engine, frame, frozenset(frame.columns)) for frame in (forecasts, outcomes)]
    return tables[0], tables[1], replace(spec, outcomes=location)
