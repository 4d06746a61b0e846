"""A lazy frame whose rows are made by Python, and only when they are read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl
import pyarrow as pa
from polars.io.plugins import register_io_source

from savi_spark.engines.polars.parquet import polars_schema


def lazily(make: Callable[[], Iterable[pl.DataFrame]], schema: pa.Schema) -> pl.LazyFrame:
    return lazily_by_column(lambda names: make(), polars_schema(schema))


def lazily_by_column(
    make: Callable[[Sequence[str]], Iterable[pl.DataFrame]], schema: pl.Schema
) -> pl.LazyFrame:
    """`make` is told which columns are needed."""

    def frames(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        # To count rows, one column is enough.
        names = schema.names() if columns is None else columns or schema.names()[:1]
        for made in make(names):
            frame = pl.DataFrame([made[name] for name in names])[:limit]
            yield frame if predicate is None else frame.filter(predicate)
            if limit is not None and not (limit := limit - len(frame)):
                return

    return register_io_source(frames, schema=schema)
