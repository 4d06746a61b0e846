"""The part of a result that a picture shows."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.findings.findings import Findings
from savi_spark.folding.columns import is_number, spelled
from savi_spark.folding.task.schemas import PATHS
from savi_spark.sources.column_names import LATITUDES, LONGITUDES, is_named_like_a_lead
from savi_spark.sources.steps.added_keys import VARIABLE
from savi_spark.support.errors import InputError, listed, nearest

PATH_POINTS, MATRIX_MODELS = 1500, 24
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_SQUARED, _IN_UNITS = ("squared", "mse", "rmse"), ("absolute", "pinball", "interval", "wis", "crps", "angle")


def fixed_keys(findings: Findings, group: Mapping[str, Any]) -> dict[str, Any]:
    """Under their internal names."""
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


@dataclass(frozen=True, eq=False)
class View:
    """The comparisons of one pair, within the groups that `fixed` leaves. Positive favours `pair[0]`."""

    findings: Findings
    pair: tuple[str, str]
    fixed: dict[str, Any]

    @classmethod
    def of(cls, findings: Findings, pair: tuple[str, str] | None, group: Mapping[str, Any]) -> View:
        pairs = [(total["model_a"], total["model_b"]) for total in findings.totals]
        chosen = [own for own in pairs if pair is None or sorted(own) == sorted(pair)]
        if not chosen:
            raise InputError(
                f"The result has no pair {pair}. It has: {listed(' vs '.join(own) for own in pairs)}."
            )
        return cls(findings, chosen[0], fixed_keys(findings, group))

    def collect(self, frame: Frame) -> pl.DataFrame:
        return pl.DataFrame(self.findings.engine.collect(frame))

    def within(self, frame: Frame, *, of_pair: bool = True) -> Frame:
        wanted = self.fixed | (dict(zip(("model_a", "model_b"), self.pair, strict=True)) if of_pair else {})
        return where_equal(frame, wanted)

    def signed(self, *, of_pair: bool = True) -> Frame:
        def sign(name: str) -> nw.Expr:
            return ((nw.col(name) == nw.col("model_a")).cast(nw.Int64) * 2 - 1).fill_null(0)

        return self.within(self.findings.main.frame, of_pair=of_pair).with_columns(
            found=sign("discovery"), won=sign("winner")
        )

    def place(self, values: Mapping[str, Any]) -> str:
        unit = {self.lead: f" {self.findings.about.grid.get('lead_unit') or ''}".rstrip()}
        keys = self.findings.keys.items()
        return ", ".join(
            f"{name}={spelled(values[key], 24)}{unit.get(key, '')}" for key, name in keys if key in values
        )

    def key(self, *names: str | None) -> str | None:
        """The first of these that is a `by` column."""
        keys = {name.lower(): key for key, name in self.findings.keys.items()}
        return next((keys[name.lower()] for name in names if name and name.lower() in keys), None)

    @property
    def lead(self) -> str | None:
        about = self.findings.about
        return self.key(about.lag, about.grid.get("lead"), *filter(is_named_like_a_lead, about.by))

    @property
    def lead_label(self) -> str:
        unit = self.findings.about.grid.get("lead_unit")
        return "" if self.lead is None else f"lead in {unit}" if unit else self.findings.keys[self.lead]

    @property
    def position(self) -> tuple[str, str] | None:
        grid, schema = self.findings.about.grid, self.findings.engine.schema(self.findings.main.frame)
        lat, lon = self.key(grid.get("latitude"), *LATITUDES), self.key(grid.get("longitude"), *LONGITUDES)
        is_numeric = lat and lon and is_number(schema.field(lat).type) and is_number(schema.field(lon).type)
        return (lat, lon) if lat and lon and is_numeric else None

    @property
    def place_keys(self) -> list[str]:
        """The keys that say where a group is: its position, and any that name its station."""
        of_stations = map(self.key, self.findings.about.grid.get("station_keys", ()))
        return [*(self.position or ()), *filter(None, of_stations)]

    @property
    def score(self) -> str:
        return self.findings.about.score_name

    def units(self, group: Mapping[str, Any]) -> str | None:
        units = self.findings.about.grid.get("units", {})
        own = units.get(group.get(self.key(VARIABLE) or "", "")) or units.get("")
        return own and re.sub(r"(?:\*\*|\^)(-?\d+)", lambda power: power[1].translate(_RAISED), own)

    def measure(self, group: Mapping[str, Any], *, root: bool = True) -> str:
        """What an advantage is measured in. Under `rmse` it is shown as a difference of roots, if `root`."""
        units, is_root = self.units(group), root and self.score == "rmse"
        name = "advantage in RMSE" if is_root else "advantage"
        if units and self.score in (*_SQUARED, *_IN_UNITS):
            return f"{name} ({units})" + "²" * (self.score in _SQUARED and not is_root)
        return name

    def fields(self, most: int) -> list[View]:
        """A view of each variable: their advantages have different units, and must not be averaged."""
        key = self.key(VARIABLE) if self.findings.about.grid else None
        if key is None or key in self.fixed:
            return [self]
        return [
            replace(self, fixed=self.fixed | {key: own}) for own in self.some_values(self.signed(), key, most)
        ]

    def of_one_field(self) -> View:
        """On a grid, with each free key but the position and the lead at its first value."""
        view = self
        for key in self.findings.keys if self.findings.about.grid else ():
            is_free = key not in (*self.place_keys, self.lead, *view.fixed)
            if is_free and (values := view.some_values(view.signed(), key, 1)):
                view = replace(view, fixed=view.fixed | {key: values[0]})
        return view

    def strongest(self) -> dict[str, Any]:
        rows = self.findings.rows(
            self.findings.strongest(self.signed(), 1).select(*self.findings.keys, "rounds", "lag")
        )
        if not rows:
            raise InputError(f"There is no result for {' vs '.join(self.pair)} at {self.place(self.fixed)}.")
        return rows[0]

    def path(self) -> tuple[pl.DataFrame, dict[str, Any]]:
        """The rounds of the group with the strongest evidence, thinned, and that group."""
        if PATHS not in self.findings.tables:
            raise InputError("This picture needs each round. Compare with paths=True, or --paths.")
        group = self.strongest()
        own = View(self.findings, self.pair, {key: group[key] for key in self.findings.keys})
        frame = own.within(self.findings.tables[PATHS].frame)
        frame = frame.with_columns(stretch=nw.col("rounds") // math.ceil(group["rounds"] / PATH_POINTS))
        ends = frame.filter(nw.col("rounds") == nw.col("rounds").max().over("stretch"))
        return self.collect(
            ends.select("t0", "rounds", "advantage", "lower", "upper", "log_e_a", "log_e_b")
        ).sort("rounds"), group

    def some_values(self, frame: Frame, key: str, most: int) -> list[Any]:
        """Spread from the least to the greatest."""
        values = self.collect(frame.select(key).drop_nulls().unique().sort(key).head(10_000))[key].to_list()
        count = min(most, len(values))
        return [values[round(index * (len(values) - 1) / max(count - 1, 1))] for index in range(count)]

    def wins(self) -> dict[tuple[str, str], int]:
        """For each ordered pair that was compared: the groups in which the first model is a discovery."""
        flags = {"a": (nw.col("found") > 0).cast(nw.Int64), "b": (nw.col("found") < 0).cast(nw.Int64)}
        sums = (
            self.signed(of_pair=False)
            .with_columns(**flags)
            .group_by("model_a", "model_b")
            .agg(nw.col("a", "b").sum())
        )
        wins = {}
        for row in self.findings.rows(sums):
            wins[row["model_a"], row["model_b"]], wins[row["model_b"], row["model_a"]] = row["a"], row["b"]
        return wins
