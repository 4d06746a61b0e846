"""An engine reaches files and Delta tables through its storage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import pyarrow as pa

from savi_spark.engines.conditions import Condition
from savi_spark.engines.file_sets import FileSet
from savi_spark.support.errors import SaviError
from savi_spark.support.locations import File

# An engine's own frame, with the user's column names.
Native: TypeAlias = Any
# Our tables carry their format's version in the metadata of a column: it is written in the same commit
# as the data by both engines, and is read without a scan.
FORMAT_KEY = "savi_spark.format"
APPLICATION = "savi_spark"
# In a catalog, where every scan is dear, that column also says which run wrote the rows, and if they are few.
STAMP_KEY, SMALL_KEY = "savi_spark.run", "savi_spark.small"
COMMENT = "comment"


class ConflictError(SaviError):
    """Someone else committed to the table meanwhile."""


class Since(NamedTuple):
    """Rows whose `column` is before the time `value` may be left out."""

    column: str
    value: Any


class DeltaDetail(NamedTuple):
    id: str
    root: str
    partitions: list[str]
    properties: Mapping[str, str]


class Commit(NamedTuple):
    """A commit is one row of a Delta table's history."""

    version: int
    time: int
    operation: str
    parameters: Mapping[str, str]
    metrics: Mapping[str, str]
    note: str | None = None  # What its writer said of it.


class Comments(NamedTuple):
    """These are savi's comments on a table and its columns. They never replace one that is there."""

    table: str
    columns: Mapping[str, str]


class Write(NamedTuple):
    """These settings say how to write a Delta table.

    With `number`, the write is skipped if one of that number or a later one has been made.
    """

    format: int
    mode: Literal["overwrite", "append"] = "overwrite"
    number: int | None = None
    replacing: Since | None = None  # Overwrite only the rows from this time on.
    comments: Comments | None = None
    # Only a catalog keeps the settings below, which spare the next run a scan.
    note: str | None = None  # It goes into the history.
    # This goes into the schema, so it suits only a table that is always replaced whole.
    stamp: str | None = None
    is_small: bool = False


class DeltaTable(ABC):
    """An existing table is read at the version that it had when it was first looked at."""

    @abstractmethod
    def version(self) -> int:
        """Return the table's version, or -1 for a view or a catalog table in another format."""

    def is_traceable(self) -> bool:
        """Tell whether the rows that are read are those of a version, so that only a commit changes them.

        That is not so for a view, or for a table with a row filter or a column mask.
        """
        return True

    @abstractmethod
    def detail(self) -> DeltaDetail: ...

    @abstractmethod
    def schema(self) -> pa.Schema:
        """Return the table's schema, with each field's metadata."""

    @abstractmethod
    def read(
        self, since: Since | None = None, order_by: str | None = None, conditions: Sequence[Condition] = ()
    ) -> Native:
        """Read the table's rows. `order_by` is a hint to read the files in the order of that column."""

    def read_latest(self, since: Since | None = None) -> Native:
        """Read rows that are used at once, at this version or a later one, which can save a query."""
        return self.read(since)

    def data_files(self, conditions: Sequence[Condition] = ()) -> FileSet | None:
        """Return the data files, or None if this process cannot open them or a plain scan misreads them."""
        return None

    @property
    def catalog_name(self) -> str | None:
        """Return a catalog table's name as SQL takes it, or None for a table that was opened by its path.

        A catalog table's files may be out of bounds.
        """
        return None

    def history(self, first: int) -> list[Commit]:
        """List the commits from version `first` to this one that the table still records.

        The list is empty where the engine has no SQL.
        """
        return []

    def latest_commits(self) -> list[Commit]:
        """List a catalog table's last few commits, which take no query beyond that for its version."""
        return []

    def added_since(
        self, version: int, columns: Sequence[str], likely: Since | None, count: int | None
    ) -> Native:
        """Find by time travel the rows added since a version, in a table that has only gained rows.

        They are sought first among the rows from `likely` on. The history may have told their `count`.
        """
        raise NotImplementedError

    def with_new_files_marked(
        self, version: int, columns: Sequence[str], since: Since | None, written_after: int
    ) -> Native:
        """Read columns at a version, with a last one that says if a row's file was written after a time.

        That time is in milliseconds since 1970.
        """
        raise NotImplementedError

    def change_feed(self, after: int) -> tuple[Native, Native] | None:
        """Return the rows added and removed since a version, or None if there is no change feed to read."""
        return None

    def format(self) -> int | None:
        """Return the version of savi's format that the table has, or None for a table that is not ours."""
        version = self.mark(FORMAT_KEY)
        return None if version is None else int(version)

    def mark(self, key: str) -> str | None:
        """Return what savi has put under this key in the table's schema, if anything."""
        for field in self.schema():
            if value := (field.metadata or {}).get(key.encode()):
                return str(value.decode())
        return None


def sql_literal(value: Any) -> str:
    """Write a number, an instant or text without a backslash as SQL that both engines read alike."""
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
        """Create a schema in the catalog, unless it exists."""
        raise NotImplementedError

    def partition_zone(self) -> str:
        """Return the zone in which this engine reads a partition's time if the Delta log gives none."""
        return "UTC"

    def is_out_of_reach(self, path: str) -> bool:
        """Tell whether only the engine can open a file, and this process cannot."""
        return False

    @abstractmethod
    def list_files(self, location: str) -> list[File]:
        """List the file at a location, or the visible files below it."""

    @abstractmethod
    def read_texts(self, paths: Sequence[str]) -> Iterator[str]:
        """Yield the lines of small files, in any order."""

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
        """Read Parquet files, with the columns in `partitions` taken from `name=value` folders.

        Without a schema, the files are searched for the `wanted` columns.
        """

    def read_remote_text(
        self, paths: Sequence[str], separator: str, encoding: str, path_column: str | None
    ) -> Native:
        """Read plain delimited files that only the engine can open, with every column as text."""
        raise NotImplementedError

    @abstractmethod
    def open_delta(self, location: str, *, catalog: bool = False) -> DeltaTable | None: ...

    def open_own(self, location: str, *, catalog: bool) -> DeltaTable | None:
        """Open a Delta table that savi reads for its own use, which an engine may do in a quicker way."""
        return self.open_delta(location, catalog=catalog)

    @abstractmethod
    def write_delta(
        self, native: Native, location: str, write: Write, *, catalog: bool = False
    ) -> bool | None:
        """Write a frame to a Delta table, or raise ConflictError if someone else committed meanwhile.

        Return False if the write was skipped, and None where the engine does not tell.
        """
