"""A Delta table, one of its partitions, or a table in a catalog is a source."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.polars.engine import PolarsStorage
from savi_spark.engines.polars.parquet import julian_columns
from savi_spark.engines.storage import DeltaTable, Native
from savi_spark.folding.arrow_values import cells
from savi_spark.sources.formats.tables import (
    RawTable,
    Request,
    SourceTable,
    collation_warnings,
    collations_of,
    julian_warnings,
    logged_collations,
)
from savi_spark.support.notices import Notice


class DeltaSource(SourceTable):
    """A Delta source reads a whole table, or only the partition that has the values in `partition`."""

    def __init__(
        self, engine: Engine, table: DeltaTable, name: str, partition: Mapping[str, pa.Array] | None = None
    ) -> None:
        self._engine, self.table, self.name = engine, table, name
        self.partition = {column: cells(value)[0] for column, value in (partition or {}).items()}

    def read(self, request: Request) -> RawTable:
        raw = self.rows_of(self.table.read(request.since, request.order_by, request.conditions))
        collations = logged_collations(self.table.schema()) | collations_of(self._engine, raw.native)
        raw = replace(raw, notices=collation_warnings(collations, request) + self._julian_warnings(request))
        return (
            raw
            if self.partition or request.since
            else replace(raw, files=partial(self.table.data_files, request.conditions))
        )

    def _julian_warnings(self, request: Request) -> list[Notice]:
        storage = self._engine.storage
        if not isinstance(storage, PolarsStorage):
            return []
        # Reading has fetched the footers, so the files need not be listed again.
        folder = self.table.detail().root + "/"
        paths = [path for path in storage.footers.julian_paths if path.startswith(folder)]
        return julian_warnings(julian_columns(storage.footers, paths, request.names))

    def rows_of(self, native: Native) -> RawTable:
        """Keep those of the table's rows that lie in the source's partition, if it has one."""
        for name, value in self.partition.items():
            matches = nw.col(name).is_null() if value is None else nw.col(name) == value
            native = nw.from_native(native).filter(matches).to_native()
        return RawTable(native)

    def columns(self, request: Request) -> list[str]:
        return list(self.table.schema().names)
