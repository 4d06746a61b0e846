"""Listing and opening files on one machine, through the client and the options that deltalake uses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import IO, Any
from urllib.parse import urlsplit

from savi_spark.support.locations import File, is_hidden, is_remote


def _file_system(location: str, options: Mapping[str, str]) -> tuple[Any, str, str]:
    """The bucket's file system, its URL, and the location's path within it."""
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


def open_file(location: str, options: Mapping[str, str]) -> IO[bytes]:
    if not is_remote(location):
        return open(location, "rb")
    system, _, path = _file_system(location, options)
    file: IO[bytes] = system.open_input_file(path)
    return file
