"""What has been prepared is packed here for the script, which only picks from it and draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

from savi_spark.findings.names import CALIBRATION, CHOICES, COMPARISONS, COUNTERFACTUAL, RUN_ID
from savi_spark.folding.columns import spelled
from savi_spark.folding.task.schemas import FEATURES, PATHS, RELIABILITY
from savi_spark.report.prepared import calibration, maps, paths, shades
from savi_spark.report.prepared.maps import Map
from savi_spark.report.prepared.scorecard import scorecard_of
from savi_spark.report.prepared.sheet import Sheet, codes_of, sheet_of
from savi_spark.report.views import View, model_columns, sources_of
from savi_spark.report.web.columns import Json, coded, column_of, has_long_text, headed, label, numbers
from savi_spark.report.web.room import LONGEST_LABEL, Room
from savi_spark.report.wording import moment
from savi_spark.sources.steps.added_keys import VARIABLE
from savi_spark.support.errors import counted

# These columns come first in the table, after the keys and the models, and show on hovering.
_FOREMOST = {
    COMPARISONS: "discovery winner advantage lower upper loss_a loss_b e_a e_b rounds",
    CALIBRATION: "discovery miscalibrated stated observed e p rounds",
    COUNTERFACTUAL: "winner advantage lower upper counterfactual_loss_a counterfactual_loss_b coverage_a "
    "coverage_b reason",
}
# The page states these once, or has them in another form.
_NOT_IN_THE_TABLE = (RUN_ID, "method", "hypothesis", "guarantee", "log_e", "log_e_a", "log_e_b", "variance")
_FEWEST_POINTS, _MOST_POINTS, _DIAGRAM_POINTS, _MOST_FEATURES = 40, 600, 12, 12
_PATH_NUMBERS = {"advantage": 4, "lower": 4, "upper": 4, "evidence_a": 3, "evidence_b": 3}
_HOW_TO_GET_PATHS = (
    "This result does not hold its course over time. To see it, compare with --paths, or put paths = true "
    "in the job. With many groups, --paths 30 keeps every 30th round and stays small."
)


def _axis(x: pl.Series) -> list[Any]:
    return x.to_list() if x.dtype.is_numeric() else [moment([value]) for value in x]


class Payload:
    """`data` is one section's data for the script, and `left_out` says what did not fit in its room."""

    def __init__(self, view: View, room: Room) -> None:
        self._sheet: Sheet = sheet_of(view, room.rows)
        self._view, self._room, self._rows = self._sheet.view, room, self._sheet.rows
        self._findings, self._about = view.findings, view.findings.about
        self.left_out = [self._sheet.left_out] if self._sheet.left_out else []
        self._is_judged = self._about.kind == CALIBRATION or len(self._about.models) > 1
        drawn = maps.map_of(self._view, room.map_cells) if self._is_judged else None
        self._distinct = {key: self._values_of(key, drawn) for key in self._findings.keys}
        if has_long_text(self._rows):
            self.left_out.append(f"Text is cut after {LONGEST_LABEL} letters.")
        self.subjects = self._view.subjects
        self.data: Json = {
            "subjects": [[spelled(model, 60) for model in subject] for subject in self.subjects],
            "subject": self._rows["subject"].to_list(),
            "standing": self._rows["standing"].to_list(),
            "shade": self._rows["shade"].to_list(),
            "strongestFirst": self._sheet.strongest(len(self._rows))["row"].to_list(),
            "keys": [self._key(key, drawn) for key in self._findings.keys],
            "columns": self._columns(),
            "words": shades.standing_words(self._about),
            "marks": shades.marks(self._about),
            "legend": shades.legend(self._about),
            "partial": self._sheet.left_out,
            "card": self._card(drawn),
            "map": drawn and self._map(maps.with_rows(drawn, self._rows)),
            "time": None if self._about.kind == COUNTERFACTUAL else self._time(),
            "calibration": self._calibration() if self._about.kind == CALIBRATION else None,
        }

    def _values_of(self, key: str, drawn: Map | None) -> pl.Series:
        on_map = [drawn.cells[key]] if drawn and key in drawn.layer_keys else []
        return self._view.in_order(key, pl.concat([self._rows[key], *on_map]))

    def _key(self, key: str, drawn: Map | None) -> Json:
        view = self._view
        is_position = key in (view.position or ())
        return headed(self._findings.keys[key], coded(self._rows[key], self._distinct[key], "null")) | {
            "title": view.title_of(key),
            "hasControl": not (is_position and view.place_names),
            "isPlace": drawn is not None and key not in drawn.layer_keys,
        }

    def _columns(self) -> list[Json]:
        main, rows, models = self._findings.main, self._rows, model_columns(self._findings)
        foremost = _FOREMOST[self._about.kind].split()
        rest = [own.name for own in main.columns[len(self._about.by) :] if own.name not in _NOT_IN_THE_TABLE]
        columns = []
        for name in dict.fromkeys([*models, *foremost, *rest]):
            values = rows[sources_of(main, name)[0]]
            if len(sources := sources_of(main, name)) > 1:
                times = rows.select(sources).iter_rows()
                values = pl.Series(
                    [None if None in time else moment(time) for time in times], dtype=pl.String
                )
            if name == "discovery" or values.null_count() < len(values):
                columns.append(headed(name, column_of(values)) | {"isForemost": name in foremost})
        return [*columns, *self._choices()]

    def _choices(self) -> list[Json]:
        if self._about.champion is None or CHOICES not in self._findings.tables:
            return []
        keys, names = (
            list(self._findings.keys),
            {"model": "model_to_use", "expected_gain": None, "proven": None},
        )
        choices = self._findings.tables[CHOICES].frame.select(*keys, *names)
        if keys:
            own = self._view.collect(self._view.matching(choices, self._rows.select(keys).unique(), keys))
            chosen = self._rows.select(keys).join(own, keys, "left", nulls_equal=True, maintain_order="left")
        else:
            chosen = self._rows.select("row").join(self._view.collect(choices), how="cross")
        if len(chosen) != len(self._rows):
            return []
        return [
            headed(shown or name, column_of(chosen[name])) | {"isForemost": True}
            for name, shown in names.items()
        ]

    def _place_of(self, key: str | None) -> int | None:
        return None if key is None else list(self._findings.keys).index(key)

    def _card(self, drawn: Map | None) -> Json | None:
        # A few cells of a grid say nothing that its map does not.
        is_on_map = drawn is not None and (drawn.raster is not None and not self._view.place_names)
        if is_on_map or not self._about.by or not self._is_judged:
            return None
        card = scorecard_of(self._sheet)
        return {
            "line": card.cells["line"].to_list(),
            "text": coded(card.cells["text"]),
            "below": coded(card.cells["below"]),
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
            own = {name: numbers(cells[name], 3) for name in ("place", "shade", "row", "change", *counts)}
            layers.append({"subject": cells["subject"][0], "codes": codes, **own})
        raster = drawn.raster and {
            "x": numbers(pl.Series(drawn.raster.lon_edges)),
            "y": numbers(pl.Series(drawn.raster.lat_edges)),
            "places": drawn.raster.places.tolist(),
        }
        return {
            "keys": list(map(self._place_of, drawn.layer_keys)),
            "layers": layers,
            "raster": raster,
            "places": {column.name: numbers(column) for column in drawn.places},
            "extent": drawn.extent._asdict(),
            "coast": [numbers(pl.Series(line), 5) for line in drawn.coast.T],
            "title": drawn.title,
            "caption": " ".join(drawn.left_out),
        }

    def _with_details(self, count: int, what: str, first: Mapping[int, Any]) -> pl.DataFrame:
        """Choose so many rows: those in `first`, and then those with the strongest evidence."""
        ordered = self._sheet.strongest(len(self._rows))
        if count < len(ordered):
            which = "alarms or " * bool(first)
            self.left_out.append(
                f"Only {counted(count, 'row')}, with {which}the strongest evidence, show {what}."
            )
        is_first = pl.col("row").is_in(pl.Series(list(first), dtype=pl.Int64).implode())
        return ordered.sort(~is_first, maintain_order=True).head(count)

    def _time(self) -> Json:
        view, room, about = self._view, self._room, self._about
        alarms = paths.alarms_of(view, self._rows, room.alarms)
        if sum(map(len, alarms.values())) == room.alarms:
            self.left_out.append(f"Only the latest {room.alarms:,} alarms are marked.")
        variable = view.key(VARIABLE)
        variables = self._distinct[variable] if variable else [None]
        time: Json = {
            "along": spelled(paths.axis_title(about)),
            "band": f"{100 * (1 - about.alpha):g}% confidence sequence",
            "measureKey": self._place_of(variable),
            "measures": [view.measure({variable or "": own}) for own in variables],
            "alarms": {row: [event.words for event in events] for row, events in alarms.items()},
            "absent": _HOW_TO_GET_PATHS,
            "paths": {},
        }
        # A table of paths that an earlier result left behind is empty.
        table = self._findings.tables.get(PATHS)
        if table is None or not len(view.collect(table.frame.head(1))):
            return time
        points = min(max(room.path_points // len(self._rows), _FEWEST_POINTS), _MOST_POINTS)
        rows = self._with_details(max(room.path_points // points, 1), "their course over time", alarms)
        prepared = paths.paths_of(view, rows, points, alarms)
        if not prepared:
            return time
        every = pl.concat([path.points["x"] for path in prepared.values()]).unique().sort()
        time["x"] = _axis(every)
        time["absent"] = "This row's course over time did not fit in the page. The table `paths` has it."
        for row, path in prepared.items():
            shown = {name: digits for name, digits in _PATH_NUMBERS.items() if name in path.points.columns}
            time["paths"][row] = {
                "x": every.search_sorted(path.points["x"]).to_list(),
                **{name: numbers(path.points[name], digits) for name, digits in shown.items()},
                "limits": path.limits,
                "level": path.level,
                "events": [
                    {"x": _axis(pl.Series([x]))[0], "kind": own.kind, "words": own.words}
                    for x, own in path.events
                ],
            }
        return time

    def _calibration(self) -> Json:
        view, tables, room = self._view, self._findings.tables, self._room
        has_features = bool(self._about.features) and FEATURES in tables
        size = _DIAGRAM_POINTS + 4 * len(self._about.features)
        rows = self._with_details(max(room.diagram_points // size, 1), "their own diagrams", {})
        data: Json = {"pooled": {}, "own": {}}
        if RELIABILITY in tables:
            pooled = calibration.pooled_reliability(view)
            data["axes"] = calibration.axis_titles(pooled)
            _add_diagrams(data["pooled"], pooled, "subject")
            _add_diagrams(data["own"], calibration.reliability_of(view, rows), "row")
        if has_features:
            _add_features(data["pooled"], calibration.pooled_evidence(view), "subject")
            _add_features(data["own"], calibration.evidence_of(view, rows), "row")
            if len(self._about.features) > _MOST_FEATURES:
                self.left_out.append(f"Only the {_MOST_FEATURES} strongest features of each model are drawn.")
        return data


def _add_diagrams(into: dict[int, Json], points: pl.DataFrame, by: str) -> None:
    for (owner,), own in points.partition_by(by, as_dict=True).items():
        diagram = {name: numbers(own[name], 4) for name in ("stated", "observed", "share")}
        into.setdefault(owner, {})["diagram"] = diagram


def _add_features(into: dict[int, Json], features: pl.DataFrame, by: str) -> None:
    for (owner,), own in features.partition_by(by, as_dict=True).items():
        into.setdefault(owner, {})["features"] = [
            {
                "name": label(row["feature"]),
                "evidence": round(max(row["evidence"], -300), 3),
                "direction": label(row["direction"]) if row["exposes"] else None,
            }
            for row in own.head(_MOST_FEATURES).iter_rows(named=True)
        ]
