"""Parquet files in portions that a worker reads and types by itself, with no row passing through a JVM."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from savi_spark.engines.computing import Column, Frame
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.storage import FileSet
from savi_spark.engines.types import portable
from savi_spark.sources.preparing import Preparation
from savi_spark.sources.reader import Raw

# In bytes on disk.
LEAST_PORTION, _MOST_PORTION = 16 * 2**20, 128 * 2**20
_PORTIONS_WANTED = 8


@dataclass(frozen=True)
class Portion:
    """Some whole files, or one of several equal parts of a file."""

    files: FileSet
    part: int = 0
    parts: int = 1

    def rows(self) -> slice:
        """Whole row groups."""
        if self.parts == 1:
            return slice(None)
        footer = pq.read_metadata(self.files.paths[0])
        ends = np.cumsum([0, *(footer.row_group(index).num_rows for index in range(footer.num_row_groups))])
        return slice(
            *(int(ends[footer.num_row_groups * own // self.parts]) for own in (self.part, self.part + 1))
        )


def portions_of(files: FileSet) -> Iterator[Portion]:
    wanted = min(max(sum(files.sizes) // _PORTIONS_WANTED, LEAST_PORTION), _MOST_PORTION)
    first = held = 0
    for index, size in enumerate(files.sizes):
        if held and held + size > wanted:
            yield Portion(files.some(slice(first, index)))
            first, held = index, 0
        if (parts := math.floor(size / wanted)) > 1:
            yield from (Portion(files.some(slice(index, index + 1)), part, parts) for part in range(parts))
            first = index + 1
        else:
            held += size
    if first < len(files.sizes):
        yield Portion(files.some(slice(first, None)))


@dataclass(frozen=True)
class PortionReader:
    """It gives each portion the columns and types of `whole`, and reads it with the whole's `memory`."""

    portions: Sequence[Portion]
    whole: pa.Schema
    untyped: frozenset[str]
    preparation: Preparation
    memory: Mapping[str, Any]

    def __call__(self, index: int) -> Frame:
        engine, portion = PolarsEngine({}), self.portions[index]
        native = portion.files.read(engine, self.whole.names)
        rows = portion.rows()
        native = native if rows.stop is None else native.slice(rows.start, rows.stop - rows.start)
        held = engine.native_schema(native).names
        columns = {
            f"c{place}": (own.name if own.name in held else None, portable(own.type))
            for place, own in enumerate(self.whole)
        }
        named = list(map(Column, self.whole.names, columns))
        raw = Raw(engine.named(engine.select(native, columns), named, restore_types=False), self.untyped)
        raw, _ = self.preparation.evaluated(engine, raw, self.memory)
        return self.preparation.typed(engine, raw, self.memory, {}).frame
