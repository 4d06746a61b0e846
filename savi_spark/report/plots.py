"""The matplotlib figures of `result.plot`.

`draw` and `draw_calibration` choose the kind. Each `draw_` function takes a `View`, asks `prepared` for its
numbers, words and shades, and only lays them out. A figure holds far less than a result may, so each kind has
limits, which are the constants here.
"""

from __future__ import annotations

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from savi_spark.engines.computing import Frame
from savi_spark.findings.findings import Findings
from savi_spark.folding.arrow_values import spelled
from savi_spark.folding.tables import PATHS
from savi_spark.report.prepared.boards import matrix_of, scorecard_of
from savi_spark.report.prepared.calibration import axis_titles, pooled_evidence, pooled_reliability
from savi_spark.report.prepared.maps import Map, layer_keys, map_of
from savi_spark.report.prepared.paths import ALARM, Path, alarms_of, axis_title, paths_of
from savi_spark.report.prepared.shades import BLUE, COLOURS, FOUND, GREY, INK, ORANGE, Entry, ink_on, legend
from savi_spark.report.prepared.sheet import Sheet, shaded_rows, sheet_from, strongest_rows
from savi_spark.report.views import Subject, View, fixed_keys, leading_subjects, subject_of
from savi_spark.sources.steps.added_keys import REGION
from savi_spark.support.errors import InputError, counted, listed, nearest

# About this many letters fit in an inch, of a title and of a caption.
_TITLE_LETTERS, _CAPTION_LETTERS = 8, 12
# These are the limits of a scorecard.
MOST_LINES, MOST_COLUMNS = 120, 40
_FEW_REGIONS, _MOST_PAIRS = 12, 16
_ANY_PAIR = ("the first model", "the second model")
# These are those of a map. One with more than _MARKED_CELLS has colours, and no marks.
_MOST_CELLS, _MOST_PANELS, _MARKED_CELLS, _VALUES_READ = 170_000, 3, 3000, 10_000
_POINTS_AN_INCH = 72
# A station's mark is between these many points wide.
_NARROWEST, _WIDEST = 3, 13
_PATH_POINTS, _MOST_ALARMS = 1500, 200
_MOST_MODELS, _MOST_FEATURES, _PANELS_A_ROW = 6, 12, 3


class Picture(Figure):
    """A picture shows itself in a notebook without pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        out = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(out, format="png", dpi=110)
        return out.getvalue()


def _no_math(text: str) -> str:
    """Escape dollar signs, which would start mathematics."""
    return text.replace("$", r"\$")


def _worded(words: str, pair: Sequence[str]) -> str:
    """Put the models' names in the places of {a} and {b}."""
    first, second = (_no_math(spelled(name, 32)) for name in pair)
    return words.format(a=first, b=second)


def _new_figure(width: float, height: float, title: str) -> Picture:
    figure = Picture(figsize=(width, height), layout="constrained")
    lines = (textwrap.fill(line, int(_TITLE_LETTERS * width)) for line in title.split("\n"))
    figure.suptitle("\n".join(lines), fontsize=12, fontweight="bold")
    return figure


def _add_legend(figure: Figure, entries: Sequence[Entry], pair: Sequence[str], caption: str = "") -> None:
    """Put the shades in two columns under the figure, and the caption, wrapped, above them."""
    letters = int(_CAPTION_LETTERS * figure.get_figwidth())
    patches = [
        Patch(
            color=COLOURS[shade],
            label=textwrap.fill(_worded(entry.words, pair) + f": {size}" * bool(size), letters // 2),
        )
        for entry in sorted(entries, key=lambda entry: entry.shades[0][0] < 0)
        for shade, size in entry.shades
    ]
    figure.legend(
        handles=patches,
        title=textwrap.fill(caption, letters),
        loc="outside lower center",
        ncols=2,
        frameon=False,
        fontsize=8,
        title_fontsize=9,
    )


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
    axes.set_xticks(np.arange(len(columns)) + 0.5, list(map(_no_math, columns)), fontsize=9, **style)
    axes.set_yticks(np.arange(len(rows)) + 0.5, list(map(_no_math, rows)), fontsize=9)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def draw_matrix(view: View) -> Picture:
    matrix = matrix_of(view)
    place = {model: index for index, model in enumerate(matrix.models)}
    board = {
        (place[a], place[b]): (meeting.shade, meeting.text) for (a, b), meeting in matrix.meetings.items()
    }
    figure = _new_figure(max(9, 2 + 0.75 * len(place)), 3 + 0.5 * len(place), matrix.title)
    labels = [spelled(model, 24) for model in matrix.models]
    _board(figure.subplots(), labels, labels, board, 9 if len(place) <= 8 else 7)
    _add_legend(figure, matrix.legend, _ANY_PAIR, matrix.left_out or "")
    return figure


def _count(view: View, frame: Frame, keys: list[str]) -> int:
    return view.findings.engine.count(frame.select(*keys).unique())


def _scorecard_sheet(view: View) -> Sheet:
    """Take what a figure can hold, and say what it cannot."""
    findings, lead, region, notes = view.findings, view.lead, view.key(REGION), []
    if lead is None:
        view = replace(
            view, subjects=[subject_of(findings, total) for total in findings.leading_pairs(_MOST_PAIRS)]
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
    sheet = _scorecard_sheet(view)
    view, card = sheet.view, scorecard_of(sheet)
    pair = view.subjects[0] if len(view.subjects) == 1 else _ANY_PAIR
    if card.column:
        columns = view.in_order(card.column, card.cells[card.column]).to_list()
        headings = [spelled(value, 12) for value in columns]
    else:
        columns = list(range(len(view.subjects)))
        headings = ["\nvs ".join(spelled(model, 24) for model in subject) for subject in view.subjects]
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
    figure = _new_figure(width, height, _worded(card.title, pair))
    every = figure.subplots(down, across, squeeze=False).ravel()
    for index, (axes, (panel, board)) in enumerate(zip(every, boards.items(), strict=False)):
        _board(axes, lines, headings, board, 8 if len(columns) * across > 8 else 9)
        axes.set_title(_no_math(spelled(panel, 40)), fontsize=10)
        axes.set_xlabel(_no_math(view.title_of(card.column)) if card.column else "")
        axes.set_ylabel(_no_math(card.line_title) if index % across == 0 else "")
        axes.tick_params(labelleft=index % across == 0)
    for axes in every[len(panels) :]:
        axes.set_visible(False)
    _add_legend(figure, legend(view.findings.about), pair, f"{_worded(card.caption, pair)} {sheet.left_out}")
    return figure


def _values(view: View, key: str) -> pl.Series:
    first = shaded_rows(view).select(key).unique().sort(key, nulls_last=True).head(_VALUES_READ)
    return view.in_order(key, view.collect(first)[key])


def _map_layers(view: View) -> tuple[View, pl.DataFrame | None]:
    """Spread the panels over the lead, or else another key. Fix each other key at its first value."""
    free = [key for key in layer_keys(view) if key not in view.fixed]
    facet = view.lead if view.lead in free else next(iter(free), None)
    for key in free:
        if key != facet and len(values := _values(view, key)):
            view = replace(view, fixed=view.fixed | {key: values[0]})
    if facet is None or not len(values := _values(view, facet)):
        return view, None
    spread = np.linspace(0, len(values) - 1, min(_MOST_PANELS, len(values))).round().astype(int)
    return view, values.gather(spread).to_frame()


def _map_panel(axes: Axes, drawn: Map, cells: pl.DataFrame, inches: float) -> None:
    colours, extent = np.array([to_rgb(COLOURS[shade]) for shade in cells["shade"]]), drawn.extent
    if drawn.raster:
        by_place = np.ones((len(drawn.places) + 1, 3))  # The last is the colour of nowhere.
        by_place[cells["place"].to_numpy()] = colours
        axes.pcolormesh(drawn.raster.lon_edges, drawn.raster.lat_edges, by_place[drawn.raster.places])
        areas = np.full(len(cells), min(500 * inches / len(cells), 30))
    else:
        points_a_degree = _POINTS_AN_INCH * inches / (extent.east - extent.west)
        spacing = drawn.places["spacing"].gather(cells["place"]).to_numpy()
        sizes = (spacing * points_a_degree).clip(_NARROWEST, _WIDEST) ** 2
        axes.scatter(
            cells["lon"], cells["lat"], sizes, colours, edgecolors="#777777", linewidths=0.3, zorder=3
        )
        areas = sizes / 6
    for side, marker in ((1, "^"), (-1, "v")) if len(cells) <= _MARKED_CELLS else ():
        is_found = (side * cells["shade"] >= FOUND).to_numpy()
        lon, lat = (cells[name].to_numpy()[is_found] for name in ("lon", "lat"))
        axes.scatter(lon, lat, areas[is_found], marker=marker, color=INK, linewidths=0, zorder=4)
    axes.plot(*drawn.coast.T, color="#444444", linewidth=0.6)
    axes.set(xlim=(extent.west, extent.east), ylim=(extent.south, extent.north))
    axes.tick_params(labelsize=8)


def draw_map(view: View) -> Picture:
    if view.position is None:
        raise InputError("A map needs numeric `by` columns named lat and lon, or latitude and longitude.")
    view, layers = _map_layers(view)
    drawn = map_of(view, _MOST_CELLS, layers)
    if drawn is None or not len(drawn.cells):
        raise InputError("There is nothing to map: no group has both a latitude and a longitude.")
    facets, extent, (pair,) = [] if layers is None else layers.columns, drawn.extent, view.subjects
    panels = drawn.cells.partition_by(facets) if facets else [drawn.cells]
    shape = np.clip(extent.stretch * (extent.north - extent.south) / (extent.east - extent.west), 0.45, 1.2)
    inches = 8.5 if len(panels) == 1 else 4.3
    title = _worded(drawn.title, pair) + f": {_no_math(view.place(view.fixed))}" * bool(view.fixed)
    figure = _new_figure(max(inches * len(panels), 8.5), min(0.88 * inches * shape, 5.5) + 2.1, title)
    every = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, cells in zip(every, panels, strict=True):
        _map_panel(axes, drawn, cells, inches)
        axes.set_title(_no_math(view.place({key: cells[key][0] for key in facets})), fontsize=10)
    every[0].set_ylabel("latitude")
    _add_legend(figure, legend(view.findings.about), pair, " ".join(drawn.left_out))
    return figure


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
                label = _worded(f"winner, taken alone: {model}", pair)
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
        label = _worded(f"evidence for {{{side}}}", pair)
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
    if not (paths := has_paths and paths_of(view, rows, _PATH_POINTS, alarms_of(view, rows, _MOST_ALARMS))):
        raise InputError("This picture needs each round. Compare with paths=True, or --paths.")
    group = rows.row(0, named=True)
    figure = _new_figure(
        9, 5.6, _worded("{a} vs {b}", pair) + f" at {_no_math(view.place(group))}" * bool(about.by)
    )
    top, bottom = figure.subplots(2, 1, sharex=True)
    _draw_advantage(top, paths[0], pair, about.alpha)
    _draw_evidence(bottom, paths[0], pair)
    top.set_ylabel(_no_math(view.measure(group)))
    top.set_title(_worded("Above 0 favours {a}.", pair), fontsize=9, loc="left")
    bottom.set(ylabel="e-value", xlabel=_no_math(axis_title(about)))
    for axes in (top, bottom):
        axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _title_over_groups(view: View, what: str) -> str:
    free = [name for key, name in view.findings.keys.items() if key not in view.fixed]
    where = f" at {view.place(view.fixed)}" * bool(view.fixed)
    over = f", over every {' and '.join(free)}" * bool(free)
    return textwrap.fill(_no_math(what + where + over), 70)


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
    figure = _new_figure(
        max(3.3 * columns, 5.5), 0.4 + rows * (sum(heights) + 0.5), _title_over_groups(view, "Reliability")
    )
    grid = figure.add_gridspec(rows * len(heights), columns, height_ratios=heights * rows)
    for index, (model, curve) in enumerate(models.items()):
        row, column = divmod(index, columns)
        top = figure.add_subplot(grid[row * len(heights), column], xlim=(0, 1), ylim=(0, 1))
        top.plot([0, 1], [0, 1], color=INK, linewidth=0.8, linestyle="--")
        top.plot(curve["stated"], curve["observed"], color=BLUE, marker="o", markersize=4, clip_on=False)
        top.set_title(_no_math(spelled(model, 32)), fontsize=10)
        top.set(xlabel=across, ylabel=up)
        if len(heights) == 1:
            continue
        bottom = figure.add_subplot(grid[row * len(heights) + 1, column], xlim=(0, 1))
        if has_bins:
            bottom.bar(curve["bin"] / 10 - 0.05, curve["share"], 0.09, color=BLUE, alpha=0.5)
            bottom.set_ylabel("share of\nforecasts")
        else:
            bottom.bar(
                np.arange(0.05, 1, 0.1), np.diff([0, *curve["observed"], 1]), 0.09, color=BLUE, alpha=0.5
            )
            bottom.axhline(0.1, color=INK, linewidth=0.8, linestyle="--")
            bottom.set_ylabel("share of\nranks")
    return figure


def draw_features(view: View) -> Picture:
    models, about = _by_model(view, pooled_evidence(view)), view.findings.about
    shown, level = min(len(about.features), _MOST_FEATURES), about.exposing_log_e / math.log(10)
    figure = _new_figure(
        9, 0.9 + len(models) * (0.7 + 0.34 * shown), _title_over_groups(view, "Evidence by feature")
    )
    panels = figure.subplots(len(models), 1, sharex=True, squeeze=False)[:, 0]
    for panel, (model, features) in zip(panels, models.items(), strict=True):
        strongest = features.head(shown)
        sizes = strongest["evidence"].to_numpy()
        panel.barh(
            range(len(strongest)),
            sizes,
            color=[ORANGE if exposes else GREY for exposes in strongest["exposes"]],
        )
        panel.set_yticks(
            range(len(strongest)), [_no_math(spelled(name, 24)) for name in strongest["feature"]]
        )
        panel.invert_yaxis()
        panel.axvline(0, color=INK, linewidth=0.8)
        panel.axvline(level, color=INK, linewidth=0.8, linestyle="--")
        panel.set_title(_no_math(spelled(model, 32)), fontsize=10, loc="left")
        for row in strongest["exposes"].arg_true():
            words = _no_math(textwrap.fill(spelled(strongest["direction"][row], 110), 56))
            panel.text(1.01, row, words, transform=panel.get_yaxis_transform(), va="center", fontsize=8)
    left_out = f" (the strongest {shown} of {counted(len(about.features), 'feature')})"
    panels[-1].set_xlabel("log10 of the e-value" + left_out * (shown < len(about.features)))
    return figure


def _first_suitable(view: View) -> str:
    free = [key for key in view.findings.keys if key not in view.fixed]
    fits = {
        "map": view.position is not None and set(view.position) <= set(free),
        "scorecard": bool(free),
        "paths": PATHS in view.findings.tables,
        "matrix": len(view.findings.about.models) > 2,
    }
    return next((kind for kind, fit in fits.items() if fit), "scorecard")


def _drawn(kinds: Mapping[str, Callable[[View], Picture]], kind: str, view: View) -> Picture:
    if kind not in kinds:
        raise InputError(f"There is no picture {kind!r}. {nearest(kind, kinds)}")
    return kinds[kind](view)


def draw(
    findings: Findings, kind: str | None, pair: tuple[str, str] | None, group: Mapping[str, Any]
) -> Picture:
    view = View.of_pair(findings, pair, group)
    kinds = {"map": draw_map, "scorecard": draw_scorecard, "paths": draw_paths, "matrix": draw_matrix}
    return _drawn(kinds, kind or _first_suitable(view), view)


def draw_calibration(findings: Findings, kind: str, model: str | None, group: Mapping[str, Any]) -> Picture:
    subjects = leading_subjects(findings)
    if model is not None and (model,) not in subjects:
        raise InputError(
            f"The result has no model {model!r}. It has: {listed(name for (name,) in subjects)}."
        )
    chosen = subjects[:_MOST_MODELS] if model is None else [(model,)]
    kinds = {"reliability": draw_reliability, "features": draw_features}
    return _drawn(kinds, kind, View(findings, chosen, fixed_keys(findings, group)))
