"""Two figures are boards of labelled cells: the scorecard, and the matrix of all pairs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from savi_spark.engines.computing import Frame
from savi_spark.folding.columns import spelled
from savi_spark.report.figures.style import Picture, add_legend, new_figure, no_math, worded
from savi_spark.report.prepared.matrix import matrix_of
from savi_spark.report.prepared.scorecard import scorecard_of
from savi_spark.report.prepared.shades import COLOURS, ink_on, legend
from savi_spark.report.prepared.sheet import Sheet, shaded_rows, sheet_from
from savi_spark.report.views import View, subject_of
from savi_spark.sources.steps.added_keys import REGION
from savi_spark.support.errors import InputError

MOST_LINES, MOST_COLUMNS = 120, 40
_FEW_REGIONS, _MOST_PAIRS = 12, 16
_ANY_PAIR = ("the first model", "the second model")


def _board(
    axes: Axes,
    rows: list[str],
    columns: list[str],
    cells: Mapping[tuple[int, int], tuple[int, str]],
    font: float,
) -> None:
    """Draw cells, each of which has a shade and a text under its row and column."""
    image = np.ones((len(rows), len(columns), 3))
    for (row, column), (shade, text) in cells.items():
        image[row, column] = to_rgb(COLOURS[shade])
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", fontsize=font, color=ink_on(shade))
    axes.pcolormesh(image, edgecolors="white", linewidth=2)
    axes.set_ylim(len(rows), 0)
    slanted = max(len(line) for label in columns for line in label.split("\n")) * len(columns) > 80
    style: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(np.arange(len(columns)) + 0.5, list(map(no_math, columns)), fontsize=9, **style)
    axes.set_yticks(np.arange(len(rows)) + 0.5, list(map(no_math, rows)), fontsize=9)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def draw_matrix(view: View) -> Picture:
    matrix = matrix_of(view)
    place = {model: index for index, model in enumerate(matrix.models)}
    board = {(place[a], place[b]): (own.shade, own.text) for (a, b), own in matrix.meetings.items()}
    figure = new_figure(max(9, 2 + 0.75 * len(place)), 3 + 0.5 * len(place), matrix.title)
    labels = [spelled(model, 24) for model in matrix.models]
    _board(figure.subplots(), labels, labels, board, 9 if len(place) <= 8 else 7)
    add_legend(figure, matrix.legend, _ANY_PAIR, matrix.left_out or "")
    return figure


def _count(view: View, frame: Frame, keys: list[str]) -> int:
    return view.findings.engine.count(frame.select(*keys).unique())


def _sheet(view: View) -> Sheet:
    """Take what a figure can hold, and say what it cannot."""
    findings, lead, region, notes = view.findings, view.lead, view.key(REGION), []
    if lead is None:
        view = replace(
            view, subjects=[subject_of(findings, own) for own in findings.leading_pairs(_MOST_PAIRS)]
        )
        if len(findings.totals) > _MOST_PAIRS:
            notes.append(f"These are the {_MOST_PAIRS} leading pairs of {len(findings.totals):,}.")
    frame = shaded_rows(view)
    if lead and (count := _count(view, frame, [lead])) > MOST_COLUMNS:
        first = view.collect(frame.select(lead).unique().sort(lead, nulls_last=True).head(MOST_COLUMNS))
        frame = view.matching(frame, first, [lead])
        notes.append(f"These are the first {MOST_COLUMNS} of {count:,} leads.")
    if region and not (lead and _count(view, frame, [region]) <= _FEW_REGIONS):
        region = None
    keys = [key for key in findings.keys if key not in (lead, region)]
    if keys and (count := _count(view, frame, keys)) > MOST_LINES:
        weakness = 0 - nw.max_horizontal("log_e_a", "log_e_b")
        lines = frame.with_columns(weakness=weakness).group_by(*keys).agg(nw.col("weakness").min())
        strongest = view.collect(lines.sort("weakness", *keys).head(MOST_LINES).select(*keys))
        frame = view.matching(frame, strongest, keys)
        notes.append(f"These are the {MOST_LINES} of {count:,} rows with the strongest evidence.")
    rows = view.collect(frame)
    if not len(rows):
        raise InputError("There is no result in that group.")
    return sheet_from(view, rows, " ".join(notes))


def draw_scorecard(view: View) -> Picture:
    sheet = _sheet(view)
    view, card = sheet.view, scorecard_of(sheet)
    pair = view.subjects[0] if len(view.subjects) == 1 else _ANY_PAIR
    if card.column:
        columns = view.in_order(card.column, card.cells[card.column]).to_list()
        headings = [spelled(value, 12) for value in columns]
    else:
        columns = list(range(len(view.subjects)))
        headings = ["\nvs ".join(spelled(model, 24) for model in own) for own in view.subjects]
    panels = view.in_order(card.panel, card.cells[card.panel]).to_list() if card.panel else [""]
    boards: dict[Any, dict[tuple[int, int], tuple[int, str]]] = {panel: {} for panel in panels}
    for cell in card.cells.iter_rows(named=True):
        place = cell["line"], columns.index(cell[card.column or "subject"])
        text = f"{cell['text']}\n{cell['below']}".strip()
        boards[cell[card.panel] if card.panel else ""][place] = cell["shade"], text

    lines = [spelled(line, 70) for line in card.lines]
    across = min(len(panels), 2 if len(columns) <= 10 else 1)
    down = math.ceil(len(panels) / across)
    height = 2.4 + down * (0.6 + (0.4 if card.cells["below"][0] else 0.3) * len(card.lines))
    width = max(9, 0.66 * len(columns) * across + 0.5 + 0.085 * max(map(len, lines)))
    figure = new_figure(width, height, worded(card.title, pair))
    every = figure.subplots(down, across, squeeze=False).ravel()
    for index, (axes, (panel, board)) in enumerate(zip(every, boards.items(), strict=False)):
        _board(axes, lines, headings, board, 8 if len(columns) * across > 8 else 9)
        axes.set_title(no_math(spelled(panel, 40)), fontsize=10)
        axes.set_xlabel(no_math(view.title_of(card.column)) if card.column else "")
        axes.set_ylabel(no_math(card.line_title) if index % across == 0 else "")
        axes.tick_params(labelleft=index % across == 0)
    for axes in every[len(panels) :]:
        axes.set_visible(False)
    add_legend(figure, legend(view.findings.about), pair, f"{worded(card.caption, pair)} {sheet.left_out}")
    return figure
