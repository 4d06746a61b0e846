"""Parquet files are cut into splits, which a worker reads by itself, so that no row passes a JVM.

A worker reads its split with Polars, and takes it through the same row-by-row steps of decoding as the whole
table, with the types and spellings that were found for the whole. So a table is offered in splits only if it
needs no other step, such as a join or widening.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from savi_spark.engines.computing import Column, Frame, Splits
from savi_spark.engines.delta_files import read_file_set
from savi_spark.engines.file_sets import FileSet
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.types import portable
from savi_spark.sources.archive import FORECASTS, Archive, RowOptions
from savi_spark.sources.decode import CanonicalTable, row_by_row
from savi_spark.sources.formats.parquet import can_vouch_for
from savi_spark.sources.formats.tables import RawTable

# A split's size is counted in bytes on disk.
LEAST_SPLIT, _MOST_SPLIT = 16 * 2**20, 128 * 2**20
_SPLITS_WANTED = 8


@dataclass(frozen=True)
class Split:
    """A split is some whole files, or one of several equal parts of a file."""

    files: FileSet
    part: int = 0
    parts: int = 1

    def rows(self) -> slice:
        """Give the range of rows that the split takes. A part of a file takes whole row groups."""
        if self.parts == 1:
            return slice(None)
        footer = pq.read_metadata(self.files.paths[0])
        ends = np.cumsum([0, *(footer.row_group(index).num_rows for index in range(footer.num_row_groups))])
        first_group = footer.num_row_groups * self.part // self.parts
        end_group = footer.num_row_groups * (self.part + 1) // self.parts
        return slice(int(ends[first_group]), int(ends[end_group]))


def _cut(files: FileSet) -> Iterator[Split]:
    target_size = min(max(sum(files.sizes) // _SPLITS_WANTED, LEAST_SPLIT), _MOST_SPLIT)
    first = pending_size = 0
    for index, size in enumerate(files.sizes):
        if pending_size and pending_size + size > target_size:
            yield Split(files.some(slice(first, index)))
            first, pending_size = index, 0
        if (parts := math.floor(size / target_size)) > 1:
            yield from (Split(files.some(slice(index, index + 1)), part, parts) for part in range(parts))
            first = index + 1
        else:
            pending_size += size
    if first < len(files.sizes):
        yield Split(files.some(slice(first, None)))


@dataclass(frozen=True)
class SplitReader:
    """A reader gives each split the columns and types of `whole`, and reads it as the whole was read."""

    splits: Sequence[Split]
    whole: pa.Schema
    untyped: frozenset[str]
    options: RowOptions
    reading: Mapping[str, Any]

    def __call__(self, index: int) -> Frame:
        engine, split = PolarsEngine({}), self.splits[index]
        native = read_file_set(engine, split.files)
        rows = split.rows()
        native = native if rows.stop is None else native.slice(rows.start, rows.stop - rows.start)
        present = engine.native_schema(native).names
        columns = {
            f"c{position}": (field.name if field.name in present else None, portable(field.type))
            for position, field in enumerate(self.whole)
        }
        named = list(map(Column, self.whole.names, columns))
        native = engine.named(engine.select(native, columns), named, restore_types=False)
        raw = RawTable(native, self.untyped, stored_types={field.name: field.type for field in self.whole})
        return row_by_row(engine, self.options, raw, self.reading).frame


def splits_of(archive: Archive, table: CanonicalTable) -> Splits | None:
    """Offer the table as splits, if it comes from local Parquet files by the row-by-row steps alone.

    Files that a worker is not known to read as the engine does are left to the engine.
    """
    engine, raw = archive.engine, table.forecasts.as_read
    is_row_by_row = len(table.tables) == 1 and archive.spec.model is None and archive.layout.rows_stand_alone
    if not (table.is_whole and is_row_by_row and raw and raw.files):
        return None
    files = raw.files()
    if not files or not files.paths or not os.path.exists(files.paths[0]):
        return None
    names = archive.request(FORECASTS).names
    used = pa.schema(field for field in engine.native_schema(raw.native) if field.name in names)
    if not can_vouch_for(files, used):
        return None
    options = archive.row_options[FORECASTS]
    read = SplitReader(list(_cut(files)), used, raw.untyped, options, table.forecasts.reading)
    return Splits(len(read.splits), read, files.paths[:1], sum(files.sizes))
