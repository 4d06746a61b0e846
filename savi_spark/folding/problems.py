"""Bad rows are counted to the end of the data, and the earliest is kept as the example.

They travel as data and not as exceptions, so that every engine and every partitioning gives one message.
"""

from __future__ import annotations

import json
import threading
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import cells, first_row, is_list, spelled, spelled_place
from savi_spark.support.arrays import Ints
from savi_spark.support.errors import InputError

# A problem of a lower stage hides those of the later stages, which may be its consequences.
STRUCTURE, VALUES, DERIVED = range(3)


class Check(NamedTuple):
    """A check holds the words of the message about one kind of bad row.

    The message reads: "<headline>: 3 rows are <detail>, the first <value> at <place>. <remedy>".
    """

    stage: int
    headline: str
    detail: str
    remedy: str


class Occurrences(NamedTuple):
    rows: int
    order: list[Any]
    example: str
    largest: float = 0.0


class Problems:
    def __init__(self, labels: Mapping[str, str], times: Collection[str] = ()) -> None:
        """Start with no problems. `labels` has the user's names for the columns that say where a row is.

        The `times` among them decide first which bad row is the example.
        """
        self._labels, self._times = dict(labels), times
        self._lock = threading.Lock()
        self.found: dict[Check, Occurrences] = {}

    def add(
        self,
        check: Check,
        table: pa.Table,
        rows: Ints,
        values: Any = None,
        *,
        also: Mapping[str, str] | None = None,
        largest: float = 0.0,
    ) -> None:
        """Record that `rows` of the table fail a check.

        `values` holds one value for each of them, and `also` labels more columns to show in the example's
        place. The greatest `largest` replaces {largest} in the remedy.
        """
        if not len(rows):
            return
        rows, distinct = np.unique(rows, return_index=True)
        values = None if values is None else values[distinct]
        labels = self._labels | dict(also or {})
        columns = {
            name: table[name].take(rows) for name in sorted(labels, key=lambda name: name not in self._times)
        }
        sortable = {name: column for name, column in columns.items() if not is_list(column.type)}
        if isinstance(values, np.ndarray) and values.ndim == 1:
            sortable["value"] = pa.array(values)
        first, order = 0, []
        if sortable:
            keys = [(name, "ascending") for name in sortable]
            first = pc.sort_indices(pa.table(sortable), sort_keys=keys)[0].as_py()
            order = [_sortable(cells(column.slice(first, 1))[0]) for column in sortable.values()]
        place = spelled_place(first_row(pa.table(columns)[first:]), labels)
        value = "" if values is None else spelled(values[first : first + 1].tolist()[0]) + " "
        example = f"{value}at {place}" if place else value.strip()
        self._merge(check, Occurrences(len(rows), order, example, largest))

    def _merge(self, check: Check, new: Occurrences) -> None:
        with self._lock:
            if old := self.found.get(check):
                first = min(old, new, key=lambda finding: (finding.order, finding.example))
                new = first._replace(rows=old.rows + new.rows, largest=max(old.largest, new.largest))
            self.found[check] = new

    def dump(self) -> str:
        return json.dumps(list(self.found.items()))

    def absorb(self, dump: str) -> None:
        for check, occurrences in json.loads(dump):
            self._merge(Check(*check), Occurrences(*occurrences))

    @classmethod
    def merged(cls, dumps: Iterable[str]) -> Problems:
        problems = cls({})
        for dump in dumps:
            problems.absorb(dump)
        return problems

    def raise_first(self) -> None:
        if not self.found:
            return
        check, found = min(self.found.items())
        amount = "1 row is" if found.rows == 1 else f"{found.rows:,} rows are"
        remedy = check.remedy.replace("{largest}", f"{found.largest:g}")
        raise InputError(f"{check.headline}: {amount} {check.detail}, the first {found.example}.\n{remedy}")


def _sortable(value: Any) -> list[Any]:
    """Make a sort key that orders values as Arrow does, with nulls last, and that survives JSON."""
    if value is None or value != value:
        return [1, 0]
    if isinstance(value, int | float | str):
        return [0, value]
    return [0, value.isoformat() if hasattr(value, "isoformat") else float(value)]
