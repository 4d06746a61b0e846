"""A Parquet file's footer says which columns it has, and whether Polars reads them as Spark does.

Parsing a footer costs half as much as scanning a small file. So its bytes are first compared with those of
the footers seen so far, and only a new schema is parsed.
"""

from __future__ import annotations

import io
import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from savi_spark.engines.polars import object_store
from savi_spark.engines.polars.parquet import polars_schema, unreadable_types, with_narrow_decimals
from savi_spark.engines.types import COLLATIONS
from savi_spark.support.failures import unless_refused
from savi_spark.support.locations import is_remote

_MAGIC, _ENCRYPTED = b"PAR1", b"PARE"
_ENDING = 8  # The footer's length, and the magic.
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_JULIAN = re.compile(rb"org\.apache\.spark\.(legacy|version\x18.[12]\.)", re.DOTALL)
_REQUESTS_AT_ONCE = 32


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
