"""The pictures of calibration: reliability diagrams, and the evidence by feature."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.findings.findings import Findings
from savi_spark.folding.columns import spelled
from savi_spark.folding.task.schemas import FEATURES, RELIABILITY
from savi_spark.report.style import BLUE, GREY, INK, ORANGE, Picture, new_figure, no_math
from savi_spark.report.views import fixed_keys, where_equal
from savi_spark.support.errors import InputError, counted, listed, nearest

_MOST_MODELS, _MOST_FEATURES, _PANELS_A_ROW = 6, 12, 3


@dataclass(frozen=True, eq=False)
class ModelsView:
    """Some models, within the groups that `fixed` leaves."""

    findings: Findings
    models: list[str]
    fixed: dict[str, Any]

    @classmethod
    def of(cls, findings: Findings, model: str | None, group: Mapping[str, Any]) -> ModelsView:
        totals = sorted(findings.totals, key=lambda total: -total["discoveries"])
        models = [total["model"] for total in totals]
        if model is not None and model not in models:
            raise InputError(f"The result has no model {model!r}. It has: {listed(models)}.")
        return cls(findings, models[:_MOST_MODELS] if model is None else [model], fixed_keys(findings, group))

    def rows(self, table: str) -> Frame:
        if table not in self.findings.tables:
            remedy = "with --features" if table == FEATURES else "again"
            raise InputError(f"This picture needs the table {table!r}. Test calibration {remedy}.")
        frame = self.findings.tables[table].frame
        return where_equal(frame, self.fixed).filter(nw.col("model").is_in(self.models))

    def collect(self, frame: Frame) -> pl.DataFrame:
        rows = pl.DataFrame(self.findings.engine.collect(frame))
        if not len(rows):
            raise InputError(f"There is no result at {self.place}.")
        return rows

    @property
    def place(self) -> str:
        keys = self.findings.keys
        return ", ".join(f"{keys[key]}={spelled(value, 24)}" for key, value in self.fixed.items())

    def title(self, what: str) -> str:
        free = [name for key, name in self.findings.keys.items() if key not in self.fixed]
        where = f" at {self.place}" * bool(self.fixed) + f", over every {' and '.join(free)}" * bool(free)
        return textwrap.fill(no_math(what + where), 70)


def _reliability(view: ModelsView) -> pl.DataFrame:
    """Each round of each group counts once."""
    findings, on = view.findings, [*view.findings.keys, "model"]
    rounds = view.rows(findings.about.kind).select(*on, "rounds")
    weight = nw.col("rounds") * nw.col("share").fill_null(1.0)
    terms = {name: nw.col(name) * weight for name in ("stated", "observed")} | {"weight": weight}
    joined = findings.engine.join(view.rows(RELIABILITY), rounds, on, "inner").with_columns(**terms)
    sums = joined.group_by("model", "bin").agg(nw.col(*terms).sum(), nw.col("share").count())
    return view.collect(sums).with_columns(pl.col("stated", "observed") / pl.col("weight")).sort("bin")


def draw_reliability(view: ModelsView) -> Picture:
    points = _reliability(view)
    models = [model for model in view.models if model in points["model"]]
    has_bins, is_ensemble = points["share"].sum() > 0, "crps" in view.findings.about.score
    columns, rows = min(len(models), _PANELS_A_ROW), math.ceil(len(models) / _PANELS_A_ROW)
    heights = [3, 1] if has_bins or is_ensemble else [3]
    figure = new_figure(max(3.3 * columns, 5.5), 0.4 + rows * (sum(heights) + 0.5), view.title("Reliability"))
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for index, model in enumerate(models):
        own, (row, column) = points.filter(model=model), divmod(index, columns)
        top = figure.add_subplot(grid[row * len(heights), column], xlim=(0, 1), ylim=(0, 1))
        top.plot([0, 1], [0, 1], color=INK, linewidth=0.8, linestyle="--")
        top.plot(own["stated"], own["observed"], color=BLUE, marker="o", markersize=4, clip_on=False)
        top.set_title(no_math(spelled(model, 32)), fontsize=10)
        top.set_xlabel("stated probability" if has_bins else "level")
        top.set_ylabel("how often it came true" if has_bins else "share of outcomes below")
        if len(heights) == 1:
            continue
        bottom = figure.add_subplot(grid[row * len(heights) + 1, column], xlim=(0, 1))
        if has_bins:
            middles, shares = own["bin"] / 10 - 0.05, own["weight"] / own["weight"].sum()
            bottom.bar(middles, shares, 0.09, color=BLUE, alpha=0.5)
            bottom.set_ylabel("share of\nforecasts")
        else:
            bottom.bar(
                np.arange(0.05, 1, 0.1), np.diff([0, *own["observed"], 1]), 0.09, color=BLUE, alpha=0.5
            )
            bottom.axhline(0.1, color=INK, linewidth=0.8, linestyle="--")
            bottom.set_ylabel("share of\nranks")
    return figure


def _evidence(view: ModelsView) -> pl.DataFrame:
    """The mean e-value over the groups, and the direction in the group that has the largest."""
    rows, on = view.rows(FEATURES), ["model", "feature"]
    tops = rows.group_by(*on).agg(top=nw.col("log_e").max())
    gap = nw.col("log_e") - nw.col("top")
    terms = view.findings.engine.join(rows, tops, on, "inner").with_columns(
        share=gap.exp(), direction=nw.when(gap == 0).then(nw.col("direction"))
    )
    means = terms.group_by(*on).agg(nw.col("share").mean(), nw.col("top", "direction").max())
    return view.collect(means).with_columns(log_e=pl.col("top") + pl.col("share").log())


def draw_features(view: ModelsView) -> Picture:
    evidence, about = _evidence(view), view.findings.about
    models = [model for model in view.models if model in evidence["model"]]
    shown, level = min(len(about.features), _MOST_FEATURES), about.exposing_log_e / math.log(10)
    figure = new_figure(9, 0.9 + len(models) * (0.7 + 0.34 * shown), view.title("Evidence by feature"))
    panels = figure.subplots(len(models), 1, sharex=True, squeeze=False)[:, 0]
    for panel, model in zip(panels, models, strict=True):
        own = evidence.filter(model=model).sort("log_e", "feature", descending=[True, False]).head(shown)
        sizes = own["log_e"].to_numpy() / math.log(10)
        panel.barh(range(len(own)), sizes, color=[ORANGE if size >= level else GREY for size in sizes])
        panel.set_yticks(range(len(own)), [no_math(spelled(name, 24)) for name in own["feature"]])
        panel.invert_yaxis()
        panel.axvline(0, color=INK, linewidth=0.8)
        panel.axvline(level, color=INK, linewidth=0.8, linestyle="--")
        panel.set_title(no_math(spelled(model, 32)), fontsize=10, loc="left")
        for row in np.flatnonzero(sizes >= level).tolist():
            words = no_math(textwrap.fill(spelled(own["direction"][row], 110), 56))
            panel.text(1.01, row, words, transform=panel.get_yaxis_transform(), va="center", fontsize=8)
    left_out = f" (the strongest {shown} of {counted(len(about.features), 'feature')})"
    panels[-1].set_xlabel("log10 of the e-value" + left_out * (shown < len(about.features)))
    return figure


KINDS: dict[str, Callable[[ModelsView], Picture]] = {
    "reliability": draw_reliability,
    "features": draw_features,
}


def draw(findings: Findings, kind: str, model: str | None, group: Mapping[str, Any]) -> Picture:
    if kind not in KINDS:
        raise InputError(f"There is no picture {kind!r}. {nearest(kind, KINDS)}")
    return KINDS[kind](ModelsView.of(findings, model, group))
