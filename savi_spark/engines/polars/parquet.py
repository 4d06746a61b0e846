"""Parquet files are scanned by Polars where their footers allow it, and otherwise read through pyarrow.

A footer says which columns a file has, and whether Polars reads them as Spark does. Parsing one costs half as
much as scanning a small file. So its bytes are first compared with those of the footers seen so far, and only
a new schema is parsed. The footers then give the one schema under which all the files are scanned.
"""

from __future__ import annotations

import datetime
import io
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from savi_spark.engines.file_sets import folder_values, other_spellings
from savi_spark.engines.polars import object_store
from savi_spark.engines.polars.arrow_bridge import (
    lazily_by_column,
    polars_schema,
    unreadable_types,
    with_narrow_decimals,
)
from savi_spark.engines.types import COLLATIONS
from savi_spark.support.failures import unless_refused
from savi_spark.support.locations import is_remote

_MAGIC, _ENCRYPTED = b"PAR1", b"PARE"
_ENDING = 8  # The footer's length, and the magic.
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_JULIAN = re.compile(rb"org\.apache\.spark\.(legacy|version\x18.[12]\.)", re.DOTALL)
_REQUESTS_AT_ONCE = 32
_WIDENING = pl.ScanCastOptions(
    integer_cast=("upcast", "allow-float"),
    float_cast="upcast",
    datetime_cast=("microsecond-upcast", "millisecond-upcast", "convert-timezone"),
    categorical_to_string="allow",
)
_ROWS_A_BATCH = 200_000
_FINEST_FIRST = ("ns", "us", "ms")
# Before these, the dates and the times that Spark writes in its legacy mode differ from everyone else's.
_FIRST_GREGORIAN_DAY, _FIRST_STANDARD_DAY = datetime.date(1582, 10, 15), datetime.date(1900, 1, 2)


@dataclass(frozen=True, eq=False)
class Footer:
    """One footer stands for all the files that are stored alike."""

    types: Mapping[str, pl.DataType] = field(default_factory=dict)
    # The columns whose types neither engine has, with the names of those types.
    unreadable: Mapping[str, str] = field(default_factory=dict)
    # The columns in Spark's own form of a timestamp. They are instants, though `types` gives them no zone.
    int96: frozenset[str] = frozenset()
    collations: Mapping[str, str] = field(default_factory=dict)
    # Whether Polars refuses the whole file, as it does for a VARIANT column.
    needs_pyarrow: bool = False
    # Whether Spark has written early dates in the Julian calendar, which only it converts back.
    is_julian: bool = False
    is_known: bool = True


UNKNOWN, HALF_WRITTEN = Footer(is_known=False), Footer(is_known=False)


class Footers:
    """Each file's footer is fetched once. One that cannot be read is left for the scan to report."""

    def __init__(self, storage_options: Mapping[str, str]) -> None:
        self.options = storage_options
        self._of_path: dict[str, Footer] = {}
        self._of_schema: dict[tuple[bool, bool], dict[bytes, Footer]] = {}

    def of(self, paths: Sequence[str]) -> list[Footer]:
        if new := [path for path in paths if path not in self._of_path]:
            fetch = partial(_ending_of, object_store.opener(new[0], self.options))
            for path, alike in zip(new, self._first_alike(new), strict=True):
                known = self._of_path.get(alike)
                # Files with one Parquet schema can differ in their Arrow types, so both ends are parsed.
                self._of_path[path] = known or self._described(fetch(path), afresh=path == new[-1])
        return [self._of_path[path] for path in paths]

    @property
    def julian_paths(self) -> list[str]:
        """List the files seen so far that Spark has written in its legacy calendar."""
        return [path for path, footer in self._of_path.items() if footer.is_julian]

    def distinct(self, paths: Sequence[str]) -> list[Footer]:
        """List the different footers of some files, with those of the first and the last in front."""
        every = self.of(paths)
        return list(dict.fromkeys([*every[:1], *every[-1:], *every]))

    def _first_alike(self, paths: Sequence[str]) -> Sequence[str]:
        """Give for each file of an object store the first with its columns, and for a local one itself.

        Polars can ask a store for many schemas at once, whereas deltalake's client opens one file at a time.
        """
        if not is_remote(paths[0]) or len(paths) == 1:
            return paths

        def columns(path: str) -> str:
            try:
                return repr(stored_schema(path, self.options))
            except (pl.exceptions.PolarsError, OSError):
                return path

        first: dict[str, str] = {}
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(map(first.setdefault, pool.map(columns, paths), paths))

    def _described(self, ending: bytes | None, *, afresh: bool) -> Footer:
        if ending is None or ending.endswith(_ENCRYPTED):
            return UNKNOWN
        if not ending.endswith(_MAGIC):
            return HALF_WRITTEN
        is_julian = bool(_JULIAN.search(ending))
        seen = self._of_schema.setdefault((is_julian, COLLATIONS.encode() in ending), {})
        for start, footer in () if afresh else seen.items():
            if ending.startswith(start):
                return footer
        try:
            file = pq.ParquetFile(io.BytesIO(_MAGIC + ending), coerce_int96_timestamp_unit="us")
        except (pa.ArrowException, OSError):
            return UNKNOWN
        footer = replace(_parsed(file, ending), is_julian=is_julian)
        seen.setdefault(_up_to_row_groups(ending, file.metadata.num_rows), footer)
        return footer


def stored_schema(path: str, storage_options: Mapping[str, str]) -> pl.Schema:
    options = dict(storage_options) if storage_options and is_remote(path) else None
    return pl.scan_parquet(
        path, glob=False, hive_partitioning=False, storage_options=options
    ).collect_schema()


def _ending_of(open_file: Callable[[str], IO[bytes]], path: str) -> bytes | None:
    """Read a file from the start of its footer, or give None if it cannot be opened."""
    with unless_refused(), open_file(path) as file:
        file.seek(0, os.SEEK_END)
        size = file.tell()
        file.seek(max(size - _ENDING, 0))
        last = file.read(_ENDING)
        length = int.from_bytes(last[:4], "little") + _ENDING
        if not last.endswith(_MAGIC) or length > size:
            return last
        file.seek(size - length)
        return file.read(length)
    return None


def _up_to_row_groups(footer: bytes, rows: int) -> bytes:
    """Give a start of a footer that holds all of its schema.

    In Thrift's compact encoding, the schema's end is followed by the count of rows and the row groups.
    """
    count, rest = bytearray(), 2 * rows
    while rest >= 0x80:
        count.append(rest & 0x7F | 0x80)
        rest >>= 7
    count.append(rest)
    end = footer.rfind(b"\x00\x16" + count + b"\x19")
    return footer if end < 0 else footer[: end + 2]


def _parsed(file: pq.ParquetFile, ending: bytes) -> Footer:
    schema = file.schema_arrow
    unreadable = unreadable_types(schema)
    try:
        types, needs_pyarrow = dict(pl.read_parquet_schema(io.BytesIO(_MAGIC + ending))), False
    except pl.exceptions.PolarsError:
        if len(set(schema.names)) < len(schema.names):
            return UNKNOWN
        types, needs_pyarrow = dict(polars_schema(with_narrow_decimals(schema))), True
    leaves = map(file.schema.column, range(file.metadata.num_columns))
    int96 = frozenset(leaf.path for leaf in leaves if leaf.physical_type == "INT96" and leaf.path in types)
    # Polars would take these in nanoseconds, which end in 2262.
    types |= dict.fromkeys(int96, pl.Datetime("us"))
    types = {name: kind for name, kind in types.items() if name not in unreadable}
    return Footer(types, unreadable, int96, _collations(file.metadata.metadata or {}), needs_pyarrow)


def _collations(metadata: Mapping[bytes, bytes]) -> dict[str, str]:
    text = metadata.get(_SPARK_SCHEMA, b"")
    if COLLATIONS.encode() not in text:
        return {}
    marks = (field.get("metadata", {}).get(COLLATIONS, {}) for field in json.loads(text)["fields"])
    return {name: collation for mark in marks for name, collation in mark.items()}


def scan_files(
    footers: Footers,
    paths: Sequence[str],
    partitions: pa.Schema,
    schema: pa.Schema | None = None,
    wanted: Sequence[str] = (),
    path_column: str | None = None,
) -> pl.LazyFrame:
    """Scan files as one table, in which a column that is wanted is found in any case of its letters.

    Files may lack columns, as those from before a model joined do.
    """
    options = dict(footers.options) if footers.options and is_remote(paths[0]) else None
    stored = footers.distinct(paths)
    if schema is None:
        # Polars says what is wrong with a file that has no footer to go by.
        unknown = [path for path, footer in zip(paths, footers.of(paths), strict=True) if not footer.is_known]
        stored += [Footer(stored_schema(path, footers.options)) for path in unknown]
    else:
        wanted = schema.names
    spellings = other_spellings([footer.types for footer in stored], wanted, partitions.names)
    types = common_types(stored, wanted, spellings) if schema is None else dict(polars_schema(schema))
    types |= {other: types[name] for name, others in spellings.items() for other in others}
    from_folders = {name: types.get(name, kind) for name, kind in polars_schema(partitions).items()}
    hive = any(name not in types for name in from_folders)

    used = [*wanted, *(other for others in spellings.values() for other in others)]
    if all(_can_scan(footer, types, used) for footer in stored):
        rows = pl.scan_parquet(
            list(paths),
            glob=False,
            schema=types,
            hive_partitioning=hive,
            hive_schema=from_folders if hive else None,
            missing_columns="insert",
            extra_columns="ignore",
            cast_options=_WIDENING,
            storage_options=options,
            include_file_paths=path_column,
        )
    else:
        types |= from_folders | ({path_column: pl.String()} if path_column else {})
        rows = _through_pyarrow(footers.options, paths, pl.Schema(types), list(from_folders), path_column)
    return _with_one_spelling(rows, spellings) if spellings else rows


def common_types(
    stored: Sequence[Footer], wanted: Sequence[str], spellings: Mapping[str, Sequence[str]]
) -> dict[str, pl.DataType]:
    """Give each wanted column a type that holds it in every file. The others may have any types there."""
    types: dict[str, pl.DataType] = {}
    for footer in stored:
        types |= {name: kind for name, kind in footer.types.items() if name not in types}
    for name in wanted:
        names = [name, *spellings.get(name, ())]
        if kinds := [
            footer.types[spelling] for footer in stored for spelling in names if spelling in footer.types
        ]:
            types[name] = _common_type(name, kinds)
    return types


def _common_type(name: str, kinds: Sequence[pl.DataType]) -> pl.DataType:
    if all(kind == kinds[0] for kind in kinds):
        return kinds[0]
    kinds = [kind for kind in kinds if kind != pl.Null]
    times = [kind for kind in kinds if isinstance(kind, pl.Datetime)]
    if len(times) == len(kinds):
        unit = min((kind.time_unit for kind in times), key=_FINEST_FIRST.index)
        return pl.Datetime(unit, next((kind.time_zone for kind in times if kind.time_zone), None))
    # Among unlike types the first and the last file decide, and the scan refuses a file that does not fit.
    deciding = kinds if all(kind.is_numeric() for kind in kinds) else kinds[:2]
    empty = [pl.DataFrame(schema={name: kind}) for kind in deciding]
    return pl.concat(empty, how="vertical_relaxed").dtypes[0]


def _can_scan(footer: Footer, types: Mapping[str, pl.DataType], used: Sequence[str]) -> bool:
    changes = [(footer.types[name], types[name]) for name in used if name in footer.types]
    return not (footer.needs_pyarrow or any(_is_cast_beyond_scan(*change) for change in changes))


def _is_cast_beyond_scan(stored: pl.DataType, wanted: pl.DataType) -> bool:
    """Tell whether a type was widened in a way that Delta allows, and that Polars' scan does not."""
    if isinstance(wanted, pl.Decimal):
        return stored.scale != wanted.scale if isinstance(stored, pl.Decimal) else stored.is_integer()
    return stored == pl.Date and wanted == pl.Datetime


def _through_pyarrow(
    options: Mapping[str, str],
    paths: Sequence[str],
    types: pl.Schema,
    in_folders: Sequence[str],
    path_column: str | None,
) -> pl.LazyFrame:
    def frames(names: Sequence[str]) -> Iterator[pl.DataFrame]:
        open_file = object_store.opener(paths[0], options)
        for path in paths:
            folders = folder_values(path.split("/")[:-1])
            constants = {name: folders.get(name) for name in in_folders}
            constants |= {path_column: path} if path_column else {}
            with open_file(path) as opened:
                file = pq.ParquetFile(opened, coerce_int96_timestamp_unit="us")
                present = [name for name in names if name in file.schema_arrow.names]
                for batch in file.iter_batches(_ROWS_A_BATCH, columns=present):
                    yield pl.DataFrame(
                        [_cast(_column(batch, name, constants), types[name]) for name in names]
                    )

    return lazily_by_column(frames, types)


def _cast(column: pl.Series, kind: pl.DataType) -> pl.Series:
    # The fields that hold a VARIANT differ from file to file, and only a lax cast matches them by name.
    return column.cast(kind, strict=kind != pl.Struct)


def _column(batch: pa.RecordBatch, name: str, constants: Mapping[str, str | None]) -> pl.Series:
    if name in batch.schema.names:
        narrow = with_narrow_decimals(pa.schema([batch.schema.field(name)]))
        return pl.Series(batch[name].cast(narrow.types[0])).alias(name)
    return pl.repeat(constants.get(name), batch.num_rows, eager=True).alias(name)


def _with_one_spelling(rows: pl.LazyFrame, spellings: Mapping[str, Sequence[str]]) -> pl.LazyFrame:
    # By position, because Polars reads a name such as "^a$" as a pattern.
    columns = {name: pl.nth(index) for index, name in enumerate(rows.collect_schema())}
    for name, others in spellings.items():
        columns[name] = pl.coalesce(columns[name], *map(columns.pop, others)).alias(name)
    return rows.select(columns.values())


def julian_columns(footers: Footers, paths: Sequence[str], names: Sequence[str]) -> list[str]:
    """List those of the columns that hold a date so early that only Spark reads it rightly."""
    julian = [path for path, footer in zip(paths, footers.of(paths), strict=True) if footer.is_julian]
    if not julian:
        return []
    rows = scan_files(footers, julian, pa.schema([]), wanted=names)
    found = []
    for index, (name, kind) in enumerate(rows.collect_schema().items()):
        if name in names and kind in (pl.Date, pl.Datetime):
            first = pl.lit(_FIRST_GREGORIAN_DAY if kind == pl.Date else _FIRST_STANDARD_DAY).cast(kind)
            if len(rows.select(pl.nth(index)).filter(pl.first() < first).head(1).collect()):
                found.append(name)
    return found
