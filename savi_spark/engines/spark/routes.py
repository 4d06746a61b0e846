"""The Spark jobs that fold: with a shuffle, or in shares. Each is a DataFrame that is not yet computed."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from savi_spark.engines.computing import Splits
from savi_spark.engines.spark.bundling import Bundling
from savi_spark.engines.spark.folding import folding, from_every_split, from_pieces, output_schema
from savi_spark.engines.spark.shuffling import BUCKET, ROWS, Shuffle
from savi_spark.engines.spark.types import arrow_schema, spark_schema
from savi_spark.engines.spark.workers import in_runs, numbers_in, reading
from savi_spark.support.threads import use_one_thread


def _packed(
    shuffle: Shuffle,
    kind: int,
    given: DataFrame,
    read: Callable[[Iterable[pa.RecordBatch]], Iterable[pa.RecordBatch]],
) -> DataFrame:
    def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        use_one_thread()
        return shuffle.packed(in_runs(read(batches), shuffle.sizes.run), kind)

    return given.mapInArrow(pack, spark_schema(shuffle.piece_schema))


def packed_frame(shuffle: Shuffle, kind: int, frame: DataFrame) -> DataFrame:
    bundling = Bundling.of(frame, arrow_schema(frame.schema))
    return _packed(
        shuffle, kind, bundling.bundle(frame), lambda batches: map(bundling.unbundle, filter(len, batches))
    )


def packed_splits(shuffle: Shuffle, splits: Splits, numbers: DataFrame) -> DataFrame:
    return _packed(shuffle, ROWS, numbers, lambda batches: reading(splits, numbers_in(batches)))


def shuffled(shuffle: Shuffle, packed: Sequence[DataFrame]) -> DataFrame:
    pieces = functools.reduce(lambda first, second: first.union(second), packed)
    ordered = pieces.repartition(BUCKET).sortWithinPartitions(*shuffle.piece_schema.names[:-2])
    fold = folding(shuffle.plan, functools.partial(from_pieces, shuffle))
    return ordered.mapInArrow(fold, spark_schema(output_schema(shuffle.plan)))


def in_shares(spark: SparkSession, shuffle: Shuffle, splits: Splits, shares: int) -> DataFrame:
    fold = folding(shuffle.plan, functools.partial(from_every_split, shuffle, splits, shares))
    return spark.range(0, shares, numPartitions=shares).mapInArrow(
        fold, spark_schema(output_schema(shuffle.plan))
    )
