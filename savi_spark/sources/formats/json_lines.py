"""JSON Lines files are read whole on this machine."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import polars as pl
import pyarrow as pa

from savi_spark.folding.columns import spelled
from savi_spark.support.errors import InputError


def _records(text: str, path: str) -> Iterator[dict[str, Any]]:
    """Yield the records of a text that has one on each line, or is one list of them."""
    is_list = text.lstrip().startswith("[")
    if is_list:
        lines = [text]
    elif "\n" in text:
        lines = text.replace("\r", "").split("\n")
    else:
        lines = text.split("\r")
    for number, line in enumerate(lines, 1):
        if not line.strip(" \t\x1a\ufeff"):
            continue
        try:
            found = json.loads(line.lstrip("\ufeff"))
        except json.JSONDecodeError as error:
            shown = spelled(line.split("\n")[error.lineno - 1])
            raise InputError(
                f"Line {number + error.lineno - 1:,} of {path} is not JSON ({error.msg}): {shown}\n"
                "Mend or remove it. Each line must hold one whole record."
            ) from None
        for record in found if is_list else [found]:
            if not isinstance(record, dict):
                raise InputError(
                    f"Line {number:,} of {path} is not a record with named fields: {spelled(record)}"
                )
            yield record


def _column(name: str, values: list[Any]) -> pl.Series:
    """Make a column of the values. Those of several types become text, to be read as a CSV file's are."""
    try:
        column = pa.array(values)
        if not pa.types.is_struct(column.type):
            return pl.Series(name, column)
    except (pa.ArrowException, OverflowError):
        pass
    return pl.Series(
        name, [own if isinstance(own, str | None) else json.dumps(own) for own in values], pl.String
    )


def read_json_lines(text: str, path: str) -> pl.DataFrame:
    """Read the records as rows, with null for a field that a record lacks.

    Fields of nested records are named as in `forecast.mean`.
    """
    columns: dict[str, list[Any]] = {}

    def add(record: dict[str, Any], row: int, prefix: str) -> None:
        for key, value in record.items():
            if isinstance(value, dict):
                add(value, row, f"{prefix}{key}.")
                continue
            values = columns.setdefault(prefix + key.strip(), [])
            if len(values) > row:
                raise InputError(
                    f"Record {row + 1:,} of {path} has the field {prefix + key!r} twice. Rename one."
                )
            values += [None] * (row - len(values)) + [value]

    count = 0
    for count, record in enumerate(_records(text, path), 1):
        add(record, count - 1, "")
    return pl.DataFrame(
        [_column(name, values + [None] * (count - len(values))) for name, values in columns.items()]
    )
