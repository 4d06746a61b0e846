"""A file set names the Parquet files that hold exactly the rows of a table. It can be sent to a worker."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias
from urllib.parse import unquote

import pyarrow as pa

from savi_spark.support.locations import child


@dataclass(frozen=True)
class ParquetFiles:
    """These are plain files, whose `partitions` are read from their `name=value` folders."""

    root: str
    paths: Sequence[str]
    sizes: Sequence[int]
    partitions: pa.Schema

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
        partitions = {name: pa.concat_arrays([own[chosen]]) for name, own in self.partitions.items()}
        return replace(self, logged=self.logged[chosen], sizes=self.sizes[chosen], partitions=partitions)


FileSet: TypeAlias = ParquetFiles | DeltaFiles


def located(root: str, logged: Sequence[str]) -> list[str]:
    """Turn the paths in a Delta log into paths that can be opened."""
    return [child(root, unquote(path)) for path in logged]
