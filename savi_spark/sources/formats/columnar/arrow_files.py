"""Arrow and Feather files are read whole on this machine."""

from __future__ import annotations

from collections.abc import Sequence
from typing import IO

import polars as pl
import pyarrow as pa

from savi_spark.engines.polars.parquet import unreadable_types, with_narrow_decimals
from savi_spark.sources.formats.tables import refuse_unreadable
from savi_spark.support.errors import InputError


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
