"""Plain Parquet files are checked by their footers, and then given to the engine."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.file_sets import ParquetFiles
from savi_spark.engines.polars.footers import HALF_WRITTEN, Footer, Footers
from savi_spark.engines.polars.scanning import julian_columns
from savi_spark.engines.polars.storage import PolarsStorage
from savi_spark.sources.formats.columnar.collations import collation_warnings, collations_of
from savi_spark.sources.formats.tables import (
    PATH_COLUMN,
    RawTable,
    Request,
    julian_warnings,
    refuse_unreadable,
)
from savi_spark.sources.formats.text.headers import AreDistinct
from savi_spark.support.errors import InputError
from savi_spark.support.locations import scrubbed
from savi_spark.support.lookalikes import lookalikes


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
