"""The pictures. Blue favours the first model and orange the second, as in Okabe and Ito's palette.

Undecided is grey or pale, and discoveries carry a mark too, so that no meaning rests on colour alone.
"""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from savi_spark.findings.findings import Findings
from savi_spark.folding.columns import spelled
from savi_spark.folding.schemas import PATHS
from savi_spark.report.views import CARD_ROWS, MATRIX_MODELS, View
from savi_spark.stats._rule import WITHOUT_LAG_FACTOR, lag_factor
from savi_spark.support.errors import InputError, nearest

BLUE, ORANGE, GREY, INK = "#0072B2", "#D55E00", "#E4E4E4", "#222222"
_PALE = {1: "#BBDAEC", 0: GREY, -1: "#F4D2B8"}
_SCALE = LinearSegmentedColormap.from_list("advantage", [ORANGE, "#F7F7F7", BLUE])
_MARKED_CELLS = 3000


class Picture(Figure):
    """Shows itself in a notebook without pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        out = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(out, format="png", dpi=110)
        return out.getvalue()


def _plain(text: str) -> str:
    """Dollar signs would start mathematics."""
    return text.replace("$", r"\$")


def _names(view: View) -> list[str]:
    return [_plain(spelled(name, 32)) for name in view.pair]


def _figure(width: float, height: float, title: str) -> Picture:
    figure = Picture(figsize=(width, height), layout="constrained")
    figure.suptitle(title, fontsize=12, fontweight="bold")
    return figure


def _paths(view: View) -> Picture:
    (rounds, group), (a, b), about = view.path(), _names(view), view.findings.about
    figure = _figure(9, 5.6, f"{a} vs {b}" + (f" at {_plain(view.place(group))}" if about.by else ""))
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
    top.set_ylabel(f"above 0 favours\n{a}")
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
    bottom.set(ylabel="e-value", xlabel=_plain(along or "rounds"))
    for axes in (top, bottom):
        axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _map_panel(axes: Axes, cells: pl.DataFrame, norm: Normalize) -> None:
    lat, lon, advantage, found = (cells[name].to_numpy() for name in ("lat", "lon", "advantage", "found"))
    # A discovery keeps at least half its colour however small it is; the rest is washed towards grey.
    strength = np.abs(found)[:, None]
    sure = _SCALE(0.5 + np.sign(found) * np.maximum(np.abs(norm(advantage) - 0.5), 0.22))[:, :3]
    colours = strength * sure + (1 - strength) * (
        0.3 * _SCALE(norm(advantage))[:, :3] + 0.7 * np.array(to_rgb(GREY))
    )
    (lats, rows), (lons, columns) = np.unique(lat, return_inverse=True), np.unique(lon, return_inverse=True)
    if min(len(lats), len(lons)) > 1 and len(cells) > max(0.25 * len(lats) * len(lons), len(lats), len(lons)):
        image = np.ones((len(lats), len(lons), 3))
        image[rows, columns] = colours
        axes.pcolormesh(lons, lats, image, shading="nearest")
        size = min(6000 / len(cells), 30)
    else:
        size = min(8000 / max(len(cells), 1), 25)
        axes.scatter(
            lon, lat, s=max(8 * size, 3), c=colours, edgecolors="#888888", linewidths=0.3 * (size > 2)
        )
        axes.margins(0.1)
    if len(cells) <= _MARKED_CELLS:
        for chosen, marker in ((found > 0.5, "^"), (found < -0.5, "v")):
            axes.scatter(lon[chosen], lat[chosen], s=size, marker=marker, color=INK, linewidths=0)


def _map(view: View) -> Picture:
    panels, (a, b) = view.cells(), _names(view)
    sizes = np.abs(np.concatenate([cells["advantage"].to_numpy() for cells in panels.values()]))
    if not len(sizes):
        raise InputError("There is nothing to map: no group has both a latitude and a longitude.")
    reach = float(np.quantile(sizes, 0.98)) or 1.0
    norm = Normalize(-reach, reach, clip=True)
    figure = _figure(
        max(4 * len(panels), 8.5),
        4.6 if len(panels) > 1 else 5.6,
        f"Where {a} (blue) or {b} (orange) is better",
    )
    every = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (title, cells) in zip(every, panels.items(), strict=True):
        _map_panel(axes, cells, norm)
        axes.set(title=_plain(title), xlabel="longitude")
    every[0].set_ylabel("latitude")
    marks = f"▲ {a}, ▼ {b}" if max(map(len, panels.values())) <= _MARKED_CELLS else "in strong colour"
    label = f"advantage of {a}\nDiscoveries: {marks}. Grey and pale cells are undecided."
    figure.colorbar(
        ScalarMappable(norm, _SCALE), ax=every, location="bottom", shrink=0.5, aspect=35, label=label
    )
    return figure


def _board(
    axes: Axes, rows: list[str], columns: list[str], cells: Mapping[tuple[int, int], tuple[str, str]]
) -> None:
    """`cells` holds a colour and a text."""
    image = np.ones((len(rows), len(columns), 3))
    for (row, column), (colour, text) in cells.items():
        image[row, column] = to_rgb(colour)
        ink = "white" if colour in (BLUE, ORANGE) else INK
        axes.text(
            column + 0.5,
            row + 0.5,
            text,
            ha="center",
            va="center",
            fontsize=9 if len(columns) <= 10 else 7,
            color=ink,
        )
    axes.pcolormesh(image, edgecolors="white", linewidth=2)
    axes.set_ylim(len(rows), 0)
    slanted = max(len(line) for label in columns for line in label.split("\n")) * len(columns) > 80
    style: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(np.arange(len(columns)) + 0.5, list(map(_plain, columns)), fontsize=9, **style)
    axes.set_yticks(np.arange(len(rows)) + 0.5, list(map(_plain, rows)), fontsize=9)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _legend(figure: Figure, entries: Mapping[str, str]) -> None:
    patches = [Patch(color=colour, label=label) for colour, label in entries.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def _scorecard(view: View) -> Picture:
    cells, columns, partial = view.card()
    if cells.is_empty():
        raise InputError("There is no result in that group.")
    a, b = _names(view) if view.lead else ("the first model", "the second model")
    rows = dict(cells.select("group", "row").unique(maintain_order=True).iter_rows())
    title = f"Advantage of {a} over {b}" + (
        f"\nin the {CARD_ROWS} groups with the strongest evidence" if partial else ""
    )
    figure = _figure(max(9, 0.75 * len(columns) + 2), 2.2 + 0.32 * len(rows), title)
    board = {
        (list(rows).index(cell["group"]), columns.index(cell["column"])): (
            {1: BLUE, -1: ORANGE}.get(cell["found"], _PALE[cell["won"]]),
            {1: "▲ ", -1: "▼ "}.get(cell["found"], {1: "△ ", -1: "▽ ", 0: ""}[cell["won"]])
            + f"{cell['advantage']:.2g}",
        )
        for cell in cells.iter_rows(named=True)
    }
    axes = figure.subplots()
    _board(axes, list(rows.values()), columns, board)
    keys = view.findings.keys
    axes.set(
        xlabel=_plain(keys.get(view.lead or "", "")),
        ylabel=_plain(", ".join(keys[key] for key in keys if key != view.lead)),
    )
    entries = {BLUE: f"▲ {a} is better", _PALE[1]: "△ only before correction", ORANGE: f"▼ {b} is better"}
    _legend(figure, entries | {_PALE[-1]: "▽ only before correction", GREY: "undecided"})
    return figure


def _matrix(view: View) -> Picture:
    wins, about = view.wins(), view.findings.about
    models = view.findings.ranking[:MATRIX_MODELS]
    board = {}
    for (a, b), won in wins.items():
        if a in models and b in models:
            lost = wins[b, a]
            mark = "▲" if won > lost else "▼" if won < lost else ""
            word = {"▲": "▲ better", "▼": "▼ worse", "": "undecided"}[mark] if len(models) <= 10 else mark
            text = f"{mark} {won:,} : {lost:,}" if about.by and len(models) <= 10 else word
            board[models.index(a), models.index(b)] = ({"▲": BLUE, "▼": ORANGE, "": GREY}[mark], text)
    title = (
        "Groups in which the row is better : worse than the column"
        if about.by
        else "Is the row better than the column?"
    )
    title += (
        f"\namong the {len(models)} best of {len(about.models)} models"
        if len(about.models) > len(models)
        else ""
    )
    figure = _figure(9, 2.2 + min(0.5 * len(models), 6.5), title)
    labels = [spelled(model, 24) for model in models]
    _board(figure.subplots(), labels, labels, board)
    mostly = "mostly " if about.by else ""
    _legend(
        figure,
        {
            BLUE: f"▲ {mostly}better",
            ORANGE: f"▼ {mostly}worse",
            GREY: "undecided" + " or even" * bool(about.by),
        },
    )
    return figure


KINDS: dict[str, Callable[[View], Picture]] = {
    "map": _map,
    "scorecard": _scorecard,
    "paths": _paths,
    "matrix": _matrix,
}


def suitable(view: View) -> list[str]:
    about = view.findings.about
    free = [key for key in view.findings.keys if key not in view.fixed]
    fits = {
        "map": view.position is not None and set(view.position) <= set(free),
        "scorecard": bool(free),
        "paths": PATHS in view.findings.tables,
        "matrix": len(about.models) > 2,
    }
    return [kind for kind, fit in fits.items() if fit] or ["scorecard"]


def draw(
    findings: Findings, kind: str | None, pair: tuple[str, str] | None, group: Mapping[str, Any]
) -> Picture:
    view = View.of(findings, pair, group)
    kind = kind or suitable(view)[0]
    if kind not in KINDS:
        raise InputError(f"There is no picture {kind!r}. {nearest(kind, KINDS)}")
    return KINDS[kind](view)
