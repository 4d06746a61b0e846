"""Delta tables are read and written through Spark, at paths or in a catalog.

Nearly every question to a table is a Spark job. So each answer is kept, and deltalake is asked instead
wherever it can open the table. A catalog's table may allow nothing but SQL.
"""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructField, StructType

from savi_spark.engines.conditions import Condition
from savi_spark.engines.file_sets import FileSet
from savi_spark.engines.polars import delta as with_deltalake
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.spark.arrow_bridge import arrow_schema, literal
from savi_spark.engines.spark.locations import as_typed_in_sql, identifier, is_on_local_disk, quoted, url
from savi_spark.engines.storage import (
    APPLICATION,
    COMMENT,
    FORMAT_KEY,
    SMALL_KEY,
    STAMP_KEY,
    Comments,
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
from savi_spark.support.failures import logged_if_refused, unless_refused
from savi_spark.support.locations import absolute, is_remote, is_volume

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
_MAPPING = "delta.columnMapping.mode"
_NEEDS_MAPPING = re.compile(r"[ ,;{}()\n\t=]")
_CONFLICTS = re.compile(
    r"Concurrent\w+Exception|DELTA_CONCURRENT|(Metadata|Protocol)Changed|_CHANGED\]|ALREADY_EXISTS"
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
        """Open the same version through deltalake, if it can. That takes no Spark job."""
        return (
            None
            if self._catalog or is_remote(self._location)
            else with_deltalake.open_plain(PolarsEngine({}), self._location, self._version)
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
    _Target(spark, location, catalog, options, stored).write(frame, write)


@dataclass(frozen=True)
class _Target:
    """A target is the place of a table, with the schema that is `stored` there. That is empty at first."""

    spark: SparkSession
    location: str
    catalog: bool
    options: Mapping[str, str]
    stored: StructType

    def write(self, frame: DataFrame, write: Write) -> None:
        frame = self._with_metadata(frame, write)
        settings, schema = self._settings(write), arrow_schema(frame.schema)
        is_defined_by_deltalake = False
        if any(_NEEDS_MAPPING.search(inner.name) for field in schema for inner in field.flatten()):
            # deltalake cannot commit on a Databricks volume.
            if self.catalog or is_remote(self.location) or is_volume(self.location):
                settings[_MAPPING] = "name"
            else:
                _define_with_deltalake(schema, self.location, write)
                settings.pop("overwriteSchema", None)
                is_defined_by_deltalake = True
        if self.catalog and write.mode == "append" and not len(self.stored):
            # An append that creates the table would lose its number and its note.
            self._save(
                frame.limit(0), write, {name: value for name, value in settings.items() if name == _MAPPING}
            )
        self._save(frame, write, settings)
        if write.comments is None or all(_comment_of(self.stored, name) for name in frame.columns):
            return
        if is_defined_by_deltalake or self._suits_deltalake():
            with_deltalake.add_missing_comments(self.location, write.comments, {})
        else:
            self._add_missing_comments(write.comments, of_columns="overwriteSchema" not in settings)

    def _suits_deltalake(self) -> bool:
        is_local = not self.catalog and is_on_local_disk(self.spark, self.location)
        return is_local and with_deltalake.can_write(self.location)

    def _with_metadata(self, frame: DataFrame, write: Write) -> DataFrame:
        """Give each column the comment that is stored, or else ours, and the last one savi's marks."""
        ours = write.comments.columns if write.comments else {}
        columns = []
        for field in frame.schema:
            comment = _comment_of(self.stored, field.name) or ours.get(field.name)
            metadata = {COMMENT: comment} if comment else {}
            if field.name == frame.columns[-1]:
                metadata |= self._marks(write)
            column = _with_inner_comments(field, self.stored)
            columns.append(column.alias(field.name, metadata=metadata))
        return frame.select(*columns)

    def _marks(self, write: Write) -> dict[str, str]:
        marks = {FORMAT_KEY: str(write.format)}
        if self.catalog and write.stamp:
            marks[STAMP_KEY] = write.stamp
            marks[SMALL_KEY] = str(write.is_small)
        return marks

    def _settings(self, write: Write) -> dict[str, str]:
        settings = dict(self.options)
        if write.number is not None:
            settings |= {"txnAppId": APPLICATION, "txnVersion": str(write.number)}
        if write.replacing:
            column, start = write.replacing
            settings["replaceWhere"] = f"{quoted(column)} >= {sql_literal(start)}"
        elif write.mode == "overwrite":
            settings |= {"overwriteSchema": "true", "partitionOverwriteMode": "static"}
        else:
            settings["mergeSchema"] = "true"
        if self.catalog and write.note:
            settings["userMetadata"] = write.note
        if self.catalog and write.comments and not len(self.stored):
            settings[COMMENT] = write.comments.table
        return settings

    def _save(self, frame: DataFrame, write: Write, settings: Mapping[str, str]) -> None:
        writer = frame.write.format("delta").mode(write.mode).options(**settings)
        try:
            if self.catalog:
                writer.saveAsTable(identifier(self.location))
            else:
                writer.save(url(self.spark, self.location))
        except Exception as error:
            if _CONFLICTS.search(f"{type(error).__name__} {error}"):
                raise ConflictError(str(error).splitlines()[0]) from None
            raise

    def _add_missing_comments(self, comments: Comments, *, of_columns: bool) -> None:
        """Comment on what the write could not. The rows are committed, so a failure here fails no run."""
        path = f"delta.{quoted(url(self.spark, self.location))}"
        name = identifier(self.location) if self.catalog else path
        with logged_if_refused(f"comment on {name}", self.options):
            if not self._table_comment(name):
                self.spark.sql(f"COMMENT ON TABLE {name} IS {_text(comments.table)}")
            for column in self.stored.names if of_columns else ():
                if column in comments.columns and not _comment_of(self.stored, column):
                    text = _text(comments.columns[column])
                    self.spark.sql(f"ALTER TABLE {name} ALTER COLUMN {quoted(column)} COMMENT {text}")

    def _table_comment(self, name: str) -> str | None:
        if self.catalog:
            return self.spark.catalog.getTable(name).description
        comment: str | None = self.spark.sql(f"DESCRIBE DETAIL {name}").collect()[0].description
        return comment


def _text(comment: str) -> str:
    return "'" + re.sub(r"['\\]", r"\\\g<0>", comment) + "'"


def _comment_of(schema: StructType, name: str) -> str | None:
    return schema[name].metadata.get(COMMENT) if name in schema.names else None


def _with_inner_comments(field: StructField, stored: StructType) -> Expression:
    """Select a column. A struct is made again if a user has commented on its fields."""
    column = sql.col(quoted(field.name))
    before = stored[field.name].dataType if field.name in stored.names else None
    if not (isinstance(field.dataType, StructType) and isinstance(before, StructType)):
        return column
    comments = {name: _comment_of(before, name) for name in field.dataType.names}
    if not any(comments.values()):
        return column
    parts = (
        column.getField(name).alias(name, metadata={COMMENT: comment} if comment else {})
        for name, comment in comments.items()
    )
    return sql.when(column.isNotNull(), sql.struct(*parts))


def _define_with_deltalake(schema: pa.Schema, location: str, write: Write) -> None:
    """Create an empty table whose column names hold spaces, for Spark to fill.

    Spark would define it only with column mapping. That would raise the protocol and shut out older readers.
    """
    table = PolarsEngine({}).storage.open_delta(location)
    if table is None or (not table.schema().equals(schema) and write.mode != "append"):
        definition = Write(write.format, comments=write.comments)
        with_deltalake.write_table(schema.empty_table(), location, definition, {})
