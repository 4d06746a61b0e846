"""Polars and Spark stand behind two interfaces, so that all else is written once. They hold no statistics.

An `Engine` (in `computing`) works on frames, with the few operations that narwhals cannot express. Its
`Storage` (in `storage`) lists and reads files, and reads and writes Delta tables. An engine does not choose
how rows reach the fold: it measures what `routing` asks of it, and takes the way that it is given. Spark is
imported only when a run needs it.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from savi_spark.engines.computing import Engine
from savi_spark.support.errors import InputError


def is_spark_frame(data: Any) -> bool:
    return any(kind.__module__.startswith("pyspark.sql") for kind in type(data).__mro__)


def choose(
    data: Any,
    *,
    engine: str | None = None,
    storage_options: Mapping[str, str] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    delta_jars: str | None = None,
) -> Engine:
    if engine not in (None, "polars", "spark"):
        raise InputError(f"--engine cannot be {engine!r}. Choose from: polars, spark.")
    if storage_options is not None and not isinstance(storage_options, Mapping):
        raise InputError("storage_options must map option names to values.")
    options = {
        str(key): str(value).lower() if isinstance(value, bool) else str(value)
        for key, value in (storage_options or {}).items()
    }
    if is_spark_frame(data) and engine == "polars":
        raise InputError("A Spark DataFrame runs on Spark. Leave out `engine`, or pass data.toPandas().")
    if is_spark_frame(data) or engine == "spark":
        from savi_spark.engines.spark.session import session

        spark = data.sparkSession if is_spark_frame(data) else session(delta_jars)
        from savi_spark.engines.spark.driver import SparkAndDriver

        return SparkAndDriver(spark, options, os.fspath(scratch) if scratch else None)
    from savi_spark.engines.polars.engine import PolarsEngine

    return PolarsEngine(options)
