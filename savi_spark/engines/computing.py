"""An engine must provide these operations on frames. All else is written once, over narwhals frames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.conditions import Condition
from savi_spark.engines.storage import Native, Storage
from savi_spark.folding.counts import Counts
from savi_spark.folding.plan import Plan

if TYPE_CHECKING:
    import polars as pl

# A frame has internal column names, where a native one has the user's.
Frame: TypeAlias = nw.LazyFrame[Any]
How: TypeAlias = Literal["inner", "left", "semi", "anti"]


MOST_LOCAL_BYTES = 64_000_000


class Column(NamedTuple):
    """A result's column comes from one internal column, or is a struct of several under their own names."""

    name: str
    source: str | tuple[Column, ...]
    native_type: Any = None  # The type that it has in the source.


@dataclass(frozen=True)
class Folded:
    tables: Mapping[str, Frame]
    counts: Counts
    route: str = ""  # The name of the route that the rows took.


class Way(StrEnum):
    """A way says where and how rows are folded. The first two are Polars', and the others Spark's."""

    STREAM = "stream"  # In batches, as they come.
    SORT = "sort"  # In batches, after a sort by time.
    DRIVER = "driver"  # On the driver, with no job. Files are taken as they come, and a frame is sorted.
    SHARES = "shares"  # Each task reads all the files as they come, and folds its share of the groups.
    SHUFFLE = "shuffle"  # Each group's rows are sent to one task, in time order.


class Misfit(StrEnum):
    """A misfit is what a route has found while running, and why it has given up."""

    OUT_OF_ORDER = "out of order"
    MANY_GROUPS = "many groups"  # Their states are too large for one task.
    MANY_SUMS = "many sums"  # They are too large for the driver.
    DOUBTFUL_VALUES = "doubtful values"  # Only the fold of single rows can judge them, and word a refusal.


class Splits(NamedTuple):
    """A frame's rows are split into `length` parts.

    `read` gives one part as a Polars frame, on any machine where `locations` can be opened. `size` counts
    the bytes of all of them on disk.
    """

    length: int
    read: Callable[[int], Frame]
    locations: Sequence[str]
    size: int


def is_small(size: int) -> bool:
    """Tell whether this many bytes are better handled on the driver."""
    return size < MOST_LOCAL_BYTES


class Engine(ABC):
    name: ClassVar[str]
    # The storage reads and writes this engine's native frames.
    storage: Storage

    # The operations below bring frames in and take them out.

    @abstractmethod
    def native_schema(self, native: Native) -> pa.Schema: ...

    @abstractmethod
    def native_types(self, native: Native) -> dict[str, Any]: ...

    @abstractmethod
    def stage(self, local: pl.LazyFrame) -> Native:
        """Bring data that was read on this machine into the engine."""

    @abstractmethod
    def generate(
        self, count: int, make: Callable[[int], pa.Table], schema: pa.Schema, locations: Sequence[str] | None
    ) -> Native:
        """Build a frame of the rows of `make(0)`, `make(1)` and so on, made only when they are read.

        `make` runs wherever `locations` can be opened. With None it holds data, and stays on this machine.
        """

    @abstractmethod
    def select(
        self, native: Native, columns: Mapping[str, tuple[str | Sequence[str] | None, pa.DataType]]
    ) -> Frame:
        """Rename and cast columns. A source may be a struct's name and field; None gives nulls.

        An instant without a zone is taken to be in UTC.
        """

    @abstractmethod
    def narrow(self, native: Native, conditions: Sequence[Condition]) -> Native:
        """Drop rows that fail conditions, which have been fitted, in a way that reaches the scan."""

    @abstractmethod
    def named(self, frame: Frame, columns: Sequence[Column], *, restore_types: bool) -> Native: ...

    @abstractmethod
    def batches(self, frame: Frame) -> Iterator[pa.Table]:
        """Bring a frame's rows to this machine in batches, in order."""

    def small_frame(self, rows: pl.DataFrame) -> Frame:
        """Make a frame of rows that were made on this machine and already have internal names."""
        return nw.from_native(rows.lazy())

    def schema(self, frame: Frame) -> pa.Schema:
        return self.native_schema(frame.to_native())

    @abstractmethod
    def collect(self, frame: Frame) -> pa.Table:
        """Bring a frame that is known to be small to this machine, as one table."""

    def count(self, frame: Frame) -> int:
        return int(self.collect(frame.select(nw.len()))[0][0].as_py())

    def in_order(self, frame: Frame, by: Sequence[str]) -> Frame:
        return frame.sort(by, nulls_last=True)

    def is_local(self, frame: Frame) -> bool:
        """Tell whether a frame is held on this machine, where a query has no fixed cost."""
        return frame.implementation.is_polars()

    def to_local(self, frame: Frame) -> Frame:
        """Bring a frame's rows to this machine, unless they are very many."""
        return frame

    def concat(self, frames: Iterable[Frame]) -> Frame:
        """Stack frames, which may be of different origins. A column that one lacks is null there."""
        return nw.concat(frames, how="diagonal")

    # Narwhals cannot express the operations below.

    @abstractmethod
    def join(self, left: Frame, right: Frame, on: Sequence[str], how: How) -> Frame:
        """Join two frames so that null keys match each other.

        Without keys, `right` has one row at most, and it matches every row.
        """

    @abstractmethod
    def with_texts(self, frame: Frame, name: str, texts: Sequence[str], position: str) -> Frame:
        """Add the column `name`, which picks from `texts` by the index in the column `position`."""

    @abstractmethod
    def gather(self, frame: Frame, by: Sequence[str], order: str, value: str) -> Frame:
        """Reduce each group to one row, whose `value` is the list of the group's values in `order`."""

    @abstractmethod
    def map(self, frame: Frame, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> Frame: ...

    @abstractmethod
    def map_groups(
        self, frame: Frame, by: Sequence[str], function: Callable[[pa.Table], pa.Table], schema: pa.Schema
    ) -> Frame:
        """Apply a function to all the rows of each group at once, so a group must fit in memory."""

    @abstractmethod
    def digest(self, frame: Frame, function: Callable[[Iterator[pa.Table]], str]) -> list[str]:
        """Reduce each partition's batches to a short text with `function`, and collect the texts."""

    @abstractmethod
    def keep(self, frame: Frame) -> Frame:
        """Compute a frame now, so that later reads do not compute it again."""

    @abstractmethod
    def fold(
        self, way: Way, plan: Plan, rows: Frame | Splits | None, stored: Frame | None
    ) -> Folded | Misfit:
        """Fold rows onto the `stored` states, if any, in the given way and no other."""

    def use_scratch(self, place: str) -> None:
        """Keep frames at this location from now on, if the engine keeps them in storage."""
        return

    def release(self) -> None:
        """Delete whatever was kept. Frames from this engine cannot be read afterwards."""
        return


class Cluster(Engine):
    """An engine with executors has several routes, and measures the facts by which one is chosen."""

    @abstractmethod
    def cores(self) -> int | None:
        """Count the executors' cores, or give None if the session does not tell."""

    @abstractmethod
    def executors_reach(self, locations: Sequence[str]) -> bool:
        """Tell whether the executors can open these files. The first time, that can take a small job."""

    @abstractmethod
    def can_sum_in_sql(self, plan: Plan, rows: Frame) -> bool:
        """Tell whether the engine has expressions for all that the fold would do to each of these rows."""

    @abstractmethod
    def rounds_are_large(self, plan: Plan, as_read: Frame, rows_a_case: int) -> bool:
        """Tell from the first rows whether summing would make them far fewer. This takes a small job."""

    @abstractmethod
    def summed_in_sql(self, plan: Plan, rows: Frame, *, fetch_if_few: bool) -> Frame | None:
        """Sum each round's rows into pooled rows, and keep those. Give None if some value is doubtful."""
