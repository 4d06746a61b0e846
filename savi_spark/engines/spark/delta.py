"""Delta tables through Spark, at paths or in a catalog."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Mapping, Sequence
from functools import cached_property

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructType

from savi_spark.engines.conditions import Condition
from savi_spark.engines.file_sets import FileSet
from savi_spark.engines.polars.delta import open_plain
from savi_spark.engines.polars.delta_writing import write_table as write_with_deltalake
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.spark.paths import url
from savi_spark.engines.spark.types import arrow_schema, literal
from savi_spark.engines.storage import (
    APPLICATION,
    FORMAT_KEY,
    Commit,
    ConflictError,
    DeltaDetail,
    DeltaTable,
    Native,
    Since,
    Write,
    sql_literal,
)
from savi_spark.support.errors import InputError
from savi_spark.support.locations import absolute, is_remote, is_volume

_PART = r"(?:\w+|`(?:[^`]|``)+`)"
_DOTTED = re.compile(rf"{_PART}(?:\.{_PART}){{0,2}}")
_NEEDS_MAPPING = re.compile(r"[ ,;{}()\n\t=]")
_ABSENT = (
    "PATH_NOT_FOUND",
    "PATH_DOES_NOT_EXIST",
    "DELTA_MISSING_DELTA_TABLE",
    "DELTA_TABLE_NOT_FOUND",
    "TABLE_OR_VIEW_NOT_FOUND",
    "SCHEMA_NOT_FOUND",
    "DELTA_SCHEMA_NOT_SET",
    "DELTA_MISSING_TRANSACTION_LOG",
)
_CONFLICTS = re.compile(
    r"Concurrent\w+Exception|DELTA_CONCURRENT|(Metadata|Protocol)Changed|_CHANGED\]|ALREADY_EXISTS"
)
# Others may commit between the pinning of a version and the listing of its history.
_COMMITS_MEANWHILE = 20
_NO_DELTA = (
    "This Spark session cannot use Delta tables. Start it with Delta's jars, spark.sql.extensions and "
    "spark.sql.catalog.spark_catalog, as the documentation on clusters shows."
)


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def identifier(name: str) -> str:
    """A dotted name with every part quoted."""
    return ".".join(part if part[0] == "`" else quoted(part) for part in re.findall(_PART, name))


def is_catalog_name(spark: SparkSession, name: str, *, schema: bool) -> bool:
    if not _DOTTED.fullmatch(name) or os.path.exists(name):
        return False
    try:
        exists = (spark.catalog.databaseExists if schema else spark.catalog.tableExists)(identifier(name))
    except AnalysisException:
        exists = False
    if schema and not exists and "." in name:
        raise InputError(f"There is no schema {name!r}. Create it first, or write ./{name} for a folder.")
    return exists


def _read(spark: SparkSession, location: str, catalog: bool, options: Mapping[str, str]) -> DataFrame:
    reader = spark.read.options(**options)
    return (
        reader.table(identifier(location)) if catalog else reader.format("delta").load(url(spark, location))
    )


def open_table(
    spark: SparkSession, location: str, catalog: bool, options: Mapping[str, str]
) -> DeltaTable | None:
    if not catalog and os.path.exists(location) and not os.path.isdir(os.path.join(location, "_delta_log")):
        return None
    try:
        schema = _read(spark, location, catalog, options).schema
    except Exception as error:
        if any(name in str(error) for name in _ABSENT):
            return None
        if "DATA_SOURCE_NOT_FOUND" in str(error) or "DELTA_CONFIGURE_SPARK_SESSION" in str(error):
            raise InputError(_NO_DELTA) from None
        raise
    return _Table(spark, location, catalog, options, schema) if len(schema) else None


class _Table(DeltaTable):
    def __init__(
        self,
        spark: SparkSession,
        location: str,
        catalog: bool,
        options: Mapping[str, str],
        schema: StructType,
    ) -> None:
        self._spark, self._location, self._catalog, self._options = spark, location, catalog, options
        self._schema = schema

    @property
    def catalog_name(self) -> str | None:
        return self._location if self._catalog else None

    def _describe(self, what: str, commits: int = 1) -> DataFrame:
        location = url(self._spark, self._location)
        if self._options and not self._catalog:  # SQL cannot carry storage options.
            from delta.tables import DeltaTable as Handle

            handle = Handle.forPath(self._spark, location, dict(self._options))
            return handle.detail() if what == "DETAIL" else handle.history(commits)
        name = identifier(self._location) if self._catalog else f"delta.{quoted(location)}"
        return self._spark.sql(f"DESCRIBE {what} {name}" + (f" LIMIT {commits}" if what == "HISTORY" else ""))

    @cached_property
    def _version(self) -> int:
        # A listing takes far less time than a query.
        if not self._catalog and (
            commits := glob.glob("[0-9]" * 20 + ".json", root_dir=f"{self._location}/_delta_log")
        ):
            return int(max(commits).removesuffix(".json"))
        try:
            return int(self._describe("HISTORY").select("version").collect()[0][0])
        except AnalysisException:
            if self._catalog:
                return -1
            raise

    def version(self) -> int:
        return self._version

    @cached_property
    def _without_spark(self) -> DeltaTable | None:
        """The same version, where deltalake can open it. That takes no Spark job."""
        return (
            None
            if self._catalog or is_remote(self._location)
            else open_plain(PolarsEngine({}), self._location, self._version)
        )

    def data_files(self, conditions: Sequence[Condition] = ()) -> FileSet | None:
        table = self._without_spark
        # Spark reads a partition's time in the session's zone.
        if table is None or any(
            pa.types.is_timestamp(table.schema().field(name).type) for name in table.detail().partitions
        ):
            return None
        return table.data_files(conditions)

    @cached_property
    def _detail(self) -> DeltaDetail:
        if self._without_spark:
            return self._without_spark.detail()
        row = self._describe("DETAIL").collect()[0]
        root = absolute(row.location) if self._catalog else self._location
        return DeltaDetail(row.id, root, list(row.partitionColumns), dict(row.properties))

    def detail(self) -> DeltaDetail:
        return self._detail

    def schema(self) -> pa.Schema:
        return arrow_schema(self._schema)

    def history(self, first: int) -> list[Commit]:
        listed = self._describe("HISTORY", self._version - first + 1 + _COMMITS_MEANWHILE)
        named = ("operation", "operationParameters", "operationMetrics")
        rows = listed.select("version", sql.unix_millis("timestamp"), *named).collect()
        commits = (
            Commit(version, time, operation or "", parameters or {}, metrics or {})
            for version, time, operation, parameters, metrics in rows
        )
        return sorted(commit for commit in commits if first <= commit.version <= self._version)

    def added_since(self, version: int, columns: Sequence[str], likely: Since | None) -> Native:
        def frames(since: Since | None) -> list[DataFrame]:
            both = (self._at(own, since) for own in (self._version, version))
            return [frame.select(*map(quoted, columns)) for frame in both]

        def gain(now: DataFrame, then: DataFrame) -> int:
            return now.count() - then.count()

        # A whole table is counted from its log. If recent rows account for the gain, the rest are as before.
        is_recent = likely is not None and gain(*frames(likely)) == gain(*frames(None))
        now, then = frames(likely if is_recent else None)
        return now.exceptAll(then)

    def read(
        self, since: Since | None = None, order_by: str | None = None, conditions: Sequence[Condition] = ()
    ) -> Native:
        return self._at(self._version, since)

    def read_latest(self, since: Since | None = None) -> Native:
        return self._at(-1, since)

    def _at(self, version: int, since: Since | None) -> DataFrame:
        pinned = {} if version < 0 else {"versionAsOf": str(version)}
        frame = _read(self._spark, self._location, self._catalog, {**self._options, **pinned})
        if since is None:
            return frame
        return frame.where(
            sql.col(quoted(since.column)) >= literal(since.value, self._schema[since.column].dataType)
        )

    def change_feed(self, after: int) -> tuple[Native, Native] | None:
        if self.detail().properties.get("delta.enableChangeDataFeed", "").lower() != "true":
            return None
        span = {
            "readChangeFeed": "true",
            "startingVersion": str(after + 1),
            "endingVersion": str(self._version),
        }
        feed = _read(self._spark, self._location, self._catalog, {**self._options, **span})
        added = sql.col("_change_type").isin("insert", "update_postimage")
        return feed.where(added), feed.where(~added)


def write_table(
    frame: DataFrame, location: str, catalog: bool, write: Write, options: Mapping[str, str]
) -> None:
    *columns, last = (sql.col(quoted(name)) for name in frame.columns)
    frame = frame.select(*columns, last.alias(frame.columns[-1], metadata={FORMAT_KEY: str(write.format)}))
    settings = dict(options)
    if write.number is not None:
        settings |= {"txnAppId": APPLICATION, "txnVersion": str(write.number)}
    if write.replacing:
        settings["replaceWhere"] = f"{quoted(write.replacing.column)} >= {sql_literal(write.replacing.value)}"
    elif write.mode == "overwrite":
        settings |= {"overwriteSchema": "true", "partitionOverwriteMode": "static"}
    else:
        settings["mergeSchema"] = "true"
    schema = arrow_schema(frame.schema)
    names = [inner.name for field in schema for inner in field.flatten()]
    if any(map(_NEEDS_MAPPING.search, names)):
        # deltalake cannot commit on a Databricks volume.
        if catalog or is_remote(location) or is_volume(location):
            settings["delta.columnMapping.mode"] = "name"
        else:
            _define_with_deltalake(schema, location, is_append=write.mode == "append")
            settings.pop("overwriteSchema", None)
    writer = frame.write.format("delta").mode(write.mode).options(**settings)
    try:
        if catalog:
            writer.saveAsTable(identifier(location))
        else:
            writer.save(url(frame.sparkSession, location))
    except Exception as error:
        if _CONFLICTS.search(f"{type(error).__name__} {error}"):
            raise ConflictError(str(error).splitlines()[0]) from None
        raise


def _define_with_deltalake(schema: pa.Schema, location: str, *, is_append: bool) -> None:
    """Spark fills a table whose column names hold spaces, but will not define one without column mapping.

    That would raise the protocol and shut out older readers.
    """
    table = PolarsEngine({}).storage.open_delta(location)
    if table is None or (not table.schema().equals(schema) and not is_append):
        version = int(schema[-1].metadata[FORMAT_KEY.encode()])
        write_with_deltalake(schema.empty_table(), location, Write(version), {})
