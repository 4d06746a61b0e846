"""The Polars engine computes on lazy frames, and its storage reaches files and Delta tables."""

from __future__ import annotations

import io
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, cast

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Column, Engine, Folded, Frame, How, Misfit, Splits, Way
from savi_spark.engines.conditions import ISO_START, Condition
from savi_spark.engines.polars import delta, object_store
from savi_spark.engines.polars.arrow_bridge import lazily, literals_of, polars_schema
from savi_spark.engines.polars.parquet import Footers, scan_files
from savi_spark.engines.polars.stretches import in_time_order
from savi_spark.engines.storage import DeltaTable, Native, Storage, Write
from savi_spark.folding.arrow_values import is_list
from savi_spark.folding.fold import fold_batches
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.pooled import rows_schema
from savi_spark.folding.rows.rounds import OutOfOrderError
from savi_spark.support.errors import InputError
from savi_spark.support.locations import File, is_remote, local_files
from savi_spark.support.threads import made_ahead

_log = logging.getLogger(__name__)

BATCH_VALUES = 12_000_000
# Rows out of time order are sorted in memory up to this many values, and beyond it in slabs on disk.
SORT_VALUES = 150_000_000


def _lazy(frame: Frame) -> pl.LazyFrame:
    return cast(pl.LazyFrame, frame.to_native())


def _frame(*tables: pa.Table) -> Frame:
    frames = (cast(pl.DataFrame, pl.from_arrow(table, rechunk=False)) for table in tables)
    return nw.from_native(pl.concat(frames, rechunk=False).lazy())


@lru_cache(maxsize=64)
def _arrow_schema(*columns: tuple[str, pl.DataType]) -> pa.Schema:
    return pl.DataFrame(schema=dict(columns)).to_arrow().schema


def _cast(column: pl.Expr, given: pl.DataType, wanted: pl.DataType) -> pl.Expr:
    if isinstance(given, pl.Datetime) and isinstance(wanted, pl.Datetime):
        column = column.dt.cast_time_unit(wanted.time_unit)
        if given.time_zone and wanted.time_zone:
            return column.dt.convert_time_zone(wanted.time_zone)
        return column.dt.replace_time_zone(wanted.time_zone)
    if isinstance(wanted, pl.Datetime):
        return column.cast(pl.Datetime(wanted.time_unit)).dt.replace_time_zone(wanted.time_zone)
    return column if given == wanted else column.cast(wanted)


def _refuse_nanoseconds(column: pl.LazyFrame, name: str) -> None:
    fine = column.filter(pl.first().to_physical() % 1000 != 0).head(1).collect()
    if len(fine):
        raise InputError(
            f"Column {name!r} has times finer than a microsecond, which Delta cannot store: the first is "
            f"{fine.to_series().cast(pl.String)[0]}.\nRound them, or cast the column to integers."
        )


class PolarsEngine(Engine):
    name = "polars"

    def __init__(self, storage_options: dict[str, str]) -> None:
        self.storage = PolarsStorage(self, storage_options)

    def native_schema(self, native: Native) -> pa.Schema:
        return _arrow_schema(*native.collect_schema().items())

    def native_types(self, native: Native) -> dict[str, Any]:
        return dict(native.collect_schema())

    def stage(self, local: pl.LazyFrame) -> Native:
        return local

    def generate(
        self, count: int, make: Callable[[int], pa.Table], schema: pa.Schema, locations: Sequence[str] | None
    ) -> Native:
        def frames() -> Iterator[pl.DataFrame]:
            return (pl.DataFrame(table) for table in made_ahead(make, range(count)))

        return lazily(frames, schema)

    def select(
        self, native: Native, columns: Mapping[str, tuple[str | Sequence[str] | None, pa.DataType]]
    ) -> Frame:
        given = native.collect_schema()
        positions = {name: index for index, name in enumerate(given)}
        wanted = polars_schema(pa.schema([(name, kind) for name, (_, kind) in columns.items()]))
        selected = []
        for name, (source, _) in columns.items():
            if source is None:
                selected.append(pl.lit(None, wanted[name]).alias(name))
            elif isinstance(source, str):
                # By position, because Polars reads a name such as "*" or "^a$" as a pattern.
                column = pl.nth(positions[source])
                if given[source] == pl.Datetime("ns", "*") or given[source] == pl.Datetime("ns"):
                    _refuse_nanoseconds(native.select(column), source)
                selected.append(_cast(column, given[source], wanted[name]).alias(name))
            else:
                selected.append(pl.nth(positions[source[0]]).struct.field(source[1]).alias(name))
        frame: Frame = nw.from_native(native.select(selected))
        return frame

    def narrow(self, native: Native, conditions: Sequence[Condition]) -> Native:
        types = native.collect_schema()
        for condition in conditions:
            column = pl.nth(types.names().index(condition.column))
            holds = condition.holds(column, literals_of(condition, types[condition.column]))
            if condition.is_on_dates_in_text:
                holds |= ~column.str.contains(ISO_START)
            native = native.filter(holds | column.is_null() if condition.is_time_limit else holds)
        return native

    def named(self, frame: Frame, columns: Sequence[Column], *, restore_types: bool) -> Native:
        types = _lazy(frame).collect_schema()

        def expression(column: Column) -> pl.Expr:
            if not isinstance(column.source, str):
                fields = [expression(field) for field in column.source]
                present = pl.col(str(column.source[0].source)).is_not_null()
                return pl.when(present).then(pl.struct(fields)).alias(column.name)
            wanted = (
                column.native_type
                if restore_types and column.native_type is not None
                else types[column.source]
            )
            return _cast(pl.col(column.source), types[column.source], wanted).alias(column.name)

        return _lazy(frame).select(map(expression, columns))

    def batches(self, frame: Frame) -> Iterator[pa.Table]:
        return (batch.to_arrow() for batch in _lazy(frame).collect_batches(chunk_size=200_000))

    def collect(self, frame: Frame) -> pa.Table:
        return _lazy(frame).collect().to_arrow()

    def join(self, left: Frame, right: Frame, on: Sequence[str], how: How) -> Frame:
        if not on:
            # `right` is tiny, and literals cost far less than a join.
            row = _lazy(right).collect()
            if how == "left" or (how == "inner" and len(row)):
                values = [pl.lit(column.first(), column.dtype).alias(column.name) for column in row]
                return nw.from_native(_lazy(left).with_columns(values))
            return left if (how == "anti") != bool(len(row)) else left.head(0)
        return nw.from_native(
            _lazy(left).join(_lazy(right), on, how, nulls_equal=True, maintain_order="left")
        )

    def with_texts(self, frame: Frame, name: str, texts: Sequence[str], position: str) -> Frame:
        picked = pl.lit(pl.Series(texts, dtype=pl.String)).gather(pl.col(position))
        return nw.from_native(_lazy(frame).with_columns(picked.alias(name)))

    def gather(self, frame: Frame, by: Sequence[str], order: str, value: str) -> Frame:
        return nw.from_native(_lazy(frame).sort(order).group_by(by).agg(value))

    def map(self, frame: Frame, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> Frame:
        def apply(batch: pl.DataFrame) -> pl.DataFrame:
            return pl.DataFrame(function(batch.to_arrow()) if len(batch) else schema.empty_table())

        return nw.from_native(_lazy(frame).map_batches(apply, schema=polars_schema(schema), streamable=True))

    def map_groups(
        self, frame: Frame, by: Sequence[str], function: Callable[[pa.Table], pa.Table], schema: pa.Schema
    ) -> Frame:
        whole, results = _lazy(frame).collect(), [schema.empty_table()]
        groups = whole.partition_by(list(by)) if by else [whole] * bool(len(whole))
        for done, group in enumerate(groups, 1):
            results.append(function(group.to_arrow()))
            _log.info("%s of %s groups", f"{done:,}", f"{len(groups):,}")
        return _frame(*results)

    def digest(self, frame: Frame, function: Callable[[Iterator[pa.Table]], str]) -> list[str]:
        return [function(self.batches(frame))]

    def keep(self, frame: Frame) -> Frame:
        return nw.from_native(_lazy(frame).collect().lazy())

    def in_order(self, frame: Frame, by: Sequence[str]) -> Frame:
        rows = _lazy(frame).collect()
        return nw.from_native(
            (rows if rows.is_sorted(by, nulls_last=True) else rows.sort(by, nulls_last=True)).lazy()
        )

    def fold(
        self, way: Way, plan: Plan, rows: Frame | Splits | None, stored: Frame | None
    ) -> Folded | Misfit:
        assert not isinstance(rows, Splits)
        states = None if stored is None else self.collect(stored)
        batches = () if rows is None else _batches_to_fold(plan, _lazy(rows), sort=way is Way.SORT)
        try:
            tables, counts = fold_batches(plan, (batch.to_arrow() for batch in batches), states)
        except OutOfOrderError:
            return Misfit.OUT_OF_ORDER
        # Each table is let go once it is converted, since Polars copies some columns.
        return Folded({name: _frame(tables.pop(name)) for name in list(tables)}, counts)


def _batches_to_fold(plan: Plan, rows: pl.LazyFrame, *, sort: bool) -> Iterator[pl.DataFrame]:
    width = sum(50 if is_list(field.type) else 1 for field in rows_schema(plan))
    size = max(BATCH_VALUES // (width + (4 * len(plan.question.pairs) if plan.spec.paths else 0)), 1)
    if not sort:
        return rows.collect_batches(chunk_size=size)
    _log.info("the rows are not in time order: sorting them")
    slabs = in_time_order(rows, plan.canonical.times.names, SORT_VALUES // width)
    return (part for slab in slabs for part in slab.iter_slices(size))


class PolarsStorage(Storage):
    def __init__(self, engine: Engine, options: dict[str, str]) -> None:
        super().__init__(options)
        self._engine = engine
        self.footers = Footers(options)

    def list_files(self, location: str) -> list[File]:
        if is_remote(location):
            return object_store.list_files(location, self.options)
        return list(local_files(location))

    def read_texts(self, paths: Sequence[str]) -> Iterator[str]:
        for path in paths:
            with object_store.open_file(path, self.options) as file:
                yield from io.TextIOWrapper(file, encoding="utf-8")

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
        return scan_files(self.footers, paths, partitions, schema, wanted, path_column)

    def open_delta(self, location: str, *, catalog: bool = False) -> DeltaTable | None:
        return delta.open_table(self._engine, location)

    def write_delta(self, native: Native, location: str, write: Write, *, catalog: bool = False) -> bool:
        if catalog:
            raise InputError("Catalog tables are written by Spark. Give a folder, or pass --engine spark.")
        return delta.write_table(native.collect().to_arrow(), location, write, self.options)
