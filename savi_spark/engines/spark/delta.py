"""Delta tables through Spark, at paths or in a catalog."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructType

from savi_spark.engines.conditions import Condition
from savi_spark.engines.file_sets import FileSet
from savi_spark.engines.polars.delta import open_plain
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.spark.delta_writing import Target
from savi_spark.engines.spark.names import as_typed_in_sql, identifier, quoted
from savi_spark.engines.spark.paths import url
from savi_spark.engines.spark.types import arrow_schema, literal
from savi_spark.engines.storage import (
    Commit,
    DeltaDetail,
    DeltaTable,
    Native,
    Since,
    Write,
)
from savi_spark.support.errors import InputError
from savi_spark.support.failures import unless_refused
from savi_spark.support.locations import absolute, is_remote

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
# Others may commit between the pinning of a version and the listing of its history.
_COMMITS_MEANWHILE = 20
# So many commits are listed with the version, and on most nights no others are needed.
_LATEST_COMMITS = 20
_NO_DELTA = (
    "This Spark session cannot use Delta tables. Start it with Delta's jars, spark.sql.extensions and "
    "spark.sql.catalog.spark_catalog, as the documentation on clusters shows."
)


def _succeeds(query: Callable[[], object]) -> bool:
    """Tell whether Spark answers a query. Each platform has errors of its own for what it forbids."""
    with unless_refused():
        query()
        return True
    return False


def _read(spark: SparkSession, location: str, catalog: bool, options: Mapping[str, str]) -> DataFrame:
    reader = spark.read.options(**options)
    return (
        reader.table(identifier(location)) if catalog else reader.format("delta").load(url(spark, location))
    )


def _stored_schema(
    spark: SparkSession, location: str, catalog: bool, options: Mapping[str, str]
) -> StructType:
    """Return a table's schema, which is empty if there is no table."""
    if not catalog and os.path.exists(location) and not os.path.isdir(os.path.join(location, "_delta_log")):
        return StructType()
    try:
        return _read(spark, location, catalog, options).schema
    except Exception as error:
        if any(name in str(error) for name in _ABSENT):
            return StructType()
        if "DATA_SOURCE_NOT_FOUND" in str(error) or "DELTA_CONFIGURE_SPARK_SESSION" in str(error):
            raise InputError(_NO_DELTA) from None
        raise


def open_table(
    spark: SparkSession, location: str, catalog: bool, options: Mapping[str, str]
) -> DeltaTable | None:
    schema = _stored_schema(spark, location, catalog, options)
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
        return as_typed_in_sql(self._location) if self._catalog else None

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
        return self._latest_commits[-1].version if self._latest_commits else -1

    def _list_commits(self, count: int) -> list[Commit]:
        # Selecting from the listing would take another job.
        commits = (
            Commit(
                row.version,
                round(row.timestamp.timestamp() * 1000),
                row.operation or "",
                row.operationParameters or {},
                row.operationMetrics or {},
                row.userMetadata,
            )
            for row in self._describe("HISTORY", count).collect()
        )
        return sorted(commits, key=lambda commit: commit.version)

    @cached_property
    def _latest_commits(self) -> list[Commit]:
        try:
            return self._list_commits(_LATEST_COMMITS)
        except AnalysisException:
            if self._catalog:
                return []
            raise

    def latest_commits(self) -> list[Commit]:
        return self._latest_commits if self._catalog else []

    @cached_property
    def _can_be_pinned(self) -> bool:
        """Tell whether time travel is allowed. A row filter or a column mask forbids it."""
        if not self._catalog:
            return True
        return self._version >= 0 and _succeeds(lambda: self._at(self._version, None).schema)

    def is_traceable(self) -> bool:
        # A materialized view may list a history, but has no detail.
        return not self._catalog or (self._can_be_pinned and _succeeds(self.detail))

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
        commits = self.latest_commits()
        if not commits or commits[0].version > first:
            commits = self._list_commits(self._version - first + 1 + _COMMITS_MEANWHILE)
        return [commit for commit in commits if first <= commit.version <= self._version]

    def added_since(
        self, version: int, columns: Sequence[str], likely: Since | None, count: int | None
    ) -> Native:
        def frames(since: Since | None) -> list[DataFrame]:
            both = (self._at(number, since) for number in (self._version, version))
            return [frame.select(*map(quoted, columns)) for frame in both]

        def gain(now: DataFrame, then: DataFrame) -> int:
            return now.count() - then.count()

        # If recent rows account for the gain, the rest are as before.
        is_recent = likely is not None and gain(*frames(likely)) == (count or gain(*frames(None)))
        now, then = frames(likely if is_recent else None)
        return now.exceptAll(then)

    def with_new_files_marked(
        self, version: int, columns: Sequence[str], since: Since | None, written_after: int
    ) -> Native:
        is_new = sql.unix_millis(sql.col("_metadata.file_modification_time")) > written_after
        return self._at(version, since).select(*map(quoted, columns), is_new.alias("savi_is_new"))

    def read(
        self, since: Since | None = None, order_by: str | None = None, conditions: Sequence[Condition] = ()
    ) -> Native:
        return self._at(self._version if self._can_be_pinned else -1, since)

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
        span = {
            "readChangeFeed": "true",
            "startingVersion": str(after + 1),
            "endingVersion": str(self._version),
        }

        def feed() -> DataFrame:
            return _read(self._spark, self._location, self._catalog, {**self._options, **span})

        # A table may have a feed without the property, and only reading a row shows whether it does.
        if not _succeeds(lambda: feed().select("_change_type").take(1)):
            return None
        changes, is_added = feed(), sql.col("_change_type").isin("insert", "update_postimage")
        return changes.where(is_added), changes.where(~is_added)


def write_table(
    frame: DataFrame, location: str, catalog: bool, write: Write, options: Mapping[str, str]
) -> None:
    spark = frame.sparkSession
    stored = _stored_schema(spark, location, catalog, options)
    Target(spark, location, catalog, options, stored).write(frame, write)
