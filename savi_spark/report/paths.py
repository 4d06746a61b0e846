"""A comparison's interval and evidence over time."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator

from savi_spark.report.style import BLUE, INK, ORANGE, Picture, model_names, new_figure, no_math
from savi_spark.report.views import View
from savi_spark.stats._rule import WITHOUT_LAG_FACTOR, lag_factor


def draw_paths(view: View) -> Picture:
    (rounds, group), (a, b), about = view.path(), model_names(view), view.findings.about
    figure = new_figure(9, 5.6, f"{a} vs {b}" + (f" at {no_math(view.place(group))}" if about.by else ""))
    top, bottom = figure.subplots(2, 1, sharex=True)
    along = about.time[0] if len(about.time) == 1 else None
    x = rounds["t0" if along else "rounds"].to_numpy()
    advantage, lower, upper = (rounds[name].to_numpy() for name in ("advantage", "lower", "upper"))
    top.axhline(0, color=INK, linewidth=0.8)
    top.plot(x, advantage, color=INK, linewidth=1.4, label="advantage so far")
    if not np.isnan(upper).all():
        # The first intervals are far wider than the rest, and would flatten them.
        later = np.concatenate([[0], *(line[len(x) // 8 :] for line in (advantage, lower, upper))])
        low, high = np.nanmin(later), np.nanmax(later)
        margin = 0.15 * (high - low) or 1
        top.set_ylim(low - margin, high + margin)
        floor = np.where(np.isnan(lower), low - margin, lower)
        top.fill_between(
            x,
            floor,
            upper,
            color="#CFCFCF",
            linewidth=0,
            label=f"{100 * (1 - about.alpha):g}% confidence sequence",
        )
        for decided, colour, name in ((lower > 0, BLUE, a), (upper < 0, ORANGE, b)):
            if decided.any():
                top.fill_between(
                    x,
                    floor,
                    upper,
                    where=decided,
                    color=colour,
                    alpha=0.45,
                    linewidth=0,
                    label=f"winner: {name}",
                )
    top.set_ylabel(f"{no_math(view.measure(group, root=False))}\nabove 0 favours {a}")
    for side, colour, style, name in (("a", BLUE, "-", a), ("b", ORANGE, "--", b)):
        bottom.plot(
            x,
            rounds[f"log_e_{side}"].to_numpy() / math.log(10),
            style,
            color=colour,
            label=f"evidence for {name}",
        )
    level = (
        (1 if np.isnan(lower).all() and not np.isnan(upper).all() else 2)
        * (1 if about.method in WITHOUT_LAG_FACTOR else lag_factor(group["lag"]))
        / about.alpha
    )
    bottom.axhline(
        math.log10(level), color=INK, linewidth=0.8, linestyle=":", label=f"decides alone, e = {level:.0f}"
    )
    bottom.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    bottom.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"$10^{{{power:g}}}$"))
    if x.dtype.kind == "M":
        bottom.xaxis.set_major_formatter(ConciseDateFormatter(bottom.xaxis.get_major_locator()))
    bottom.set(ylabel="e-value", xlabel=no_math(along or "rounds"))
    for axes in (top, bottom):
        axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
        axes.spines[["top", "right"]].set_visible(False)
    return figure
