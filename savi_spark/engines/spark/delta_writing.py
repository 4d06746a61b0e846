"""Delta tables are written through Spark, at paths or in a catalog, with their comments."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.types import StructField, StructType

from savi_spark.engines.polars import delta_writing as with_deltalake
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.spark.names import identifier, quoted
from savi_spark.engines.spark.paths import is_on_local_disk, url
from savi_spark.engines.spark.types import arrow_schema
from savi_spark.engines.storage import (
    APPLICATION,
    COMMENT,
    FORMAT_KEY,
    SMALL_KEY,
    STAMP_KEY,
    Comments,
    ConflictError,
    Write,
    sql_literal,
)
from savi_spark.support.failures import logged_if_refused
from savi_spark.support.locations import is_remote, is_volume

_MAPPING = "delta.columnMapping.mode"
_NEEDS_MAPPING = re.compile(r"[ ,;{}()\n\t=]")
_CONFLICTS = re.compile(
    r"Concurrent\w+Exception|DELTA_CONCURRENT|(Metadata|Protocol)Changed|_CHANGED\]|ALREADY_EXISTS"
)


@dataclass(frozen=True)
class Target:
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
    """Spark fills a table whose column names hold spaces, but will not define one without column mapping.

    That would raise the protocol and shut out older readers.
    """
    table = PolarsEngine({}).storage.open_delta(location)
    if table is None or (not table.schema().equals(schema) and write.mode != "append"):
        definition = Write(write.format, comments=write.comments)
        with_deltalake.write_table(schema.empty_table(), location, definition, {})
