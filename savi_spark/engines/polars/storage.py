"""Files and Delta tables on one machine."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence

import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.polars import delta, delta_writing, object_store
from savi_spark.engines.polars.footers import Footers
from savi_spark.engines.polars.scanning import scan_files
from savi_spark.engines.storage import DeltaTable, Native, Storage, Write
from savi_spark.support.errors import InputError
from savi_spark.support.locations import File, is_remote, local_files


class PolarsStorage(Storage):
    def __init__(self, engine: Engine, options: dict[str, str]) -> None:
        super().__init__(options)
        self._engine = engine
        self.footers = Footers(options)

    def list_files(self, location: str) -> list[File]:
        if is_remote(location):
            return object_store.list_files(location, self.options)
        return list(local_files(location))

    def read_texts(self, paths: Sequence[str]) -> Iterator[str]:
        for path in paths:
            with object_store.open_file(path, self.options) as file:
                yield from io.TextIOWrapper(file, encoding="utf-8")

    def read_parquet(
        self,
        paths: Sequence[str],
        root: str,
        partitions: pa.Schema,
        *,
        schema: pa.Schema | None = None,
        wanted: Sequence[str] = (),
        path_column: str | None = None,
    ) -> Native:
        return scan_files(self.footers, paths, partitions, schema, wanted, path_column)

    def open_delta(self, location: str, *, catalog: bool = False) -> DeltaTable | None:
        return delta.open_table(self._engine, location)

    def write_delta(self, native: Native, location: str, write: Write, *, catalog: bool = False) -> bool:
        if catalog:
            raise InputError("Catalog tables are written by Spark. Give a folder, or pass --engine spark.")
        return delta_writing.write_table(native.collect().to_arrow(), location, write, self.options)
