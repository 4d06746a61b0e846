"""An Arrow batch is turned into float arrays, and its values are checked.

Times and the lengths of lists are checked when the batch is made. Values are checked a chunk at a time, by
`take`, as they are gathered in the order of their groups. A bad value is recorded in `Problems` or, under
`bad_rows`, rejects its row. A missing value is null or NaN here, since decoding has dealt with any codes.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from savi_spark.folding.arrow_values import (
    EARLIEST,
    as_numbers,
    is_instant,
    is_list,
    is_number,
    numbers,
    read_only,
    ticks,
    whole,
)
from savi_spark.folding.canonical import (
    ALTERNATIVE,
    FEATURE,
    ISSUED,
    OUTCOME,
    SCALE,
    UNREADABLE,
    WEIGHT,
    WHERE,
    Canonical,
    forecast_columns,
    forecast_name,
)
from savi_spark.folding.features import Feature
from savi_spark.folding.problems import STRUCTURE, VALUES, Check, Problems
from savi_spark.folding.questions.comparison import is_built_in
from savi_spark.scores import ProbabilityScore
from savi_spark.scores._amounts import ScaledAbsolute
from savi_spark.scores._base import Fault, outside
from savi_spark.scores._conversions import exceedance, odds_faults, probabilities_of
from savi_spark.spec.kinds import MOST_VALUES
from savi_spark.support.arrays import Bools, Floats, Ints, Workspace
from savi_spark.support.compiling import jit
from savi_spark.support.errors import listed

# The cosine of 90 degrees in single precision is -4e-8.
ROUNDED_TO_BELOW_ZERO = 1e-7
_FAULTY = -1
_LARGEST_FEATURE = 1e140  # Its squares are summed.
_LARGEST = float(np.finfo(np.float64).max)


class Rejection(NamedTuple):
    """A rejection records the rows that are skipped for one kind of bad value in one column."""

    places: Ints  # Their positions among the rows that were taken.
    column: str
    problem: str
    values: Floats


class RowValues(NamedTuple):
    forecasts: list[Floats]
    outcome: Floats
    weights: Floats  # 0 or NaN where a row does not count
    alternative: Floats | None
    scale: Floats | None
    features: list[Floats]
    rejections: list[Rejection]
    has_every_forecast: bool = False  # True only where it is known that no forecast is missing.


def _indicators(labels: Floats, classes: Sequence[str]) -> tuple[Floats, Fault]:
    """Turn predicted classes into probabilities of 0 and 1, and find the unknown labels.

    Labels that are words have already been read as their positions among the classes.
    """
    codes = as_numbers(classes)
    matches = labels[:, None] == (codes if len(codes) == len(classes) else np.arange(len(classes)))
    is_absent = np.isnan(labels)
    remedy = "Correct them, or list every label in --classes."
    unknown = Fault(
        ~matches.any(axis=1) & ~is_absent, "has unknown labels", f"not one of {listed(classes)}", remedy
    )
    return np.where((is_absent | unknown.rows)[:, None], np.nan, matches), unknown


def _feature_numbers(feature: Feature, column: pa.ChunkedArray) -> NDArray[Any]:
    if feature.values is not None:
        return numbers(pc.index_in(column, pa.array(feature.values, column.type)))
    if is_instant(column.type):
        return np.where(column.is_null(), np.nan, ticks(column))
    return numbers(column)


def _unreadable_rows(table: pa.Table) -> Iterator[tuple[str, Bools]]:
    """Yield each column whose text an expression could not read, with the rows where it could not."""
    marks = [table[name] for name in UNREADABLE if name in table.column_names]
    if any(mark.null_count < len(mark) for mark in marks):
        names = pc.coalesce(*marks)
        for name in sorted(pc.unique(names).drop_null().to_pylist()):
            yield name, np.asarray(pc.equal(names, name).fill_null(False))


@jit
def _gather_probabilities(column: NDArray[Any], rows: Ints, is_outcome: bool, out: Floats) -> int:
    """Copy `column[rows]` into `out`. Return how many are missing, or _FAULTY if one may be bad."""
    for i in range(len(out)):
        out[i] = column[rows[i]]
    faults = absent = 0
    for i in range(len(out)):
        value = out[i]
        faults += (value < 0) | (value > 1) | (is_outcome & (value > 0) & (value < 1))
        absent += value != value
    return _FAULTY if faults else absent


class Batch:
    """A batch holds a table's columns as arrays.

    If `sound` is false, its problems have been recorded and it must not be used.
    """

    def __init__(
        self, canonical: Canonical, table: pa.Table, problems: Problems, space: Workspace | None = None
    ) -> None:
        self.canonical, self.table, self.problems = canonical, table, problems
        self._space = space or Workspace()
        self.sound = True
        self.times = [self._ticks(name, canonical.labels[name]) for name in canonical.times.names]
        self.issued = self._issue_times() if canonical.spec.issued else None
        self._read_values()

    def _read_values(self) -> None:
        canonical, table = self.canonical, self.table
        self._forecasts = [self._forecast(model) for model in range(len(canonical.spec.inputs))]
        names = [name for name in (OUTCOME, WEIGHT, WHERE, ALTERNATIVE, SCALE) if name in table.column_names]
        self._others = {
            name: self._outcome_classes()
            if name == OUTCOME and canonical.spec.classes
            else numbers(table[name], (self._space, name))
            for name in names
        }
        self._others |= {
            f"{FEATURE}{index}": _feature_numbers(feature, table[f"{FEATURE}{index}"])
            for index, feature in enumerate(canonical.features)
        }
        self._unreadable = dict(_unreadable_rows(table))

    @cached_property
    def _holds_plain_events(self) -> bool:
        canonical, spec = self.canonical, self.canonical.spec
        is_recoded = spec.percent or spec.odds or spec.classes or spec.threshold is not None
        are_columns = all(len(parts) == 1 and parts[0].ndim == 1 for parts in self._forecasts)
        is_event = canonical.is_binary and is_built_in(canonical.score)
        return is_event and are_columns and not is_recoded and list(self._others) == [OUTCOME]

    @property
    def values_a_row(self) -> int:
        return sum(part.size // len(self.table) for parts in self._forecasts for part in parts)

    def refuse(self, check: Check, rows: Ints, values: Any = None, **more: Any) -> None:
        if len(rows):
            self.sound = False
            self.problems.add(check, self.table, rows, values, **more)

    def _ticks(self, name: str, label: str) -> Ints:
        values = ticks(self.table[name], (self._space, name))
        if values.min() == EARLIEST:
            spec = self.canonical.spec
            # With no time to point to, the row's own values must identify it.
            also = {f"f{index}_0": forecast.columns[0] for index, forecast in enumerate(spec.inputs[:3])}
            also = {name: label for name, label in also.items() if name in self.table.column_names}
            check = Check(
                STRUCTURE, f"Column {label!r} has missing times", "null", "Fill them in, or remove the rows."
            )
            self.refuse(check, np.flatnonzero(values == EARLIEST), also=also)
        if pa.types.is_floating(self.table[name].type):
            check = Check(
                STRUCTURE, f"Column {label!r} is not a time", "infinite", "Correct or remove the rows."
            )
            self.refuse(check, np.flatnonzero(np.isinf(numbers(self.table[name]))))
        return values

    def _issue_times(self) -> Ints:
        column, kind = self.table[ISSUED], self.canonical.times[0].type
        if pa.types.is_floating(kind) != pa.types.is_floating(column.type):
            column = (column if pa.types.is_floating(kind) else pc.floor(column)).cast(kind, safe=False)
        return ticks(column)

    def _forecast(self, model: int) -> list[NDArray[Any]]:
        names = forecast_columns(self.canonical.schema, model)
        if not is_list(self.table[names[0]].type):
            return [numbers(self.table[name], (self._space, name)) for name in names]
        lists = whole(self.table[names[0]])
        needed = self.canonical.values_needed
        lengths = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
        wrong = np.flatnonzero((lengths > MOST_VALUES) | ((lengths != (needed or lengths)) & (lengths > 0)))
        if len(wrong):
            headline = f"Column {self.canonical.spec.inputs[model].name!r} has lists of the wrong length"
            detail = f"not {needed} long" if needed else f"over the limit of {MOST_VALUES:,} values"
            remedy = "Give every forecast a value for each level or class of the score, or make it null."
            self.refuse(
                Check(STRUCTURE, headline, detail, remedy if needed else "Thin them."), wrong, lengths[wrong]
            )
            return []
        flat = numbers(lists.flatten()).astype(np.float64, copy=False)
        width = needed or max(int(lengths.max()), 1)
        if len(flat) == width * len(lengths) and not np.isnan(flat).any():
            return [flat.reshape(-1, width)]
        padded = np.full((len(lengths), width), np.nan)
        padded[np.arange(width) < lengths[:, None]] = flat
        padded[(~np.isnan(padded)).sum(axis=1) < lengths] = np.nan
        return [padded]

    def _outcome_classes(self) -> Floats:
        """Convert the outcome's labels to their positions among the classes."""
        spec, column = self.canonical.spec, self.table[OUTCOME]
        if is_number(column.type):
            column = pa.array(numbers(column).astype(np.float64), from_pandas=True)
            known = pa.array([(as_numbers([label]) or [np.nan])[0] for label in spec.classes])
        elif pa.types.is_boolean(column.type):
            column, known = column.cast(pa.string()), pa.array([label.lower() for label in spec.classes])
        else:
            known = pa.array(spec.classes, column.type)
        positions = numbers(pc.index_in(column, known))
        unknown = np.flatnonzero(np.isnan(positions) & np.asarray(column.is_valid()))
        detail = f"not one of {listed(spec.classes)}"
        remedy = "Correct them, or list every label in --classes."
        check = Check(STRUCTURE, f"Column {spec.outcome!r} has unknown labels", detail, remedy)
        if spec.skips_bad_rows:
            return np.where(np.isin(np.arange(len(positions)), unknown), np.inf, positions)
        self.refuse(check, unknown, np.asarray(column.take(unknown)))
        return positions

    def _take_events(self, rows: Ints) -> RowValues | None:
        """Do `take` for plain probabilities, in one pass over each column. Return None if a value is bad."""
        columns = [*(column for (column,) in self._forecasts), self._others[OUTCOME]]
        lines = self._space("events", len(columns), len(rows))
        absent = [
            _gather_probabilities(read_only(column), rows, index == len(self._forecasts), line)
            for index, (column, line) in enumerate(zip(columns, lines, strict=True))
        ]
        if _FAULTY in absent:
            return None
        return RowValues(
            list(lines[:-1]), lines[-1], np.ones(len(rows)), None, None, [], [], not any(absent[:-1])
        )

    def take(self, rows: Ints, *, is_range: bool = False) -> RowValues | None:
        """Return the values at `rows`, checked and ready to score, or None if any is bad.

        Pass `is_range` if the rows are consecutive.
        """
        if self._holds_plain_events and not self._unreadable and (plain := self._take_events(rows)):
            return plain
        spec, score = self.canonical.spec, self.canonical.score
        clean = True
        buffer_numbers = itertools.count()

        def gather(column: NDArray[Any]) -> Floats:
            if is_range:
                out = self._space(f"taken{next(buffer_numbers)}", len(rows), *column.shape[1:])
                out[...] = column[rows[0] : rows[0] + len(rows)]
                return out
            out = self._space(f"taken{next(buffer_numbers)}", len(rows), *column.shape[1:], kind=column.dtype)
            return column.take(rows, axis=0, mode="clip", out=out).astype(np.float64, copy=False)

        others = {name: gather(column) for name, column in self._others.items()}
        # Rows whose faults stop nothing: those that fail `where`, and those that are rejected.
        excused = np.zeros(len(rows), dtype=np.bool_)
        rejections: list[Rejection] = []

        def record(label: object, values: Floats, faults: Iterable[Fault], problem: str = "") -> None:
            """Reject or refuse faulty rows. `problem` replaces a fault's detail in the table `rejected`."""
            nonlocal clean
            for fault in (fault for fault in faults if fault.rows.any()):
                if spec.where:
                    excused[fault.rows & (others[WHERE] == 0)] = True
                wrong = np.flatnonzero(fault.rows & ~excused)
                if len(wrong) and spec.skips_bad_rows:
                    excused[wrong] = True
                    rejections.append(Rejection(wrong, str(label), problem or fault.detail, values[wrong]))
                elif len(wrong):
                    clean = False
                    check = Check(VALUES, f"Column {label!r} {fault.complaint}", fault.detail, fault.remedy)
                    self.problems.add(check, self.table, rows[wrong], values[wrong])

        def finite(label: object, values: Floats) -> Floats:
            if (infinite := outside(values, -_LARGEST, _LARGEST)) is not None:
                remedy = "Replace them with a number, or with null if the value is missing."
                record(
                    label,
                    values,
                    [Fault(infinite, "has infinities", "infinite", remedy)],
                    "not a finite number",
                )
                values[infinite] = np.nan
            return values

        for name, is_unreadable in self._unreadable.items():
            finite(name, np.where(is_unreadable[rows], np.inf, 0.0))

        forecasts = []
        for index, (model, parts) in enumerate(zip(spec.inputs, self._forecasts, strict=True)):
            values = finite(
                model.name, np.column_stack([*map(gather, parts)]) if parts[1:] else gather(parts[0])
            )
            if parts[1:]:
                values[np.isnan(values).any(axis=1)] = np.nan
            if spec.threshold is not None:
                values = exceedance(values, self.canonical.threshold_of(forecast_name(index)))
            if self.canonical.holds_labels(index):
                values, unknown = _indicators(values, spec.classes)
                record(model.name, gather(parts[0]), [unknown])
            values = values.reshape(len(rows), -1) if score.vector else values.reshape(len(rows))
            scaled = values / 100 if spec.percent else values
            if spec.odds:
                record(model.name, values, odds_faults(values, spec.odds))
                scaled = probabilities_of(values, spec.odds)
            else:
                record(model.name, values, self._forecast_faults(scaled))
            forecasts.append(scaled)

        outcome = others[OUTCOME] if spec.outcome else np.zeros(len(rows))
        if spec.classes:
            record(spec.outcome, outcome, [Fault(np.isinf(outcome), "", "not one of the classes", "")])
        elif spec.outcome:
            outcome = finite(spec.outcome, outcome)
            if spec.threshold is not None:
                outcome = exceedance(outcome, self.canonical.threshold_of(OUTCOME))
            record(spec.outcome, outcome, score.outcome_faults(outcome))

        weights = finite(spec.weight, others[WEIGHT]) if spec.weight else np.ones(len(rows))
        if spec.weight:
            remedy = "Weights must be 0 or more; a weight of 0 skips the row."
            weights[(weights < 0) & (weights > -ROUNDED_TO_BELOW_ZERO)] = 0
            record(spec.weight, weights, [Fault(weights < 0, "has negative weights", "below 0", remedy)])
        if spec.where:
            condition = finite(spec.where, others[WHERE])
            wrong = ~((condition == 0) | (condition == 1) | np.isnan(condition))
            record(
                spec.where,
                condition,
                [Fault(wrong, "is not a condition", "not 0 or 1", "Make it true or false.")],
            )
            weights = weights * condition
        eta = others.get(ALTERNATIVE)
        if eta is not None:
            eta = finite(spec.alternative, eta) / (100 if spec.percent else 1)
            record(spec.alternative, eta, score.forecast_faults(eta))
        if (scale := others.get(SCALE)) is not None:
            assert isinstance(score, ScaledAbsolute)
            remedy = "Make it positive, or null to skip the row."
            record(
                score.column,
                scale,
                [Fault(finite(score.column, scale) <= 0, "is not a scale", "0 or less", remedy)],
            )
        features = [others[f"{FEATURE}{index}"] for index in range(len(self.canonical.features))]
        for feature, values in zip(self.canonical.features, features, strict=True):
            if feature.values is None:
                huge = np.abs(finite(feature.name, values)) > _LARGEST_FEATURE
                record(feature.name, values, [Fault(huge, "has huge values", "too large", "Rescale it.")])
        if excused.any():
            for values in (*forecasts, outcome, weights):
                values[excused] = np.nan
        return RowValues(forecasts, outcome, weights, eta, scale, features, rejections) if clean else None

    def _forecast_faults(self, forecast: Floats) -> Iterator[Fault]:
        """Give the score's faults, with the range of a probability stated in the user's units."""
        score = self.canonical.score
        is_percent = self.canonical.spec.percent and isinstance(score, ProbabilityScore)
        for fault in score.forecast_faults(forecast):
            if is_percent and outside(forecast, 0, 1) is not None:
                remedy = "Correct them, or name a code with --missing."
                yield fault._replace(detail="outside [0, 100]", remedy=remedy)
            else:
                yield fault


def latest_kept_time(canonical: Canonical, tables: Iterable[pa.Table]) -> str:
    """Find the latest time of a row that will not be rejected. Return its ticks as a JSON list, or `[]`.

    Under `bad_rows` a window must be placed before the fold, and by the fold's own checks.
    """
    latest = []
    for table in filter(len, tables):
        batch = Batch(canonical, table, Problems({}))
        is_kept = np.ones(len(table), dtype=np.bool_)
        # A batch that is not sound is left for the fold to refuse.
        if batch.sound and (values := batch.take(np.arange(len(table)), is_range=True)):
            for rejection in values.rejections:
                is_kept[rejection.places] = False
        if is_kept.any():
            latest.append(int(batch.times[0][is_kept].max()))
    return json.dumps(sorted(latest)[-1:])
