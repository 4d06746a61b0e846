"""Handing rows from the JVM to Python with their numbers in one column.

Spark 4 measures every column of an Arrow batch again after each row, which takes several times as long as
the transfer itself. An array of doubles is measured once, whatever its length.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql

from savi_spark.engines.spark.session import BATCH_LIMIT, NO_LIMIT
from savi_spark.folding.columns import whole

_BUNDLE = "bundle"
_LEAST_WORTH_BUNDLING = 3


def _doubles_for(kind: pa.DataType) -> int:
    """How many doubles hold a value exactly; 0 if it stays a column of its own."""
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
