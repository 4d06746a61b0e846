"""A file, a glob or a folder is read as one table.

The engine scans Parquet files. Text, workbooks, JSON Lines and Arrow files are parsed on this machine and
then handed to the engine, except for text that only Spark can reach. A `name=value` folder gives a column to
the files below it. Files may differ in their columns, since a model may join later.
"""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.file_sets import above_partitions, folder_values
from savi_spark.engines.polars import object_store
from savi_spark.engines.types import INSTANT
from savi_spark.sources.formats.frames import read_arrow
from savi_spark.sources.formats.json_lines import JsonRecords
from savi_spark.sources.formats.listing import (
    ARROW,
    COMPRESSED,
    GRID,
    JSON,
    PARQUET,
    TEXT,
    WORKBOOK,
    Chosen,
    choose_files,
    find_files,
    format_of,
    timestamp_folders,
)
from savi_spark.sources.formats.parquet import ParquetReader
from savi_spark.sources.formats.tables import (
    PATH_COLUMN,
    RawTable,
    Request,
    SourceTable,
    no_such_column,
    staged,
)
from savi_spark.sources.formats.text.delimited import read_delimited
from savi_spark.sources.formats.text.encodings import whole_text
from savi_spark.sources.formats.text.headers import AreDistinct, Cells, find_columns, with_index_names
from savi_spark.sources.formats.text.workbooks import read_workbook
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, listed
from savi_spark.support.locations import File, is_remote, scrubbed
from savi_spark.support.lookalikes import caseless, lookalikes, plain
from savi_spark.support.notices import Notice, note
from savi_spark.support.zones import instant_of, is_utc

MORE_ON_FILES = note("more_on_files", "More files have notices like those that are shown.")

_MOST_NOTICES = 3
_TEXT_HELD_IN_MEMORY = 256 * 2**20


class Files(SourceTable):
    """The files of a source are listed once, when it is opened, and must all have one format."""

    def __init__(self, engine: Engine, location: str, spec: Spec) -> None:
        self.engine, self.location, self._spec = engine, location, spec
        self.name = scrubbed(location)
        listing = find_files(engine, location)
        self.root, self.files, self.notices = listing.root, listing.files, listing.notices
        self._parquet = ParquetReader(engine, self.root, {file.path: file.size for file in self.files})
        self._lookalikes: dict[tuple[str, ...], set[frozenset[str]]] = {}
        if not self.files:
            problem = "holds no data files" if os.path.isdir(location) else "does not exist"
            if listing.uncommitted:
                problem = "holds only files that their writer never committed"
            raise InputError(
                f"The source {self.name} {problem}. Give a file, a glob, a folder or a Delta table."
            )
        kinds = {self._kind(file) for file in self.files}
        if len(kinds) > 1:
            example = "*" + os.path.splitext(self.files[0].path)[1]
            raise InputError(
                f"{self.name} mixes {listed(sorted(kinds))} files. Choose with a glob such as '{example}'."
            )
        self.kind = kinds.pop()
        if self.kind == PARQUET and self.files[0].path != location:
            self._refuse_delta_files()

    def _refuse_delta_files(self) -> None:
        """Refuse a Delta table's files: they hold deleted and replaced rows too, which only its log shows."""
        local = {Path(file.path).parent for file in self.files if not is_remote(file.path)}
        folders = {str(ancestor) for folder in local for ancestor in (folder, *folder.parents)}
        tables = [folder for folder in folders if os.path.isdir(os.path.join(folder, "_delta_log"))]
        root = above_partitions(self.root)
        if is_remote(root) and self.root != self.location and self.engine.storage.open_delta(root):
            tables.append(root)
        if tables:
            raise InputError(
                f"{self.name} takes in files of the Delta table {scrubbed(min(tables))}, which may be dead. "
                "Give the table as the source, and choose rows with --filter."
            )

    def _kind(self, file: File) -> str:
        if kind := format_of(file.path):
            return kind
        if is_remote(file.path):
            return TEXT if COMPRESSED.search(file.path) else PARQUET
        with open(file.path, "rb") as opened:
            return {
                b"PAR1": PARQUET,
                b"ARRO": ARROW,
                b"\x89HDF": GRID,
                b"CDF\x01": GRID,
                b"CDF\x02": GRID,
                b"GRIB": GRID,
            }.get(opened.read(4), TEXT)

    def folders(self, path: str) -> dict[str, str | None]:
        """Give the names and values of the `name=value` folders between the root and a file."""
        values = self._folders_as_named(path)
        for name, zone in self._zoned_folders.items():
            if text := values.get(name):
                values[name] = instant_of(text, zone).isoformat()
        return values

    def _folders_as_named(self, path: str) -> dict[str, str | None]:
        return folder_values(path[len(self.root) :].split("/")[:-1])

    @cached_property
    def _zoned_folders(self) -> dict[str, str]:
        """Map the folders that are named for a timestamp to the engine's zone, unless that is UTC."""
        names = timestamp_folders(self._folders_as_named(file.path) for file in self.files)
        zone = self.engine.storage.partition_zone() if names else "UTC"
        return {} if is_utc(zone) else dict.fromkeys(names, zone)

    def zone_of(self, names: Sequence[str]) -> str | None:
        """Give the zone in which any of these columns is read from folders, or None for none or UTC."""
        return next((self._zoned_folders[name] for name in names if name in self._zoned_folders), None)

    def read(self, request: Request) -> RawTable:
        return self.read_some([file.path for file in self.files], request)

    def columns(self, request: Request) -> list[str]:
        path = self.files[-1].path
        if self.kind in (ARROW, JSON):
            return [*self._header(path, ()), *self.folders(path)]
        if self.kind == PARQUET or self.engine.storage.is_out_of_reach(path):
            return list(self.engine.native_schema(self.read_some([path], Request(())).native).names)
        cells = self.cells(path, request.names, partial(self._are_distinct, request))
        return list(dict.fromkeys([*cells.header, *cells.found, *self.folders(path)]))

    def read_some(self, paths: Sequence[str], request: Request) -> RawTable:
        """Read those of the files at `paths` that may hold wanted rows.

        The request may ask for PATH_COLUMN, each row's file.
        """
        chosen = self._choose(paths, request)
        if len(chosen.paths) < len(paths):
            raw = self._read_files(chosen.paths, request)
            # A model may have its column only in the files that were skipped.
            if set(request.names) <= set(self.engine.native_schema(raw.native).names):
                return replace(raw, skipped_texts=chosen.skipped_texts, notices=capped(raw.notices))
        raw = self._read_files(paths, request)
        return replace(raw, notices=capped(raw.notices))

    def _choose(self, paths: Sequence[str], request: Request) -> Chosen:
        conditions = [
            condition for condition in request.conditions if condition.column in self.folders(paths[0])
        ]
        if not conditions:
            return Chosen(list(paths), {})
        # A file's own column takes the place of a folder of its name, and may hold something finer. In text
        # and workbooks it is the other way round.
        ends = {paths[0], paths[-1]} if self.kind in (PARQUET, ARROW, JSON) else set()
        stored = {name.lower() for path in ends for name in self._header(path, request.names)}
        conditions = [condition for condition in conditions if condition.column.lower() not in stored]
        return choose_files({path: self.folders(path) for path in paths}, conditions, self._spec)

    def _read_files(self, paths: Sequence[str], request: Request) -> RawTable:
        if self.kind == PARQUET:
            kinds = dict.fromkeys(self.folders(paths[0]), pa.large_string())
            partitions = pa.schema(kinds | dict.fromkeys(self._zoned_folders, INSTANT))
            return self._parquet.read(paths, request, partitions, partial(self._are_distinct, request))
        if self.engine.storage.is_out_of_reach(paths[0]):
            if self.kind != TEXT:
                raise InputError(f"A {self.kind} file is read on the driver. Give a path that it can open.")
            path_column = PATH_COLUMN if PATH_COLUMN in request.names else None
            separator = self._spec.separator or ("\t" if ".tsv" in paths[0] else ",")
            native = self.engine.storage.read_remote_text(
                paths, separator, self._spec.encoding or "utf-8", path_column
            )
            if not native.columns[0]:
                native = native.toDF(with_index_names(native.columns)[0], *native.columns[1:])
            return RawTable(native, frozenset(native.columns), separator == ";")
        if self.kind in (ARROW, JSON):
            return self._read_typed(paths, request)
        return self._read_text(paths, request)

    def _open(self, path: str) -> IO[bytes]:
        return object_store.open_file(path, self.engine.storage.options)

    def _are_distinct(self, request: Request, name: str, spelling: str) -> bool:
        """Tell whether two spellings are different columns, since both are asked for or some file has both.

        It is called only when a file lacks a name and has another spelling of it, so the other files'
        headers are seldom read.
        """
        asked = request.names
        is_asked_for = plain(spelling) in map(plain, (*asked, *self._spec.variables))
        if is_asked_for and not {plain(name), plain(spelling)} & set(map(plain, request.only_operands)):
            return True
        if len(self.files) == 1:
            return False
        key = tuple(asked)
        if key not in self._lookalikes:
            self._lookalikes[key] = set(self._lookalike_columns(asked))
        return any({plain(name), plain(spelling)} <= group for group in self._lookalikes[key])

    def _lookalike_columns(self, asked: Sequence[str]) -> Iterator[frozenset[str]]:
        """Yield the groups of names that stand side by side in some file, and differ only in case."""
        for file in self.files:
            # A file that cannot be read is refused when its rows are wanted.
            with suppress(InputError):
                header = self._header(file.path, asked)
                yield from map(frozenset, lookalikes(map(plain, header), caseless))

    def _header(self, path: str, asked: Sequence[str]) -> list[str]:
        if self.kind == PARQUET:
            return self._parquet.header(path)
        if self.kind == ARROW:
            return self._arrow_file(path).columns
        if self.kind == JSON:
            return self.json_records(path, ()).names
        return self.cells(
            path, [name for name in asked if name != PATH_COLUMN], are_distinct=lambda *_: True
        ).header

    def _arrow_file(self, path: str, wanted: Sequence[str] = ()) -> pl.DataFrame:
        with self._open(path) as file:
            return read_arrow(file, scrubbed(path), wanted)

    def json_records(self, path: str, wanted: Sequence[str]) -> JsonRecords:
        text, notices = whole_text(partial(self._open, path), scrubbed(path), self._spec.encoding)
        return JsonRecords(text, scrubbed(path), wanted, notices)

    def _read_typed(self, paths: Sequence[str], request: Request) -> RawTable:
        frames = []
        offered: dict[str, None] = {}
        untyped: set[str] = set()
        notices: list[Notice] = []
        are_distinct = partial(self._are_distinct, request)
        column: Callable[[str], pl.Series]
        for path in paths:
            if self.kind == ARROW:
                rows = self._arrow_file(path, request.names)
                header, height, column = rows.columns, rows.height, rows.get_column
            else:
                records = self.json_records(path, request.names)
                header, height, column = records.names, records.height, records.column
                notices += records.notices
            constants = self.folders(path) | {PATH_COLUMN: path}
            offered |= dict.fromkeys([*header, *self.folders(path)])
            found = find_columns(header, request.names, scrubbed(path), are_distinct)
            untyped |= set(constants) - set(found)
            columns = [column(header[at]).alias(name) for name, at in found.items()]
            columns += [
                pl.repeat(constants[name], height, dtype=pl.String, eager=True).alias(name)
                for name in request.names
                if name in constants and name not in found
            ]
            # A JSON record leaves out what is null, so only the whole source can lack a field.
            if self.kind == ARROW:
                for name in request.names:
                    if name not in (*found, *constants, *request.optional):
                        raise no_such_column(name, offered, f" in {scrubbed(path)}")
            frames.append(pl.DataFrame(columns))
        rows = pl.concat(frames, how="diagonal_relaxed")
        if rows.is_empty():
            rows = pl.DataFrame(
                schema=dict.fromkeys([] if offered else request.names, pl.String) | dict(rows.schema)
            )
        return replace(staged(self.engine, rows.lazy(), untyped, offered), notices=notices)

    def cells(self, path: str, names: Sequence[str] | None, are_distinct: AreDistinct | None = None) -> Cells:
        """Open one text file or workbook for the named columns, or with None for all that have a name."""
        reader = read_workbook if format_of(path) == WORKBOOK else read_delimited
        return reader(partial(self._open, path), scrubbed(path), names, self._spec, are_distinct)

    def _read_text(self, paths: Sequence[str], request: Request) -> RawTable:
        offered: dict[str, None] = {}
        present: dict[str, None] = {}
        separators = set()
        # A file's notices are complete only once its batches have been read.
        notices_by_file: list[Sequence[Notice]] = []
        are_distinct = partial(self._are_distinct, request)

        def tables() -> Iterator[pa.Table]:
            for path in paths:
                constants = self.folders(path) | {PATH_COLUMN: path}
                wanted = [name for name in request.names if name not in constants]
                cells = self.cells(path, wanted, are_distinct)
                notices_by_file.append(cells.notices)
                if not any(cells.header):
                    continue
                offered.update(dict.fromkeys([*cells.header, *self.folders(path)]))
                separators.add(cells.separator)
                for name in request.names:
                    if name in cells.found or name in constants:
                        present[name] = None
                    elif name not in request.optional:
                        raise no_such_column(name, offered, f" in {scrubbed(path)}")
                for table in cells.batches:
                    yield pa.table(
                        {
                            name: table[name]
                            if name in cells.found
                            else pa.repeat(pa.scalar(constants.get(name), pa.large_string()), len(table))
                            for name in request.names
                        }
                    )

        local, folder = _spooled(tables(), pa.schema([(name, pa.large_string()) for name in request.names]))
        kept = list(present if offered else request.names)
        local = local.select(pl.nth(list(request.names).index(name)) for name in kept)
        notices = [notice for of_file in notices_by_file for notice in of_file]
        native = self.engine.stage(local)
        return RawTable(native, frozenset(kept), ";" in separators, list(offered), folder, notices=notices)


def capped(notices: Iterable[Notice]) -> list[Notice]:
    """Keep the first few notices on many files, warnings first, and count the others.

    One warning of each code is always kept, so that `strict` and `accept` see every code.
    """
    ordered = sorted(dict.fromkeys(notices), key=lambda notice: not notice.is_warning)
    kept = ordered[:_MOST_NOTICES]
    for notice in ordered[_MOST_NOTICES:]:
        if notice.is_warning and all(notice.code != shown.code for shown in kept):
            kept.append(notice)
    if more := len(ordered) - len(kept):
        kept.append(MORE_ON_FILES(f"{more:,} more notes on files are like those."))
    return kept


def _spooled(tables: Iterator[pa.Table], schema: pa.Schema) -> tuple[pl.LazyFrame, Any]:
    """Gather the tables into one frame, and return it with the temporary folder that it needs, if any.

    Text is parsed once but read several times, so a large file goes to temporary Parquet.
    """
    buffered = [schema.empty_table()]
    size = 0
    folder = None
    files: list[str] = []
    for table in tables:
        buffered.append(table)
        size += table.nbytes
        if size > _TEXT_HELD_IN_MEMORY:
            folder = folder or tempfile.TemporaryDirectory(prefix="savi-")
            files.append(os.path.join(folder.name, f"{len(files)}.parquet"))
            pl.DataFrame(pa.concat_tables(buffered)).write_parquet(
                files[-1], compression="lz4", statistics=False
            )
            buffered = [schema.empty_table()]
            size = 0
    rest = pl.DataFrame(pa.concat_tables(buffered)).lazy()
    return (pl.concat([pl.scan_parquet(files, glob=False), rest]) if files else rest), folder
