"""One comparison's interval and evidence are drawn over time."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator

from savi_spark.folding.task.schemas import PATHS
from savi_spark.report.figures.style import Picture, new_figure, no_math, worded
from savi_spark.report.prepared.paths import ALARM, Path, alarms_of, axis_title, paths_of
from savi_spark.report.prepared.shades import BLUE, INK, ORANGE
from savi_spark.report.prepared.sheet import sheet_from, strongest_rows
from savi_spark.report.views import Subject, View
from savi_spark.support.errors import InputError

_POINTS, _MOST_ALARMS = 1500, 200


def _draw_advantage(axes: Axes, path: Path, pair: Subject, alpha: float) -> None:
    x, advantage, lower, upper = (
        path.points[name].to_numpy() for name in ("x", "advantage", "lower", "upper")
    )
    axes.axhline(0, color=INK, linewidth=0.8)
    axes.plot(x, advantage, color=INK, linewidth=1.4, label="advantage so far")
    if path.limits and not np.isnan(upper).all():
        axes.set_ylim(path.limits)
        floor = np.where(np.isnan(lower), path.limits[0], lower)
        label = f"{100 * (1 - alpha):g}% confidence sequence"
        axes.fill_between(x, floor, upper, color="#CFCFCF", linewidth=0, label=label)
        for decided, colour, model in ((lower > 0, BLUE, "{a}"), (upper < 0, ORANGE, "{b}")):
            if decided.any():
                label = worded(f"winner, taken alone: {model}", pair)
                axes.fill_between(
                    x, floor, upper, where=decided, color=colour, alpha=0.45, linewidth=0, label=label
                )
    named = set()
    for at, event in path.events:
        colour, style = ("#B3261E", "-.") if event.kind == ALARM else (INK, ":")
        axes.axvline(
            at, color=colour, linestyle=style, linewidth=1, label="" if event.kind in named else event.kind
        )
        named.add(event.kind)


def _draw_evidence(axes: Axes, path: Path, pair: Subject) -> None:
    x = path.points["x"].to_numpy()
    for side, colour, style in (("a", BLUE, "-"), ("b", ORANGE, "--")):
        label = worded(f"evidence for {{{side}}}", pair)
        axes.plot(x, path.points[f"evidence_{side}"].to_numpy(), style, color=colour, label=label)
    if path.level is not None:
        label = f"decides alone, e = {10**path.level:.0f}"
        axes.axhline(path.level, color=INK, linewidth=0.8, linestyle=":", label=label)
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"$10^{{{power:g}}}$"))
    if x.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))


def draw_paths(view: View) -> Picture:
    about, (pair,) = view.findings.about, view.subjects
    rows = sheet_from(view, strongest_rows(view, 1)).rows
    if not len(rows):
        raise InputError(f"There is no result for {' vs '.join(pair)} at {view.place(view.fixed)}.")
    has_paths = PATHS in view.findings.tables
    if not (paths := has_paths and paths_of(view, rows, _POINTS, alarms_of(view, rows, _MOST_ALARMS))):
        raise InputError("This picture needs each round. Compare with paths=True, or --paths.")
    group = rows.row(0, named=True)
    figure = new_figure(
        9, 5.6, worded("{a} vs {b}", pair) + f" at {no_math(view.place(group))}" * bool(about.by)
    )
    top, bottom = figure.subplots(2, 1, sharex=True)
    _draw_advantage(top, paths[0], pair, about.alpha)
    _draw_evidence(bottom, paths[0], pair)
    top.set_ylabel(no_math(view.measure(group)))
    top.set_title(worded("Above 0 favours {a}.", pair), fontsize=9, loc="left")
    bottom.set(ylabel="e-value", xlabel=no_math(axis_title(about)))
    for axes in (top, bottom):
        axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
        axes.spines[["top", "right"]].set_visible(False)
    return figure
