"""From canonical rows to each row's term of the estimate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from savi_spark.abstaining import learners
from savi_spark.folding.arrow_values import nullable, numbers
from savi_spark.folding.canonical import FEATURE, Canonical
from savi_spark.folding.problems import VALUES, Check, Problems
from savi_spark.folding.rows.batch import Batch, RowValues
from savi_spark.scores._base import missing
from savi_spark.spec.options import CounterfactualSpec
from savi_spark.support.arrays import Floats

# Column stems, each followed by a model's number.
CHANCE, EXPECTED, LOSS, TERM, CAPPED = "xp", "xm", "loss", "term", "capped"


@dataclass(frozen=True, eq=False)
class Rows:
    """Each step is a function of Arrow tables, so that any engine can run it."""

    canonical: Canonical
    spec: CounterfactualSpec

    def stems(self, stem: str) -> list[str]:
        return [
            f"{stem}{index}"
            for index in range(len(self.spec.features if stem == FEATURE else self.spec.models))
        ]

    def schema(self, *stems: str) -> pa.Schema:
        """The keys and times, whether a row is usable, and these columns."""
        fields = [
            self.canonical.schema.field(name) if stem == FEATURE else pa.field(name, pa.float64())
            for stem in stems
            for name in self.stems(stem)
        ]
        return pa.schema([*self.canonical.keys, *self.canonical.times, ("usable", pa.bool_()), *fields])

    @property
    def inputs(self) -> tuple[str, ...]:
        return (CHANCE, EXPECTED) if self.spec.abstention_columns else (FEATURE,)

    def _take(self, table: pa.Table, problems: Problems) -> RowValues | None:
        batch = Batch(self.canonical, table, problems)
        return batch.take(np.arange(len(table))) if batch.sound else None

    def _losses(self, given: RowValues) -> list[Floats]:
        with np.errstate(all="ignore"):
            return [
                np.where(missing(forecast), np.nan, self.canonical.score.loss(forecast, given.outcome))
                for forecast in given.forecasts
            ]

    def problems(self, tables: Iterator[pa.Table]) -> str:
        spec, problems = self.spec, Problems(self.canonical.labels, self.canonical.times.names)
        for table in filter(len, tables):
            if (given := self._take(table, problems)) is None:
                continue
            usable = (given.weights > 0) & ~np.isnan(given.outcome)
            for name, forecast, loss in zip(spec.models, given.forecasts, self._losses(given), strict=True):
                rows = np.flatnonzero(usable & ~missing(forecast) & ~(np.abs(loss) < 1e150))
                check = Check(
                    VALUES,
                    f"The loss of {name!r} cannot be used",
                    "not finite",
                    "Rescale, or mend the score.",
                )
                problems.add(check, table, rows, loss[rows])
            for stem, labels, detail, remedy in (
                (FEATURE, spec.features, "infinite", "Replace them with a number, or with null."),
                (CHANCE, spec.abstention_columns, "null or outside [0, 1]", "Give a chance for every row."),
                (EXPECTED, spec.loss_columns, "null or infinite", "Give a predicted loss for every row."),
            ):
                for name, label in zip(self.stems(stem), labels, strict=False):
                    if stem != FEATURE or pa.types.is_floating(table[name].type):
                        values = numbers(table[name])
                        fine = {FEATURE: ~np.isinf(values), CHANCE: (values >= 0) & (values <= 1)}.get(stem)
                        rows = np.flatnonzero(usable & ~(np.isfinite(values) if fine is None else fine))
                        check = Check(VALUES, f"Column {label!r} cannot be used", detail, remedy)
                        problems.add(check, table, rows, values[rows])
        return problems.dump()

    def scored(self, table: pa.Table) -> pa.Table:
        given, schema = self._take(table, Problems({})), self.schema(LOSS, *self.inputs)
        assert given is not None
        columns = dict(zip(self.stems(LOSS), map(nullable, self._losses(given)), strict=True))
        columns["usable"] = pa.array((given.weights > 0) & ~np.isnan(given.outcome))
        for name in self.stems(FEATURE) if FEATURE in self.inputs else ():
            if pa.types.is_floating(table[name].type) or pa.types.is_signed_integer(table[name].type):
                values = numbers(table[name])
                columns[name] = pa.array(values, mask=np.isnan(values))
        arrays = [columns[field.name] if field.name in columns else table[field.name] for field in schema]
        return pa.table(
            [array.cast(kind) for array, kind in zip(arrays, schema.types, strict=True)], schema=schema
        )

    def fitted(self, group: pa.Table) -> pa.Table:
        """One whole group, with its learnt columns. Sorting makes the folds independent of row order."""
        order = [*self.canonical.times.names, *self.stems(FEATURE), *self.stems(LOSS)]
        group = group.sort_by([(name, "ascending") for name in order])
        usable = np.asarray(group["usable"])
        x = (
            learners.design_matrix(group.select(self.stems(FEATURE)).filter(usable))
            if usable.any()
            else np.empty(0)
        )
        for loss, chance, expected in zip(*map(self.stems, (LOSS, CHANCE, EXPECTED)), strict=True):
            losses, learnt = numbers(group[loss])[usable], np.full((2, len(group)), np.nan)
            if np.count_nonzero(~np.isnan(losses)) >= self.spec.min_answered:
                learnt[:, usable] = learners.cross_fit(self.spec, x, losses)
            group = group.append_column(chance, nullable(learnt[0])).append_column(
                expected, nullable(learnt[1])
            )
        return group.select(self.schema(LOSS, CHANCE, EXPECTED).names)

    def terms(self, table: pa.Table) -> pa.Table:
        """mu + answered (loss - mu) / (1 - pi). The plug-in keeps mu alone, and weighting sets it to 0."""
        spec, usable = self.spec, np.asarray(table["usable"])
        columns = {name: table[name] for name in self.schema().names}
        for index in range(len(spec.models)):
            loss, chance, expected = (numbers(table[f"{stem}{index}"]) for stem in (LOSS, CHANCE, EXPECTED))
            base = np.zeros(len(loss)) if spec.estimator == "ipw" else expected
            correction = np.where(np.isnan(loss), 0, loss - base) / np.maximum(1 - chance, spec.epsilon)
            term = expected if spec.estimator == "plugin" else base + correction
            for stem, values in ((LOSS, loss), (TERM, term), (CAPPED, chance > 1 - spec.epsilon + 1e-12)):
                columns[f"{stem}{index}"] = nullable(np.where(usable, values, np.nan))
        return pa.table(columns).select(self.schema(LOSS, TERM, CAPPED).names)
