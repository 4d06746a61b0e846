"""A lazy frame whose rows are made by Python, and only when they are read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import polars as pl
import pyarrow as pa
from polars.io.plugins import register_io_source

from savi_spark.engines.polars.parquet import polars_schema


def lazily(make: Callable[[], Iterable[pl.DataFrame]], schema: pa.Schema) -> pl.LazyFrame:
    def frames(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        for made in make():
            frame = pl.DataFrame([made[name] for name in columns or schema.names])[:limit]
            yield frame if predicate is None else frame.filter(predicate)
            if limit is not None and not (limit := limit - len(frame)):
                return

    return register_io_source(frames, schema=polars_schema(schema))
