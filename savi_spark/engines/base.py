"""What an engine must do. Everything else is written once, over narwhals frames."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeAlias

import narwhals as nw
import pyarrow as pa

from savi_spark._errors import SaviError
from savi_spark._folding.outputs import Counts
from savi_spark._folding.plan import Plan
from savi_spark._folding.problems import Problems
from savi_spark._locations import File

if TYPE_CHECKING:
    import polars as pl

# A frame has internal column names. A native frame is the engine's own, with the user's names.
Frame: TypeAlias = nw.LazyFrame[Any]
Native: TypeAlias = Any
How: TypeAlias = Literal["inner", "left", "semi", "anti"]

# Our tables carry their format's version in the metadata of a column: it is written in the same commit
# as the data by both engines, and is read without a scan.
FORMAT_KEY = "savi_spark.format"
APPLICATION = "savi_spark"


class Column(NamedTuple):
    """A column of a result: one internal column, or a struct of several under their own names."""

    name: str
    source: str | tuple[Column, ...]
    like: Any = None  # The native type that the user gave it.


@dataclass(frozen=True)
class Folded:
    tables: dict[str, Frame]
    counts: Counts


def settle_accounts(accounts: Iterable[str]) -> Counts:
    """Raise what the folders found, or add up their counts."""
    parts = [json.loads(account) for account in accounts]
    for part in parts:
        if "error" in part:
            raise DamagedStateError(part["error"])
    Problems.merged(part["problems"] for part in parts).raise_first()
    return Counts.total(part["counts"] for part in parts) if parts else Counts()


class DamagedStateError(SaviError):
    """The stored state cannot be trusted."""


class ConflictError(SaviError):
    """Someone else committed to the table meanwhile."""


class Since(NamedTuple):
    """Rows before this time may be left out."""

    column: str
    value: Any


class DeltaDetail(NamedTuple):
    id: str
    root: str
    partitions: list[str]
    properties: Mapping[str, str]


class Write(NamedTuple):
    """How to write. With `number`, the write is skipped if one of that number or a later has been made."""

    format: int
    mode: Literal["overwrite", "append"] = "overwrite"
    number: int | None = None
    replacing: Since | None = None  # Overwrite only the rows from this time on.


class DeltaTable(ABC):
    """An existing table, read at the version that it had when it was first looked at."""

    @abstractmethod
    def version(self) -> int:
        """-1 for a view, or a catalog table in another format."""

    @abstractmethod
    def detail(self) -> DeltaDetail: ...

    @abstractmethod
    def schema(self) -> pa.Schema:
        """With each field's metadata."""

    @abstractmethod
    def read(self, since: Since | None = None, order_by: str | None = None) -> Native:
        """`order_by` is a hint: files are read in the order of that column."""

    def change_feed(self, after: int) -> tuple[Native, Native] | None:
        """The rows added and removed since a version, where the engine can ask the table for them."""
        return None

    def format(self) -> int | None:
        """None for a table that is not ours."""
        for field in self.schema():
            if version := (field.metadata or {}).get(FORMAT_KEY.encode()):
                return int(version)
        return None


class Engine(ABC):
    name: ClassVar[str]

    def __init__(self, storage_options: dict[str, str]) -> None:
        self.storage_options = storage_options

    # Frames in and out.

    @abstractmethod
    def native_schema(self, native: Native) -> pa.Schema: ...

    @abstractmethod
    def native_types(self, native: Native) -> dict[str, Any]: ...

    @abstractmethod
    def stage(self, local: pl.LazyFrame) -> Native:
        """Bring data that was read on this machine into the engine."""

    @abstractmethod
    def select(
        self, native: Native, columns: Mapping[str, tuple[str | Sequence[str] | None, pa.DataType]]
    ) -> Frame:
        """Rename and cast. A source may be a struct's name and field; None gives nulls.

        An instant without a zone is taken to be in UTC.
        """

    @abstractmethod
    def named(self, frame: Frame, columns: Sequence[Column], *, restore_types: bool) -> Native: ...

    @abstractmethod
    def batches(self, frame: Frame) -> Iterator[pa.Table]:
        """The rows, in order, on this machine."""

    def schema(self, frame: Frame) -> pa.Schema:
        return self.native_schema(frame.to_native())

    def collect(self, frame: Frame) -> pa.Table:
        """For frames that are known to be small."""
        return pa.concat_tables(list(self.batches(frame)) or [self.schema(frame).empty_table()])

    def in_order(self, frame: Frame, by: Sequence[str]) -> Frame:
        return frame.sort(by, nulls_last=True)

    # What narwhals cannot say.

    @abstractmethod
    def join(self, left: Frame, right: Frame, on: Sequence[str], how: How) -> Frame:
        """Null keys match each other. Without keys, `right` has one row at most, and it matches every row."""

    @abstractmethod
    def gather(self, frame: Frame, by: Sequence[str], order: str, value: str) -> Frame:
        """A row for each group, whose `value` is the list of its values in `order`."""

    @abstractmethod
    def map(self, frame: Frame, function: Callable[[pa.Table], pa.Table], schema: pa.Schema) -> Frame: ...

    @abstractmethod
    def map_groups(
        self, frame: Frame, by: Sequence[str], function: Callable[[pa.Table], pa.Table], schema: pa.Schema
    ) -> Frame:
        """Each call gets all the rows of one group, so they must fit in memory."""

    @abstractmethod
    def digest(self, frame: Frame, function: Callable[[Iterator[pa.Table]], str]) -> list[str]:
        """A short text for each partition."""

    @abstractmethod
    def keep(self, frame: Frame) -> Frame:
        """Compute now, once."""

    @abstractmethod
    def fold(self, plan: Plan, rows: Frame | None, stored: Frame | None = None) -> Folded: ...

    def use_scratch(self, place: str) -> None:
        """Where to keep frames from now on, if the engine keeps them in storage."""
        return

    def release(self) -> None:
        """Delete whatever was kept. Frames from this engine cannot be read afterwards."""
        return

    # Storage.

    def is_catalog_name(self, name: str, *, schema: bool) -> bool:
        return False

    @abstractmethod
    def list_files(self, location: str) -> list[File]:
        """The file at a location, or the visible files below it."""

    @abstractmethod
    def read_texts(self, paths: Sequence[str]) -> Iterator[str]:
        """The lines of small files, in any order."""

    @abstractmethod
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
        """`partitions` come from `name=value` folders. Without a schema, files are searched for `wanted`."""

    @abstractmethod
    def open_delta(self, location: str, *, catalog: bool = False) -> DeltaTable | None: ...

    @abstractmethod
    def write_delta(
        self, native: Native, location: str, write: Write, *, catalog: bool = False
    ) -> bool | None:
        """False if skipped, and None where the engine does not tell. May raise ConflictError."""


def sql_literal(value: Any) -> str:
    """For numbers and instants, which both engines spell alike."""
    if hasattr(value, "hour"):
        return f"CAST('{value.isoformat()}' AS TIMESTAMP)"
    if hasattr(value, "isoformat"):
        return f"CAST('{value.isoformat()}' AS DATE)"
    return f"CAST('{value!r}' AS {'DOUBLE' if isinstance(value, float) else 'BIGINT'})"
