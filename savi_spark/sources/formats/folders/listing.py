"""A file, a glob or a folder is listed, and the format of each file is told by its name."""

from __future__ import annotations

import fnmatch
import hashlib
import json
import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from savi_spark.engines.computing import Engine
from savi_spark.sources.formats.folders.committed_files import uncommitted
from savi_spark.sources.formats.text.workbooks import WORKBOOKS
from savi_spark.support.errors import counted
from savi_spark.support.locations import File, scrubbed, with_scheme_of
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
                f"Left out: {counted(len(self.uncommitted), 'file')} that the folder's writer never committed or "
                f"has replaced, such as {scrubbed(self.uncommitted[0])}."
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
