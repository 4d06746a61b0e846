"""Spark is given only the frames that are large, and small ones are kept on the driver.

Every Spark action has a fixed cost, and a night's corrections, history and checks would take dozens. So a
frame here is either Spark's or, where it is known to be small, Polars'. Each operation goes to the engine
that holds its frame, and a small frame is handed to Spark only where it meets one of Spark's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import narwhals as nw
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession

from savi_spark.engines import computing
from savi_spark.engines.computing import Column, Engine, Folded, Frame, How, Misfit, Splits, Way
from savi_spark.engines.conditions import Condition
from savi_spark.engines.polars import delta as driver_delta
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.spark.engine import SIZES, SparkEngine
from savi_spark.engines.spark.folding import ACCOUNT, KIND, ManyGroupsError, runs_of, while_groups_fit
from savi_spark.engines.spark.locations import is_on_local_disk
from savi_spark.engines.spark.storage import SparkStorage
from savi_spark.engines.storage import SMALL_KEY, Commit, DeltaDetail, DeltaTable, Native, Since, Write
from savi_spark.folding.counts import Counts
from savi_spark.folding.fold import FoldTask, total_counts
from savi_spark.folding.plan import Plan
from savi_spark.folding.rows.pooled import rows_schema
from savi_spark.folding.rows.rounds import OutOfOrderError
from savi_spark.folding.tables import schemas

_MOST_ROWS_FETCHED = 500_000


def _is_local(native: Native) -> bool:
    return isinstance(native, pl.LazyFrame)


class _FetchedTable(DeltaTable):
    """One of our small catalog tables is brought to the driver by its first read, and is never read again.

    Its rows may be of a later version than one that was asked for before, and never of an earlier one.
    """

    def __init__(self, engine: SparkAndDriver, table: DeltaTable) -> None:
        self._engine, self._table = engine, table

    def version(self) -> int:
        return self._table.version()

    def detail(self) -> DeltaDetail:
        return self._table.detail()

    def schema(self) -> pa.Schema:
        return self._table.schema()

    def latest_commits(self) -> list[Commit]:
        return self._table.latest_commits()

    @cached_property
    def _rows(self) -> Native:
        engine, native = self._engine, self._table.read_latest()
        # This keeps every row, since no run's id is empty. Delta takes two more jobs for a scan without it.
        native = native.where(~native[native.columns[-1]].eqNullSafe(""))
        columns = {
            f"c{index}": (field.name, field.type) for index, field in enumerate(engine.native_schema(native))
        }
        rows = engine.to_local(engine.select(native, columns))
        return engine.named(rows, list(map(Column, native.columns, columns)), restore_types=False)

    def read(
        self, since: Since | None = None, order_by: str | None = None, conditions: Sequence[Condition] = ()
    ) -> Native:
        return self._rows


class _Storage(SparkStorage):
    """Our own small tables go through deltalake on this machine's disk, and are fetched from a catalog."""

    def __init__(self, spark: SparkSession, options: dict[str, str], engine: SparkAndDriver) -> None:
        super().__init__(spark, options)
        self._engine = engine

    def open_own(self, location: str, *, catalog: bool) -> DeltaTable | None:
        if not catalog and is_on_local_disk(self._spark, location):
            table = driver_delta.open_plain(self._engine.driver, location)
            if table and (files := table.data_files()) and computing.is_small(sum(files.sizes)):
                return table
        table = self.open_delta(location, catalog=catalog)
        if catalog and table and table.mark(SMALL_KEY) == str(True):
            return _FetchedTable(self._engine, table)
        return table

    def write_delta(
        self, native: Native, location: str, write: Write, *, catalog: bool = False
    ) -> bool | None:
        if not _is_local(native):
            return super().write_delta(native, location, write, catalog=catalog)
        if not catalog and is_on_local_disk(self._spark, location) and driver_delta.can_write(location):
            return self._engine.driver.storage.write_delta(native, location, write)
        write = write._replace(is_small=True)
        return super().write_delta(self._engine.lifted(native), location, write, catalog=catalog)


class SparkAndDriver(SparkEngine):
    def __init__(self, spark: SparkSession, storage_options: dict[str, str], scratch: str | None) -> None:
        super().__init__(spark, storage_options, scratch)
        self.driver = PolarsEngine({})
        self.storage = _Storage(spark, storage_options, self)

    def _owner(self, native: Native) -> Engine:
        return self.driver if _is_local(native) else cast(Engine, super())

    def to_local(self, frame: Frame) -> Frame:
        if self.is_local(frame):
            return frame
        rows = self.collect(frame.head(_MOST_ROWS_FETCHED + 1))
        return self.small_frame(pl.DataFrame(rows)) if len(rows) <= _MOST_ROWS_FETCHED else frame

    def _on_spark(self, frame: Frame) -> Frame:
        return nw.from_native(self.lifted(frame.to_native())) if self.is_local(frame) else frame

    def native_schema(self, native: Native) -> pa.Schema:
        return self._owner(native).native_schema(native)

    def native_types(self, native: Native) -> dict[str, Any]:
        return self._owner(native).native_types(native)

    def select(
        self, native: Native, columns: Mapping[str, tuple[str | Sequence[str] | None, pa.DataType]]
    ) -> Frame:
        return self._owner(native).select(native, columns)

    def narrow(self, native: Native, conditions: Sequence[Condition]) -> Native:
        return self._owner(native).narrow(native, conditions)

    def named(self, frame: Frame, columns: Sequence[Column], *, restore_types: bool) -> Native:
        # A result goes back to the user as Spark's, but a source's rows that were fetched stay here.
        was_fetched = any(isinstance(column.native_type, pl.DataType) for column in columns)
        if self.is_local(frame) and (was_fetched or not restore_types):
            return self.driver.named(frame, columns, restore_types=restore_types)
        return super().named(self._on_spark(frame), columns, restore_types=restore_types)

    def batches(self, frame: Frame) -> Iterator[pa.Table]:
        return self._owner(frame.to_native()).batches(frame)

    def collect(self, frame: Frame) -> pa.Table:
        return self._owner(frame.to_native()).collect(frame)

    def concat(self, frames: Iterable[Frame]) -> Frame:
        frames = list(frames)
        return super().concat(frames if all(map(self.is_local, frames)) else map(self._on_spark, frames))

    def join(self, left: Frame, right: Frame, on: Sequence[str], how: How) -> Frame:
        if self.is_local(left) and self.is_local(right):
            return self.driver.join(left, right, on, how)
        return super().join(self._on_spark(left), self._on_spark(right), on, how)

    def with_texts(self, frame: Frame, name: str, texts: Sequence[str], position: str) -> Frame:
        return self._owner(frame.to_native()).with_texts(frame, name, texts, position)

    def map(self, frame: Frame, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> Frame:
        return self._owner(frame.to_native()).map(frame, function, schema)

    def digest(self, frame: Frame, function: Callable[[Iterator[pa.Table]], str]) -> list[str]:
        return self._owner(frame.to_native()).digest(frame, function)

    def keep(self, frame: Frame) -> Frame:
        return self._owner(frame.to_native()).keep(frame)

    def fold(
        self, way: Way, plan: Plan, rows: Frame | Splits | None, stored: Frame | None
    ) -> Folded | Misfit:
        if way is Way.DRIVER:
            assert rows is not None
            return self._fold_here(plan, rows, stored)
        rows = self._on_spark(rows) if isinstance(rows, nw.LazyFrame) else rows
        output = self._fold_on_executors(way, plan, rows, None if stored is None else self._on_spark(stored))
        accounts = [row[0] for row in output.where(output[KIND] == ACCOUNT).select(ACCOUNT).collect()]
        for misfit in Misfit:
            if misfit in accounts:
                return misfit
        return self._folded(plan, output, total_counts(accounts))

    def _folded(self, plan: Plan, output: DataFrame, counts: Counts) -> Folded:
        """Take the executors' output apart into its tables. If they are small, one action fetches all."""
        fetched = self.collect(nw.from_native(output)) if computing.is_small(counts.bytes_made) else None
        tables: dict[str, Frame] = {}
        for name, schema in schemas(plan).items():
            if fetched is None:
                tables[name] = nw.from_native(output.where(output[KIND] == name).select(*schema.names))
            else:
                rows = fetched.select(schema.names).filter(pc.equal(fetched[KIND], name))
                tables[name] = self.small_frame(pl.DataFrame(rows.cast(schema)))
        return Folded(tables, counts)

    def _fold_here(self, plan: Plan, rows: Frame | Splits, stored: Frame | None) -> Folded | Misfit:
        runs: Iterable[pa.Table]
        if isinstance(rows, Splits):
            runs = runs_of(plan, rows, SIZES)
        else:
            rows = nw.from_native(rows.to_native().sort(plan.canonical.times.names, maintain_order=True))
            if stored is not None:  # The states are here already, so there is room for them.
                return self.driver.fold(Way.STREAM, plan, rows, stored)
            runs = [self.collect(rows).cast(rows_schema(plan))]
        task = FoldTask(plan)
        try:
            tables, counts = task.collect(while_groups_fit(task, runs))
        except OutOfOrderError:
            return Misfit.OUT_OF_ORDER
        except ManyGroupsError:
            return Misfit.MANY_GROUPS
        return Folded({name: self.small_frame(pl.DataFrame(table)) for name, table in tables.items()}, counts)
