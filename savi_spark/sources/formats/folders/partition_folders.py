"""A file is skipped where the `name=value` folders above it show that none of its rows is wanted."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple, TypeAlias

import polars as pl

from savi_spark.engines.conditions import Condition, as_moment, fitted
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.engines.polars.parquet import literals_of
from savi_spark.folding.columns import is_text
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.tables import RawTable
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

Folders: TypeAlias = Mapping[str, str | None]
# Spark takes a folder's value for a timestamp in this spelling alone, and for a date if it has no time.
_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?")


class Chosen(NamedTuple):
    paths: list[str]
    # For each column that folders name: its texts above the files that were skipped.
    skipped_texts: dict[str, list[str]]


def timestamp_folders(folders: Iterable[Folders]) -> list[str]:
    """List the names of the folders whose values Spark reads as timestamps."""
    texts: dict[str, set[str]] = {}
    for of_file in folders:
        for name, text in of_file.items():
            texts.setdefault(name, set()).update([text] if text else [])
    return [
        name
        for name, values in texts.items()
        if any(" " in text for text in values)
        and all(_TIMESTAMP.fullmatch(text) and as_moment(text) for text in values)
    ]


def choose_files(folders: Mapping[str, Folders], conditions: Sequence[Condition], spec: Spec) -> Chosen:
    """`folders` has the folders of each file. One file is always kept, to give the columns."""
    paths = list(folders)
    for condition in conditions:
        texts = {of_file.get(condition.column) for of_file in folders.values()}
        failing = _failing(condition, sorted(filter(None, texts)), spec)
        paths = [path for path in paths if folders[path].get(condition.column) not in failing]
    paths = paths or list(folders)[-1:]
    skipped: dict[str, set[str]] = {}
    for path in set(folders) - set(paths):
        for name, text in folders[path].items():
            skipped.setdefault(name, set()).update([text] if text else [])
    return Chosen(paths, {name: sorted(texts) for name, texts in skipped.items()})


def _failing(condition: Condition, texts: Sequence[str], spec: Spec) -> set[str]:
    """Find the texts that surely fail a condition, once they are read as their column will be."""
    engine, name = PolarsEngine({}), condition.column
    raw = RawTable(pl.LazyFrame({name: texts}, {name: pl.String}), frozenset([name]))
    try:
        columns = {name: InputColumn(name, _read_as(condition))}
        values = type_columns(engine, raw, columns, replace(spec, bad_rows="stop")).frame
    except InputError:  # Reading the rows will say what is wrong.
        return set()
    schema = engine.schema(values)
    # Text that is compared with a date is read as dates, where it can be.
    if is_text(schema.field(name).type) and any(map(as_moment, condition.values)):
        return set()
    column = pl.Series(engine.collect(values)[name])
    for test in fitted([condition], schema):
        holds = pl.select(test.holds(pl.lit(column), literals_of(test, column.dtype))).to_series()
        return set(pl.Series(texts, dtype=pl.String).filter(~holds))
    return set()


def _read_as(condition: Condition) -> ReadAs:
    if condition.is_time_limit:
        return ReadAs.TIME
    are_numbers = all(isinstance(value, int | float | Decimal) for value in condition.values)
    return ReadAs.NUMBER if are_numbers else ReadAs.OPERAND
