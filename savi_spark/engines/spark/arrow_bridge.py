"""Spark's types are put in Arrow's terms and back, and rows are readied for their trip to Python."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type
from pyspark.sql.types import DataType, StructType

from savi_spark.engines.spark import workers
from savi_spark.engines.spark.session import BATCH_LIMIT, NO_LIMIT
from savi_spark.engines.types import BY_BYTES
from savi_spark.folding.arrow_values import whole

_BUNDLE = "bundle"
_LEAST_WORTH_BUNDLING = 3


def spark_schema(schema: pa.Schema) -> StructType:
    nullable = pa.schema([field.with_nullable(True) for field in schema])
    return from_arrow_schema(workers.narrow(nullable), prefer_timestamp_ntz=True)


def cast_column(name: str, given: DataType, wanted: DataType) -> Expression | str:
    """Cast a column, or give its bare name if it needs no cast, which spares several calls to the JVM.

    Spark's own casts between instants with and without a zone would use the session's zone.
    """
    kinds = given.typeName(), wanted.typeName()
    if kinds in (("timestamp_ntz", "timestamp"), ("date", "timestamp")):
        local = f"CAST({name} AS TIMESTAMP_NTZ)"
        parts = (
            f"extract({part} FROM {local})" for part in ("YEAR", "MONTH", "DAY", "HOUR", "MINUTE", "SECOND")
        )
        return sql.expr(f"make_timestamp({', '.join(parts)}, 'UTC')")
    if kinds == ("timestamp", "timestamp_ntz"):
        return sql.expr(
            f"TIMESTAMP_NTZ'1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * unix_micros({name})"
        )
    if kinds[1] == "string":
        # Through Spark Connect the type comes with an explicit collation, which other Delta readers refuse.
        return sql.expr(f"CAST({name} AS STRING)")
    return name if given == wanted else sql.col(name).cast(wanted)


def as_expression(column: Expression | str) -> Expression:
    return sql.col(column) if isinstance(column, str) else column


def arrow_schema(schema: StructType) -> pa.Schema:
    fields = []
    for field in schema:
        try:
            zoned = field.dataType.typeName() == "timestamp"
            kind = pa.timestamp("us", "UTC") if zoned else to_arrow_type(field.dataType)
        except Exception:  # A type that Arrow lacks matters only if the column is used.
            kind = pa.struct([])
        fields.append(
            pa.field(field.name, kind, metadata={key: str(value) for key, value in field.metadata.items()})
        )
    return pa.schema(fields)


def compares_by_bytes(kind: DataType) -> bool:
    """Tell whether Spark compares values of this type as Arrow does. A collation compares text otherwise."""
    return bool(getattr(kind, "collation", BY_BYTES) == BY_BYTES)


def literal(value: Any, kind: DataType) -> Expression:
    """Give a value that is to be compared with a column of this type."""
    # A cast of text to a timestamp without a zone ignores the text's zone, which here is UTC.
    return sql.lit(str(value)).cast(kind) if kind.typeName() == "timestamp_ntz" else sql.lit(value)


def _doubles_for(kind: pa.DataType) -> int:
    """Count the doubles that hold a value exactly. Give 0 if it must stay a column of its own."""
    if kind == pa.int64() or (pa.types.is_timestamp(kind) and kind.tz):
        return 2
    is_small = pa.types.is_signed_integer(kind) or kind in (pa.bool_(), pa.date32())
    return int(is_small or pa.types.is_floating(kind))


def _as_doubles(field: pa.Field) -> list[Expression]:
    value = sql.col(field.name)
    if field.type == pa.date32():
        value = sql.unix_date(value)
    elif pa.types.is_timestamp(field.type):
        value = sql.unix_micros(value)
    parts = (
        [value] if _doubles_for(field.type) == 1 else [sql.shiftright(value, 32), value.bitwiseAND(2**32 - 1)]
    )
    return [part.cast("double") for part in parts]


@dataclass(frozen=True)
class Bundling:
    """A bundling hands rows from the JVM to Python with their numbers in one column.

    Spark 4 measures every column of an Arrow batch again after each row, which takes several times as long as
    the transfer itself. An array of doubles is measured once, whatever its length.
    """

    schema: pa.Schema
    bundled: tuple[str, ...]

    @classmethod
    def of(cls, frame: DataFrame, schema: pa.Schema) -> Bundling:
        names = tuple(field.name for field in schema if _doubles_for(field.type))
        is_measured = not frame.sparkSession.version.startswith("3.")
        with suppress(Exception):  # Serverless refuses to tell.
            is_measured &= str(frame.sparkSession.conf.get(BATCH_LIMIT)).rstrip("b") != NO_LIMIT
        return cls(schema, names if is_measured and len(names) >= _LEAST_WORTH_BUNDLING else ())

    def bundle(self, frame: DataFrame) -> DataFrame:
        doubles = [part for name in self.bundled for part in _as_doubles(self.schema.field(name))]
        others = [name for name in self.schema.names if name not in self.bundled]
        return frame.select(*others, *([sql.array(*doubles).alias(_BUNDLE)] if doubles else []))

    def unbundle(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        if self.bundled:
            flat, first = whole(columns[_BUNDLE]).flatten(), 0
            lines = np.asarray(flat.fill_null(0) if flat.null_count else flat).reshape(len(batch), -1).T
            nulls = np.asarray(flat.is_null()).reshape(len(batch), -1).T if flat.null_count else None
            for name in self.bundled:
                kind = self.schema.field(name).type
                if _doubles_for(kind) == 2:
                    values = lines[first].astype(np.int64) << 32 | lines[first + 1].astype(np.int64)
                else:
                    values = lines[first].astype(np.int32 if kind == pa.date32() else kind.to_pandas_dtype())
                columns[name] = pa.array(values, mask=None if nulls is None else nulls[first]).view(kind)
                first += _doubles_for(kind)
        return pa.record_batch(
            [columns[field.name].cast(field.type) for field in self.schema], schema=self.schema
        )
