"""A source is opened as the kind of table that it is: a frame in memory, a Delta table or files."""

from __future__ import annotations

import os
from typing import Any

import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.delta_files import partition_values
from savi_spark.engines.file_sets import above_partitions, folder_values
from savi_spark.sources.formats.delta import DeltaSource
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.frames import InMemory
from savi_spark.sources.formats.listing import format_of
from savi_spark.sources.formats.tables import SourceTable
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError
from savi_spark.support.locations import absolute, scrubbed


def open_table(engine: Engine, source: Any, spec: Spec) -> SourceTable:
    if not isinstance(source, str | os.PathLike):
        return InMemory(engine, source)
    if not os.fspath(source):
        raise InputError("The source is empty text. Give a file, a glob, a folder or a Delta table.")
    is_in_catalog = (
        isinstance(source, str)
        and not format_of(source)
        and engine.storage.is_catalog_name(source, schema=False)
    )
    location = os.fspath(source) if is_in_catalog else absolute(source)
    may_be_table = is_in_catalog or os.path.isdir(location) or not (format_of(location) or "*" in location)
    if may_be_table and (table := engine.storage.open_delta(location, catalog=is_in_catalog)):
        return DeltaSource(engine, table, scrubbed(location))
    root = above_partitions(location)
    if may_be_table and root != location and (table := engine.storage.open_delta(root)):
        partition = folder_values(location[len(root) :].split("/"))
        if set(partition) <= set(table.detail().partitions):
            types = {field.name: field.type for field in table.schema()}
            values = {
                name: partition_values(engine, pa.array([text], pa.string()), types[name])
                for name, text in partition.items()
            }
            return DeltaSource(engine, table, scrubbed(location), values)
    return Files(engine, location, spec)
