"""Paths and object-store locations, and keeping their secrets out of sight."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

_SCHEME = re.compile(r"[a-z][a-z0-9+]+:/")
_CREDENTIALS = re.compile(r"(?<=://)[^/@\s:]+:[^/@\s]+@")
_QUERY = re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]*")
_SECRET_OPTION = re.compile(r"key|secret|token|password|credential|sas|account", re.IGNORECASE)


class File(NamedTuple):
    path: str
    size: int
    modified: int


class FilePath(str):
    """A path that was given with `file:`, which a cluster would take for its own file system's without that.

    Everything but Spark gets the bare path, so it is opened, shown and stored like any other.
    """

    __slots__ = ()


def with_scheme_of(location: str, path: str) -> str:
    """Give a path that was made from a location the `file:` that the location had, if any."""
    return FilePath(path) if isinstance(location, FilePath) else path


def is_remote(location: str) -> bool:
    return bool(_SCHEME.match(location)) and not location.startswith("file:")


def is_volume(path: str) -> bool:
    """A Databricks volume has the same path for Python and for Spark."""
    return path.startswith("/Volumes/") and "DATABRICKS_RUNTIME_VERSION" in os.environ


def absolute(location: str | os.PathLike[str]) -> str:
    text = re.sub("^dbfs:(?=/Volumes/)", "", os.fspath(location))  # As Spark reports a file on a volume.
    if is_remote(text):
        return text.rstrip("/")
    if text.startswith("file:"):
        return FilePath(os.path.abspath(unquote(urlsplit(text).path)))
    return with_scheme_of(os.fspath(location), os.path.abspath(os.path.expanduser(text)))


def child(location: str, name: str) -> str:
    folder, mark, query = location.partition("?") if is_remote(location) else (location, "", "")
    return with_scheme_of(location, f"{folder}/{name}{mark}{query}")


def is_secret_name(name: str) -> bool:
    """Tell whether a storage option of this name may hold a secret."""
    return bool(_SECRET_OPTION.search(name))


def scrubbed(text: str, storage_options: Mapping[str, str] | None = None) -> str:
    """The text without passwords in URLs, query strings, or the values of secret options."""
    for key, value in (storage_options or {}).items():
        if is_secret_name(key) and len(value) > 3:
            text = text.replace(value, "***")
    return _QUERY.sub(r"\1", _CREDENTIALS.sub("", text))


def is_hidden(name: str) -> bool:
    """Marker, temporary and lock files, which no reader takes for data."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def local_files(path: str) -> Iterator[File]:
    if not os.path.isdir(path):
        if os.path.exists(path):
            status = os.stat(path)
            yield File(path, status.st_size, status.st_mtime_ns)
        return
    with os.scandir(path) as entries:
        for entry in entries:
            if is_hidden(entry.name):
                continue
            below = with_scheme_of(path, entry.path)
            if entry.is_dir():
                yield from local_files(below)
            else:
                yield File(below, entry.stat().st_size, entry.stat().st_mtime_ns)
