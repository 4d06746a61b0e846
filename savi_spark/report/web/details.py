"""Choosing a row shows its details: its course over time and, for calibration, its diagrams."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import polars as pl

from savi_spark.folding.columns import spelled
from savi_spark.folding.task.schemas import FEATURES, PATHS, RELIABILITY
from savi_spark.report.prepared import calibration, paths
from savi_spark.report.prepared.paths import Event, Path
from savi_spark.report.prepared.sheet import Sheet
from savi_spark.report.web.columns import Json, label, numbers
from savi_spark.report.web.room import Room
from savi_spark.report.wording import moment
from savi_spark.support.errors import counted

_FEWEST_POINTS, _MOST_POINTS, _MOST_FEATURES, _LARGEST_POWER = 40, 600, 12, 300
# A diagram takes the room of about so many points, and a feature of so many.
_DIAGRAM_POINTS, _FEATURE_POINTS = 12, 4
_DIGITS = {"advantage": 4, "lower": 4, "upper": 4, "evidence_a": 3, "evidence_b": 3}
_HOW_TO_GET_PATHS = (
    "No paths were kept, so there is no chart over time. For one, compare with --paths, or put paths = true "
    "in the job. With many groups, --paths 30 keeps every 30th round and stays small."
)


def _along(value: Any) -> Any:
    """Give a time as plotly takes it on an axis."""
    return moment([value]) if hasattr(value, "isoformat") else float(value)


def _packed(path: Path, every_x: pl.Series) -> Json:
    points = path.points
    return {
        "x": every_x.search_sorted(points["x"]).to_list(),
        **{name: numbers(points[name], digits) for name, digits in _DIGITS.items() if name in points.columns},
        "limits": path.limits,
        "level": path.level,
        "events": [{"x": _along(x), "kind": event.kind, "words": event.words} for x, event in path.events],
    }


def _add_diagrams(into: dict[int, Json], points: pl.DataFrame, by: str) -> None:
    for (owner,), own in points.partition_by(by, as_dict=True).items():
        diagram = {name: numbers(own[name], 4) for name in ("stated", "observed", "share")}
        into.setdefault(owner, {})["diagram"] = diagram


def _add_features(into: dict[int, Json], features: pl.DataFrame, by: str) -> None:
    evidence = pl.col("evidence").fill_nan(-math.inf).clip(-_LARGEST_POWER, _LARGEST_POWER).round(3)
    for (owner,), own in features.with_columns(evidence).partition_by(by, as_dict=True).items():
        into.setdefault(owner, {})["features"] = [
            {
                "name": label(row["feature"]),
                "evidence": row["evidence"],
                "direction": label(row["direction"]) if row["exposes"] else None,
            }
            for row in own.head(_MOST_FEATURES).iter_rows(named=True)
        ]


class Details:
    """The details of a sheet's rows are packed here, and `left_out` says which did not fit."""

    def __init__(self, sheet: Sheet, room: Room) -> None:
        self._sheet, self._view, self._room = sheet, sheet.view, room
        self._findings, self._about = sheet.view.findings, sheet.view.findings.about
        self.left_out: list[str] = []

    def _rows(self, most: int, what: str, alarmed: Collection[int] = ()) -> pl.DataFrame:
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
        points = min(max(room.path_points // len(self._sheet.rows), _FEWEST_POINTS), _MOST_POINTS)
        cost = min(points, math.ceil(stored / self._findings.size))
        rows = self._rows(room.path_points // cost, "their course over time", alarms)
        return paths.paths_of(self._view, rows, points, alarms)

    def over_time(self) -> Json:
        room, about = self._room, self._about
        alarms = paths.alarms_of(self._view, self._sheet.rows, room.alarms)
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

    def calibration(self) -> Json:
        view, tables, features = self._view, self._findings.tables, self._about.features
        cost = _DIAGRAM_POINTS + _FEATURE_POINTS * len(features)
        rows = self._rows(self._room.diagram_points // cost, "their own diagrams")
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
