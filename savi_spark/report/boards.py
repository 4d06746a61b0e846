"""Pictures of labelled cells: the scorecard, and the matrix of all pairs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from savi_spark.folding.columns import spelled
from savi_spark.report.picture_data import CARD_ROWS, Card, scorecard
from savi_spark.report.style import BLUE, GREY, INK, ORANGE, SCALE, Picture, model_names, new_figure, no_math
from savi_spark.report.views import MATRIX_MODELS, View

_LIGHTNESS = np.array([0.3, 0.59, 0.11])


def _board(
    axes: Axes,
    rows: list[str],
    columns: list[str],
    cells: Mapping[tuple[int, int], tuple[Any, str]],
    font: float | None = None,
) -> None:
    """`cells` holds a colour and a text."""
    image = np.ones((len(rows), len(columns), 3))
    for (row, column), (colour, text) in cells.items():
        image[row, column] = to_rgb(colour)
        ink = "white" if image[row, column] @ _LIGHTNESS < 0.55 else INK
        axes.text(
            column + 0.5,
            row + 0.5,
            text,
            ha="center",
            va="center",
            fontsize=font or (9 if len(columns) <= 10 else 7),
            color=ink,
        )
    axes.pcolormesh(image, edgecolors="white", linewidth=2)
    axes.set_ylim(len(rows), 0)
    slanted = max(len(line) for label in columns for line in label.split("\n")) * len(columns) > 80
    style: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(np.arange(len(columns)) + 0.5, list(map(no_math, columns)), fontsize=9, **style)
    axes.set_yticks(np.arange(len(rows)) + 0.5, list(map(no_math, rows)), fontsize=9)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _legend(figure: Figure, entries: Mapping[str, str]) -> None:
    patches = [Patch(color=colour, label=label) for colour, label in entries.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def draw_matrix(view: View) -> Picture:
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
    figure = new_figure(9, 2.2 + min(0.5 * len(models), 6.5), title)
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


def _label(cell: Mapping[str, Any], card: Card) -> str:
    mark = {1: "▲", -1: "▼"}.get(cell["found"], {1: "△", -1: "▽", 0: ""}[cell["won"]])
    value = cell["value"]
    size = (
        f"{value:.2g}"
        if not card.is_in_percent
        else f"{value:,.0f}"
        if abs(value) >= 9.95
        else f"{value:.1f}"
    )
    return f"{mark} {size}".strip() + (f"\n{cell['rmse']:.3g}" if "rmse" in cell else "")


def draw_scorecard(view: View) -> Picture:
    card = scorecard(view)
    a, b = model_names(view) if view.lead else ("the first model", "the second model")
    rows = dict(card.cells.select("group", "row").unique(maintain_order=True).iter_rows())
    panels = card.cells.partition_by("panel", maintain_order=True)
    is_rmse = "rmse" in card.cells.columns
    loss = "RMSE" if is_rmse else "loss"
    title = (
        f"How much lower the {loss} of {a} is than that of {b}, in percent"
        if card.is_in_percent
        else f"Advantage of {a} over {b}"
    )
    title += f"\nin the {CARD_ROWS} groups with the strongest evidence" * card.is_partial
    across = min(len(panels), 2 if len(card.columns) <= 10 else 1)
    down = math.ceil(len(panels) / across)
    height = 1.9 + down * (0.55 + (0.4 if is_rmse else 0.3) * len(rows))
    figure = new_figure(max(9, 0.58 * len(card.columns) * across + 2.2), height, title)
    every = figure.subplots(down, across, squeeze=False).ravel()

    # One far larger value would leave all the others white.
    reach = float(np.quantile(card.cells["value"].abs().to_numpy(), 0.95)) or 1.0
    norm = Normalize(-reach, reach, clip=True)
    for index, (axes, cells) in enumerate(zip(every, panels, strict=False)):
        board = {
            (list(rows).index(cell["group"]), card.columns.index(cell["column"])): (
                SCALE(norm(cell["value"])),
                _label(cell, card),
            )
            for cell in cells.iter_rows(named=True)
        }
        _board(axes, list(rows.values()), card.columns, board, 8 if len(card.columns) * across > 8 else 9)
        axes.set_title(no_math(cells["panel"][0]), fontsize=10)
        axes.set(
            xlabel=no_math(view.lead_label), ylabel=no_math(card.row_label) if index % across == 0 else ""
        )
        axes.tick_params(labelleft=index % across == 0)
    for axes in every[len(panels) :]:
        axes.set_visible(False)
    label = f"▲ {a} is better, ▼ {b} is better; △ ▽ only before correction; no mark, undecided"
    label += f"\nBelow each change is the RMSE of {a}." * is_rmse
    figure.colorbar(
        ScalarMappable(norm, SCALE),
        ax=every,
        location="bottom",
        shrink=0.5,
        aspect=45,
        extend="both",
        label=label,
    )
    return figure
