"""The figures of calibration are the reliability diagram, and the evidence by feature."""

from __future__ import annotations

import math
import textwrap

import numpy as np
import polars as pl

from savi_spark.folding.columns import spelled
from savi_spark.report.figures.style import Picture, new_figure, no_math
from savi_spark.report.prepared.calibration import axis_titles, pooled_evidence, pooled_reliability
from savi_spark.report.prepared.shades import BLUE, GREY, INK, ORANGE
from savi_spark.report.views import View
from savi_spark.support.errors import InputError, counted

_MOST_FEATURES, _PANELS_A_ROW = 12, 3


def _title(view: View, what: str) -> str:
    free = [name for key, name in view.findings.keys.items() if key not in view.fixed]
    where = f" at {view.place(view.fixed)}" * bool(view.fixed) + f", over every {' and '.join(free)}" * bool(
        free
    )
    return textwrap.fill(no_math(what + where), 70)


def _by_model(view: View, rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    if not len(rows):
        raise InputError(f"There is no result at {view.place(view.fixed)}.")
    parts = rows.sort("subject", maintain_order=True).partition_by("subject")
    return {view.subjects[part["subject"][0]][0]: part for part in parts}


def draw_reliability(view: View) -> Picture:
    points = pooled_reliability(view)
    models, (across, up) = _by_model(view, points), axis_titles(points)
    has_bins, is_ensemble = not points["share"].has_nulls(), "crps" in view.findings.about.score
    columns, rows = min(len(models), _PANELS_A_ROW), math.ceil(len(models) / _PANELS_A_ROW)
    heights = [3, 1] if has_bins or is_ensemble else [3]
    figure = new_figure(
        max(3.3 * columns, 5.5), 0.4 + rows * (sum(heights) + 0.5), _title(view, "Reliability")
    )
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for index, (model, own) in enumerate(models.items()):
        row, column = divmod(index, columns)
        top = figure.add_subplot(grid[row * len(heights), column], xlim=(0, 1), ylim=(0, 1))
        top.plot([0, 1], [0, 1], color=INK, linewidth=0.8, linestyle="--")
        top.plot(own["stated"], own["observed"], color=BLUE, marker="o", markersize=4, clip_on=False)
        top.set_title(no_math(spelled(model, 32)), fontsize=10)
        top.set(xlabel=across, ylabel=up)
        if len(heights) == 1:
            continue
        bottom = figure.add_subplot(grid[row * len(heights) + 1, column], xlim=(0, 1))
        if has_bins:
            bottom.bar(own["bin"] / 10 - 0.05, own["share"], 0.09, color=BLUE, alpha=0.5)
            bottom.set_ylabel("share of\nforecasts")
        else:
            bottom.bar(
                np.arange(0.05, 1, 0.1), np.diff([0, *own["observed"], 1]), 0.09, color=BLUE, alpha=0.5
            )
            bottom.axhline(0.1, color=INK, linewidth=0.8, linestyle="--")
            bottom.set_ylabel("share of\nranks")
    return figure


def draw_features(view: View) -> Picture:
    models, about = _by_model(view, pooled_evidence(view)), view.findings.about
    shown, level = min(len(about.features), _MOST_FEATURES), about.exposing_log_e / math.log(10)
    figure = new_figure(9, 0.9 + len(models) * (0.7 + 0.34 * shown), _title(view, "Evidence by feature"))
    panels = figure.subplots(len(models), 1, sharex=True, squeeze=False)[:, 0]
    for panel, (model, features) in zip(panels, models.items(), strict=True):
        own = features.head(shown)
        sizes = own["evidence"].to_numpy()
        panel.barh(range(len(own)), sizes, color=[ORANGE if exposes else GREY for exposes in own["exposes"]])
        panel.set_yticks(range(len(own)), [no_math(spelled(name, 24)) for name in own["feature"]])
        panel.invert_yaxis()
        panel.axvline(0, color=INK, linewidth=0.8)
        panel.axvline(level, color=INK, linewidth=0.8, linestyle="--")
        panel.set_title(no_math(spelled(model, 32)), fontsize=10, loc="left")
        for row in own["exposes"].arg_true():
            words = no_math(textwrap.fill(spelled(own["direction"][row], 110), 56))
            panel.text(1.01, row, words, transform=panel.get_yaxis_transform(), va="center", fontsize=8)
    left_out = f" (the strongest {shown} of {counted(len(about.features), 'feature')})"
    panels[-1].set_xlabel("log10 of the e-value" + left_out * (shown < len(about.features)))
    return figure
