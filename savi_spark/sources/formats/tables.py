"""Every table of a source answers a request for columns with a raw table, whatever its format.

This module holds that interface, and the refusals and warnings that several formats share. Among those are
the two ways in which a table from Spark may mean something else to us: a collation, since we compare text
byte by byte, and Spark's legacy calendar.
"""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.conditions import Condition
from savi_spark.engines.file_sets import FileSet
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.storage import Native, Since
from savi_spark.engines.types import BY_BYTES, COLLATIONS
from savi_spark.support.errors import InputError, nearest
from savi_spark.support.notices import Notice, warning

LEGACY_CALENDAR = warning(
    "legacy_calendar",
    "Spark wrote very early dates in its legacy calendar, so they may be read up to 10 days off.",
    "Pass `--engine spark`.",
)

COLLATION = warning(
    "collation",
    "A column has a collation, but its texts are compared exactly, so 'Oslo' and 'OSLO' are kept apart.",
    "If such spellings mean one thing, use a key that `--derive` makes with `lower`.",
)
_LOGGED = re.compile(r""":\s*["'](\w+\.\w+)""")


@dataclass
class RawTable:
    """A raw table holds the rows as they were read. `untyped` columns came from a format without types."""

    native: Native
    untyped: frozenset[str] = frozenset()
    # Whether a text file's cells were parted by semicolons, which hints at decimal commas.
    semicolons: bool = False
    # Every column of the source, if `native` holds only those that were asked for.
    offered: list[str] = field(default_factory=list)
    # Temporary files that hold the rows are deleted once nothing refers to this object.
    keep_alive: Any = None
    # The blocks of a grid whose cells can be summed into rounds without making a row of each.
    pool: object | None = None
    # Set for text that is held whole on this machine, whose distinct values can be found at little cost.
    is_in_memory: bool = False
    # Lists the Parquet files that hold just these rows, where there are such.
    files: Callable[[], FileSet | None] | None = None
    # For a column that folders name: the texts of the skipped folders, which still bear on its type.
    skipped_texts: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # The warnings and notes that came up in reading these rows.
    notices: Sequence[Notice] = ()
    # The types in which columns were stored, where `native` may hold them in wider ones.
    stored_types: Mapping[str, pa.DataType] = field(default_factory=dict)

    def stored_type(self, name: str, given: pa.Schema) -> pa.DataType:
        """Give the type in which a column was stored. `given` is the schema of `native`."""
        return self.stored_types.get(name, given.field(name).type)


def staged(engine: Engine, rows: pl.LazyFrame, untyped: Iterable[str], offered: Iterable[str]) -> RawTable:
    """Bring rows that were read on this machine into the engine. Spark widens some types on the way."""
    stored_types = {column.name: column.type for column in PolarsEngine({}).native_schema(rows)}
    return RawTable(engine.stage(rows), frozenset(untyped), offered=list(offered), stored_types=stored_types)


PATH_COLUMN = "savi_source_file"


class Request(NamedTuple):
    """A request says what to read. An `optional` column may be absent from some of the files."""

    names: Sequence[str]
    optional: Sequence[str] = ()
    order_by: str | None = None
    since: Since | None = None
    # Files may be skipped if none of their rows can meet all of these.
    conditions: Sequence[Condition] = ()
    # The names that only expressions use. One that differs from another name only in case may be its column.
    only_operands: Sequence[str] = ()


class SourceTable(ABC):
    """A source table can be read many times. Each read gives its own notices, in `RawTable.notices`."""

    name: str
    # What is known once the table is opened, such as that some of a folder's files are left out.
    notices: Sequence[Notice] = ()

    @abstractmethod
    def read(self, request: Request) -> RawTable: ...

    @abstractmethod
    def columns(self, request: Request) -> list[str]:
        """List all of the table's columns. The request's names only help to find a text file's header."""


def no_such_column(name: str, offered: Iterable[str], where: str = "") -> InputError:
    return InputError(f"There is no column {name!r}{where}. {nearest(name, offered)}")


def repeated_column(name: str, count: int) -> InputError:
    return InputError(f"There are {count} columns named {name!r}. Rename all but one.")


def refuse_unreadable(unreadable: Mapping[str, str], wanted: Iterable[str], where: str = "") -> None:
    """Raise if a wanted column is among those whose types neither engine has."""
    types = {name.lower(): kind for name, kind in unreadable.items()}
    for name in wanted:
        if kind := types.get(name.lower()):
            raise InputError(
                f"Column {name!r}{where} has the type {kind}, which cannot be read. Cast it to a double, to "
                "text, or to a decimal of at most 38 digits."
            )


def julian_warnings(names: Iterable[str]) -> list[Notice]:
    return [
        LEGACY_CALENDAR(
            f"column {name!r} has very early dates that Spark wrote in its legacy calendar, so they "
            "may be read up to 10 days off. Pass --engine spark to read them exactly."
        )
        for name in names
    ]


def collations_of(engine: Engine, native: Native) -> dict[str, str]:
    """Give the collation of each column of a frame that has one, which only Spark's can."""
    types: dict[str, Any] = engine.native_types(native) if engine.name == "spark" else {}
    return {name: kind.collation for name, kind in types.items() if hasattr(kind, "collation")}


def logged_collations(schema: pa.Schema) -> dict[str, str]:
    """Give the collations that a Delta table's log records in the metadata of its columns."""
    marks = {field.name: (field.metadata or {}).get(COLLATIONS.encode(), b"").decode() for field in schema}
    return {name: match[1] for name, mark in marks.items() if (match := _LOGGED.search(mark))}


def collation_warnings(collations: Mapping[str, str], request: Request) -> list[Notice]:
    """Warn of the columns that are used as they are. One that only an expression uses may be mended by it."""
    used = [name for name in request.names if name in collations and name not in request.only_operands]
    # Files and Delta logs put a provider before the collation's name.
    named = {name: collations[name].rpartition(".")[2] for name in used}
    return [
        COLLATION(
            f"column {name!r} has the collation {collation}, but its texts are compared exactly, so "
            "spellings that Spark takes for one, such as 'Oslo' and 'OSLO', are kept apart. To join them, "
            f"use a key that is derived from it, as by lower(`{name}`)."
        )
        for name, collation in named.items()
        if collation != BY_BYTES
    ]


def sql_name(name: str) -> str:
    """Spell a column's name for an SQL expression, in backticks if it needs them."""
    from sqlglot.tokens import Tokenizer  # It is slow to load, and only a remedy needs it.

    is_plain = name.isidentifier() and name.upper() not in Tokenizer.KEYWORDS
    return name if is_plain else "`" + name.replace("`", "``") + "`"
