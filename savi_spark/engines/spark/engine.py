"""The Spark engine computes on DataFrames, measures the facts that choose a route, and folds on executors.

Python functions reach the executors through `mapInArrow` alone. A frame that must be computed only once is
written to scratch space, since serverless Spark has no cache.
"""

from __future__ import annotations

import functools
import json
import logging
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

import narwhals as nw
import polars as pl
import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as sql

from savi_spark.engines import computing
from savi_spark.engines.computing import Cluster, Column, Frame, How, Splits, Way
from savi_spark.engines.conditions import ISO_START, Condition
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.spark import pooling, workers
from savi_spark.engines.spark.arrow_bridge import (
    Bundling,
    arrow_schema,
    as_expression,
    cast_column,
    compares_by_bytes,
    literal,
    spark_schema,
)
from savi_spark.engines.spark.folding import folding, from_every_split, from_pieces, output_schema
from savi_spark.engines.spark.locations import runs_on_this_machine, url
from savi_spark.engines.spark.scratch import Scratch
from savi_spark.engines.spark.shuffling import BUCKET, ROWS, STORED, Shuffle, Sizes
from savi_spark.engines.storage import Native
from savi_spark.engines.types import BY_BYTES, portable
from savi_spark.folding.arrow_values import pack, unpack
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.pooled import PROBLEMS, pooled_width
from savi_spark.support.locations import is_remote
from savi_spark.support.threads import use_one_thread

_log = logging.getLogger(__name__)

SIZES = Sizes()
_LEAST_BUCKETS, _MOST_BUCKETS = 256, 65_535


def _frame(native: DataFrame) -> Frame:
    return nw.from_native(native)


def _native(frame: Frame) -> DataFrame:
    return cast(DataFrame, frame.to_native())


def _unpack_each(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for data in batch.column(0):
            yield from unpack(data.as_py()).to_batches()


def _pack_each(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for table in workers.in_runs(batches, 4_000_000):
        yield pa.record_batch([pa.array([pack(table)], pa.binary())], ["data"])


class SparkEngine(Cluster):
    name = "spark"

    def __init__(self, spark: SparkSession, storage_options: dict[str, str], scratch: str | None) -> None:
        self._spark = spark
        self._reached: dict[tuple[str, ...], bool] = {}
        self._scratch = Scratch(spark, scratch, storage_options)

    def native_schema(self, native: Native) -> pa.Schema:
        return pa.schema([(field.name, field.type) for field in arrow_schema(native.schema)])

    def native_types(self, native: Native) -> dict[str, Any]:
        return {field.name: field.dataType for field in native.schema}

    def stage(self, local: pl.LazyFrame) -> Native:
        return self.lifted(local, is_small=False)

    def lifted(self, local: pl.LazyFrame, *, is_small: bool = True) -> DataFrame:
        """Hand a Polars frame to Spark: as a file if the executors can read it, or else within the query."""
        polars = PolarsEngine({})
        given = polars.native_schema(local)
        columns = {f"c{index}": (field.name, portable(field.type)) for index, field in enumerate(given)}
        schema = workers.narrow(pa.schema([(name, kind) for name, (_, kind) in columns.items()]))
        frame = polars.select(local, columns)
        if folder := self._scratch.local_folder():
            frame.to_native().sink_parquet(os.path.join(folder, "data.parquet"))
            staged = self._spark.read.schema(spark_schema(schema)).parquet(url(self._spark, folder))
        else:
            blobs = [(bytearray(pack(table.cast(schema))),) for table in polars.batches(frame)]
            staged = self._spark.createDataFrame(blobs, "data binary").mapInArrow(
                _unpack_each, spark_schema(schema)
            )
            staged = staged if is_small else self._scratch.keep(staged)
        plain_text = (cast_column(field.name, field.dataType, field.dataType) for field in staged.schema)
        return staged.select(*plain_text).toDF(*given.names)

    def generate(
        self, count: int, make: Callable[[int], pa.Table], schema: pa.Schema, locations: Sequence[str] | None
    ) -> Native:
        if locations is None or not self.executors_reach(locations):
            return self.stage(PolarsEngine({}).generate(count, make, schema, None))
        internal = workers.narrow(
            pa.schema([(f"c{index}", portable(field.type)) for index, field in enumerate(schema)])
        )
        return (
            self._numbers(count)
            .mapInArrow(workers.generating(make, internal), spark_schema(internal))
            .toDF(*schema.names)
        )

    def executors_reach(self, locations: Sequence[str]) -> bool:
        # A local path may be the driver's own, or a mount that every machine has.
        local = tuple(location for location in locations if not is_remote(location))
        if not local or runs_on_this_machine(self._spark):
            return True
        if local not in self._reached:
            probe = self._spark.range(1).mapInArrow(workers.finding(local), "found boolean")
            self._reached[local] = probe.collect()[0][0]
            if not self._reached[local]:
                _log.info("the executors cannot open the files by themselves")
        return self._reached[local]

    def select(
        self, native: Native, columns: Mapping[str, tuple[str | Sequence[str] | None, pa.DataType]]
    ) -> Frame:
        # By position, because names may hold dots or backticks, or differ only in case.
        given = {field.name: (f"c{index}", field.dataType) for index, field in enumerate(native.schema)}
        wanted = spark_schema(pa.schema([(name, kind) for name, (_, kind) in columns.items()]))
        selected: list[Expression | str] = []
        for name, (source, _) in columns.items():
            if source is None:
                selected.append(sql.lit(None).cast(wanted[name].dataType))
            elif isinstance(source, str):
                selected.append(cast_column(*given[source], wanted[name].dataType))
            else:
                selected.append(sql.col(given[source[0]][0]).getField(source[1]))
        numbered = native.toDF(*(f"c{index}" for index in range(len(native.schema))))
        return _frame(numbered.select(*selected).toDF(*columns))

    def narrow(self, native: Native, conditions: Sequence[Condition]) -> Native:
        names = native.columns
        rows = native.toDF(*(f"c{index}" for index in range(len(names))))
        for condition in conditions:
            place = names.index(condition.column)
            column, kind = sql.col(f"c{place}"), native.schema[place].dataType
            if not compares_by_bytes(kind):
                column = sql.collate(column, BY_BYTES)
            holds = condition.holds(column, [literal(value, kind) for value in condition.values])
            if condition.is_on_dates_in_text:
                holds = holds | ~column.rlike(ISO_START)
            rows = rows.where(holds | column.isNull() if condition.is_time_limit else holds)
        return rows.toDF(*names)

    def named(self, frame: Frame, columns: Sequence[Column], *, restore_types: bool) -> Native:
        fields = _native(frame).schema

        def expression(column: Column) -> Expression | str:
            if not isinstance(column.source, str):
                present = sql.col(str(column.source[0].source)).isNotNull()
                parts = (as_expression(expression(field)).alias(field.name) for field in column.source)
                return sql.when(present, sql.struct(*parts))
            given = fields[column.source]
            is_restored = restore_types and column.native_type is not None
            typed = cast_column(
                given.name, given.dataType, column.native_type if is_restored else given.dataType
            )
            return as_expression(typed).alias(given.name, metadata={}) if given.metadata else typed

        return _native(frame).select(*map(expression, columns)).toDF(*(column.name for column in columns))

    def batches(self, frame: Frame) -> Iterator[pa.Table]:
        return self._unpacked(frame, lambda packed: packed.toLocalIterator())

    def collect(self, frame: Frame) -> pa.Table:
        if hasattr(type(native := _native(frame)), "toArrow"):  # From Spark 4, and needs no Python worker.
            return native.toArrow().cast(self.schema(frame))
        tables = list(self._unpacked(frame, lambda packed: packed.collect()))
        return pa.concat_tables(tables or [self.schema(frame).empty_table()])

    def _unpacked(self, frame: Frame, fetch: Callable[[DataFrame], Iterable[Any]]) -> Iterator[pa.Table]:
        """Fetch rows as Arrow, because Spark's own rows hold times in the local zone."""
        schema = self.schema(frame)
        for row in fetch(_native(frame).mapInArrow(_pack_each, "data binary")):
            yield unpack(row[0]).cast(schema)

    def join(self, left: Frame, right: Frame, on: Sequence[str], how: How) -> Frame:
        other = _native(right)
        other = other.toDF(*(f"other_{name}" if name in on else name for name in other.columns))
        matches = [sql.col(name).eqNullSafe(sql.col(f"other_{name}")) for name in on]
        joined = _native(left).join(other, functools.reduce(operator.and_, matches, sql.lit(True)), how)
        return _frame(joined.drop(*(f"other_{name}" for name in on)))

    def with_texts(self, frame: Frame, name: str, texts: Sequence[str], position: str) -> Frame:
        # As one literal, since an expression for each of thousands of pairs would be slow to build.
        every = sql.from_json(sql.lit(json.dumps(list(texts))), "array<string>")
        return _frame(_native(frame).withColumn(name, every[sql.col(position).cast("int")]))

    def gather(self, frame: Frame, by: Sequence[str], order: str, value: str) -> Frame:
        lists = sql.array_sort(sql.collect_list(sql.struct(order, value))).getField(value)
        return _frame(_native(frame).groupBy(*by).agg(lists.alias(value)))

    def map(self, frame: Frame, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> Frame:
        apply = workers.mapping(function, self.schema(frame), workers.narrow(schema))
        return _frame(_native(frame).mapInArrow(apply, spark_schema(schema)))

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
        return self.keep(_frame(rows.mapInArrow(apply, spark_schema(schema))))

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

    def _numbers(self, count: int) -> DataFrame:
        return self._spark.range(0, count, numPartitions=max(min(count, self._partitions()), 1))

    def cores(self) -> int | None:
        with suppress(Exception):  # Spark Connect does not tell.
            return self._spark.sparkContext.defaultParallelism
        return None

    def can_sum_in_sql(self, plan: Plan, rows: Frame) -> bool:
        return not self.is_local(rows) and pooling.can_pool_in_sql(plan, _native(rows))

    def rounds_are_large(self, plan: Plan, as_read: Frame, rows_a_case: int) -> bool:
        return not self.is_local(as_read) and pooling.rounds_are_large(plan, _native(as_read), rows_a_case)

    def summed_in_sql(self, plan: Plan, rows: Frame, *, fetch_if_few: bool) -> Frame | None:
        _log.info("pooling in SQL")
        sums = self.keep(_frame(pooling.pooled_in_sql(plan, _native(rows))))
        if fetch_if_few:
            most = computing.MOST_LOCAL_BYTES // (8 * pooled_width(plan))
            first = self.collect(sums.head(most + 1))
            sums = self.small_frame(pl.DataFrame(first)) if len(first) <= most else sums
        doubts = sums.select(PROBLEMS).drop_nulls().head(1)
        return None if len(self.collect(doubts)) else sums

    def _fold_on_executors(
        self, way: Way, plan: Plan, rows: Frame | Splits | None, stored: Frame | None
    ) -> DataFrame:
        """Run the fold and keep its output, which has all its tables and each task's account."""
        _log.info("folding on Spark")
        buckets = min(max(_LEAST_BUCKETS, 16 * len(plan.question.pairs), self._partitions()), _MOST_BUCKETS)
        shuffle = Shuffle(plan, pa.schema([]) if stored is None else self.schema(stored), buckets, SIZES)
        if way is Way.SHARES:
            assert isinstance(rows, Splits)
            shares = self.cores() or 1
            given = self._spark.range(0, shares, numPartitions=shares)
            tables = functools.partial(from_every_split, shuffle, rows, shares)
        else:
            given, tables = self._shuffled(shuffle, rows, stored), functools.partial(from_pieces, shuffle)
        return self._scratch.keep(given.mapInArrow(folding(plan, tables), spark_schema(output_schema(plan))))

    def _shuffled(self, shuffle: Shuffle, rows: Frame | Splits | None, stored: Frame | None) -> DataFrame:
        """Pack the states and the rows, and bring each bucket's pieces to one task, in their order."""
        packed = [] if stored is None else [_packed_frame(shuffle, STORED, _native(stored))]
        if isinstance(rows, Splits):
            numbers = self._numbers(rows.length)
            packed.append(
                _packed(
                    shuffle, ROWS, numbers, lambda batches: workers.reading(rows, workers.numbers_in(batches))
                )
            )
        elif rows is not None:
            packed.append(_packed_frame(shuffle, ROWS, _native(rows)))
        pieces = functools.reduce(lambda first, second: first.union(second), packed)
        return pieces.repartition(BUCKET).sortWithinPartitions(*shuffle.piece_schema.names[:-2])

    def use_scratch(self, place: str) -> None:
        self._scratch = Scratch(self._spark, place, self.storage.options)

    def release(self) -> None:
        self._scratch.release()


def _packed(
    shuffle: Shuffle,
    kind: int,
    given: DataFrame,
    read: Callable[[Iterable[pa.RecordBatch]], Iterable[pa.RecordBatch]],
) -> DataFrame:
    """Have each task turn what `read` makes of its batches into the pieces that are shuffled."""

    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        use_one_thread()
        return shuffle.packed(workers.in_runs(read(batches), shuffle.sizes.run), kind)

    return given.mapInArrow(pack, spark_schema(shuffle.piece_schema))


def _packed_frame(shuffle: Shuffle, kind: int, frame: DataFrame) -> DataFrame:
    bundling = Bundling.of(frame, arrow_schema(frame.schema))
    return _packed(
        shuffle, kind, bundling.bundle(frame), lambda batches: map(bundling.unbundle, filter(len, batches))
    )
