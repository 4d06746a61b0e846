"""Each group's estimates and intervals follow from the sums of its rows' terms.

A model's counterfactual loss is the mean of its terms, and a pair's advantage is the mean of their
difference. The engine takes those sums, so no group need fit in memory here. With a time the interval is an
asymptotic confidence sequence, and without one it is a normal interval for one look. A group that cannot be
judged gets a `reason` in the place of a winner.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa

from savi_spark.abstaining.rows import CAPPED, LOSS, TERM, Rows
from savi_spark.engines.computing import Engine, Frame
from savi_spark.findings.names import COUNTERFACTUAL, column_names
from savi_spark.folding.arrow_values import nullable, numbers
from savi_spark.folding.questions.comparison import pairs_of
from savi_spark.scores import Loss
from savi_spark.stats import mixture_rho, robbins_boundary
from savi_spark.stats._rule import HORIZON
from savi_spark.support.arrays import Floats

_TEXTS = ("model_a", "model_b", "winner", "estimator", "guarantee", "looks", "reason")
_COUNTS = ("pair", "rows", "skipped", "capped_a", "capped_b")
_CAPPED_ENOUGH_TO_JUDGE = 20


@dataclass(frozen=True, eq=False)
class Estimates:
    rows: Rows

    @property
    def pairs(self) -> list[tuple[int, int | None]]:
        spec = self.rows.spec
        return [(int(a), int(b)) for a, b in pairs_of(spec)] if len(spec.models) > 1 else [(0, None)]

    @property
    def guarantee(self) -> str:
        return "asymptotic" if self.rows.spec.estimator == "doubly_robust" else "none"

    @property
    def schema(self) -> pa.Schema:
        kinds = dict.fromkeys(_TEXTS, pa.large_string()) | dict.fromkeys(_COUNTS, pa.int64())
        names = ("pair", *column_names(COUNTERFACTUAL, COUNTERFACTUAL))
        return pa.schema(
            [*self.rows.canonical.keys, *((name, kinds.get(name, pa.float64())) for name in names)]
        )

    def totals(self, engine: Engine, terms: Frame) -> Frame:
        """A row of sums for each group, however large the group is."""
        rows, keys = self.rows, self.rows.canonical.keys.names
        gaps = {
            f"gap{a}_{b}": nw.col(f"{TERM}{b}") - nw.col(f"{TERM}{a}") for a, b in self.pairs if b is not None
        }
        seen = {
            f"seen{i}": nw.col(name) * (~nw.col(f"{LOSS}{i}").is_null()).cast(nw.Float64)
            for i, name in enumerate(rows.stems(CAPPED))
        }
        terms = terms.with_columns(**gaps, **seen, whole=nw.lit(0), used=nw.col("usable").cast(nw.Float64))
        series, by = [*rows.stems(TERM), *gaps], ["whole", *keys]
        sums = [nw.len().alias("all"), nw.col("used", *seen, *rows.stems(CAPPED)).sum()]
        for names, statistics in (
            (series, ("mean", "var")),
            (rows.stems(LOSS), ("mean", "count", "min", "max")),
        ):
            sums += [
                getattr(nw.col(name), how)().alias(f"{name}_{how}") for name in names for how in statistics
            ]
        if rows.spec.time:
            terms = terms.with_columns(judged=nw.when(nw.col("usable")).then(nw.col("t0")))
            sums += [nw.col("judged").min().alias("earliest"), nw.col("judged").max().alias("latest")]
        totals = terms.group_by(*by).agg(*sums)
        if not rows.spec.time:
            return totals
        # Rows that share a time may depend on each other, so their deviations are also summed by time.
        centred = engine.join(terms, totals.select(*by, *(f"{name}_mean" for name in series)), by, "inner")
        centred = centred.with_columns((nw.col(name) - nw.col(f"{name}_mean")).alias(name) for name in series)
        by_time = centred.group_by(*by, *rows.canonical.times.names).agg(nw.col(*series).sum())
        squares = {f"{name}_by_time": nw.col(name) * nw.col(name) for name in series}
        return engine.join(
            totals, by_time.with_columns(**squares).group_by(*by).agg(nw.col(*squares).sum()), by, "left"
        )

    def _interval(self, totals: pa.Table, name: str) -> tuple[Floats, Floats, Floats, Floats]:
        """The mean, its interval, and the p-value of its being 0.

        With a time this is (B.26) of Choe (2023), with 2 (n rho^2 + 1): Robbins' boundary at v = n.
        """
        from scipy.special import ndtr, ndtri

        spec, n = self.rows.spec, np.maximum(numbers(totals["used"]), 1)
        mean, variance = numbers(totals[f"{name}_mean"]), numbers(totals[f"{name}_var"])
        if spec.time:
            variance = np.where(
                n >= spec.min_rounds, np.maximum(variance, numbers(totals[f"{name}_by_time"]) / n), np.nan
            )
        spread = np.sqrt(np.where(variance > 0, variance, np.nan))
        z = np.sqrt(n) * mean / spread
        if spec.time:
            rho = mixture_rho(HORIZON, spec.alpha)
            reach = spread * robbins_boundary(n, rho, 1 / spec.alpha) / n
            p = np.minimum(np.sqrt(1 + n / rho) * np.exp(-z * z * n / (2 * (n + rho))), 1)
        else:
            reach, p = spread * ndtri(1 - spec.alpha / 2) / np.sqrt(n), 2 * ndtr(-np.abs(z))
        return mean, mean - reach, mean + reach, p

    def _model(self, totals: pa.Table, model: int) -> tuple[dict[str, Floats], Any]:
        """One model's columns, and for each group why it has no verdict, or None."""
        spec, score, name = self.rows.spec, self.rows.canonical.score, self.rows.spec.models[model]
        answered, selective, least, most = (
            numbers(totals[f"{LOSS}{model}_{how}"]) for how in ("count", "mean", "min", "max")
        )
        capped, seen = (np.nan_to_num(numbers(totals[f"{stem}{model}"])) for stem in (CAPPED, "seen"))
        coverage, enough = answered / numbers(totals["used"]), answered >= spec.min_answered
        loss, lower, upper = (
            np.where(enough, statistic, np.nan) for statistic in self._interval(totals, f"{TERM}{model}")[:3]
        )
        in_unit_range = (least >= 0) & (most <= 1) if isinstance(score, Loss) else score.bound == 1
        columns = {
            "coverage": coverage,
            "selective_loss": selective,
            "counterfactual_loss": loss,
            "lower": lower,
            "upper": upper,
            # (B.1) with the score 1 - loss: right where it answers, and wrong where it abstains.
            "condessa": np.where(in_unit_range, coverage * (1 - 2 * selective) + loss, np.nan),
            "capped": capped,
        }
        reasons = np.full(len(totals), None, dtype=object)
        blind = (capped >= _CAPPED_ENOUGH_TO_JUDGE) & (seen < capped * min(spec.epsilon, 0.05) / 2)
        reasons[blind] = f"{name} almost always abstains on some kinds of row, so its loss there is unknown"
        reasons[~enough] = [
            f"{name} answered {count:.0f} rows, and {spec.min_answered} are needed"
            for count in answered[~enough]
        ]
        return columns, reasons

    def finish(self, totals: pa.Table) -> pa.Table:
        with np.errstate(divide="ignore", invalid="ignore"):
            models = [self._model(totals, model) for model in range(len(self.rows.spec.models))]
            return pa.concat_tables(self._pair(totals, unit, models) for unit in range(len(self.pairs)))

    def _pair(self, totals: pa.Table, unit: int, models: list[tuple[dict[str, Floats], Any]]) -> pa.Table:
        spec, (a, b), used = self.rows.spec, self.pairs[unit], numbers(totals["used"])
        values: dict[str, Any] = {name: totals[name] for name in self.rows.canonical.keys.names}
        values |= {f"{name}_a": column for name, column in models[a][0].items()}
        reasons, decisive = models[a][1].copy(), "lower_a"
        if b is not None:
            values |= {f"{name}_b": column for name, column in models[b][0].items()} | {
                "model_b": spec.models[b]
            }
            reasons, decisive = np.where(reasons.astype(bool), reasons, models[b][1]), "lower"
            known = ~np.isnan(values["counterfactual_loss_a"] + values["counterfactual_loss_b"])
            interval = (
                np.where(known, statistic, np.nan) for statistic in self._interval(totals, f"gap{a}_{b}")
            )
            values |= dict(zip(("advantage", "lower", "upper", "p"), interval, strict=True))
            side = np.where(reasons.astype(bool), 0, (values["lower"] > 0) * 1 - (values["upper"] < 0))
            values["winner"] = np.array([None, spec.models[a], spec.models[b]], dtype=object)[side]
        waiting = np.isnan(values[decisive]) & ~reasons.astype(bool)
        early = bool(spec.time) & (used < spec.min_rounds)
        reasons[waiting] = np.where(
            early, f"a sequence needs {spec.min_rounds} rows", "the losses do not vary"
        )[waiting]
        values |= {
            "pair": unit,
            "model_a": spec.models[a],
            "rows": used,
            "skipped": numbers(totals["all"]) - used,
            "estimator": spec.estimator,
            "guarantee": np.where(reasons.astype(bool), "none", self.guarantee).astype(object),
            "looks": "any" if spec.time else "one",
            "reason": reasons,
        }

        def column(field: pa.Field) -> pa.Array:
            given = values.get(field.name)
            if isinstance(given, pa.ChunkedArray):
                return given
            if not isinstance(given, np.ndarray):
                return pa.repeat(pa.scalar(given, field.type), len(totals))
            if given.dtype == object:
                return pa.array(given, field.type, from_pandas=True)
            return nullable(given).cast(field.type)

        return pa.table([column(field) for field in self.schema], schema=self.schema)
