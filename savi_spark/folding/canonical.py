"""Every source is turned into one canonical table, whose columns have internal names.

The names are fixed, so that no user's name ever reaches an expression. Keys are k0, k1, ..., times are t0,
t1, ..., the outcome is y, and value j of model i is f{i}_{j}. `Canonical` describes such a table without
holding any of its rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from savi_spark.folding.arrow_values import is_instant, is_list
from savi_spark.folding.features import Feature
from savi_spark.scores import ProbabilityScore, Score, by_name
from savi_spark.scores._amounts import ScaledAbsolute
from savi_spark.scores._quantiles import PinballSum
from savi_spark.spec.fold_options import FoldOptions
from savi_spark.support.errors import InputError

OUTCOME, WEIGHT, WHERE, ISSUED, ALTERNATIVE, SCALE = "y", "w", "cond", "issued", "eta", "scale"
MODEL, VALUE, MEMBER = "model", "value", "member"  # These are the columns of a long table.
# For each table of the source: the name of the column whose text `filter` or `derive` could not read.
UNREADABLE = ("unreadable0", "unreadable1")
FEATURE = "xf"  # A feature's column is this, followed by its number.
# A grid makes the reference `persistence` from its own fields, and gives it as a forecast in this column.
FIELD_PERSISTENCE = "persistence of the field"


def key_name(index: int) -> str:
    return f"k{index}"


def key_names(count: int) -> list[str]:
    return [key_name(index) for index in range(count)]


def time_names(count: int, stem: str = "t") -> list[str]:
    return [f"{stem}{index}" for index in range(count)]


def forecast_name(model: int, value: int = 0) -> str:
    return f"f{model}_{value}"


@dataclass(frozen=True, eq=False)
class Canonical:
    """A description of the canonical table holds its columns and the score for its values."""

    spec: FoldOptions
    schema: pa.Schema
    score: Score
    # The rounds that each value of the lag column stands for, where a grid has counted them.
    lags: Mapping[float, int] | None = None
    features: tuple[Feature, ...] = ()

    @classmethod
    def of(
        cls,
        spec: FoldOptions,
        schema: pa.Schema,
        list_length: int | None = None,
        lags: Mapping[float, int] | None = None,
        feature_values: Mapping[str, Sequence[str]] | None = None,
    ) -> Canonical:
        """Choose the score for a table with this schema, and check that the options suit both.

        `list_length` is the length of the first forecast, if that is a list column. `feature_values` has the
        values of each feature that is text.
        """
        _check_issue_times(spec, schema)
        first = forecast_columns(schema, 0)
        several = len(first) > 1 or is_list(schema.field(first[0]).type)
        classes = None
        if (several and spec.threshold is None) or (spec.may_hold_labels and len(spec.classes) > 2):
            classes = len(spec.classes) or list_length or max(len(first), 2)
        score = spec.score if isinstance(spec.score, Score) else by_name(spec.score or "brier", classes)
        texts = {name: tuple(values) for name, values in (feature_values or {}).items()}
        features = tuple(Feature(name, texts.get(name)) for name in spec.tested_features)
        canonical = cls(spec, schema, score, lags, features)
        canonical._check()
        return canonical

    @property
    def keys(self) -> pa.Schema:
        return pa.schema([self.schema.field(name) for name in key_names(len(self.spec.by))])

    @property
    def times(self) -> pa.Schema:
        return pa.schema([self.schema.field(name) for name in time_names(len(self.spec.time))])

    @property
    def places(self) -> pa.Schema:
        """Return the key and time columns, which together tell one round from another."""
        return pa.schema([*self.keys, *self.times])

    @property
    def labels(self) -> dict[str, str]:
        """Map the key and time columns, which say where a row is, to the user's names for them."""
        return dict(zip(self.places.names, self.spec.by + self.spec.time, strict=True))

    @property
    def is_binary(self) -> bool:
        return isinstance(self.score, ProbabilityScore) and not self.score.vector

    @property
    def values_needed(self) -> int | None:
        """Return how many values each forecast must have, or None if the score does not fix that."""
        if self.spec.threshold is not None:
            return None
        if isinstance(self.score, ProbabilityScore):
            return self.score.classes or 1
        if isinstance(self.score, PinballSum):
            return len(self.score._levels) or None
        return None if self.score.vector else 1

    def threshold_of(self, column: str) -> float:
        """Give the threshold for a column, in which a value that equals it may have been rounded up."""
        assert self.spec.threshold is not None
        is_single = self.schema.field(column).type == pa.float32()
        return (
            max(self.spec.threshold, float(np.float32(self.spec.threshold)))
            if is_single
            else self.spec.threshold
        )

    def holds_labels(self, model: int) -> bool:
        """Tell whether a model forecasts a class label, which must be turned into probabilities.

        With two classes that is not needed: the second's label is read as a probability of 1.
        """
        columns = forecast_columns(self.schema, model)
        is_single = len(columns) == 1 and not is_list(self.schema.field(columns[0]).type)
        return is_single and self.spec.may_hold_labels and len(self.spec.classes) > 2

    @property
    def running_scale(self) -> ScaledAbsolute | None:
        score = self.score
        return score if isinstance(score, ScaledAbsolute) and score.column is None else None

    def _check(self) -> None:
        spec, needed = self.spec, self.values_needed
        for index, forecast in enumerate(spec.inputs):
            columns = forecast_columns(self.schema, index)
            listed = [name for name in columns if is_list(self.schema.field(name).type)]
            if listed and len(columns) > 1:
                raise InputError(f"Give {forecast.name!r} one list column or several plain ones, not both.")
            if needed and not listed and len(columns) != needed and not self.holds_labels(index):
                raise InputError(
                    f"The score {spec.score_name!r} takes {needed} value(s) a forecast, and "
                    f"{forecast.name!r} has {len(columns)}. Give several columns as name=q1+q2, or choose a "
                    "score that suits them, such as crps for an ensemble or wis:LEVELS for quantiles."
                )
        if spec.threshold is not None and not self.is_binary:
            raise InputError("--threshold makes an event. Choose a score for probabilities, such as brier.")
        is_recoded = spec.classes or ((spec.percent or spec.odds) and self.score._limits != (0, 1))
        if is_recoded and not isinstance(self.score, ProbabilityScore):
            raise InputError("--percent, --odds and --classes need a score for probabilities, such as brier.")
        if spec.classes and len(spec.classes) != max(needed or 0, 2):
            raise InputError(
                f"--classes names {len(spec.classes)} classes, but the forecasts are for "
                f"{max(needed or 0, 2)}. Give each forecast a probability for every class, as in "
                "name=p1+p2+p3."
            )


def _check_issue_times(spec: FoldOptions, schema: pa.Schema) -> None:
    if ISSUED in schema.names and is_instant(schema.field(ISSUED).type) != is_instant(
        schema.field("t0").type
    ):
        raise InputError(
            f"{spec.issued!r} and {spec.time[0]!r} cannot be compared: one holds dates and the other "
            "numbers. Give both as dates, or both as numbers."
        )


def forecast_columns(schema: pa.Schema, model: int) -> list[str]:
    """List the columns that hold one model's forecast."""
    names = (forecast_name(model, value) for value in itertools.count())
    return list(itertools.takewhile(lambda name: schema.get_field_index(name) >= 0, names))
