"""Arrow and Feather files are read whole on this machine."""

from __future__ import annotations

from typing import IO

import polars as pl
import pyarrow as pa

from savi_spark.support.errors import InputError


def read_arrow(file: IO[bytes], path: str) -> pl.DataFrame:
    """Read Arrow data in the file format, which Feather is too, or in the stream format."""
    data = pa.py_buffer(file.read())
    try:
        reader = pa.ipc.open_file if data[:6].to_pybytes() == b"ARROW1" else pa.ipc.open_stream
        table = reader(data).read_all()
        names = [name or f"column_{index}" for index, name in enumerate(table.column_names)]
        # Polars gets a stream, since pyarrow 15 cannot hand over a column of string views by itself.
        return pl.DataFrame(table.rename_columns(names).to_reader())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Could not read {path}: it is not a whole Arrow file. {error}") from None
