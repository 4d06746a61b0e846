"""Files and Delta tables through Spark."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructType

from savi_spark.engines.spark import delta
from savi_spark.engines.spark.paths import file_urls, runs_on_this_machine, url
from savi_spark.engines.spark.types import spark_schema
from savi_spark.engines.storage import DeltaTable, Native, Storage, Write
from savi_spark.support.locations import File, absolute, is_remote, local_files


class SparkStorage(Storage):
    respells_paths = True

    def __init__(self, spark: SparkSession, options: dict[str, str]) -> None:
        super().__init__(options)
        self._spark = spark

    def is_catalog_name(self, name: str, *, schema: bool) -> bool:
        return delta.is_catalog_name(self._spark, name, schema=schema)

    def create_schema(self, name: str) -> None:
        if not self._spark.catalog.databaseExists(delta.identifier(name)):
            self._spark.sql(f"CREATE SCHEMA IF NOT EXISTS {delta.identifier(name)}")

    def partition_zone(self) -> str:
        return self._spark.conf.get("spark.sql.session.timeZone") or "UTC"

    def _is_local(self, location: str) -> bool:
        return not is_remote(location) and (os.path.exists(location) or runs_on_this_machine(self._spark))

    def is_out_of_reach(self, path: str) -> bool:
        return not os.path.exists(path)

    def list_files(self, location: str) -> list[File]:
        if self._is_local(location):
            return list(local_files(location))
        reader = self._spark.read.options(**self.options).option("recursiveFileLookup", "true")
        try:
            files = reader.format("binaryFile").load(file_urls(self._spark, [location]))
            rows = files.select("path", "length", sql.unix_micros("modificationTime") * 1000).collect()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return []
            raise
        return [File(absolute(path), size, modified) for path, size, modified in rows]

    def read_texts(self, paths: Sequence[str]) -> Iterator[str]:
        if paths and not self._is_local(paths[0]):
            lines = self._spark.read.options(**self.options).text(file_urls(self._spark, paths))
            yield from (row[0] for row in lines.collect())
            return
        for path in paths:
            with open(path, encoding="utf-8") as file:
                yield from file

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
        files = file_urls(self._spark, paths)

        def reader() -> Any:
            options = {"ignoreMissingFiles": "false", "ignoreCorruptFiles": "false", **self.options}
            return self._spark.read.options(**options)

        if schema is None:
            try:
                own = reader().options(mergeSchema="true", recursiveFileLookup="true").parquet(*files).schema
            except Exception as error:
                if "CANNOT_MERGE" not in str(error):
                    raise
                # The types that clash may be those of unused columns. If not, reading the rows will fail.
                ends = (
                    reader().option("recursiveFileLookup", "true").parquet(files[at]).schema for at in (0, -1)
                )
                own = StructType(list({field.name: field for end in ends for field in end}.values()))
        else:
            own = spark_schema(schema)
        from_folders = [field for field in spark_schema(partitions) if field.name not in own.names]
        folders = {"basePath": url(self._spark, root)} if from_folders else {"recursiveFileLookup": "true"}
        frame = reader().options(**folders).schema(StructType([*own, *from_folders])).parquet(*files)
        return frame.withColumn(path_column, sql.col("_metadata.file_path")) if path_column else frame

    def read_remote_text(
        self, paths: Sequence[str], separator: str, encoding: str, path_column: str | None
    ) -> Native:
        options = {"header": "true", "enforceSchema": "false", "mode": "FAILFAST", "escape": '"'}
        reader = self._spark.read.options(**options, sep=separator, encoding=encoding, **self.options)
        urls = file_urls(self._spark, paths)
        frame = reader.option("recursiveFileLookup", "true").csv(urls)
        # Spark calls a first column without a name _c0, and then refuses the header for lacking that name.
        if frame.columns[0] == "_c0":
            unnamed = frame.toDF("", *frame.columns[1:]).schema
            first_cell = reader.csv(urls[0], header=False).take(1)[0][0]
            frame = reader.csv(urls, None if first_cell else unnamed, header=True)
        return frame.withColumn(path_column, sql.col("_metadata.file_path")) if path_column else frame

    def open_delta(self, location: str, *, catalog: bool = False) -> DeltaTable | None:
        if not catalog and self._is_local(location) and not os.path.exists(location):
            return None
        return delta.open_table(self._spark, location, catalog, self.options)

    def write_delta(
        self, native: Native, location: str, write: Write, *, catalog: bool = False
    ) -> bool | None:
        delta.write_table(native, location, catalog, write, self.options)
        return None
