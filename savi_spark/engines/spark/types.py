"""Between Spark's types and Arrow's."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_type
from pyspark.sql.types import DataType, StructType

from savi_spark.engines.spark import workers
from savi_spark.engines.types import BY_BYTES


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
