"""A folder that Spark writes may hold files of failed or unfinished writes, which its markers disown."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from urllib.parse import unquote

from savi_spark.engines.file_sets import above_partitions
from savi_spark.engines.polars import object_store
from savi_spark.support.errors import InputError
from savi_spark.support.locations import child, scrubbed

_SINK_LOG = "_spark_metadata"
_BATCH = re.compile(r"(\d+)(\.compact)?")
_TRANSACTION = re.compile(r"-tid-(\d+)-")
_STARTED, _COMMITTED = "_started_", "_committed_"


def uncommitted(paths: Sequence[str], options: Mapping[str, str]) -> set[str]:
    """Find the files that a streaming sink's log, or Databricks' markers, leave out of their folder."""
    by_folder, by_table = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for path in paths:
        by_folder[path.rpartition("/")[0]].append(path)
    found: set[str] = set()
    for folder, files in by_folder.items():
        by_table[above_partitions(folder)] += files
        if any(_TRANSACTION.search(_name_of(path)) for path in files):
            found.update(_without_commit_marker(folder, files, options))
    for table, files in by_table.items():
        # A request to an object store is spared where Spark has named no file.
        is_by_spark = any(_name_of(path).startswith("part-") for path in files)
        if is_by_spark and (logged := _logged_by_sink(child(table, _SINK_LOG), options)) is not None:
            found.update(path for path in files if _name_of(path) not in logged)
    return found


def _name_of(path: str) -> str:
    return path.rpartition("/")[2]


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
            logged |= {unquote(_name_of(entry["path"])) for entry in entries if entry["action"] == "add"}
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
        name = _name_of(path)
        match = _TRANSACTION.search(name)
        if name in removed or (match and match[1] in added and name not in added[match[1]]):
            yield path
