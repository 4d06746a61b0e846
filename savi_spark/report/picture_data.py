"""The cells of a map and of a scorecard, reduced in the engine: a million groups cost no more to draw."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.folding.columns import spelled
from savi_spark.report.views import View
from savi_spark.sources.steps.added_keys import REGION
from savi_spark.support.errors import InputError

MAP_BINS, MAP_PANELS, CARD_ROWS, CARD_COLUMNS, CARD_PANELS = 240, 3, 24, 16, 6
# Positions that differ by less than this many digits are one line of a grid.
_DIGITS = 6
# Longitudes are counted the other way only if that saves this many degrees.
_GAP = 60


def _binned(view: View, frame: Frame, value: nw.Expr) -> tuple[nw.Expr, float]:
    """The centres of at most MAP_BINS bins, and their size; 0 where there is no need for bins."""
    low, high, count = view.collect(
        frame.select(low=value.min(), high=value.max(), count=value.n_unique())
    ).row(0)
    if count <= MAP_BINS:
        return value, 0.0
    # Whole numbers of grid lines to a bin, so that no stripes appear.
    size: float = (high - low) / (count - 1) * math.ceil(count / MAP_BINS)
    return ((value - low) / size + 1e-6).floor() * size + (low + size / 2), size


def _in_one_piece(view: View, frame: Frame, lon: nw.Expr) -> nw.Expr:
    """An area across the meridian at which longitudes start again is counted the other way."""
    ways = [lon, (lon + 540) % 360 - 180, (lon + 360) % 360]
    spans = view.collect(
        frame.select(**{f"span{index}": own.max() - own.min() for index, own in enumerate(ways)})
    ).row(0)
    return ways[spans.index(min(spans))] if spans[0] and min(spans) < spans[0] - _GAP else lon


class Map(NamedTuple):
    panels: dict[str, pl.DataFrame]  # Each with lat, lon, and the mean `value` and `found` in that cell.
    cell_size: list[float] | None  # Half the height and width of a curvilinear cell.


def map_of(view: View) -> Map:
    if view.position is None:
        raise InputError("A map needs numeric `by` columns named lat and lon, or latitude and longitude.")
    frame = view.signed().drop_nulls(list(view.position))
    lat, lon = (nw.col(key).cast(nw.Float64) for key in view.position)
    places = {"lat": lat.round(_DIGITS), "lon": _in_one_piece(view, frame, lon).round(_DIGITS)}
    cell_size = view.findings.about.grid.get("cell_size")
    if view.findings.size > MAP_BINS**2:
        (places["lat"], height), (places["lon"], width) = (
            _binned(view, frame, own) for own in places.values()
        )
        cell_size = cell_size and [cell_size[0] + height / 2, cell_size[1] + width / 2]
    value = nw.col("loss_b").sqrt() - nw.col("loss_a").sqrt() if view.score == "rmse" else nw.col("advantage")
    others = [key for key in view.findings.keys if key not in (*view.place_keys, *view.fixed)]
    facet = view.lead if view.lead in others else next(iter(others), None)
    panels = [{facet: own} for own in view.some_values(frame, facet, MAP_PANELS)] if facet else []
    cells = {}
    for panel in panels or [{}]:
        own = replace(view, fixed=panel).within(frame).with_columns(**places, value=value)
        cells[view.place(panel)] = view.collect(
            own.group_by("lat", "lon").agg(nw.col("value", "found").mean())
        )
    return Map({title: own for title, own in cells.items() if len(own)}, cell_size)


class Card(NamedTuple):
    """`cells` has `panel`, `group`, `row`, `column`, `value`, `found`, `won` and perhaps `rmse`."""

    cells: pl.DataFrame
    columns: list[str]
    row_label: str
    is_in_percent: bool
    is_partial: bool


def _pair_label(a: str, b: str) -> str:
    return f"{spelled(a, 24)}\nvs {spelled(b, 24)}"


def _with_columns(view: View) -> tuple[Frame, list[str]]:
    """The leads, or without one the pairs."""
    frame = view.signed(of_pair=view.lead is not None)
    if view.lead:
        values = view.some_values(frame, view.lead, CARD_COLUMNS)
        return frame.filter(nw.col(view.lead).is_in(values)), [spelled(value, 12) for value in values]
    pairs = [(total["model_a"], total["model_b"]) for total in view.findings.totals[:CARD_COLUMNS]]
    chosen = ((nw.col("model_a") == a) & (nw.col("model_b") == b) for a, b in pairs)
    return frame.filter(nw.any_horizontal(*chosen, ignore_nulls=True)), [_pair_label(*pair) for pair in pairs]


def _strongest_rows(view: View, frame: Frame, keys: list[str]) -> tuple[Frame, bool]:
    engine = view.findings.engine
    evidence = frame.with_columns(weakness=0 - nw.max_horizontal("log_e_a", "log_e_b")).group_by(*keys)
    top = engine.keep(evidence.agg(nw.col("weakness").min()).sort("weakness", *keys).head(CARD_ROWS + 1))
    chosen = engine.join(frame, top.sort("weakness", *keys).head(CARD_ROWS), keys, "semi")
    return chosen, len(engine.collect(top)) > CARD_ROWS


def _row_name(view: View, row: Mapping[str, Any], keys: list[str]) -> str:
    if not view.findings.about.grid:
        return ", ".join(spelled(row[key], 24) for key in keys) or "all"
    name = " ".join(spelled(row[key], 24) for key in keys if row[key] is not None) or "all"
    return f"{name} ({units})" if view.score == "rmse" and (units := view.units(row)) else name


def scorecard(view: View) -> Card:
    findings, lead = view.findings, view.lead
    frame, columns = _with_columns(view)
    panel = view.key(REGION) if lead else None
    if panel and len(view.some_values(frame, panel, CARD_PANELS + 1)) > CARD_PANELS:
        panel = None
    keys, is_partial = [key for key in findings.keys if key not in (lead, panel)], False
    if keys:
        frame, is_partial = _strongest_rows(view, frame, keys)
    order = [*keys, *filter(None, [panel])]
    numbers = "model_a", "model_b", "advantage", "loss_a", "loss_b", "found", "won"
    rows = findings.rows(
        (frame.sort(*order, nulls_last=True) if order else frame).select(*findings.keys, *numbers)
    )
    if not rows:
        raise InputError("There is no result in that group.")
    is_in_percent = view.score != "winkler" and all(row["loss_b"] > 0 for row in rows)
    cells = []
    for row in rows:
        loss_a, loss_b = (
            math.sqrt(max(row[name], 0)) if view.score == "rmse" else row[name]
            for name in ("loss_a", "loss_b")
        )
        cells.append(
            {
                "panel": spelled(row[panel], 40) if panel else "",
                "group": repr([row[key] for key in keys]),
                "row": _row_name(view, row, keys),
                "column": spelled(row[lead], 12) if lead else _pair_label(row["model_a"], row["model_b"]),
                "value": 100 * (1 - loss_a / loss_b) if is_in_percent else row["advantage"],
                "found": row["found"],
                "won": row["won"],
                **({"rmse": loss_a} if view.score == "rmse" else {}),
            }
        )
    return Card(
        pl.DataFrame(cells), columns, ", ".join(findings.keys[key] for key in keys), is_in_percent, is_partial
    )
