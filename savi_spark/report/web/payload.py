"""What has been prepared is packed here for the script, which only picks from it and draws."""

from __future__ import annotations

import re

import narwhals as nw
import polars as pl

from savi_spark.findings.names import CALIBRATION, CHOICES, COMPARISONS, COUNTERFACTUAL, RUN_ID
from savi_spark.folding.columns import spelled
from savi_spark.report.prepared import maps, shades
from savi_spark.report.prepared.maps import Map
from savi_spark.report.prepared.scorecard import scorecard_of
from savi_spark.report.prepared.sheet import Sheet, codes_of, sheet_of
from savi_spark.report.views import View, model_columns, sources_of
from savi_spark.report.web.columns import Json, coded, column_of, has_long_text, headed, numbers
from savi_spark.report.web.details import Details
from savi_spark.report.web.room import Room
from savi_spark.report.wording import LONGEST_LABEL, moment
from savi_spark.sources.steps.added_keys import VARIABLE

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
        self._is_judged = self._about.kind == CALIBRATION or len(self._about.models) > 1
        drawn = maps.map_of(self._view, room.map_cells) if self._is_judged else None
        self._distinct = {key: self._values_of(key, drawn) for key in self._findings.keys}
        if has_long_text(self._rows):
            self.left_out.append(f"Text is cut after {LONGEST_LABEL} letters.")
        self.subjects, details = self._view.subjects, Details(self._sheet, room)
        variable = self._view.key(VARIABLE)
        variables = self._distinct[variable] if variable else [None]
        self.data: Json = {
            "subjects": [[spelled(model, LONGEST_LABEL) for model in subject] for subject in self.subjects],
            "subject": self._rows["subject"].to_list(),
            "standing": self._rows["standing"].to_list(),
            "shade": self._rows["shade"].to_list(),
            "strongestFirst": self._sheet.strongest_first["row"].to_list(),
            "change": numbers(self._rows["change"], 3),
            "loss": shades.loss_name(self._about),
            "measureKey": self._place_of(variable),
            "measures": [self._view.measure({variable or "": own}) for own in variables],
            "keys": [self._key(key, drawn) for key in self._findings.keys],
            "columns": self._columns(),
            "words": shades.standing_words(self._about),
            "marks": shades.marks(self._about),
            "legend": shades.legend(self._about),
            "partial": self._sheet.left_out,
            "card": self._card(drawn),
            "map": drawn and self._map(maps.with_rows(drawn, self._sheet.strongest_first)),
            "time": None if self._about.kind == COUNTERFACTUAL else details.over_time(),
            "calibration": details.calibration() if self._about.kind == CALIBRATION else None,
        }
        self.left_out += details.left_out
        if (choices := self._choices()) is not None:
            self.data["columns"] += [headed(_CHOICES[own.name], column_of(own)) for own in choices]
            advice = [self._advice(*choice) for choice in choices.iter_rows()]
            self.data["advice"] = coded(pl.Series(advice, dtype=pl.String))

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

    def _column(self, name: str) -> Json | None:
        """Pack a column of the main table, unless it is empty."""
        parts = self._rows.select(sources_of(self._findings.main, name))
        values = parts.to_series()
        if parts.width > 1:
            times = [None if None in time else moment(time) for time in parts.iter_rows()]
            values = pl.Series(times, dtype=pl.String)
        if name != "discovery" and values.null_count() == len(values):
            return None
        return headed(name, coded(values) if name in _TIMES else column_of(values))

    def _columns(self) -> list[Json]:
        """Pack the columns after the keys. Those with a `fact` show, under that title, on hovering."""
        foremost, after_keys = (
            _FOREMOST[self._about.kind].split(),
            self._findings.main.columns[len(self._about.by) :],
        )
        rest = [own.name for own in after_keys if own.name not in _NOT_IN_THE_TABLE]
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
        own = self._view.collect(self._view.matching(choices, groups.unique(), on))
        return groups.join(own, on, "left", nulls_equal=True, maintain_order="left").select(*_CHOICES)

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
            "caption": " ".join(
                [*["Marks are smaller where stations crowd."] * (raster is None), *drawn.left_out]
            ),
        }
