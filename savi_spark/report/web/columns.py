"""The script gets its tables as columns. Text is held once, as labels, and the rows hold its codes."""

from __future__ import annotations

from typing import Any, TypeAlias

import polars as pl

from savi_spark.folding.columns import spelled
from savi_spark.report.export import defused
from savi_spark.report.prepared.sheet import codes_of
from savi_spark.report.wording import LONGEST_LABEL, moment

Json: TypeAlias = dict[str, Any]


def numbers(values: pl.Series, digits: int = 6) -> list[Any]:
    """Round floats to so many digits. What is not finite becomes null."""
    if not values.dtype.is_float():
        return values.to_list()
    finite = values.cast(pl.Float64).zip_with(values.is_finite(), pl.Series([None], dtype=pl.Float64))
    return [None if value is None else float(f"{value:.{digits}g}") for value in finite]


def label(value: Any) -> str:
    return moment([value]) if hasattr(value, "isoformat") else spelled(value, LONGEST_LABEL)


def coded(values: pl.Series, distinct: pl.Series | None = None, null: str = "") -> Json:
    """Give a column's `labels` in order and its `codes`, with `saved` labels where a CSV needs others."""
    distinct = values.unique().sort(nulls_last=True) if distinct is None else distinct
    if distinct.dtype == pl.Float32:  # Its shortest spelling is the one that the user knows.
        labels = [null if value is None else label(float(value)) for value in distinct.cast(pl.String)]
    else:
        labels = [null if value is None else label(value) for value in distinct]
    column: Json = {"labels": labels, "codes": codes_of(values, distinct).to_list()}
    saved = labels
    if distinct.dtype == pl.String:
        saved = defused(distinct.str.head(LONGEST_LABEL).fill_null("")).to_list()
    elif distinct.has_nulls():
        saved = [*labels[:-1], ""]
    return column if saved == labels else column | {"saved": saved}


def column_of(values: pl.Series) -> Json:
    if values.dtype == pl.Boolean:
        return coded(values.replace_strict({True: "yes", False: "no"}, default=None, return_dtype=pl.String))
    return {"values": numbers(values)} if values.dtype.is_numeric() else coded(values)


def headed(name: str, column: Json) -> Json:
    shown = spelled(name, LONGEST_LABEL)
    return column | {"name": shown, "savedName": defused(pl.Series([shown]))[0]}


def has_long_text(rows: pl.DataFrame) -> bool:
    lengths = (column.str.len_chars() for column in rows if column.dtype == pl.String)
    return any((length > LONGEST_LABEL).any() for length in lengths)
