"""Spark reaches files and Delta tables. Local files are listed by this process, which takes no job."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import polars as pl
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructType

from savi_spark.engines.file_sets import other_spellings
from savi_spark.engines.polars.parquet import Footers, common_types
from savi_spark.engines.spark import delta, locations
from savi_spark.engines.spark.arrow_bridge import spark_schema
from savi_spark.engines.spark.locations import file_urls, runs_on_this_machine, url
from savi_spark.engines.storage import DeltaTable, Native, Storage, Write
from savi_spark.engines.types import INSTANT, is_usable, portable
from savi_spark.folding.arrow_values import is_list
from savi_spark.support.errors import InputError
from savi_spark.support.locations import File, absolute, is_remote, local_files

# Spark gives files no schema at all if it lacks the type of any one column.
_UNKNOWN_TYPE = re.compile("DECIMAL_PRECISION_EXCEEDS|PARQUET_TYPE_(ILLEGAL|NOT_)|Illegal Parquet type")


def _schema_from_footers(paths: Sequence[str], wanted: Sequence[str]) -> StructType:
    """Give Spark the columns that a job could use, so that it never looks at the others."""
    stored = Footers({}).distinct(paths)
    spellings = other_spellings([footer.types for footer in stored], wanted)
    lent = {other for others in spellings.values() for other in others}
    types = {name: kind for name, kind in common_types(stored, wanted, spellings).items() if name not in lent}
    fields = []
    for field in pl.DataFrame(schema=types).to_arrow().schema:
        kind = INSTANT if any(field.name in footer.int96 for footer in stored) else field.type
        is_in_nanoseconds = pa.types.is_timestamp(kind) and kind.unit == "ns"
        if is_in_nanoseconds and field.name in wanted:
            raise InputError(
                f"Column {field.name!r} has times in nanoseconds, which Spark cannot read. Write them in "
                "microseconds, or leave out --engine spark."
            )
        if is_usable(kind) and not is_in_nanoseconds:
            fields.append((field.name, pa.list_(kind.value_type) if is_list(kind) else portable(kind)))
    return spark_schema(pa.schema(fields))


class SparkStorage(Storage):
    respells_paths = True

    def __init__(self, spark: SparkSession, options: dict[str, str]) -> None:
        super().__init__(options)
        self._spark = spark

    def is_catalog_name(self, name: str, *, schema: bool) -> bool:
        return locations.is_catalog_name(self._spark, name, schema=schema)

    def create_schema(self, name: str) -> None:
        if not self._spark.catalog.databaseExists(locations.identifier(name)):
            self._spark.sql(f"CREATE SCHEMA IF NOT EXISTS {locations.identifier(name)}")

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

        in_files = self._stored_schema(reader, paths, wanted) if schema is None else spark_schema(schema)
        from_folders = [field for field in spark_schema(partitions) if field.name not in in_files.names]
        folders = {"basePath": url(self._spark, root)} if from_folders else {"recursiveFileLookup": "true"}
        frame = reader().options(**folders).schema(StructType([*in_files, *from_folders])).parquet(*files)
        if path_column:
            frame = frame.withColumn(path_column, sql.col("_metadata.file_path"))
        for name, others in other_spellings([in_files.names], wanted, partitions.names).items():
            spellings = [each for each in (name, *others) if each in in_files.names]
            frame = frame.withColumn(name, sql.coalesce(*map(locations.quoted, spellings)))
        return frame

    def _stored_schema(
        self, reader: Callable[[], Any], paths: Sequence[str], wanted: Sequence[str]
    ) -> StructType:
        files = file_urls(self._spark, paths)
        try:
            merged: StructType = (
                reader().options(mergeSchema="true", recursiveFileLookup="true").parquet(*files).schema
            )
        except Exception as error:
            if _UNKNOWN_TYPE.search(str(error)) and not self.is_out_of_reach(paths[0]):
                return _schema_from_footers(paths, wanted)
            if "CANNOT_MERGE" not in str(error):
                raise
            # The types that clash may be those of unused columns. If not, reading the rows will fail.
            ends = (
                reader().option("recursiveFileLookup", "true").parquet(files[at]).schema for at in (0, -1)
            )
            return StructType(list({field.name.lower(): field for end in ends for field in end}.values()))
        return merged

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
