"""Some of a Delta table's data files are read, with the partition values that only its log holds."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Column, Engine
from savi_spark.engines.file_sets import DeltaFiles, FileSet, located
from savi_spark.engines.storage import Native
from savi_spark.support.zones import instant_of

PHYSICAL_NAME = b"delta.columnMapping.physicalName"
_TYPE_CHANGES = b"delta.typeChanges"
_FILE = "savi_delta_file"


class IndistinctFilesError(Exception):
    """Files in different partitions share a name, and this engine tells files apart by their names."""


def physical_name(field: pa.Field) -> str:
    """Return a column's name in the files and in the log, which differs under column mapping."""
    name: bytes = (field.metadata or {}).get(PHYSICAL_NAME, field.name.encode())
    return name.decode()


def widened_columns(schema: pa.Schema) -> list[str]:
    """List the columns whose older files may hold a narrower type."""
    return [field.name for field in schema if _TYPE_CHANGES in (field.metadata or {})]


def partition_values(engine: Engine, texts: pa.Array, kind: pa.DataType) -> pa.Array:
    """Parse partition values from their text in the log or in a folder's name."""
    if not (pa.types.is_timestamp(kind) and kind.tz):
        return texts.cast(kind)
    zone = engine.storage.partition_zone()
    instants = [text and instant_of(text, zone).astimezone(datetime.UTC) for text in texts.to_pylist()]
    return pa.array(instants, kind)


def read_file_set(engine: Engine, files: FileSet) -> Native:
    if isinstance(files, DeltaFiles):
        return read_data_files(engine, files.root, files.logged, files.schema, files.partitions)
    return engine.storage.read_parquet(files.paths, files.root, files.partitions, wanted=files.wanted)


def read_data_files(
    engine: Engine, root: str, paths: Sequence[str], schema: pa.Schema, partitions: Mapping[str, pa.Array]
) -> Native:
    """Read data files of a Delta table, given by their `paths` as in the log.

    `partitions` has each partition column's value for each file. Folder names will not do, because a writer
    need not put the values there.
    """
    import polars as pl

    internal = {field.name: f"c{index}" for index, field in enumerate(schema)}
    in_files = [field for field in schema if field.name not in partitions]
    full_paths = located(root, paths)
    native = engine.storage.read_parquet(
        full_paths,
        root,
        pa.schema([]),
        schema=pa.schema([(physical_name(field), field.type) for field in in_files]),
        path_column=_FILE if partitions else None,
    )
    columns = {internal[field.name]: (physical_name(field), field.type) for field in in_files}
    frame = engine.select(native, columns | ({_FILE: (_FILE, pa.large_string())} if partitions else {}))
    if partitions:
        if engine.storage.respells_paths:
            full_paths = [path.rpartition("/")[2] for path in paths]
            if len(set(full_paths)) < len(full_paths):
                raise IndistinctFilesError
            frame = frame.with_columns(nw.col(_FILE).str.replace_all("^.*/", ""))
        values = {internal[name]: column.cast(schema.field(name).type) for name, column in partitions.items()}
        logged = engine.small_frame(pl.DataFrame(pa.table({_FILE: full_paths, **values})))
        frame = engine.join(frame, logged, [_FILE], "left")
    return engine.named(
        frame, [Column(name, internal_name) for name, internal_name in internal.items()], restore_types=False
    )
