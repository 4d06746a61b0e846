"""Files are listed and opened on one machine, through the client and the options that deltalake uses."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import cache
from typing import IO, Any
from urllib.parse import urlsplit

from savi_spark.support.locations import File, is_hidden, is_remote


def _file_system(location: str, options: Mapping[str, str]) -> tuple[Any, str, str]:
    """Give the bucket's file system, its URL, and the location's path within it."""
    from deltalake.fs import DeltaStorageHandler
    from pyarrow.fs import PyFileSystem

    parts = urlsplit(location)
    bucket = f"{parts.scheme}://{parts.netloc}"
    return PyFileSystem(DeltaStorageHandler(bucket, dict(options))), bucket, parts.path.strip("/")


def list_files(location: str, options: Mapping[str, str]) -> list[File]:
    from pyarrow.fs import FileSelector

    system, bucket, path = _file_system(location, options)
    found = [system.get_file_info(path)] if path else []
    if not any(info.is_file for info in found):
        below = system.get_file_info(FileSelector(path, allow_not_found=True, recursive=True))
        found = [info for info in below if not any(map(is_hidden, info.path[len(path) :].split("/")))]
    return [File(f"{bucket}/{info.path}", info.size, info.mtime_ns) for info in found if info.is_file]


def names_in(folder: str, options: Mapping[str, str]) -> list[str] | None:
    """List the names in a folder, hidden ones too. Give None if there is no such folder."""
    from pyarrow.fs import FileSelector

    if not is_remote(folder):
        return os.listdir(folder) if os.path.isdir(folder) else None
    system, _, path = _file_system(folder, options)
    return [info.base_name for info in system.get_file_info(FileSelector(path, allow_not_found=True))] or None


def opener(location: str, options: Mapping[str, str]) -> Callable[[str], IO[bytes]]:
    """Give a function that opens the files on the same disk or in the same bucket, all through one client."""
    if not is_remote(location):
        return lambda path: open(path, "rb")
    system = cache(lambda: _file_system(location, options)[0])
    return lambda path: system().open_input_file(urlsplit(path).path.strip("/"))


def open_file(location: str, options: Mapping[str, str]) -> IO[bytes]:
    return opener(location, options)(location)
