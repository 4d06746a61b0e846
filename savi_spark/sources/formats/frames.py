"""A frame in memory is a source: Polars, pandas, Spark, Arrow, or a mapping of columns.

A Spark frame stays as it is. Of any other, the wanted columns become a Polars frame, which is handed to the
engine. Arrow and Feather files are read whole on this machine, and then go the same way.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import IO, Any

import polars as pl
import pyarrow as pa

from savi_spark.engines import is_spark_frame
from savi_spark.engines.computing import Engine
from savi_spark.engines.polars.arrow_bridge import unreadable_types, with_narrow_decimals
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.formats.tables import (
    RawTable,
    Request,
    SourceTable,
    collation_warnings,
    collations_of,
    no_such_column,
    refuse_unreadable,
    repeated_column,
    staged,
)
from savi_spark.support.errors import InputError


class InMemory(SourceTable):
    name = "the data"

    def __init__(self, engine: Engine, data: Any, untyped: frozenset[str] = frozenset()) -> None:
        self._engine, self._data, self._untyped = engine, data, untyped
        self._unreadable: dict[str, str] = {}

    def columns(self, request: Request) -> list[str]:
        if is_spark_frame(self._data):
            return list(self._data.columns)
        local = InMemory(PolarsEngine({}), self._data)
        offered = local.read(Request(())).offered
        self._data = local._data  # A stream can be read only once.
        self._unreadable |= local._unreadable
        return offered

    def read(self, request: Request) -> RawTable:
        data = self._data
        if is_spark_frame(data):
            if self._engine.name != "spark":
                raise InputError("The outcomes are a Spark DataFrame, so the forecasts must be one too.")
            return RawTable(data, notices=collation_warnings(collations_of(self._engine, data), request))
        if isinstance(data, pa.Table | pa.RecordBatch | pa.RecordBatchReader):
            table = data.read_all() if isinstance(data, pa.RecordBatchReader) else pa.table(data)
            self._unreadable = unreadable_types(table.schema)
            data = from_arrow(table, ()) if with_narrow_decimals(table.schema) != table.schema else table
        refuse_unreadable(self._unreadable, request.names)
        if is_pandas_frame(data):
            offered = [str(name) for name in (*data.columns, *filter(None, data.index.names))]
            local = (
                pl.DataFrame(_from_pandas(data, request.names)).lazy() if request.names else pl.LazyFrame()
            )
        else:
            if not isinstance(data, pl.DataFrame | pl.LazyFrame | Mapping) and not hasattr(
                data, "__arrow_c_stream__"
            ):
                raise InputError(
                    f"Cannot read a {type(data).__name__}. Give a Polars, pandas or Spark frame, an Arrow "
                    "table, an xarray Dataset or a path."
                )
            self._data = local = data.lazy() if isinstance(data, pl.LazyFrame) else pl.DataFrame(data).lazy()
            offered = local.collect_schema().names()
            local = local.select(pl.nth(index) for index, name in enumerate(offered) if name in request.names)
        for name in request.names:
            if name not in offered:
                raise no_such_column(name, offered)
        return replace(staged(self._engine, local, self._untyped, offered), is_in_memory=bool(self._untyped))


def is_pandas_frame(data: Any) -> bool:
    return any(
        kind.__module__.split(".")[0] == "pandas" and kind.__name__ == "DataFrame"
        for kind in type(data).__mro__
    )


def _from_pandas(data: Any, names: Sequence[str]) -> pa.Table:
    labels = [str(label) for label in data.columns]
    columns = {}
    for name in names:
        if labels.count(name) > 1:
            raise repeated_column(name, labels.count(name))
        if name in labels or name in data.index.names:
            values = (
                data.iloc[:, labels.index(name)]
                if name in labels
                else data.index.get_level_values(name).to_series()
            )
            try:
                is_period = str(values.dtype).startswith("period")
                value_type = getattr(values.dtype, "categories", values).dtype
                if str(value_type).startswith("interval"):  # pd.cut makes these.
                    values = values.astype(str).where(values.notna(), None)
                columns[name] = pa.array(values.dt.to_timestamp() if is_period else values, from_pandas=True)
            except pa.ArrowException as error:
                raise InputError(
                    f"Column {name!r} mixes types: {error}.\nGive it one, as with astype."
                ) from None
    return pa.table(columns)


def read_arrow(file: IO[bytes], path: str, wanted: Sequence[str] = ()) -> pl.DataFrame:
    """Read Arrow data in the file format, which Feather is too, or in the stream format."""
    data = pa.py_buffer(file.read())
    try:
        reader = pa.ipc.open_file if data[:6].to_pybytes() == b"ARROW1" else pa.ipc.open_stream
        table = reader(data).read_all()
        names = [name or f"column_{index}" for index, name in enumerate(table.column_names)]
        return from_arrow(table.rename_columns(names), wanted, f" of {path}")
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Could not read {path}: it is not a whole Arrow file. {error}") from None


def from_arrow(table: pa.Table, wanted: Sequence[str], where: str = "") -> pl.DataFrame:
    """Hand a table to Polars without the columns that it cannot hold, which must not be wanted."""
    unreadable = unreadable_types(table.schema)
    refuse_unreadable(unreadable, wanted, where)
    readable = table.drop_columns(list(unreadable))
    if (narrow := with_narrow_decimals(table.schema)) != readable.schema:
        readable = readable.cast(narrow)
    # Polars gets a stream, since pyarrow 15 cannot hand over a column of string views by itself.
    return pl.DataFrame(readable.to_reader())
