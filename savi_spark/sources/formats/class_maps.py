"""A map from each class to its probability becomes a list in the classes' order, or an event's chance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.folding.arrow_values import as_numbers, is_number, is_text, numbers, spelled, whole
from savi_spark.folding.problems import STRUCTURE, Check, Problems
from savi_spark.scores import ProbabilityScore, Score, by_name
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Bools, Floats, Ints
from savi_spark.support.errors import InputError, listed

_TRUTH_VALUES = {"false": "0", "true": "1"}


def is_class_map(kind: pa.DataType) -> bool:
    if not pa.types.is_map(kind):
        return False
    key = kind.key_type
    return is_number(kind.item_type) and (is_text(key) or is_number(key) or pa.types.is_boolean(key))


def class_position(label: str, classes: Sequence[str]) -> int:
    """Find a label among the classes, or give -1. If none has its text, 1 matches 1.0 and true."""

    def number(text: str) -> list[float]:
        return as_numbers([_TRUTH_VALUES.get(text.lower(), text)])

    alike = (at for at, name in enumerate(classes) if number(label) and number(name) == number(label))
    return classes.index(label) if label in classes else next(alike, -1)


class Entries(NamedTuple):
    """Each entry of a column of maps has its row, the position of its key among `keys`, and its value."""

    rows: Ints
    codes: Ints
    keys: list[str]
    values: Floats

    @classmethod
    def of(cls, column: pa.ChunkedArray | pa.Array) -> Entries:
        kind = column.type
        lists = whole(column).cast(pa.list_(pa.struct([kind.key_field, kind.item_field])))
        lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        keys, values = lists.flatten().flatten()
        encoded = pc.dictionary_encode(keys)
        labels = encoded.dictionary.cast(pa.string()).to_pylist()
        rows = np.repeat(np.arange(len(lists)), lengths)
        return cls(rows, encoded.indices.to_numpy(), labels, numbers(values).astype(np.float64))

    def by_class(self, classes: Sequence[str], height: int) -> tuple[Floats, Bools]:
        """Give each row's probabilities, and whether it has exactly one entry for each class."""
        positions = np.array([class_position(key, classes) for key in self.keys], np.int64)[self.codes]
        is_known = positions >= 0
        cells = self.rows[is_known], positions[is_known]
        probabilities = np.full((height, len(classes)), np.nan)
        probabilities[cells] = self.values[is_known]
        has_no_other = np.bincount(self.rows, minlength=height) == len(classes)
        return probabilities, has_no_other & ~np.isnan(probabilities).any(axis=1)


def usual_size(columns: Sequence[pa.ChunkedArray]) -> int:
    """Count the classes as the size that most of these maps have, and as two at least."""
    sizes = np.concatenate([np.bincount(Entries.of(column).rows) for column in columns])
    return max(int(np.bincount(sizes[sizes > 0], minlength=1).argmax()), 2)


@dataclass(frozen=True)
class ClassMaps:
    """This reads the columns of maps in `labels`, which has the user's name for each."""

    labels: Mapping[str, str]
    classes: tuple[str, ...]
    are_classes_stated: bool
    # Whether the score takes only the second class's probability, as that of an event.
    is_event: bool
    certainty: float

    @classmethod
    def of(cls, labels: Mapping[str, str], spec: Spec, count: int) -> ClassMaps:
        """Set up the reading. Unless the options name the classes, they are the first `count` numbers."""
        classes = spec.classes or tuple(map(str, range(count)))
        score = spec.score if isinstance(spec.score, Score) else by_name(spec.score or "brier")
        if not isinstance(score, ProbabilityScore) or spec.threshold is not None or spec.odds or spec.member:
            raise InputError(
                f"Column {next(iter(labels.values()))!r} is a map, which is read as the probabilities of "
                "classes. Choose a score such as brier, without --threshold, --odds or --member. Give any "
                "other forecast as a list or as columns."
            )
        is_event = len(classes) == 2 and not score.vector
        return cls(labels, classes, bool(spec.classes), is_event, 100 if spec.percent else 1)

    def schema(self, given: pa.Schema) -> pa.Schema:
        kind = pa.float64() if self.is_event else pa.large_list(pa.float64())
        return pa.schema((field.name, kind if field.name in self.labels else field.type) for field in given)

    def _wrong_keys(self, name: str) -> Check:
        remedy = "Give every class a probability, even if it is 0."
        if not self.are_classes_stated:
            remedy += " Name the classes with --classes, unless they are 0, 1, 2 and so on."
        headline = f"Column {self.labels[name]!r} has maps with other classes"
        return Check(
            STRUCTURE, headline, f"without just one number for each of {listed(self.classes)}", remedy
        )

    def _read(self, name: str, entries: Entries, height: int) -> tuple[Floats, Bools, dict[Check, Bools]]:
        """Give the probabilities, the rows without a forecast, and the rows that fail each check."""
        probabilities, is_complete = entries.by_class(self.classes, height)
        is_absent = np.bincount(entries.rows[~np.isnan(entries.values)], minlength=height) == 0
        faults = {self._wrong_keys(name): ~(is_complete | is_absent)}
        if self.is_event:  # The fold will see only the second probability, and so cannot check their sum.
            for fault in by_name("brier", 2).forecast_faults(probabilities / self.certainty):
                headline = f"Column {self.labels[name]!r} {fault.complaint}"
                faults[Check(STRUCTURE, headline, fault.detail, fault.remedy)] = fault.rows & is_complete
        return probabilities, is_absent, faults

    def converted(self, table: pa.Table) -> pa.Table:
        """Replace the maps. A bad one becomes infinite, so that `bad_rows` lists it."""
        columns = dict(zip(table.column_names, table.columns, strict=True))
        for name in self.labels:
            probabilities, is_absent, faults = self._read(name, Entries.of(table[name]), len(table))
            probabilities[np.any(list(faults.values()), axis=0)] = np.inf
            if self.is_event:
                columns[name] = pa.array(probabilities[:, 1], mask=is_absent)
            else:
                offsets = np.append(0, np.cumsum(len(self.classes) * ~is_absent))
                values = probabilities[~is_absent].ravel()
                columns[name] = pa.LargeListArray.from_arrays(offsets, values, mask=pa.array(is_absent))
        return pa.table(columns)

    def find_faults(self, places: Mapping[str, str], times: Sequence[str], tables: Iterator[pa.Table]) -> str:
        problems = Problems(places, times)
        for table in tables:
            for name in self.labels:
                _, _, faults = self._read(name, Entries.of(table[name]), len(table))
                for check, is_wrong in faults.items():
                    rows = np.flatnonzero(is_wrong)
                    shown = [_shown(entries) for entries in table[name].take(rows).to_pylist()]
                    problems.add(check, table, rows, np.array(shown))
        return problems.dump()


def _shown(entries: Sequence[tuple[object, object]]) -> str:
    return "{" + listed(f"{spelled(key)}: {spelled(value)}" for key, value in entries) + "}"
