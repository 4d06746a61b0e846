"""JSON Lines files are read whole on this machine. Only the wanted fields become columns."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl
import pyarrow as pa

from savi_spark.folding.arrow_values import spelled
from savi_spark.support.errors import InputError
from savi_spark.support.lookalikes import caseless
from savi_spark.support.notices import Notice

MOST_LEVELS = 100
MOST_FIELDS = 100_000


def _too_deep(place: str, path: str) -> InputError:
    return InputError(
        f"{place} of {path} is nested beyond the limit of {MOST_LEVELS} levels. Flatten or remove that field."
    )


def _parsed(line: str, number: int, path: str) -> Any:
    try:
        return json.loads(line.lstrip("\ufeff"))
    except json.JSONDecodeError as error:
        shown = spelled(line.split("\n")[error.lineno - 1])
        raise InputError(
            f"Line {number + error.lineno - 1:,} of {path} is not JSON ({error.msg}): {shown}\n"
            "Mend or remove it. Each line must hold one whole record."
        ) from None
    except RecursionError:
        raise _too_deep(f"Line {number:,}", path) from None
    except ValueError:
        raise InputError(
            f"Line {number:,} of {path} has a number with thousands of digits. Quote or remove it."
        ) from None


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
        found = _parsed(line, number, path)
        for record in found if is_list else [found]:
            if isinstance(record, dict):
                yield record
            elif _levels(record) > MOST_LEVELS:
                raise _too_deep(f"Line {number:,}", path)
            else:
                raise InputError(
                    f"Line {number:,} of {path} is not a record with named fields: {spelled(record)}"
                )


def _levels(value: Any) -> int:
    """Count the levels of lists and records in a value."""
    levels = 0
    values = [value]
    while nested := [item for item in values if isinstance(item, (list, dict))]:
        levels += 1
        values = []
        for container in nested:
            values.extend(container.values() if isinstance(container, dict) else container)
    return levels


def _column(name: str, values: list[Any]) -> pl.Series:
    """Make a column of the values. Those of several types become text, to be read as a CSV file's are."""
    try:
        column = pa.array(values)
        if not pa.types.is_struct(column.type):
            return pl.Series(name, column)
    except (pa.ArrowException, OverflowError):
        pass
    return pl.Series(
        name, [value if isinstance(value, str | None) else json.dumps(value) for value in values], pl.String
    )


@dataclass(slots=True)
class _Field:
    is_wanted: bool
    values: list[Any] = field(default_factory=list)  # These reach as far as the last record that has it.
    count: int = 0
    last_row: int = -1


class JsonRecords:
    """The records of one file have a name for every field, and values for those spelled like a wanted one.

    Fields of nested records are named as in `forecast.mean`. `notices` are those of decoding the text.
    """

    def __init__(self, text: str, path: str, wanted: Sequence[str], notices: Sequence[Notice] = ()) -> None:
        self._path, self.notices = path, notices
        self._wanted = set(map(caseless, wanted))
        self._fields: dict[str, _Field] = {}
        self.height = 0
        for record in _records(text, path):
            self._add(record, "", level=1)
            self.height += 1

    @property
    def names(self) -> list[str]:
        return list(self._fields)

    def share_with(self, name: str) -> float:
        """Give the share of the records that have a field."""
        return self._fields[name].count / self.height

    def column(self, name: str) -> pl.Series:
        """Make the column of a wanted field, with null where a record lacks it."""
        values = self._fields[name].values
        try:
            return _column(name, values + [None] * (self.height - len(values)))
        except UnicodeEncodeError as error:
            raise InputError(
                f"Field {name!r} of {self._path} has half of an escaped character, in "
                f"{spelled(error.object)}. Mend or remove it."
            ) from None

    @property
    def _place(self) -> str:
        return f"Record {self.height + 1:,}"

    def _add(self, record: dict[str, Any], prefix: str, level: int) -> None:
        if level > MOST_LEVELS:
            raise _too_deep(self._place, self._path)
        row = self.height
        for key, value in record.items():
            if isinstance(value, dict):
                self._add(value, f"{prefix}{key}.", level + 1)
                continue
            if isinstance(value, list) and level + _levels(value) > MOST_LEVELS:
                raise _too_deep(self._place, self._path)
            name = prefix + key.strip()
            seen = self._fields.get(name) or self._new_field(name)
            if seen.last_row == row:
                raise InputError(
                    f"{self._place} of {self._path} has the field {prefix + key!r} twice. Rename one."
                )
            seen.last_row = row
            seen.count += 1
            if seen.is_wanted:
                seen.values += [None] * (row - len(seen.values)) + [value]

    def _new_field(self, name: str) -> _Field:
        if len(self._fields) == MOST_FIELDS:
            raise InputError(
                f"{self._path} has more than the limit of {MOST_FIELDS:,} different keys, such as "
                f"{spelled(name)} in {self._place.lower()}.\nWrite what varies, such as an id, as a value "
                "and not as a key, or remove those keys."
            )
        self._fields[name] = _Field(is_wanted=caseless(name) in self._wanted)
        return self._fields[name]
