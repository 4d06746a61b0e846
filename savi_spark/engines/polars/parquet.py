"""Scanning Parquet files with Polars."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import polars as pl
import pyarrow as pa

from savi_spark.engines.conditions import Condition
from savi_spark.support.locations import is_remote

_WIDENING = pl.ScanCastOptions(
    integer_cast=("upcast", "allow-float"),
    float_cast="upcast",
    datetime_cast=("microsecond-upcast", "millisecond-upcast", "convert-timezone"),
    categorical_to_string="allow",
)


def polars_schema(schema: pa.Schema) -> pl.Schema:
    return pl.DataFrame(schema.empty_table()).schema if len(schema) else pl.Schema()


def scan_files(
    paths: Sequence[str],
    partitions: pa.Schema,
    storage_options: Mapping[str, str],
    schema: pa.Schema | None = None,
    wanted: Sequence[str] = (),
    path_column: str | None = None,
) -> pl.LazyFrame:
    """Files may lack columns, as those from before a model joined do."""
    options = dict(storage_options) if storage_options and is_remote(paths[0]) else None
    if schema is None:
        samples: list[pl.DataFrame] = []
        missing = set(wanted) - set(partitions.names)
        for path in dict.fromkeys([paths[0], paths[-1], *paths]):
            if len(samples) >= 2 and not missing:
                break
            own = pl.scan_parquet(path, glob=False, hive_partitioning=False, storage_options=options)
            samples.append(pl.DataFrame(schema=own.collect_schema()))
            missing -= set(samples[-1].columns)
        # Columns that are not wanted may have any types in different files.
        used = [
            own.select(pl.nth(index) for index, name in enumerate(own.columns) if name in wanted)
            for own in samples
        ]
        first = {name: kind for own in samples[::-1] for name, kind in own.schema.items()}
        types = pl.Schema(first | dict(pl.concat(used, how="diagonal_relaxed").schema))
    else:
        types = polars_schema(schema)
    from_folders = {name: types.get(name, kind) for name, kind in polars_schema(partitions).items()}
    hive = any(name not in types for name in from_folders)
    return pl.scan_parquet(
        list(paths),
        glob=False,
        schema=types,
        hive_partitioning=hive,
        hive_schema=from_folders if hive else None,
        missing_columns="insert",
        extra_columns="ignore",
        cast_options=_WIDENING,
        storage_options=options,
        include_file_paths=path_column,
    )


def literals_of(condition: Condition, kind: pl.DataType) -> list[pl.Expr]:
    """Give a condition's values as literals. Polars compares instants only within one zone."""
    literals = [pl.lit(value) for value in condition.values]
    if isinstance(kind, pl.Datetime) and kind.time_zone:
        return [own.dt.convert_time_zone(kind.time_zone) for own in literals]
    return literals
