"""A file, a glob or a folder is listed, and the files that do not count are left out.

A file's name tells its format, and whether it is data at all. A folder that Spark writes may also hold the
files of failed or unfinished writes. Spark skips those by a streaming sink's log or by Databricks' markers,
and so do we. Lastly, a read skips the files whose `name=value` folders show that none of their rows is
wanted.
"""

from __future__ import annotations

import fnmatch
import hashlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from posixpath import basename
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote

import polars as pl

from savi_spark.engines.computing import Engine
from savi_spark.engines.conditions import Condition, as_moment, fitted
from savi_spark.engines.file_sets import above_partitions
from savi_spark.engines.polars import object_store
from savi_spark.engines.polars.arrow_bridge import literals_of
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.folding.arrow_values import is_text
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.text.workbooks import WORKBOOKS
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError, counted
from savi_spark.support.locations import File, child, scrubbed, with_scheme_of
from savi_spark.support.notices import Notice, note

UNCOMMITTED_FILES = note(
    "uncommitted_files", "Files that a folder's writer never committed, or has replaced, are left out."
)

PARQUET, TEXT, WORKBOOK, GRID, ARROW, JSON = "Parquet", "text", "workbook", "grid", "Arrow", "JSON Lines"
GRIB_ENDINGS = (".grib", ".grb", ".grib1", ".grib2", ".grb2")
_ENDINGS = {
    PARQUET: (".parquet", ".pq", ".parq"),
    TEXT: (".csv", ".tsv", ".tab", ".txt", ".psv"),
    WORKBOOK: WORKBOOKS,
    ARROW: (".arrow", ".arrows", ".feather", ".ipc"),
    JSON: (".jsonl", ".ndjson", ".json"),
    GRID: (".nc", ".nc4", ".netcdf", ".cdf", *GRIB_ENDINGS),
}
COMPRESSED = re.compile(r"\.(gz|bz2|xz|zst|zip)$")
NOT_DATA = re.compile(r"(readme|license)(\..*)?|.*\.(md|json|ya?ml|toml)", re.IGNORECASE)
# Other JSON in a folder describes its data.
_JSON_PART = re.compile(r"part-\d+.*\.json")
_UNFINISHED = re.compile(r"(\.(te?mp|part|partial|crdownload|inprogress|_copying_)|~)$", re.IGNORECASE)

_SINK_LOG = "_spark_metadata"
_BATCH = re.compile(r"(\d+)(\.compact)?")
_TRANSACTION = re.compile(r"-tid-(\d+)-")
_STARTED, _COMMITTED = "_started_", "_committed_"

Folders: TypeAlias = Mapping[str, str | None]
# Spark takes a folder's value for a timestamp in this spelling alone, and for a date if it has no time.
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?")


def format_of(path: str) -> str | None:
    name = COMPRESSED.sub("", path.lower())
    return next((kind for kind, endings in _ENDINGS.items() if name.endswith(endings)), None)


def _is_data(name: str) -> bool:
    return bool(_JSON_PART.fullmatch(name)) or not NOT_DATA.fullmatch(name)


def _in_natural_order(file: File) -> list[Any]:
    """Give a sort key that puts part-2 before part-10, so that files are likely to be read in time order."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", file.path))]


class Listing(NamedTuple):
    root: str  # The part of the location that all the files' paths share.
    files: list[File]
    uncommitted: Sequence[str] = ()  # The paths that are left out of `files`, as Spark leaves them out.

    @property
    def notices(self) -> list[Notice]:
        if not self.uncommitted:
            return []
        return [
            UNCOMMITTED_FILES(
                f"Left out: {counted(len(self.uncommitted), 'file')} that the folder's writer never "
                f"committed or has replaced, such as {scrubbed(self.uncommitted[0])}."
            )
        ]


def find_files(engine: Engine, location: str) -> Listing:
    """List the data files of a file, a glob or a folder."""
    parts = location.split("/")
    first_wildcard = next(
        (index for index, part in enumerate(parts) if re.search(r"[*?\[]", part)), len(parts)
    )
    pattern = [] if os.path.exists(location) else parts[first_wildcard:]
    root = with_scheme_of(location, "/".join(parts[:first_wildcard]) or "/") if pattern else location
    files = engine.storage.list_files(root)
    if pattern:
        files = [file for file in files if _matches(file.path[len(root) :].strip("/").split("/"), pattern)]
    elif len(files) > 1:
        files = [file for file in files if _is_data(os.path.basename(file.path))]
    left_out: set[str] = set()
    if files and files[0].path != location:
        files = [file for file in files if not _UNFINISHED.search(file.path)]
        # Where Spark has listed the files, it has left out such ones itself.
        if not engine.storage.is_out_of_reach(root):
            left_out = uncommitted([file.path for file in files], engine.storage.options)
    committed = (file for file in files if file.path not in left_out)
    return Listing(root, sorted(committed, key=_in_natural_order), sorted(left_out))


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Tell whether a path's parts match a glob's. A pattern that matches a folder takes in all below it."""
    if not pattern or not parts:
        return not pattern
    if pattern[0] == "**":
        return _matches(parts, pattern[1:]) or _matches(parts[1:], pattern)
    return fnmatch.fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def digest_of(files: Sequence[File]) -> str:
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()[:12]


def uncommitted(paths: Sequence[str], options: Mapping[str, str]) -> set[str]:
    """Find the files that a streaming sink's log, or Databricks' markers, leave out of their folder."""
    by_folder, by_table = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for path in paths:
        by_folder[path.rpartition("/")[0]].append(path)
    found: set[str] = set()
    for folder, files in by_folder.items():
        by_table[above_partitions(folder)] += files
        if any(_TRANSACTION.search(basename(path)) for path in files):
            found.update(_without_commit_marker(folder, files, options))
    for table, files in by_table.items():
        # Looking for a log costs a request to an object store, so only Spark's file names prompt it.
        is_by_spark = any(basename(path).startswith("part-") for path in files)
        if is_by_spark and (logged := _logged_by_sink(child(table, _SINK_LOG), options)) is not None:
            found.update(path for path in files if basename(path) not in logged)
    return found


def _content(folder: str, name: str, options: Mapping[str, str]) -> bytes:
    with object_store.open_file(child(folder, name), options) as file:
        return file.read()


def _logged_by_sink(log: str, options: Mapping[str, str]) -> set[str] | None:
    """Give the names of the files that a sink has committed, or None if there is no log.

    The names are unique, and they stay the same when the folder is moved or mounted elsewhere.
    """
    names = object_store.names_in(log, options)
    if names is None:
        return None
    batches = {name: int(match[1]) for name in names if (match := _BATCH.fullmatch(name))}
    # A compact file takes the place of all before it.
    first = max((number for name, number in batches.items() if name.endswith(".compact")), default=0)
    current = [name for name, number in batches.items() if number >= first]
    if absent := set(range(first, max(batches.values(), default=-1))) - set(batches.values()):
        raise _damaged(child(log, str(min(absent))), "is missing")
    logged = set()
    for name in current:
        try:
            version, *lines = _content(log, name, options).splitlines()
            entries = [json.loads(line) for line in lines if line.strip()]
            logged |= {unquote(basename(entry["path"])) for entry in entries if entry["action"] == "add"}
        except (ValueError, KeyError, TypeError):
            raise _damaged(child(log, name), "is damaged") from None
        if version != b"v1":
            raise _damaged(child(log, name), "has an unknown version")
    return logged


def _damaged(path: str, problem: str) -> InputError:
    return InputError(
        f"{scrubbed(path)} {problem}, so it is not known which files the stream has committed. Restore it, "
        f"or copy the files that count to a folder without {_SINK_LOG}."
    )


def _without_commit_marker(folder: str, paths: Sequence[str], options: Mapping[str, str]) -> Iterator[str]:
    """Yield the files that a commit has removed or does not list, and those of a write that has only started.

    A file whose write has no marker counts, since Databricks clears old markers away.
    """
    markers = object_store.names_in(folder, options) or []
    added: dict[str, set[str]] = {}
    removed: set[str] = set()
    for marker in markers:
        if marker.startswith((_STARTED, _COMMITTED)):
            transaction = marker.rpartition("_")[2]
            added.setdefault(transaction, set())
        if marker.startswith(_COMMITTED):
            try:
                commit = json.loads(_content(folder, marker, options))
                added[transaction] = set(commit["added"])
                removed.update(commit.get("removed", ()))
            except (ValueError, KeyError, TypeError):  # The marker is still being written.
                continue
    for path in paths:
        name = basename(path)
        match = _TRANSACTION.search(name)
        if name in removed or (match and match[1] in added and name not in added[match[1]]):
            yield path


class Chosen(NamedTuple):
    paths: list[str]
    # For each column that folders name: its texts above the files that were skipped.
    skipped_texts: dict[str, list[str]]


def _texts_by_name(folders: Iterable[Folders]) -> dict[str, list[str]]:
    """Gather the distinct texts that the folders of some files give for each name."""
    texts: dict[str, set[str]] = {}
    for of_file in folders:
        for name, text in of_file.items():
            texts.setdefault(name, set()).update([text] if text else [])
    return {name: sorted(values) for name, values in texts.items()}


def timestamp_folders(folders: Iterable[Folders]) -> list[str]:
    """List the names of the folders whose values Spark reads as timestamps."""
    return [
        name
        for name, values in _texts_by_name(folders).items()
        if any(" " in text for text in values)
        and all(_TIMESTAMP.fullmatch(text) and as_moment(text) for text in values)
    ]


def choose_files(folders: Mapping[str, Folders], conditions: Sequence[Condition], spec: Spec) -> Chosen:
    """Choose the files whose folders may meet the conditions. `folders` has those of each file.

    One file is always kept, to give the columns.
    """
    paths = list(folders)
    for condition in conditions:
        texts = {of_file.get(condition.column) for of_file in folders.values()}
        failing = _failing(condition, sorted(filter(None, texts)), spec)
        paths = [path for path in paths if folders[path].get(condition.column) not in failing]
    paths = paths or list(folders)[-1:]
    return Chosen(paths, _texts_by_name(folders[path] for path in set(folders) - set(paths)))


def _failing(condition: Condition, texts: Sequence[str], spec: Spec) -> set[str]:
    """Find the texts that surely fail a condition, once they are read as their column will be."""
    engine, name = PolarsEngine({}), condition.column
    raw = RawTable(pl.LazyFrame({name: texts}, {name: pl.String}), frozenset([name]))
    try:
        columns = {name: InputColumn(name, _read_as(condition))}
        values = type_columns(engine, raw, columns, replace(spec, bad_rows="stop")).frame
    except InputError:  # Reading the rows will say what is wrong.
        return set()
    schema = engine.schema(values)
    # Text that is compared with a date is read as dates, where it can be.
    if is_text(schema.field(name).type) and any(map(as_moment, condition.values)):
        return set()
    column = pl.Series(engine.collect(values)[name])
    for test in fitted([condition], schema):
        holds = pl.select(test.holds(pl.lit(column), literals_of(test, column.dtype))).to_series()
        return set(pl.Series(texts, dtype=pl.String).filter(~holds))
    return set()


def _read_as(condition: Condition) -> ReadAs:
    if condition.is_time_limit:
        return ReadAs.TIME
    are_numbers = all(isinstance(value, int | float | Decimal) for value in condition.values)
    return ReadAs.NUMBER if are_numbers else ReadAs.OPERAND
