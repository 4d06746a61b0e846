"""Delta tables are read and written through deltalake.

Where a table's rows are plainly those of its Parquet files, deltalake only lists the files. Those that the
log's statistics rule out are skipped, and Polars scans the rest. Any other table is read through deltalake's
own query engine, which is slower.
"""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.conditions import ISO_START, Condition, fitted
from savi_spark.engines.delta_files import read_file_set, widened_columns
from savi_spark.engines.file_sets import DeltaFiles
from savi_spark.engines.polars.arrow_bridge import literals_of, polars_schema
from savi_spark.engines.storage import (
    APPLICATION,
    COMMENT,
    FORMAT_KEY,
    Comments,
    ConflictError,
    DeltaDetail,
    DeltaTable,
    Native,
    Since,
    Write,
    sql_literal,
)
from savi_spark.support.errors import InputError, listed
from savi_spark.support.failures import logged_if_refused
from savi_spark.support.locations import is_remote

if TYPE_CHECKING:
    import deltalake

_USE_SPARK = "deltalake cannot open {}: {}\nIf a catalog manages it, pass its name with --engine spark."
_TYPE_WIDENING = {"typeWidening", "typeWidening-preview"}
_DELETION_VECTOR = "deletion_vector.storageType"
# Under these features of a table, its rows are those of its files. Any other needs a reader that knows it.
_PLAIN_FEATURES = {
    "deletionVectors",  # As long as no file has one.
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantShredding-preview",
    "variantType",
    "variantType-preview",
    *_TYPE_WIDENING,
}


def open_handle(location: str, options: Mapping[str, str]) -> deltalake.DeltaTable | None:
    """Open deltalake's own handle on a table, or return None if there is no table."""
    if not is_remote(location) and not os.path.isdir(os.path.join(location, "_delta_log")):
        return None
    import deltalake

    try:
        return deltalake.DeltaTable(location, storage_options=dict(options) or None)
    except deltalake.exceptions.TableNotFoundError:
        return None
    except deltalake.exceptions.DeltaError as error:
        if "catalog" in str(error).lower():
            raise InputError(_USE_SPARK.format(location, error)) from None
        raise


def open_table(engine: Engine, location: str) -> DeltaTable | None:
    table = open_handle(location, engine.storage.options)
    return None if table is None else _Table(engine, table, location)


def open_plain(engine: Engine, location: str, version: int | None = None) -> DeltaTable | None:
    """Open a table on a local disk. Give None also where deltalake fails, since Spark may not."""
    with suppress(Exception):
        if table := open_handle(location, {}):
            if version not in (None, table.version()):
                table.load_as_version(version)
            return _Table(engine, table, location)
    return None


class _Table(DeltaTable):
    def __init__(self, engine: Engine, table: deltalake.DeltaTable, location: str) -> None:
        self._engine, self._table, self._location = engine, table, location

    def version(self) -> int:
        return self._table.version()

    def detail(self) -> DeltaDetail:
        metadata = self._table.metadata()
        return DeltaDetail(
            str(metadata.id), self._location, metadata.partition_columns, metadata.configuration
        )

    def schema(self) -> pa.Schema:
        return pa.schema(self._table.schema().to_arrow())

    def read(
        self, since: Since | None = None, order_by: str | None = None, conditions: Sequence[Condition] = ()
    ) -> Native:
        files = self.data_files(conditions, since, order_by)
        if files is None:
            return self._query(since)
        if not files.sizes:
            return pl.LazyFrame(schema=polars_schema(files.schema))
        return read_file_set(self._engine, files)

    def data_files(
        self, conditions: Sequence[Condition] = (), since: Since | None = None, order_by: str | None = None
    ) -> DeltaFiles | None:
        protocol = self._table.protocol()
        if protocol.min_reader_version == 2 or set(protocol.reader_features or ()) - _PLAIN_FEATURES:
            return None
        # deltalake itself fails to flatten these where only some files have a deletion vector.
        files = pl.DataFrame(self._table.get_add_actions(flatten=False))
        files = files.unnest(pl.selectors.struct(), separator=".")
        if "deletionVectors" in (protocol.reader_features or ()) and files[_DELETION_VECTOR].count():
            return None
        if files["path"].str.contains("^/|:/").any():  # A shallow clone, whose files are elsewhere.
            return None
        # The statistics of a widened column may be those of its earlier type.
        files = files.drop(
            f"{kind}.{name}"
            for kind in ("min", "max")
            for name in widened_columns(self.schema())
            if f"{kind}.{name}" in files
        )

        def statistic(kind: str, column: str | None) -> pl.Series | None:
            return next((files[n] for n in (f"partition.{column}", f"{kind}.{column}") if n in files), None)

        for condition in fitted(conditions, self.schema()):
            files = files.filter(_may_hold(files, condition))
        if since and (latest := statistic("max", since.column)) is not None:
            value = since.value
            if isinstance(latest.dtype, pl.Datetime):
                # The log keeps milliseconds only.
                latest, value = latest.dt.replace_time_zone("UTC"), value - datetime.timedelta(milliseconds=1)
            files = files.filter((latest >= value).fill_null(True))
        if (earliest := statistic("min", order_by)) is not None:
            files = files.sort(earliest, "modification_time")
        partitions = {
            name: files[f"partition.{name}"].to_arrow() for name in self.detail().partitions if len(files)
        }
        return DeltaFiles(
            self._location, files["path"].to_list(), files["size_bytes"].to_list(), self.schema(), partitions
        )

    def _refuse_type_widening(self) -> None:
        if _TYPE_WIDENING & set(self._table.protocol().reader_features or ()):
            widened = widened_columns(self.schema())
            columns = f", which has changed {listed(map(repr, widened))}," if widened else ""
            raise InputError(
                f"{self._location} has type widening{columns} beside column mapping or deletion vectors, and "
                "deltalake cannot read those together. Pass --engine spark, or run: "
                f"ALTER TABLE delta.`{self._location}` DROP FEATURE typeWidening"
            )

    def _query(self, since: Since | None) -> pl.LazyFrame:
        """Read through deltalake what a plain scan would misread, such as column mapping."""
        from deltalake import QueryBuilder
        from polars.io.plugins import register_io_source

        self._refuse_type_widening()
        types = polars_schema(self.schema())
        where = f" WHERE {quoted(since.column)} >= {sql_literal(since.value)}" if since else ""

        def rows(
            columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
        ) -> Iterator[pl.DataFrame]:
            names = columns or types.names()
            query = f"SELECT {', '.join(map(quoted, names))} FROM source{where}"
            reader = QueryBuilder().register("source", self._table)
            for batch in reader.execute(query + ("" if limit is None else f" LIMIT {limit}")):
                frame = pl.DataFrame(pa.record_batch(batch), schema={name: types[name] for name in names})
                yield frame if predicate is None else frame.filter(predicate)

        return register_io_source(rows, schema=types)


def _may_hold(files: pl.DataFrame, condition: Condition) -> pl.Series:
    """Tell for each file whether its partition, or its statistics, allow a row that meets a condition."""
    name, unknown = condition.column, pl.repeat(True, len(files), eager=True)
    if f"partition.{name}" in files:
        least = most = files[f"partition.{name}"]
        has_nulls = least.is_null()
        # The log may give a partition's time without its zone.
        if least.dtype == pl.Datetime:
            return unknown
    elif {f"min.{name}", f"max.{name}", f"null_count.{name}"} <= set(files.columns):
        least, most, has_nulls = files[f"min.{name}"], files[f"max.{name}"], files[f"null_count.{name}"] != 0
        # Writers cut text short, and disagree on NaN. The log keeps milliseconds only.
        if least.dtype == pl.Datetime:
            most = most + datetime.timedelta(milliseconds=1)
        elif not (least.dtype.is_integer() or least.dtype == pl.Date):
            return unknown
    else:
        return unknown
    possible = condition.may_hold(pl.lit(least), pl.lit(most), literals_of(condition, least.dtype))
    if condition.is_on_dates_in_text:
        possible |= ~pl.lit(least).str.contains(ISO_START)
    if condition.is_time_limit:
        possible |= pl.lit(has_nulls)
    found: pl.Series = pl.select(possible.fill_null(True)).to_series()
    return found


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def can_write(location: str) -> bool:
    """Tell whether there is no table yet, or one at the protocol that we write."""
    with suppress(Exception):
        table = open_handle(location, {})
        return table is None or table.protocol().min_writer_version <= 2
    return False


def _schema_of(table: deltalake.DeltaTable) -> pa.Schema:
    return pa.schema(table.schema().to_arrow())


def _comment_of(field: pa.Field) -> bytes | None:
    comment: bytes | None = (field.metadata or {}).get(COMMENT.encode())
    return comment


def _commented(
    fields: Iterable[pa.Field], stored: Iterable[pa.Field], ours: Mapping[str, str]
) -> list[pa.Field]:
    """Give each field the comment that is stored, or else ours. Those within a struct are kept too."""
    namesakes, commented = {field.name: field for field in stored}, []
    for field in fields:
        before = namesakes.get(field.name, pa.field(field.name, pa.null()))
        if pa.types.is_struct(field.type) and pa.types.is_struct(before.type):
            field = field.with_type(pa.struct(_commented(field.type, before.type, {})))
        # deltalake refuses to append under another comment than the stored one, even if that is empty.
        comment = _comment_of(before) if _comment_of(before) is not None else ours.get(field.name)
        commented.append(field.with_metadata({COMMENT: comment} if comment else {}))
    return commented


def _with_metadata(data: pa.Table, stored: pa.Schema, write: Write) -> pa.Table:
    """Give the columns their comments, and the last one the format's version."""
    *fields, last = _commented(data.schema, stored, write.comments.columns if write.comments else {})
    last = last.with_metadata({**last.metadata, FORMAT_KEY: str(write.format)})
    return pa.Table.from_arrays(data.columns, schema=pa.schema([*fields, last]))


@contextmanager
def _conflicts() -> Iterator[None]:
    from deltalake.exceptions import CommitFailedError, DeltaError

    try:
        yield
    except DeltaError as error:
        if isinstance(error, CommitFailedError) or "already exists" in str(error):
            raise ConflictError(str(error)) from None
        raise


def write_table(data: pa.Table, location: str, write: Write, options: Mapping[str, str]) -> bool:
    import deltalake

    with _conflicts():
        table = open_handle(location, options)
        data = _with_metadata(data, _schema_of(table) if table else pa.schema([]), write)
        # An empty table comes first, so that a crash never leaves files that no log claims as ours.
        table = table or deltalake.DeltaTable.create(
            location,
            data.schema,
            description=write.comments.table if write.comments else None,
            storage_options=dict(options) or None,
            commit_properties=deltalake.CommitProperties(max_commit_retries=0),
        )
        # deltalake repeats a transaction that it has seen, so check, and write through this same handle.
        # Every overwrite is numbered, or two that race on an empty table would both keep their rows.
        last = table.transaction_version(APPLICATION) or 0
        if write.number is not None and last >= write.number:
            return False
        numbered = [deltalake.Transaction(APPLICATION, write.number or last + 1)]
        transactions = numbered if write.mode == "overwrite" or write.number else None
        settings: dict[str, Any] = {"mode": write.mode}
        if write.replacing:
            settings["predicate"] = (
                f"{quoted(write.replacing.column)} >= {sql_literal(write.replacing.value)}"
            )
        elif write.mode == "overwrite":
            settings["schema_mode"] = "overwrite"
        elif len(data.schema) > len(table.schema().fields):
            settings["schema_mode"] = "merge"
        deltalake.write_deltalake(
            table,
            data,
            writer_properties=_writer_properties(data.schema),
            commit_properties=deltalake.CommitProperties(app_transactions=transactions),
            **settings,
        )
    if write.comments and (not table.metadata().description or _uncommented(table, write.comments)):
        add_missing_comments(location, write.comments, options)
    return True


def _uncommented(table: deltalake.DeltaTable, comments: Comments) -> list[str]:
    return [
        field.name for field in _schema_of(table) if field.name in comments.columns and not _comment_of(field)
    ]


def add_missing_comments(location: str, comments: Comments, options: Mapping[str, str]) -> None:
    """Comment on what a write could not. Its rows are committed, so a failure here fails no run."""
    with logged_if_refused(f"comment on {location}", options):
        table = open_handle(location, options)
        assert table is not None
        if not table.metadata().description:
            table.alter.set_table_description(comments.table)
        for name in _uncommented(table, comments):
            table.alter.set_column_metadata(name, {COMMENT: comments.columns[name]})


def _writer_properties(schema: pa.Schema) -> deltalake.WriterProperties:
    """Write floats and states without a dictionary, which is wasted time since they hardly repeat."""
    from deltalake import ColumnProperties, WriterProperties

    plain = ColumnProperties(dictionary_enabled=False, statistics_enabled="CHUNK")
    names = [field.name for field in schema if field.type in (pa.float64(), pa.large_binary())]
    return WriterProperties(compression="SNAPPY", column_properties=dict.fromkeys(names, plain))
