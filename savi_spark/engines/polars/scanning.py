"""Parquet files are scanned by Polars where their footers allow it, and otherwise read through pyarrow."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping, Sequence

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from savi_spark.engines.file_sets import folder_values, other_spellings
from savi_spark.engines.polars import object_store
from savi_spark.engines.polars.footers import Footer, Footers, stored_schema
from savi_spark.engines.polars.parquet import polars_schema, with_narrow_decimals
from savi_spark.engines.polars.plugins import lazily_by_column
from savi_spark.support.locations import is_remote

_WIDENING = pl.ScanCastOptions(
    integer_cast=("upcast", "allow-float"),
    float_cast="upcast",
    datetime_cast=("microsecond-upcast", "millisecond-upcast", "convert-timezone"),
    categorical_to_string="allow",
)
_ROWS_A_BATCH = 200_000
_FINEST_FIRST = ("ns", "us", "ms")
# Before these, the dates and the times that Spark writes in its legacy mode differ from everyone else's.
_FIRST_GREGORIAN_DAY, _FIRST_STANDARD_DAY = datetime.date(1582, 10, 15), datetime.date(1900, 1, 2)


def scan_files(
    footers: Footers,
    paths: Sequence[str],
    partitions: pa.Schema,
    schema: pa.Schema | None = None,
    wanted: Sequence[str] = (),
    path_column: str | None = None,
) -> pl.LazyFrame:
    """Scan files as one table, in which a column that is wanted is found in any case of its letters.

    Files may lack columns, as those from before a model joined do.
    """
    options = dict(footers.options) if footers.options and is_remote(paths[0]) else None
    stored = footers.distinct(paths)
    if schema is None:
        # Polars says what is wrong with a file that has no footer to go by.
        unknown = [path for path, footer in zip(paths, footers.of(paths), strict=True) if not footer.is_known]
        stored += [Footer(stored_schema(path, footers.options)) for path in unknown]
    else:
        wanted = schema.names
    spellings = other_spellings([footer.types for footer in stored], wanted, partitions.names)
    types = common_types(stored, wanted, spellings) if schema is None else dict(polars_schema(schema))
    types |= {other: types[name] for name, others in spellings.items() for other in others}
    from_folders = {name: types.get(name, kind) for name, kind in polars_schema(partitions).items()}
    hive = any(name not in types for name in from_folders)

    used = [*wanted, *(other for others in spellings.values() for other in others)]
    if all(_can_scan(footer, types, used) for footer in stored):
        rows = pl.scan_parquet(
            list(paths),
            glob=False,
            schema=types,
            hive_partitioning=hive,
            hive_schema=from_folders if hive else None,
            missing_columns="insert",
            extra_columns="ignore",
            cast_options=_WIDENING,
            storage_options=options,
            include_file_paths=path_column,
        )
    else:
        types |= from_folders | ({path_column: pl.String()} if path_column else {})
        rows = _through_pyarrow(footers.options, paths, pl.Schema(types), list(from_folders), path_column)
    return _with_one_spelling(rows, spellings) if spellings else rows


def common_types(
    stored: Sequence[Footer], wanted: Sequence[str], spellings: Mapping[str, Sequence[str]]
) -> dict[str, pl.DataType]:
    """Give each wanted column a type that holds it in every file. The others may have any types there."""
    types: dict[str, pl.DataType] = {}
    for footer in stored:
        types |= {name: kind for name, kind in footer.types.items() if name not in types}
    for name in wanted:
        names = [name, *spellings.get(name, ())]
        if kinds := [
            footer.types[spelling] for footer in stored for spelling in names if spelling in footer.types
        ]:
            types[name] = _common_type(name, kinds)
    return types


def _common_type(name: str, kinds: Sequence[pl.DataType]) -> pl.DataType:
    if all(kind == kinds[0] for kind in kinds):
        return kinds[0]
    kinds = [kind for kind in kinds if kind != pl.Null]
    times = [kind for kind in kinds if isinstance(kind, pl.Datetime)]
    if len(times) == len(kinds):
        unit = min((kind.time_unit for kind in times), key=_FINEST_FIRST.index)
        return pl.Datetime(unit, next((kind.time_zone for kind in times if kind.time_zone), None))
    # Among unlike types the first and the last file decide, and the scan refuses a file that does not fit.
    deciding = kinds if all(kind.is_numeric() for kind in kinds) else kinds[:2]
    empty = [pl.DataFrame(schema={name: kind}) for kind in deciding]
    return pl.concat(empty, how="vertical_relaxed").dtypes[0]


def _can_scan(footer: Footer, types: Mapping[str, pl.DataType], used: Sequence[str]) -> bool:
    changes = [(footer.types[name], types[name]) for name in used if name in footer.types]
    return not (footer.needs_pyarrow or any(_is_cast_beyond_scan(*change) for change in changes))


def _is_cast_beyond_scan(stored: pl.DataType, wanted: pl.DataType) -> bool:
    """Tell whether a type was widened in a way that Delta allows, and that Polars' scan does not."""
    if isinstance(wanted, pl.Decimal):
        return stored.scale != wanted.scale if isinstance(stored, pl.Decimal) else stored.is_integer()
    return stored == pl.Date and wanted == pl.Datetime


def _through_pyarrow(
    options: Mapping[str, str],
    paths: Sequence[str],
    types: pl.Schema,
    in_folders: Sequence[str],
    path_column: str | None,
) -> pl.LazyFrame:
    def frames(names: Sequence[str]) -> Iterator[pl.DataFrame]:
        open_file = object_store.opener(paths[0], options)
        for path in paths:
            folders = folder_values(path.split("/")[:-1])
            constants = {name: folders.get(name) for name in in_folders}
            constants |= {path_column: path} if path_column else {}
            with open_file(path) as opened:
                file = pq.ParquetFile(opened, coerce_int96_timestamp_unit="us")
                present = [name for name in names if name in file.schema_arrow.names]
                for batch in file.iter_batches(_ROWS_A_BATCH, columns=present):
                    yield pl.DataFrame(
                        [_cast(_column(batch, name, constants), types[name]) for name in names]
                    )

    return lazily_by_column(frames, types)


def _cast(column: pl.Series, kind: pl.DataType) -> pl.Series:
    # The fields that hold a VARIANT differ from file to file, and only a lax cast matches them by name.
    return column.cast(kind, strict=kind != pl.Struct)


def _column(batch: pa.RecordBatch, name: str, constants: Mapping[str, str | None]) -> pl.Series:
    if name in batch.schema.names:
        narrow = with_narrow_decimals(pa.schema([batch.schema.field(name)]))
        return pl.Series(batch[name].cast(narrow.types[0])).alias(name)
    return pl.repeat(constants.get(name), batch.num_rows, eager=True).alias(name)


def _with_one_spelling(rows: pl.LazyFrame, spellings: Mapping[str, Sequence[str]]) -> pl.LazyFrame:
    # By position, because Polars reads a name such as "^a$" as a pattern.
    columns = {name: pl.nth(index) for index, name in enumerate(rows.collect_schema())}
    for name, others in spellings.items():
        columns[name] = pl.coalesce(columns[name], *map(columns.pop, others)).alias(name)
    return rows.select(columns.values())


def julian_columns(footers: Footers, paths: Sequence[str], names: Sequence[str]) -> list[str]:
    """List those of the columns that hold a date so early that only Spark reads it rightly."""
    julian = [path for path, footer in zip(paths, footers.of(paths), strict=True) if footer.is_julian]
    if not julian:
        return []
    rows = scan_files(footers, julian, pa.schema([]), wanted=names)
    found = []
    for index, (name, kind) in enumerate(rows.collect_schema().items()):
        if name in names and kind in (pl.Date, pl.Datetime):
            first = pl.lit(_FIRST_GREGORIAN_DAY if kind == pl.Date else _FIRST_STANDARD_DAY).cast(kind)
            if len(rows.select(pl.nth(index)).filter(pl.first() < first).head(1).collect()):
                found.append(name)
    return found
