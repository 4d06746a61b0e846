"""A file set names the Parquet files that hold exactly the rows of a table. It can be sent to a worker."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from savi_spark.support.locations import child, with_scheme_of


@dataclass(frozen=True)
class ParquetFiles:
    """These are plain files, whose `partitions` are read from their `name=value` folders.

    The `wanted` columns are found in any case of their letters.
    """

    root: str
    paths: Sequence[str]
    sizes: Sequence[int]
    partitions: pa.Schema
    wanted: Sequence[str]

    def some(self, chosen: slice) -> ParquetFiles:
        return replace(self, paths=self.paths[chosen], sizes=self.sizes[chosen])


@dataclass(frozen=True)
class DeltaFiles:
    """These are a Delta table's files as its log spells them, with each one's values of the partitions."""

    root: str
    logged: Sequence[str]
    sizes: Sequence[int]
    schema: pa.Schema
    partitions: Mapping[str, pa.Array]

    @property
    def paths(self) -> list[str]:
        return located(self.root, self.logged)

    def some(self, chosen: slice) -> DeltaFiles:
        # A slice of an array would take all of it along to a worker.
        partitions = {name: pa.concat_arrays([values[chosen]]) for name, values in self.partitions.items()}
        return replace(self, logged=self.logged[chosen], sizes=self.sizes[chosen], partitions=partitions)


FileSet: TypeAlias = ParquetFiles | DeltaFiles


def located(root: str, logged: Sequence[str]) -> list[str]:
    """Turn the paths in a Delta log into paths that can be opened."""
    return [child(root, unquote(path)) for path in logged]


def folder_values(folders: Sequence[str]) -> dict[str, str | None]:
    pairs = (part.partition("=") for part in folders if "=" in part)
    return {
        unquote(name): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for name, _, value in pairs
    }


def above_partitions(location: str) -> str:
    return with_scheme_of(location, re.sub(r"(/[^/=]+=[^/]*)+$", "", location))


def other_spellings(
    headers: Sequence[Collection[str]], wanted: Sequence[str], in_folders: Collection[str] = ()
) -> dict[str, list[str]]:
    """Map wanted names to the files' other spellings of them, since Spark matches names in any case.

    Two spellings are different columns if both are wanted.
    """
    takers: dict[str, list[str]] = {}
    for name in dict.fromkeys(wanted):
        takers.setdefault(name.lower(), []).append(name)
    found: dict[str, list[str]] = {}
    for spelling in dict.fromkeys(name for header in headers for name in header):
        match takers.get(spelling.lower()):
            case [name] if name != spelling and name not in in_folders:
                found.setdefault(name, []).append(spelling)
    return found
