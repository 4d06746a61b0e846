"""What has been prepared is packed here as JSON for the page's script, which only picks from it and draws.

The script gets its tables as columns. A column of text holds each distinct value once, as `labels`, and the
rows hold `codes` into those. Maps, scorecards and details refer to a row by its number in the sheet. The
details are what choosing a row shows: its course over time and, for calibration, its diagrams.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import narwhals as nw
import polars as pl

from savi_spark.findings.names import CALIBRATION, CHOICES, COMPARISONS, COUNTERFACTUAL, RUN_ID
from savi_spark.folding.arrow_values import spelled
from savi_spark.folding.tables import FEATURES, PATHS, RELIABILITY
from savi_spark.report.export import defused
from savi_spark.report.prepared import calibration, maps, paths, shades
from savi_spark.report.prepared.boards import scorecard_of
from savi_spark.report.prepared.maps import Map
from savi_spark.report.prepared.paths import Event, Path
from savi_spark.report.prepared.sheet import Sheet, codes_of, sheet_of
from savi_spark.report.views import View, is_judged, model_columns
from savi_spark.report.web.room import Room
from savi_spark.report.wording import LONGEST_LABEL, label, moment
from savi_spark.sources.steps.added_keys import VARIABLE
from savi_spark.support.errors import counted

Json: TypeAlias = dict[str, Any]
_FEWEST_POINTS, _MOST_POINTS, _MOST_FEATURES, _LARGEST_POWER = 40, 600, 12, 300
# A diagram takes the room of about so many points, and a feature of so many.
_DIAGRAM_POINTS, _FEATURE_POINTS = 12, 4
_DIGITS = {"advantage": 4, "lower": 4, "upper": 4, "evidence_a": 3, "evidence_b": 3}
_HOW_TO_GET_PATHS = (
    "No paths were kept, so there is no chart over time. For one, compare with --paths, or put paths = true "
    "in the job. With many groups, --paths 30 keeps every 30th round and stays small."
)
# These columns come first in the table, after the keys and the models, and show on hovering.
_FOREMOST = {
    COMPARISONS: "discovery winner advantage lower upper rounds loss_a loss_b e_a e_b",
    CALIBRATION: "discovery miscalibrated stated observed e p rounds",
    COUNTERFACTUAL: "winner advantage lower upper counterfactual_loss_a counterfactual_loss_b coverage_a "
    "coverage_b reason",
}
_VERDICTS, _TIMES = ("discovery", "winner", "miscalibrated"), ("first_time", "last_time", "first_decided")
_CHOICES = {"model": "model_to_use", "expected_gain": "expected_gain", "proven": "proven"}
# The page states these once, or has them in another form.
_NOT_IN_THE_TABLE = (RUN_ID, "method", "hypothesis", "guarantee", "log_e", "log_e_a", "log_e_b", "variance")


def _numbers(values: pl.Series, digits: int = 6) -> list[Any]:
    """Round floats to so many digits. What is not finite becomes null."""
    if not values.dtype.is_float():
        return values.to_list()
    finite = values.cast(pl.Float64).zip_with(values.is_finite(), pl.Series([None], dtype=pl.Float64))
    return [None if value is None else float(f"{value:.{digits}g}") for value in finite]


def _coded(values: pl.Series, distinct: pl.Series | None = None, null: str = "") -> Json:
    """Give a column's `labels` in order and its `codes`, with `saved` labels where a CSV needs others."""
    distinct = values.unique().sort(nulls_last=True) if distinct is None else distinct
    if distinct.dtype == pl.Float32:  # Its shortest spelling is the one that the user knows.
        labels = [null if value is None else label(float(value)) for value in distinct.cast(pl.String)]
    else:
        labels = [null if value is None else label(value) for value in distinct]
    column: Json = {"labels": labels, "codes": codes_of(values, distinct).to_list()}
    saved = labels
    if distinct.dtype == pl.String:
        saved = defused(distinct.str.head(LONGEST_LABEL).fill_null("")).to_list()
    elif distinct.has_nulls():
        saved = [*labels[:-1], ""]
    return column if saved == labels else column | {"saved": saved}


def _column_of(values: pl.Series) -> Json:
    if values.dtype == pl.Boolean:
        return _coded(values.replace_strict({True: "yes", False: "no"}, default=None, return_dtype=pl.String))
    return {"values": _numbers(values)} if values.dtype.is_numeric() else _coded(values)


def _headed(name: str, column: Json) -> Json:
    """Add a column's name, as the page shows it and as a saved CSV has it."""
    shown = spelled(name, LONGEST_LABEL)
    return column | {"name": shown, "savedName": defused(pl.Series([shown]))[0]}


def _has_long_text(rows: pl.DataFrame) -> bool:
    lengths = (column.str.len_chars() for column in rows if column.dtype == pl.String)
    return any((length > LONGEST_LABEL).any() for length in lengths)


def _along(value: Any) -> Any:
    """Give a time as plotly takes it on an axis."""
    return moment([value]) if hasattr(value, "isoformat") else float(value)


def _packed(path: Path, every_x: pl.Series) -> Json:
    points = path.points
    return {
        "x": every_x.search_sorted(points["x"]).to_list(),
        **{
            name: _numbers(points[name], digits) for name, digits in _DIGITS.items() if name in points.columns
        },
        "limits": path.limits,
        "level": path.level,
        "events": [{"x": _along(x), "kind": event.kind, "words": event.words} for x, event in path.events],
    }


def _add_diagrams(into: dict[int, Json], points: pl.DataFrame, by: str) -> None:
    for (owner,), curve in points.partition_by(by, as_dict=True).items():
        diagram = {name: _numbers(curve[name], 4) for name in ("stated", "observed", "share")}
        into.setdefault(owner, {})["diagram"] = diagram


def _add_features(into: dict[int, Json], features: pl.DataFrame, by: str) -> None:
    evidence = pl.col("evidence").fill_nan(-math.inf).clip(-_LARGEST_POWER, _LARGEST_POWER).round(3)
    for (owner,), strongest in features.with_columns(evidence).partition_by(by, as_dict=True).items():
        into.setdefault(owner, {})["features"] = [
            {
                "name": label(row["feature"]),
                "evidence": row["evidence"],
                "direction": label(row["direction"]) if row["exposes"] else None,
            }
            for row in strongest.head(_MOST_FEATURES).iter_rows(named=True)
        ]


def _title(column: str) -> str:
    """Give a column's name in words, with {a} and {b} for the models."""
    words = re.sub(r"_([ab])$", r" of {\1}", column).replace("_", " ")
    return re.sub(r"^([ep])\b", r"\1-value", words)


class Payload:
    """`data` is one section's data for the script, and `left_out` says what did not fit in its room."""

    def __init__(self, view: View, room: Room) -> None:
        self._sheet: Sheet = sheet_of(view, room.rows)
        self._view, self._room, self._rows = self._sheet.view, room, self._sheet.rows
        self._findings, self._about = view.findings, view.findings.about
        self.left_out = [self._sheet.left_out] if self._sheet.left_out else []
        drawn = maps.map_of(self._view, room.map_cells) if is_judged(self._about) else None
        self._distinct = {key: self._values_of(key, drawn) for key in self._findings.keys}
        if _has_long_text(self._rows):
            self.left_out.append(f"Text is cut after {LONGEST_LABEL} letters.")
        self.subjects = self._view.subjects
        variable = self._view.key(VARIABLE)
        variables = self._distinct[variable] if variable else [None]
        self.data: Json = {
            "subjects": [[spelled(model, LONGEST_LABEL) for model in subject] for subject in self.subjects],
            "subject": self._rows["subject"].to_list(),
            "standing": self._rows["standing"].to_list(),
            "shade": self._rows["shade"].to_list(),
            "strongestFirst": self._sheet.strongest_first["row"].to_list(),
            "change": _numbers(self._rows["change"], 3),
            "loss": shades.loss_name(self._about),
            "measureKey": self._place_of(variable),
            "measures": [self._view.measure({variable or "": name}) for name in variables],
            "keys": [self._key(key, drawn) for key in self._findings.keys],
            "columns": self._columns(),
            "words": shades.standing_words(self._about),
            "marks": shades.marks(self._about),
            "legend": shades.legend(self._about),
            "partial": self._sheet.left_out,
            "card": self._card(drawn),
            "map": drawn and self._map(maps.with_rows(drawn, self._sheet.strongest_first)),
            "time": None if self._about.kind == COUNTERFACTUAL else self._over_time(),
            "calibration": self._calibration() if self._about.kind == CALIBRATION else None,
        }
        if (choices := self._choices()) is not None:
            self.data["columns"] += [_headed(_CHOICES[column.name], _column_of(column)) for column in choices]
            advice = [self._advice(*choice) for choice in choices.iter_rows()]
            self.data["advice"] = _coded(pl.Series(advice, dtype=pl.String))

    def _values_of(self, key: str, drawn: Map | None) -> pl.Series:
        on_map = [drawn.cells[key]] if drawn and key in drawn.layer_keys else []
        return self._view.in_order(key, pl.concat([self._rows[key], *on_map]))

    def _key(self, key: str, drawn: Map | None) -> Json:
        view = self._view
        is_position = key in (view.position or ())
        return _headed(self._findings.keys[key], _coded(self._rows[key], self._distinct[key], "null")) | {
            "title": view.title_of(key),
            "hasControl": not (is_position and view.place_names),
            "isPlace": drawn is not None and key not in drawn.layer_keys,
        }

    def _column(self, name: str) -> Json | None:
        """Pack a column of the main table, unless it is empty."""
        parts = self._rows.select(self._findings.main.sources_of(name))
        values = parts.to_series()
        if parts.width > 1:
            times = [None if None in time else moment(time) for time in parts.iter_rows()]
            values = pl.Series(times, dtype=pl.String)
        if name != "discovery" and values.null_count() == len(values):
            return None
        return _headed(name, _coded(values) if name in _TIMES else _column_of(values))

    def _columns(self) -> list[Json]:
        """Pack the columns after the keys. Those with a `fact` show, under that title, on hovering."""
        foremost = _FOREMOST[self._about.kind].split()
        after_keys = self._findings.main.columns[len(self._about.by) :]
        rest = [column.name for column in after_keys if column.name not in _NOT_IN_THE_TABLE]
        columns = []
        for name in dict.fromkeys([*model_columns(self._findings), *foremost, *rest]):
            if column := self._column(name):
                columns.append(
                    column | {"fact": _title(name) if name in foremost and name not in _VERDICTS else None}
                )
        return columns

    def _choices(self) -> pl.DataFrame | None:
        """Give the choice of each row's group."""
        if self._about.champion is None or CHOICES not in self._findings.tables:
            return None
        # The constant lets a result without keys be joined like any other.
        on, table = [*self._findings.keys, "all"], self._findings.tables[CHOICES].frame
        groups = self._rows.with_columns(all=pl.lit(0, pl.Int64)).select(on)
        choices = table.with_columns(all=nw.lit(0, nw.Int64)).select(*on, *_CHOICES)
        chosen = self._view.collect(self._view.matching(choices, groups.unique(), on))
        return groups.join(chosen, on, "left", nulls_equal=True, maintain_order="left").select(*_CHOICES)

    def _advice(self, model: str | None, gain: float | None, is_proven: bool | None) -> str | None:
        if model is None or gain is None:
            return None
        if model == self._about.champion:
            return f"Advice: keep {spelled(model)} here."
        proof = f"That it is better is {'proven' if is_proven else 'not proven'}."
        return f"Advice: use {spelled(model)} here, to save an expected {gain:.1%}. {proof}"

    def _place_of(self, key: str | None) -> int | None:
        return None if key is None else list(self._findings.keys).index(key)

    def _card(self, drawn: Map | None) -> Json | None:
        # A few cells of a grid say nothing that its map does not.
        is_on_map = drawn is not None and (drawn.raster is not None and not self._view.place_names)
        if is_on_map or not self._about.by or not is_judged(self._about):
            return None
        card = scorecard_of(self._sheet)
        return {
            "line": card.cells["line"].to_list(),
            "text": _coded(card.cells["text"]),
            "below": _coded(card.cells["below"]),
            "lines": card.lines,
            "lineTitle": card.line_title,
            "column": self._place_of(card.column),
            "panel": self._place_of(card.panel),
            "title": card.title,
            "caption": card.caption,
        }

    def _map(self, drawn: Map) -> Json:
        self.left_out += drawn.left_out
        layers = []
        for cells in drawn.cells.partition_by("subject", *drawn.layer_keys):
            codes = [codes_of(cells[key].head(1), self._distinct[key])[0] for key in drawn.layer_keys]
            counts = ("groups", "found_a", "found_b") if (cells["groups"] > 1).any() else ()
            packed = {name: _numbers(cells[name], 3) for name in ("place", "shade", "row", "change", *counts)}
            layers.append({"subject": cells["subject"][0], "codes": codes, **packed})
        raster = drawn.raster and {
            "x": _numbers(pl.Series(drawn.raster.lon_edges)),
            "y": _numbers(pl.Series(drawn.raster.lat_edges)),
            "places": drawn.raster.places.tolist(),
        }
        return {
            "keys": list(map(self._place_of, drawn.layer_keys)),
            "layers": layers,
            "raster": raster,
            "places": {column.name: _numbers(column) for column in drawn.places},
            "extent": drawn.extent._asdict(),
            "coast": [_numbers(pl.Series(line), 5) for line in drawn.coast.T],
            "title": drawn.title,
            "caption": " ".join(
                [*["Marks are smaller where stations crowd."] * (raster is None), *drawn.left_out]
            ),
        }

    def _detailed_rows(self, most: int, what: str, alarmed: Collection[int] = ()) -> pl.DataFrame:
        """Choose the rows that get some detail: those with alarms, and then the strongest evidence."""
        rows, most = self._sheet.strongest_first, max(most, 1)
        if most < len(rows):
            which = "alarms or " * bool(alarmed) + "the strongest evidence"
            self.left_out.append(f"Only the {counted(most, 'row')} with {which} can show {what}.")
        is_alarmed = pl.col("row").is_in(pl.Series(list(alarmed), dtype=pl.Int64).implode())
        return rows.sort(~is_alarmed, maintain_order=True).head(most)

    def _paths(self, alarms: Mapping[int, list[Event]]) -> dict[int, Path]:
        table, room = self._findings.tables.get(PATHS), self._room
        # A table of paths that an earlier result left behind is empty.
        if table is None or not (stored := self._findings.engine.count(table.frame)):
            return {}
        points = min(max(room.path_points // len(self._rows), _FEWEST_POINTS), _MOST_POINTS)
        cost = min(points, math.ceil(stored / self._findings.size))
        rows = self._detailed_rows(room.path_points // cost, "their course over time", alarms)
        return paths.paths_of(self._view, rows, points, alarms)

    def _over_time(self) -> Json:
        room, about = self._room, self._about
        alarms = paths.alarms_of(self._view, self._rows, room.alarms)
        if sum(map(len, alarms.values())) == room.alarms:
            self.left_out.append(f"Only the latest {room.alarms:,} alarms are marked.")
        latest = sorted(alarms, key=lambda row: alarms[row][-1].time, reverse=True)[: room.listed_rows]
        time: Json = {
            "along": spelled(paths.axis_title(about)),
            "band": f"{100 * (1 - about.alpha):g}% confidence sequence",
            "alarms": {row: [event.words for event in events] for row, events in alarms.items()},
            "alarmed": [(row, moment(alarms[row][-1].time)) for row in latest],
            "absent": _HOW_TO_GET_PATHS,
            "paths": {},
        }
        if not (prepared := self._paths(alarms)):
            return time
        every_x = pl.concat([path.points["x"] for path in prepared.values()]).unique().sort()
        return time | {
            "x": list(map(_along, every_x)),
            "paths": {row: _packed(path, every_x) for row, path in prepared.items()},
            "absent": "This row's course over time did not fit in the page. The table of paths has it.",
        }

    def _calibration(self) -> Json:
        view, tables, features = self._view, self._findings.tables, self._about.features
        cost = _DIAGRAM_POINTS + _FEATURE_POINTS * len(features)
        rows = self._detailed_rows(self._room.diagram_points // cost, "their own diagrams")
        data: Json = {"pooled": {}, "own": {}}
        if RELIABILITY in tables:
            pooled = calibration.pooled_reliability(view)
            data["axes"] = calibration.axis_titles(pooled)
            _add_diagrams(data["pooled"], pooled, "subject")
            _add_diagrams(data["own"], calibration.reliability_of(view, rows), "row")
        if features and FEATURES in tables:
            _add_features(data["pooled"], calibration.pooled_evidence(view), "subject")
            _add_features(data["own"], calibration.evidence_of(view, rows), "row")
            if len(features) > _MOST_FEATURES:
                self.left_out.append(f"Only the {_MOST_FEATURES} strongest features of each model are drawn.")
        return data
