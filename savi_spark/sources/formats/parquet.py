"""Plain Parquet files are checked by their footers, and then given to the engine.

The footers show a half-written file, a type that cannot be read, or a column in two spellings, before any
row is read. They also tell whether a Spark worker may read the files by itself, which is faster. It may only
where it is known to get the values that Spark would, and `can_vouch_for` decides that.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.file_sets import FileSet, ParquetFiles, folder_values
from savi_spark.engines.polars.engine import PolarsStorage
from savi_spark.engines.polars.parquet import HALF_WRITTEN, Footer, Footers, julian_columns
from savi_spark.engines.types import is_usable, portable
from savi_spark.folding.arrow_values import is_list, is_text
from savi_spark.sources.formats.tables import (
    PATH_COLUMN,
    RawTable,
    Request,
    collation_warnings,
    collations_of,
    julian_warnings,
    refuse_unreadable,
)
from savi_spark.sources.formats.text.headers import AreDistinct
from savi_spark.support.errors import InputError
from savi_spark.support.locations import scrubbed
from savi_spark.support.lookalikes import lookalikes

# Files in Spark's legacy calendar are searched for early dates up to this many bytes.
_MOST_SEARCHED = 2**30


class ParquetReader:
    """A reader serves the files below one `root`, whose sizes it is given."""

    def __init__(self, engine: Engine, root: str, sizes: Mapping[str, int]) -> None:
        self._engine, self._root, self._sizes = engine, root, sizes
        storage = engine.storage
        self._footers = storage.footers if isinstance(storage, PolarsStorage) else Footers(storage.options)

    def _stored(self, paths: Sequence[str]) -> list[Footer]:
        """List the files' different footers, if this process can open them."""
        if self._engine.storage.is_out_of_reach(paths[0]):
            return []
        for path, footer in zip(paths, self._footers.of(paths), strict=True):
            if footer is HALF_WRITTEN:
                raise InputError(
                    f"Could not read {scrubbed(path)}: it is not a whole Parquet file. If it is being "
                    "written, run again afterwards, and have the writer name it *.tmp until it is done. "
                    "Otherwise replace it."
                )
        return self._footers.distinct(paths)

    def header(self, path: str) -> list[str]:
        """List the columns that one file holds."""
        for footer in self._stored([path]):
            if footer.is_known:
                return list(footer.types)
        native = self._engine.storage.read_parquet([path], self._root, pa.schema([]))
        return list(self._engine.native_schema(native).names)

    def read(
        self, paths: Sequence[str], request: Request, partitions: pa.Schema, are_distinct: AreDistinct
    ) -> RawTable:
        engine, stored = self._engine, self._stored(paths)
        for footer in stored:
            refuse_unreadable(footer.unreadable, request.names, f" of {scrubbed(self._root)}")
        names = [name for name in request.names if name != PATH_COLUMN]
        wanted = [*names, *_distinct_spellings(stored, names, are_distinct)]
        path_column = PATH_COLUMN if PATH_COLUMN in request.names else None
        native = engine.storage.read_parquet(
            paths, self._root, partitions, wanted=wanted, path_column=path_column
        )

        collations = {name: collation for footer in stored for name, collation in footer.collations.items()}
        notices = collation_warnings(collations | collations_of(engine, native), request)
        if engine.name == "polars":
            notices += julian_warnings(julian_columns(self._footers, paths, wanted))
        files = ParquetFiles(self._root, paths, [self._sizes[path] for path in paths], partitions, wanted)
        untyped = frozenset(field.name for field in partitions if pa.types.is_large_string(field.type))
        # A night learns from this that two spellings have turned out to be two columns.
        offered = list(engine.native_schema(native).names) if len(wanted) > len(names) else []
        return RawTable(native, untyped, offered=offered, files=lambda: files, notices=notices)


def _distinct_spellings(
    stored: Sequence[Footer], names: Sequence[str], are_distinct: AreDistinct
) -> list[str]:
    """List the files' other spellings of the names that must not be taken for them."""
    found = []
    for spellings in lookalikes([*names, *(name for footer in stored for name in footer.types)], str.lower):
        asked = [name for name in spellings if name in names]
        if len(asked) == 1:
            found += [other for other in spellings if other != asked[0] and are_distinct(asked[0], other)]
        elif asked and not are_distinct(asked[0], asked[1]):
            raise InputError(f"A column is named both {asked[0]!r} and {asked[1]!r}. Spell it in one way.")
    return found


def can_vouch_for(files: FileSet, used: pa.Schema) -> bool:
    """Tell whether the files are known to give the `used` columns, whose types are Spark's, as Spark does."""
    if isinstance(files, ParquetFiles) and not _are_folders_plain(files):
        return False
    footers, paths = Footers({}), files.paths
    stored = footers.distinct(paths)
    if not all(is_usable(field.type) for field in used) or not all(
        _is_read_alike(footer, used) for footer in stored
    ):
        return False
    if not any(footer.is_julian for footer in stored):
        return True
    return sum(files.sizes) <= _MOST_SEARCHED and not julian_columns(footers, paths, used.names)


def _are_folders_plain(files: ParquetFiles) -> bool:
    """Tell whether all files lie in folders of the same names, whose values are taken as text."""
    folders = {path[len(files.root) :].rpartition("/")[0] for path in files.paths}
    are_alike = all(list(folder_values(folder.split("/"))) == files.partitions.names for folder in folders)
    return are_alike and all(map(is_text, files.partitions.types))


def _is_read_alike(footer: Footer, used: pa.Schema) -> bool:
    if not footer.is_known or footer.needs_pyarrow:
        return False
    return all(_keeps_values(stored, wanted) for stored, wanted in _casts(footer, used))


def _casts(footer: Footer, used: pa.Schema) -> Iterator[tuple[pa.DataType, pa.DataType]]:
    """Yield the type of each used column in the file, with the type that Spark gives it."""
    wanted = {field.name.lower(): field.type for field in used}
    types = {name: kind for name, kind in footer.types.items() if name.lower() in wanted}
    for field in pl.DataFrame(schema=types).to_arrow().schema:
        yield field.type, wanted[field.name.lower()]


def _keeps_values(stored: pa.DataType, wanted: pa.DataType) -> bool:
    if is_list(stored) and is_list(wanted):
        return _keeps_values(stored.value_type, wanted.value_type)
    if pa.types.is_null(stored) or portable(stored) == portable(wanted):
        return not pa.types.is_time(stored)
    if pa.types.is_timestamp(stored):
        return bool(pa.types.is_timestamp(wanted))
    if pa.types.is_integer(stored):
        return bool(pa.types.is_integer(wanted) or pa.types.is_floating(wanted))
    return bool(stored == pa.float32() and wanted == pa.float64())
