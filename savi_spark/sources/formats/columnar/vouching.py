"""A worker reads files without Spark only where it is known to get the values that Spark would."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl
import pyarrow as pa

from savi_spark.engines.file_sets import FileSet, ParquetFiles, folder_values
from savi_spark.engines.polars.footers import Footer, Footers
from savi_spark.engines.polars.scanning import julian_columns
from savi_spark.engines.types import is_usable, portable
from savi_spark.folding.columns import is_list, is_text

# Files in Spark's legacy calendar are searched for early dates up to this many bytes.
_MOST_SEARCHED = 2**30


def can_vouch_for(files: FileSet, used: pa.Schema) -> bool:
    """Tell whether the files are known to give the `used` columns, whose types are Spark's, as Spark does."""
    if isinstance(files, ParquetFiles) and not _are_folders_plain(files):
        return False
    footers, paths = Footers({}), files.paths
    stored = footers.distinct(paths)
    if not all(is_usable(field.type) for field in used) or not all(
        _is_read_alike(footer, used) for footer in stored
    ):
        return False
    if not any(footer.is_julian for footer in stored):
        return True
    return sum(files.sizes) <= _MOST_SEARCHED and not julian_columns(footers, paths, used.names)


def _are_folders_plain(files: ParquetFiles) -> bool:
    """Tell whether all files lie in folders of the same names, whose values are taken as text."""
    folders = {path[len(files.root) :].rpartition("/")[0] for path in files.paths}
    are_alike = all(list(folder_values(folder.split("/"))) == files.partitions.names for folder in folders)
    return are_alike and all(map(is_text, files.partitions.types))


def _is_read_alike(footer: Footer, used: pa.Schema) -> bool:
    if not footer.is_known or footer.needs_pyarrow:
        return False
    return all(_keeps_values(stored, wanted) for stored, wanted in _casts(footer, used))


def _casts(footer: Footer, used: pa.Schema) -> Iterator[tuple[pa.DataType, pa.DataType]]:
    """Yield the type of each used column in the file, with the type that Spark gives it."""
    wanted = {field.name.lower(): field.type for field in used}
    types = {name: kind for name, kind in footer.types.items() if name.lower() in wanted}
    for field in pl.DataFrame(schema=types).to_arrow().schema:
        yield field.type, wanted[field.name.lower()]


def _keeps_values(stored: pa.DataType, wanted: pa.DataType) -> bool:
    if is_list(stored) and is_list(wanted):
        return _keeps_values(stored.value_type, wanted.value_type)
    if pa.types.is_null(stored) or portable(stored) == portable(wanted):
        return not pa.types.is_time(stored)
    if pa.types.is_timestamp(stored):
        return bool(pa.types.is_timestamp(wanted))
    if pa.types.is_integer(stored):
        return bool(pa.types.is_integer(wanted) or pa.types.is_floating(wanted))
    return bool(stored == pa.float32() and wanted == pa.float64())
