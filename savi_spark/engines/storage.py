"""Files and Delta tables, as an engine reaches them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import pyarrow as pa

from savi_spark.engines.file_sets import FileSet
from savi_spark.support.errors import SaviError
from savi_spark.support.locations import File

# An engine's own frame, with the user's column names.
Native: TypeAlias = Any
# Our tables carry their format's version in the metadata of a column: it is written in the same commit
# as the data by both engines, and is read without a scan.
FORMAT_KEY = "savi_spark.format"
APPLICATION = "savi_spark"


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


class Commit(NamedTuple):
    """A row of a table's history."""

    version: int
    time: int
    operation: str
    parameters: Mapping[str, str]
    metrics: Mapping[str, str]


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

    def read_latest(self, since: Since | None = None) -> Native:
        """At this version or a later one, for rows that are used at once. It can save a query."""
        return self.read(since)

    def data_files(self) -> FileSet | None:
        """None if this process cannot open them, or a plain scan would misread them."""
        return None

    @property
    def catalog_name(self) -> str | None:
        """Set for a table that was opened by its name, and whose files may be out of bounds."""
        return None

    def history(self, first: int) -> list[Commit]:
        """The commits from a version to this one that the table still lists, where the engine has SQL."""
        return []

    def added_since(self, version: int, columns: Sequence[str], likely: Since | None) -> Native:
        """By time travel, for a table that has only gained rows. They are sought from `likely` on first."""
        raise NotImplementedError

    def change_feed(self, after: int) -> tuple[Native, Native] | None:
        """The rows added and removed since a version, where the engine can ask the table for them."""
        return None

    def format(self) -> int | None:
        """None for a table that is not ours."""
        for field in self.schema():
            if version := (field.metadata or {}).get(FORMAT_KEY.encode()):
                return int(version)
        return None


def sql_literal(value: Any) -> str:
    """For numbers, instants and text without a backslash, which both engines spell alike."""
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if hasattr(value, "hour"):
        return f"CAST('{value.isoformat()}' AS TIMESTAMP)"
    if hasattr(value, "isoformat"):
        return f"CAST('{value.isoformat()}' AS DATE)"
    return f"CAST('{value!r}' AS {'DOUBLE' if isinstance(value, float) else 'BIGINT'})"


class Storage(ABC):
    # Whether `path_column` holds a URL, whose folders may be spelled otherwise than in the path given.
    respells_paths: ClassVar[bool] = False

    def __init__(self, options: dict[str, str]) -> None:
        self.options = options

    def is_catalog_name(self, name: str, *, schema: bool) -> bool:
        return False

    def create_schema(self, name: str) -> None:
        """In the catalog, unless it exists."""
        raise NotImplementedError

    def partition_zone(self) -> str:
        """The zone in which this engine reads a partition's time that the Delta log gives without one."""
        return "UTC"

    def is_out_of_reach(self, path: str) -> bool:
        """Whether only the engine can open a file, and this process cannot."""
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

    def read_remote_text(
        self, paths: Sequence[str], separator: str, encoding: str, path_column: str | None
    ) -> Native:
        """Plain delimited files that `is_out_of_reach` names. Every column is text."""
        raise NotImplementedError

    @abstractmethod
    def open_delta(self, location: str, *, catalog: bool = False) -> DeltaTable | None: ...

    def open_own(self, location: str, *, catalog: bool) -> DeltaTable | None:
        """As `open_delta`, for a table that savi reads for its own use."""
        return self.open_delta(location, catalog=catalog)

    @abstractmethod
    def write_delta(
        self, native: Native, location: str, write: Write, *, catalog: bool = False
    ) -> bool | None:
        """False if skipped, and None where the engine does not tell. May raise ConflictError."""
