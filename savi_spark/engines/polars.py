"""The engine for one machine."""

from __future__ import annotations

import io
import logging
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl
import pyarrow as pa

from savi_spark._errors import InputError, SaviError
from savi_spark._folding.columns import is_list
from savi_spark._folding.outputs import Outputs
from savi_spark._folding.plan import Plan
from savi_spark._folding.rounds import OutOfOrderError
from savi_spark._locations import File, is_remote, local_files
from savi_spark.engines import object_store, polars_delta
from savi_spark.engines.base import (
    Column,
    DamagedStateError,
    DeltaTable,
    Engine,
    Folded,
    Frame,
    How,
    Native,
    Write,
    settle_accounts,
)
from savi_spark.engines.polars_parquet import polars_schema, scan_files

_log = logging.getLogger(__name__)

BATCH_VALUES = 12_000_000
# Rows out of time order are sorted in memory up to this many values, and beyond it in slabs on disk.
SORT_VALUES = 150_000_000


def _lazy(frame: Frame) -> pl.LazyFrame:
    native: pl.LazyFrame = frame.to_native()
    return native


def _frame(*tables: pa.Table) -> Frame:
    return nw.from_native(pl.concat(map(pl.DataFrame, tables), rechunk=False).lazy())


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

    def native_schema(self, native: Native) -> pa.Schema:
        return _arrow_schema(*native.collect_schema().items())

    def native_types(self, native: Native) -> dict[str, Any]:
        return dict(native.collect_schema())

    def stage(self, local: pl.LazyFrame) -> Native:
        return local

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

    def named(self, frame: Frame, columns: Sequence[Column], *, restore_types: bool) -> Native:
        types = _lazy(frame).collect_schema()

        def expression(column: Column) -> pl.Expr:
            if not isinstance(column.source, str):
                fields = [expression(field) for field in column.source]
                present = pl.col(str(column.source[0].source)).is_not_null()
                return pl.when(present).then(pl.struct(fields)).alias(column.name)
            wanted = column.like if restore_types and column.like is not None else types[column.source]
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

    def fold(self, plan: Plan, rows: Frame | None, stored: Frame | None = None) -> Folded:
        state = None if stored is None else self.collect(stored)
        if rows is None:
            return _fold(plan, state, iter(()))
        width = sum(50 if is_list(field.type) else 1 for field in plan.layout.schema)
        size = max(BATCH_VALUES // (width + (4 * len(plan.question.units) if plan.spec.paths else 0)), 1)
        try:
            return _fold(plan, state, _lazy(rows).collect_batches(chunk_size=size))
        except OutOfOrderError:
            _log.info("the rows are not in time order: sorting them")
        slabs = _in_time_order(_lazy(rows), plan.layout.times.names, SORT_VALUES // width)
        return _fold(plan, state, (part for slab in slabs for part in slab.iter_slices(size)))

    def list_files(self, location: str) -> list[File]:
        if is_remote(location):
            return object_store.list_files(location, self.storage_options)
        return list(local_files(location))

    def read_texts(self, paths: Sequence[str]) -> Iterator[str]:
        for path in paths:
            with object_store.open_file(path, self.storage_options) as file:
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
        return scan_files(paths, partitions, self.storage_options, schema, wanted, path_column)

    def open_delta(self, location: str, *, catalog: bool = False) -> DeltaTable | None:
        return polars_delta.open_table(location, self.storage_options)

    def write_delta(self, native: Native, location: str, write: Write, *, catalog: bool = False) -> bool:
        if catalog:
            raise InputError("Catalog tables are written by Spark. Give a folder, or pass --engine spark.")
        return polars_delta.write_table(native.collect().to_arrow(), location, write, self.storage_options)


def _fold(plan: Plan, state: pa.Table | None, batches: Iterator[pl.DataFrame]) -> Folded:
    outputs = Outputs(plan)
    schemas = outputs.schemas
    parts: dict[str, list[pa.Table]] = {name: [] for name in schemas}
    try:
        if state is not None:
            outputs.restore(state)
    except SaviError as error:
        raise DamagedStateError(str(error)) from None
    for batch in batches:
        for name, table in outputs.feed(batch.to_arrow()):
            parts[name].append(table)
        _log.info("%s rows, %s groups", f"{outputs.folder.rows_read:,}", f"{outputs.folder.groups.count:,}")
    for name, table in outputs.finish():
        parts[name].append(table)
    counts = settle_accounts([outputs.account()])
    del outputs
    tables = {name: _frame(*parts.pop(name) or [schema.empty_table()]) for name, schema in schemas.items()}
    return Folded(tables, counts)


def _in_time_order(rows: pl.LazyFrame, times: list[str], most: int) -> Iterator[pl.DataFrame]:
    """Slabs of about `most` rows, each sorted, and each later than the one before."""
    count = rows.select(pl.len()).collect().item()
    if count <= most:
        yield rows.collect().sort(times)
        return
    slabs = math.ceil(2 * count / most)
    sample = rows.select(times[0]).gather_every(max(count // (1000 * slabs), 1)).collect().to_series().sort()
    edges = sample.gather(np.arange(1, slabs) * len(sample) // slabs).drop_nulls().unique().sort()
    with tempfile.TemporaryDirectory(prefix="savi-") as folder:
        files: dict[int, list[str]] = {}
        for index, batch in enumerate(rows.collect_batches(chunk_size=max(most // 8, 1))):
            marked = batch.with_columns(slab=edges.search_sorted(batch[times[0]], "right"))
            for (slab,), part in marked.partition_by("slab", as_dict=True, include_key=False).items():
                files.setdefault(slab, []).append(os.path.join(folder, f"{slab}-{index}.arrow"))
                part.write_ipc(files[slab][-1], compression="lz4")
        for slab in sorted(files):
            yield pl.scan_ipc(files[slab], glob=False).collect().sort(times)
