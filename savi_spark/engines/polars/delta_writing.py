"""Delta tables are written through deltalake."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from savi_spark.engines.polars.delta import open_handle, quoted
from savi_spark.engines.storage import APPLICATION, FORMAT_KEY, ConflictError, Write, sql_literal

if TYPE_CHECKING:
    import deltalake


def can_write(location: str) -> bool:
    """Whether there is no table yet, or one at the protocol that we write."""
    with suppress(Exception):
        table = open_handle(location, {})
        return table is None or table.protocol().min_writer_version <= 2
    return False


def stamped(schema: pa.Schema, version: int) -> pa.Schema:
    last = len(schema) - 1
    return schema.set(last, schema.field(last).with_metadata({FORMAT_KEY: str(version)}))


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

    data = pa.Table.from_arrays(data.columns, schema=stamped(data.schema, write.format))
    with _conflicts():
        # An empty table comes first, so that a crash never leaves files that no log claims as ours.
        table = open_handle(location, options) or deltalake.DeltaTable.create(
            location,
            data.schema,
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
    return True


def _writer_properties(schema: pa.Schema) -> deltalake.WriterProperties:
    """Floats and state hardly repeat, so a dictionary for them is wasted time."""
    from deltalake import ColumnProperties, WriterProperties

    plain = ColumnProperties(dictionary_enabled=False, statistics_enabled="CHUNK")
    names = [field.name for field in schema if field.type in (pa.float64(), pa.large_binary())]
    return WriterProperties(compression="SNAPPY", column_properties=dict.fromkeys(names, plain))
