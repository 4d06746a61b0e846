"""A hub's many small files are read as one table.

A hub has a file for each model and round, often thousands, and the forgiving reader of text is slow to start
on each. So runs of plain CSV files are joined and parsed in one call, with `value` as a number. At any sign
of something unusual, those files go through the forgiving reader. All other cells stay text. Nothing is
interpreted here: the table is then typed as any other is, which is also where missing codes become null.
"""

from __future__ import annotations

import itertools
import operator
import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from savi_spark.engines.polars import object_store
from savi_spark.sources.formats.files import Files, capped
from savi_spark.sources.formats.frames import read_arrow
from savi_spark.sources.formats.listing import PARQUET, TEXT, format_of
from savi_spark.sources.formats.text.body import within_line_limit
from savi_spark.sources.formats.text.headers import UNNAMED
from savi_spark.support.locations import scrubbed
from savi_spark.support.notices import Notice
from savi_spark.support.threads import made_ahead

# A plain header is a line of names, with no sign of a title, a byte-order mark or another separator.
_PLAIN_HEADER = re.compile(rb'(?:\w+|"\w+")(?:,(?:\w+|"\w+"))+\r?\n')
_FILES_AT_ONCE = 32
_VALUE = "value"


def read_file(reader: Files, path: str, value: str) -> tuple[pl.DataFrame, Sequence[Notice]]:
    """Read one file as text, with the columns that its folders name.

    The header of a text file is the row that has the column named by `value`.
    """
    notices: Sequence[Notice] = ()
    if format_of(path) == TEXT:
        header = reader.cells(path, [value]).header
        cells = reader.cells(path, [name for name in header if name and not name.startswith(UNNAMED)])
        parts = [pl.DataFrame(table) for table in cells.batches]
        frame = pl.concat(parts) if parts else pl.DataFrame(schema=dict.fromkeys(cells.found, pl.String))
        notices = cells.notices
    else:
        with object_store.open_file(path, reader.engine.storage.options) as opened:
            frame = pl.read_parquet(opened) if format_of(path) == PARQUET else read_arrow(opened, path)
    folders = {name: value for name, value in reader.folders(path).items() if name not in frame.columns}
    constants = (pl.lit(text, pl.String).alias(name) for name, text in folders.items())
    return frame.cast(pl.String).with_columns(constants), notices


def _parsed(header: bytes, bodies: Sequence[memoryview]) -> pl.DataFrame | None:
    """Parse files that share a header. Return None unless every line gives one whole row."""
    names = header.decode().replace('"', "").strip().split(",")
    if len(set(names)) < len(names) or _VALUE not in names:
        return None
    data = b"".join([header, *bodies])
    try:
        rows = pl.read_csv(data, schema=dict.fromkeys(names, pl.String) | {_VALUE: pl.Float64})
    except pl.exceptions.PolarsError:
        return None
    # A row that is blank or ends early has a null at its end, and an open quote swallows rows.
    lines = np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    return rows if len(rows) == lines - 1 and not rows[names[-1]].has_nulls() else None


def _read_plain(reader: Files, paths: Sequence[str]) -> pl.DataFrame | None:
    """Read plain CSV files quickly, in one call for each run of files with the same header.

    Return None at any sign that they need the forgiving reader.
    """
    files = []
    for path in paths:
        if not path.endswith(".csv") or reader.folders(path):
            return None
        with object_store.open_file(path, reader.engine.storage.options) as opened:
            data = opened.read()
        if not (header := _PLAIN_HEADER.match(data)) or not data.endswith(b"\n") or b"\0" in data:
            return None
        data = next(within_line_limit([data], scrubbed(path)))
        files.append((header[0], memoryview(data)[header.end() :]))
    frames = []
    for header_line, run in itertools.groupby(files, operator.itemgetter(0)):
        if (rows := _parsed(header_line, [body for _, body in run])) is None:
            return None
        frames.append(rows)
    return pl.concat(frames, how="diagonal")


def read_submissions(
    reader: Files, models: dict[str, str], *, may_be_plain: bool
) -> tuple[pl.DataFrame, list[Notice]]:
    """Read the files as one table. `models` gives each path's model, which becomes the column `model_id`."""
    batches = []
    for _, of_model in itertools.groupby(models, models.get):
        paths = list(of_model)
        batches += [paths[at : at + _FILES_AT_ONCE] for at in range(0, len(paths), _FILES_AT_ONCE)]

    def read(paths: list[str]) -> pl.DataFrame | None:
        return _read_plain(reader, paths) if may_be_plain else None

    frames, notices = [], list[Notice]()
    for paths, plain in zip(batches, made_ahead(read, batches), strict=True):
        parts = [read_file(reader, path, _VALUE) for path in paths] if plain is None else [(plain, ())]
        for frame, of_file in parts:
            frames.append(frame.drop("model", strict=False).with_columns(model_id=pl.lit(models[paths[0]])))
            notices += of_file
    # Without the rechunk, Polars would align the columns' chunks again for every query.
    return pl.concat(frames, how="diagonal_relaxed").rechunk(), capped(notices)
