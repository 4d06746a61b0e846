"""Delta tables are written through deltalake."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from savi_spark.engines.polars.delta import open_handle, quoted
from savi_spark.engines.storage import (
    APPLICATION,
    COMMENT,
    FORMAT_KEY,
    Comments,
    ConflictError,
    Write,
    sql_literal,
)
from savi_spark.support.failures import logged_if_refused

if TYPE_CHECKING:
    import deltalake


def can_write(location: str) -> bool:
    """Whether there is no table yet, or one at the protocol that we write."""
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
    """Floats and state hardly repeat, so a dictionary for them is wasted time."""
    from deltalake import ColumnProperties, WriterProperties

    plain = ColumnProperties(dictionary_enabled=False, statistics_enabled="CHUNK")
    names = [field.name for field in schema if field.type in (pa.float64(), pa.large_binary())]
    return WriterProperties(compression="SNAPPY", column_properties=dict.fromkeys(names, plain))
