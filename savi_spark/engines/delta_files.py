"""Reading some of a Delta table's data files, with the partition values that only its log holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

import narwhals as nw
import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.engines.computing import Column, Engine
from savi_spark.engines.storage import FileSet, Native
from savi_spark.support.locations import child

PHYSICAL_NAME = b"delta.columnMapping.physicalName"
_FILE = "savi_delta_file"


class IndistinctFilesError(Exception):
    """Files in different partitions share a name, and this engine tells files apart by their names."""


def physical_name(field: pa.Field) -> str:
    """A column's name in the files and in the log, which differs under column mapping."""
    name: bytes = (field.metadata or {}).get(PHYSICAL_NAME, field.name.encode())
    return name.decode()


def partition_values(engine: Engine, texts: pa.Array, kind: pa.DataType) -> pa.Array:
    """From their text in the log or in a folder's name."""
    if not (pa.types.is_timestamp(kind) and kind.tz):
        return texts.cast(kind)
    is_zoned = pc.ends_with(texts, "Z")
    zoned, plain = (pc.if_else(own, texts, None) for own in (is_zoned, pc.invert(is_zoned)))
    placed = pc.assume_timezone(plain.cast(pa.timestamp("us")), engine.storage.partition_zone())
    return pc.coalesce(zoned.cast(kind), placed.cast(kind))


@dataclass(frozen=True)
class DataFiles(FileSet):
    """The arguments of `read_data_files`."""

    root: str
    logged: Sequence[str]
    sizes: Sequence[int]
    schema: pa.Schema
    partitions: Mapping[str, pa.Array]

    @property
    def paths(self) -> list[str]:
        return _located(self.root, self.logged)

    def some(self, chosen: slice) -> DataFiles:
        # A slice of an array would take all of it along to a worker.
        partitions = {name: pa.concat_arrays([own[chosen]]) for name, own in self.partitions.items()}
        return replace(self, logged=self.logged[chosen], sizes=self.sizes[chosen], partitions=partitions)

    def read(self, engine: Engine, names: Sequence[str]) -> Native:
        return read_data_files(engine, self.root, self.logged, self.schema, self.partitions)


def _located(root: str, logged: Sequence[str]) -> list[str]:
    return [child(root, unquote(path)) for path in logged]


def read_data_files(
    engine: Engine, root: str, paths: Sequence[str], schema: pa.Schema, partitions: Mapping[str, pa.Array]
) -> Native:
    """`paths` are as in the log. `partitions` has each partition column's value for each of them.

    Folder names will not do, because a writer need not put the values there.
    """
    import polars as pl

    internal = {field.name: f"c{index}" for index, field in enumerate(schema)}
    in_files = [field for field in schema if field.name not in partitions]
    located = _located(root, paths)
    native = engine.storage.read_parquet(
        located,
        root,
        pa.schema([]),
        schema=pa.schema([(physical_name(field), field.type) for field in in_files]),
        path_column=_FILE if partitions else None,
    )
    columns = {internal[field.name]: (physical_name(field), field.type) for field in in_files}
    frame = engine.select(native, columns | ({_FILE: (_FILE, pa.large_string())} if partitions else {}))
    if partitions:
        if engine.storage.respells_paths:
            located = [path.rpartition("/")[2] for path in paths]
            if len(set(located)) < len(located):
                raise IndistinctFilesError
            frame = frame.with_columns(nw.col(_FILE).str.replace_all("^.*/", ""))
        values = {internal[name]: own.cast(schema.field(name).type) for name, own in partitions.items()}
        logged = engine.small_frame(pl.DataFrame(pa.table({_FILE: located, **values})))
        frame = engine.join(frame, logged, [_FILE], "left")
    return engine.named(frame, [Column(name, own) for name, own in internal.items()], restore_types=False)
