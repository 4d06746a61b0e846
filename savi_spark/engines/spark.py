"""The engine for clusters. It keeps to what Spark Connect and serverless Databricks allow."""

from __future__ import annotations

import functools
import logging
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import narwhals as nw
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import DataType, StructType

from savi_spark._compute import use_one_thread
from savi_spark._folding.columns import pack, unpack
from savi_spark._folding.outputs import schemas
from savi_spark._folding.plan import Plan
from savi_spark._locations import File, absolute, is_remote, local_files
from savi_spark.engines import spark_delta
from savi_spark.engines import spark_workers as workers
from savi_spark.engines.base import (
    Column,
    DeltaTable,
    Engine,
    Folded,
    Frame,
    How,
    Native,
    Write,
    settle_accounts,
)
from savi_spark.engines.spark_scratch import Scratch, runs_on_this_machine

if TYPE_CHECKING:
    import polars as pl

_log = logging.getLogger(__name__)

SIZES = workers.Sizes()
_LEAST_BUCKETS, _MOST_BUCKETS = 256, 65_535


def _frame(native: DataFrame) -> Frame:
    frame: Frame = nw.from_native(native)
    return frame


def _native(frame: Frame) -> DataFrame:
    native: DataFrame = frame.to_native()
    return native


def _struct(schema: pa.Schema) -> StructType:
    nullable = pa.schema([field.with_nullable(True) for field in schema])
    return from_arrow_schema(workers.narrow(nullable), prefer_timestamp_ntz=True)


def _cast(name: str, given: DataType, wanted: DataType) -> Expression:
    """Spark's own casts between instants with and without a zone would use the session's zone."""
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
    return sql.col(name) if given == wanted else sql.col(name).cast(wanted)


def _unpack_each(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for data in batch.column(0):
            yield from unpack(data.as_py()).to_batches()


def _pack_each(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for table in workers.in_runs(batches, 4_000_000):
        yield pa.record_batch([pa.array([pack(table)], pa.binary())], ["data"])


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, spark: SparkSession, storage_options: dict[str, str], scratch: str | None) -> None:
        super().__init__(storage_options)
        self._spark = spark
        self._scratch = Scratch(spark, scratch, storage_options)

    def native_schema(self, native: Native) -> pa.Schema:
        return pa.schema([(field.name, field.type) for field in spark_delta.arrow_schema(native.schema)])

    def native_types(self, native: Native) -> dict[str, Any]:
        return {field.name: field.dataType for field in native.schema}

    def stage(self, local: pl.LazyFrame) -> Native:
        from savi_spark.engines.polars import PolarsEngine
        from savi_spark.sources.types import portable

        polars = PolarsEngine({})
        given = polars.native_schema(local)
        columns = {f"c{index}": (field.name, portable(field.type)) for index, field in enumerate(given)}
        schema = workers.narrow(pa.schema([(name, kind) for name, (_, kind) in columns.items()]))
        frame = polars.select(local, columns)
        if folder := self._scratch.local_folder():
            plain: pl.LazyFrame = frame.to_native()
            plain.sink_parquet(os.path.join(folder, "data.parquet"))
            staged = self._spark.read.schema(_struct(schema)).parquet(folder)
        else:
            blobs = [(bytearray(pack(table.cast(schema))),) for table in polars.batches(frame)]
            staged = self._spark.createDataFrame(blobs, "data binary").mapInArrow(
                _unpack_each, _struct(schema)
            )
            staged = self._scratch.keep(staged)
        return staged.toDF(*given.names)

    def select(
        self, native: Native, columns: Mapping[str, tuple[str | Sequence[str] | None, pa.DataType]]
    ) -> Frame:
        # By position, because names may hold dots or backticks, or differ only in case.
        given = {field.name: (f"c{index}", field.dataType) for index, field in enumerate(native.schema)}
        wanted = _struct(pa.schema([(name, kind) for name, (_, kind) in columns.items()]))
        selected = []
        for name, (source, _) in columns.items():
            if source is None:
                selected.append(sql.lit(None).cast(wanted[name].dataType).alias(name))
            elif isinstance(source, str):
                selected.append(_cast(*given[source], wanted[name].dataType).alias(name))
            else:
                selected.append(sql.col(given[source[0]][0]).getField(source[1]).alias(name))
        return _frame(native.toDF(*(f"c{index}" for index in range(len(native.schema)))).select(*selected))

    def named(self, frame: Frame, columns: Sequence[Column], *, restore_types: bool) -> Native:
        types = self.native_types(_native(frame))

        def expression(column: Column) -> Expression:
            if not isinstance(column.source, str):
                present = sql.col(str(column.source[0].source)).isNotNull()
                return sql.when(present, sql.struct(*map(expression, column.source))).alias(column.name)
            wanted = column.like if restore_types and column.like is not None else types[column.source]
            return _cast(column.source, types[column.source], wanted).alias(column.name, metadata={})

        return _native(frame).select(*map(expression, columns))

    def batches(self, frame: Frame) -> Iterator[pa.Table]:
        return self._unpacked(frame, lambda packed: packed.toLocalIterator())

    def collect(self, frame: Frame) -> pa.Table:
        if hasattr(type(native := _native(frame)), "toArrow"):  # From Spark 4, and needs no Python worker.
            return native.toArrow().cast(self.schema(frame))
        tables = list(self._unpacked(frame, lambda packed: packed.collect()))
        return pa.concat_tables(tables or [self.schema(frame).empty_table()])

    def _unpacked(self, frame: Frame, fetch: Callable[[DataFrame], Iterable[Any]]) -> Iterator[pa.Table]:
        """Through Arrow, because Spark's own rows hold times in the local zone."""
        schema = self.schema(frame)
        for row in fetch(_native(frame).mapInArrow(_pack_each, "data binary")):
            yield unpack(row[0]).cast(schema)

    def join(self, left: Frame, right: Frame, on: Sequence[str], how: How) -> Frame:
        other = _native(right)
        other = other.toDF(*(f"other_{name}" if name in on else name for name in other.columns))
        matches = [sql.col(name).eqNullSafe(sql.col(f"other_{name}")) for name in on]
        joined = _native(left).join(other, functools.reduce(operator.and_, matches, sql.lit(True)), how)
        return _frame(joined.drop(*(f"other_{name}" for name in on)))

    def gather(self, frame: Frame, by: Sequence[str], order: str, value: str) -> Frame:
        lists = sql.array_sort(sql.collect_list(sql.struct(order, value))).getField(value)
        return _frame(_native(frame).groupBy(*by).agg(lists.alias(value)))

    def map(self, frame: Frame, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> Frame:
        apply = workers.mapping(function, self.schema(frame), workers.narrow(schema))
        return _frame(_native(frame).mapInArrow(apply, _struct(schema)))

    def map_groups(
        self, frame: Frame, by: Sequence[str], function: Callable[[pa.Table], pa.Table], schema: pa.Schema
    ) -> Frame:
        given, keys, result = self.schema(frame), list(by), workers.narrow(schema)

        def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            use_one_thread()
            for group in workers.whole_groups(batches, keys, given):
                yield from function(group).cast(result).to_batches()

        rows = _native(frame)
        # A fixed count, or Spark would merge small partitions though each group is slow to fit.
        rows = (
            rows.repartition(self._partitions(), *keys).sortWithinPartitions(*keys)
            if by
            else rows.repartition(1)
        )
        return self.keep(_frame(rows.mapInArrow(apply, _struct(schema))))

    def digest(self, frame: Frame, function: Callable[[Iterator[pa.Table]], str]) -> list[str]:
        given = self.schema(frame)

        def apply(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            text = function(table.cast(given) for table in workers.in_runs(batches, 8_000_000))
            yield pa.record_batch([pa.array([text])], ["text"])

        return [row[0] for row in _native(frame).mapInArrow(apply, "text string").collect()]

    def keep(self, frame: Frame) -> Frame:
        return _frame(self._scratch.keep(_native(frame)))

    def _partitions(self) -> int:
        with suppress(Exception):  # Serverless answers "auto", or refuses.
            return int(self._spark.conf.get("spark.sql.shuffle.partitions") or "")
        return 200

    def fold(self, plan: Plan, rows: Frame | None, stored: Frame | None = None) -> Folded:
        _log.info("folding on Spark")
        keys, times = plan.layout.keys, len(plan.layout.times)
        buckets = min(max(_LEAST_BUCKETS, 16 * len(plan.question.units), self._partitions()), _MOST_BUCKETS)
        # Adding 0 makes -0.0 hash as 0.0 does.
        hashed = [sql.col(key.name) + 0.0 if pa.types.is_floating(key.type) else key.name for key in keys]
        bucket = sql.pmod(sql.xxhash64(*hashed or [sql.lit(0)]), sql.lit(buckets)).cast("int")
        pieces, stored_schema = (
            workers.piece_schema(times),
            self.schema(stored) if stored is not None else pa.schema([]),
        )
        packed = [
            _native(frame)
            .withColumn(workers.BUCKET, bucket)
            .mapInArrow(workers.packing(kind, schema, times, SIZES), _struct(pieces))
            for kind, frame, schema in (
                (workers.STORED, stored, stored_schema),
                (workers.ROWS, rows, plan.layout.schema),
            )
            if frame is not None
        ]
        ordered = (
            functools.reduce(lambda first, second: first.union(second), packed)
            .repartition(workers.BUCKET)
            .sortWithinPartitions(*pieces.names[:-1])
        )
        fold = workers.folding(plan, stored_schema, SIZES)
        kept = self._scratch.keep(ordered.mapInArrow(fold, _struct(workers.output_schema(plan))))

        def of_kind(kind: str, names: list[str]) -> DataFrame:
            return kept.where(sql.col(workers.KIND) == kind).select(*names)

        counts = settle_accounts(row[0] for row in of_kind(workers.ACCOUNT, [workers.ACCOUNT]).collect())
        return Folded(
            {name: _frame(of_kind(name, schema.names)) for name, schema in schemas(plan).items()}, counts
        )

    def use_scratch(self, place: str) -> None:
        self._scratch = Scratch(self._spark, place, self.storage_options)

    def release(self) -> None:
        self._scratch.release()

    def is_catalog_name(self, name: str, *, schema: bool) -> bool:
        return spark_delta.is_catalog_name(self._spark, name, schema=schema)

    def _is_local(self, location: str) -> bool:
        return not is_remote(location) and (os.path.exists(location) or runs_on_this_machine(self._spark))

    def list_files(self, location: str) -> list[File]:
        if self._is_local(location):
            return list(local_files(location))
        reader = self._spark.read.options(**self.storage_options).option("recursiveFileLookup", "true")
        try:
            files = reader.format("binaryFile").load(_unglobbed(location))
            rows = files.select("path", "length", sql.unix_micros("modificationTime") * 1000).collect()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return []
            raise
        return [File(absolute(path), size, modified) for path, size, modified in rows]

    def read_texts(self, paths: Sequence[str]) -> Iterator[str]:
        if paths and not self._is_local(paths[0]):
            lines = self._spark.read.options(**self.storage_options).text(list(map(_unglobbed, paths)))
            yield from (row[0] for row in lines.collect())
            return
        for path in paths:
            with open(path, encoding="utf-8") as file:
                yield from file

    def read_parquet(
        self,
        paths: Sequence[str],
        root: str,
        partitions: pa.Schema,
        *,
        schema: pa.Schema | None = None,
        wanted: Sequence[str] = (),
        path_column: str | None = None,
    ) -> Native:
        files = list(map(_unglobbed, paths))

        def reader() -> Any:
            options = {"ignoreMissingFiles": "false", "ignoreCorruptFiles": "false", **self.storage_options}
            return self._spark.read.options(**options)

        if schema is None:
            own = reader().options(mergeSchema="true", recursiveFileLookup="true").parquet(*files).schema
        else:
            own = _struct(schema)
        from_folders = [field for field in _struct(partitions) if field.name not in own.names]
        folders = {"basePath": root} if from_folders else {"recursiveFileLookup": "true"}
        frame = reader().options(**folders).schema(StructType([*own, *from_folders])).parquet(*files)
        return frame.withColumn(path_column, sql.col("_metadata.file_path")) if path_column else frame

    def read_csv(
        self, paths: Sequence[str], separator: str, encoding: str, path_column: str | None
    ) -> Native:
        """Plain files with a header, where only the cluster can reach them. Every column is text."""
        options = {"header": "true", "enforceSchema": "false", "mode": "FAILFAST", "escape": '"'}
        reader = self._spark.read.options(**options, sep=separator, encoding=encoding, **self.storage_options)
        frame = reader.option("recursiveFileLookup", "true").csv(list(map(_unglobbed, paths)))
        return frame.withColumn(path_column, sql.col("_metadata.file_path")) if path_column else frame

    def open_delta(self, location: str, *, catalog: bool = False) -> DeltaTable | None:
        if not catalog and self._is_local(location) and not os.path.exists(location):
            return None
        return spark_delta.open_table(self._spark, location, catalog, self.storage_options)

    def write_delta(self, native: Native, location: str, write: Write, *, catalog: bool = False) -> None:
        spark_delta.write_table(native, location, catalog, write, self.storage_options)


def _unglobbed(path: str) -> str:
    return "".join("\\" + character if character in "*?[]{}\\" else character for character in path)
