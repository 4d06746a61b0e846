"""A view is the part of a result that a picture shows: some pairs or models, in some of the groups.

The tables know their keys only by name, so a view also works out what each key stands for: the lead, the
latitude and longitude, or the name of a place. It takes that from the grid's facts where the source was a
grid, and otherwise from the keys' names and values.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.findings.about import About
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COMPARISONS
from savi_spark.folding.arrow_values import is_number, spelled
from savi_spark.sources.column_names import LATITUDES, LONGITUDES, is_named_like_a_lead
from savi_spark.sources.steps.added_keys import REGION, VARIABLE
from savi_spark.support.errors import InputError, listed, nearest

# A subject is what a row is about within its group: a pair of models or, for calibration, one model.
Subject: TypeAlias = tuple[str, ...]

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SQUARED, _IN_UNITS = ("squared", "mse", "rmse"), ("absolute", "pinball", "interval", "wis", "crps", "angle")
# A key names a place if a position has fewer values of it than this, on average.
_VALUES_AT_A_PLACE = 1.1


def fixed_keys(findings: Findings, group: Mapping[str, Any]) -> dict[str, Any]:
    """Give a group's values under the internal names of its keys."""
    internal = {name: key for key, name in findings.keys.items()}
    for name in group:
        if name not in internal:
            raise InputError(f"The result is not grouped by {name!r}. {nearest(name, internal)}")
    return {internal[name]: value for name, value in group.items()}


def where_equal(frame: Frame, wanted: Mapping[str, Any]) -> Frame:
    types = frame.collect_schema()
    for name, value in wanted.items():
        literal = nw.lit(value).cast(nw.Float32) if types[name] == nw.Float32 else nw.lit(value)
        frame = frame.filter(nw.col(name).is_null() if value is None else nw.col(name) == literal)
    return frame


def is_judged(about: About) -> bool:
    """Tell whether rows have verdicts. The counterfactual of a single model is only an estimate."""
    return about.kind == CALIBRATION or len(about.models) > 1


def model_columns(findings: Findings) -> list[str]:
    if findings.about.kind == CALIBRATION:
        return ["model"]
    return ["model_a", "model_b"] if len(findings.about.models) > 1 else ["model_a"]


def subject_of(findings: Findings, total: Mapping[str, Any]) -> Subject:
    return tuple(total[name] for name in model_columns(findings))


def leading_subjects(findings: Findings) -> list[Subject]:
    """List every subject: the champion's pairs and the best models first, or the worst calibrated."""
    totals, about = findings.totals, findings.about
    if about.kind == CALIBRATION:
        totals = sorted(totals, key=lambda total: -total["discoveries"])
    subjects = [subject_of(findings, total) for total in totals]
    if about.kind != COMPARISONS:
        return subjects
    rank = {model: place for place, model in enumerate(findings.ranking)}
    return sorted(
        subjects, key=lambda pair: (about.champion not in pair, sorted(rank[model] for model in pair))
    )


@dataclass(frozen=True, eq=False)
class View:
    """A view holds some subjects, within the groups that `fixed` leaves."""

    findings: Findings
    subjects: Sequence[Subject]
    fixed: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_pair(cls, findings: Findings, pair: tuple[str, str] | None, group: Mapping[str, Any]) -> View:
        pairs = [subject_of(findings, total) for total in findings.totals]
        chosen = [candidate for candidate in pairs if pair is None or sorted(candidate) == sorted(pair)]
        if not chosen:
            raise InputError(
                f"The result has no pair {pair}. It has: {listed(' vs '.join(known) for known in pairs)}."
            )
        return cls(findings, chosen[:1], fixed_keys(findings, group))

    def collect(self, frame: Frame) -> pl.DataFrame:
        return pl.DataFrame(self.findings.engine.collect(frame))

    def matching(self, frame: Frame, rows: pl.DataFrame, on: Sequence[str]) -> Frame:
        """Join a table of any size to some rows that are held here."""
        engine = self.findings.engine
        return engine.join(frame, engine.small_frame(rows), on, "inner")

    def within(self, frame: Frame) -> Frame:
        """Keep the view's rows of a table, and number their subjects in the column `subject`."""
        names, frame = model_columns(self.findings), where_equal(frame, self.fixed)
        if len(self.subjects) == 1:
            rows = where_equal(frame, dict(zip(names, self.subjects[0], strict=True)))
            return rows.with_columns(subject=nw.lit(0, nw.Int64))
        subjects = pl.DataFrame(list(self.subjects), dict.fromkeys(names, pl.String), orient="row")
        return self.matching(frame, subjects.with_columns(subject=pl.int_range(pl.len())), names)

    def in_order(self, key: str, values: pl.Series) -> pl.Series:
        """Give a key's distinct values: variables and regions as the user listed them, the rest sorted."""
        about, distinct = self.findings.about, values.unique().sort(nulls_last=True)
        given = {VARIABLE: about.outcomes, REGION: about.regions}.get(self.findings.keys[key])
        if not given or distinct.dtype != pl.String:
            return distinct
        places = {name: place for place, name in enumerate(given)}
        return pl.Series(key, sorted(distinct, key=lambda name: places.get(name, len(places))), pl.String)

    def place(self, values: Mapping[str, Any]) -> str:
        unit = {self.lead: f" {self.findings.about.grid.get('lead_unit') or ''}".rstrip()}
        keys = self.findings.keys.items()
        return ", ".join(
            f"{name}={spelled(values[key], 24)}{unit.get(key, '')}" for key, name in keys if key in values
        )

    def key(self, *names: str | None) -> str | None:
        """Find the first of these that is a `by` column."""
        keys = {name.lower(): key for key, name in self.findings.keys.items()}
        return next((keys[name.lower()] for name in names if name and name.lower() in keys), None)

    @property
    def lead(self) -> str | None:
        about = self.findings.about
        return self.key(about.lag, about.grid.get("lead"), *filter(is_named_like_a_lead, about.by))

    def title_of(self, key: str) -> str:
        unit = self.findings.about.grid.get("lead_unit")
        return f"lead in {unit}" if unit and key == self.lead else spelled(self.findings.keys[key])

    @cached_property
    def position(self) -> tuple[str, str] | None:
        grid, schema = self.findings.about.grid, self.findings.engine.schema(self.findings.main.frame)
        lat, lon = self.key(grid.get("latitude"), *LATITUDES), self.key(grid.get("longitude"), *LONGITUDES)
        is_numeric = lat and lon and is_number(schema.field(lat).type) and is_number(schema.field(lon).type)
        return (lat, lon) if lat and lon and is_numeric else None

    @cached_property
    def place_names(self) -> list[str]:
        """List the keys that say where a group is, beside its position: a station's name, for example."""
        if self.position is None:
            return []
        if declared := self.findings.about.grid.get("station_keys"):
            return [key for key in map(self.key, declared) if key and key not in self.position]
        others = [
            key for key in self.findings.keys if key not in (*self.position, self.lead, self.key(VARIABLE))
        ]
        if not others or self.findings.about.grid:
            return []
        at_places = self.findings.main.frame.group_by(*self.position).agg(nw.col(*others).n_unique())
        means = self.collect(at_places.select(nw.col(*others).mean())).row(0, named=True)
        return [key for key in others if (means[key] or 0) < _VALUES_AT_A_PLACE]

    def units(self, group: Mapping[str, Any]) -> str | None:
        units = self.findings.about.grid.get("units", {})
        unit = units.get(group.get(self.key(VARIABLE) or "", "")) or units.get("")
        return unit and re.sub(r"(?:\*\*|\^)(-?\d+)", lambda power: power[1].translate(_RAISED), unit)

    def measure(self, group: Mapping[str, Any]) -> str:
        """Name the advantage with its units, where those are known."""
        units, score = self.units(group), self.findings.about.score_name
        if units and score in (*_SQUARED, *_IN_UNITS):
            return f"advantage ({spelled(units)})" + "²" * (score in _SQUARED)
        return "advantage in squared error" if score == "rmse" else "advantage"
