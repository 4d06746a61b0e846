"""The data of each picture. All of it is reduced in the engine, so a million groups cost no more to draw."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.findings.findings import Findings
from savi_spark.folding.columns import is_number, spelled
from savi_spark.folding.schemas import PATHS
from savi_spark.support.errors import InputError, listed, nearest

PATH_POINTS, MAP_BINS, MAP_PANELS, CARD_ROWS, CARD_COLUMNS, MATRIX_MODELS = 1500, 240, 3, 24, 16, 24
_LATITUDES, _LONGITUDES = ("lat", "latitude"), ("lon", "longitude", "long", "lng")
_LEADS = ("lead", "horizon", "step", "lead_time", "prediction_timedelta")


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
        internal = {name: key for key, name in findings.keys.items()}
        for name in group:
            if name not in internal:
                raise InputError(f"The result is not grouped by {name!r}. {nearest(name, internal)}")
        return cls(findings, chosen[0], {internal[name]: value for name, value in group.items()})

    def _collect(self, frame: Frame) -> pl.DataFrame:
        return pl.DataFrame(self.findings.engine.collect(frame))

    def within(self, frame: Frame, *, of_pair: bool = True) -> Frame:
        wanted = self.fixed | (dict(zip(("model_a", "model_b"), self.pair, strict=True)) if of_pair else {})
        types = frame.collect_schema()
        for name, value in wanted.items():
            literal = nw.lit(value).cast(nw.Float32) if types[name] == nw.Float32 else nw.lit(value)
            frame = frame.filter(nw.col(name).is_null() if value is None else nw.col(name) == literal)
        return frame

    def _signed(self, *, of_pair: bool = True) -> Frame:
        def sign(name: str) -> nw.Expr:
            return ((nw.col(name) == nw.col("model_a")).cast(nw.Int64) * 2 - 1).fill_null(0)

        return self.within(self.findings.main.frame, of_pair=of_pair).with_columns(
            found=sign("discovery"), won=sign("winner")
        )

    def place(self, values: Mapping[str, Any]) -> str:
        return ", ".join(
            f"{name}={spelled(values[key], 24)}" for key, name in self.findings.keys.items() if key in values
        )

    def _key(self, names: tuple[str, ...]) -> str | None:
        return next((key for key, name in self.findings.keys.items() if name.lower() in names), None)

    @property
    def lead(self) -> str | None:
        return self._key((self.findings.about.lag.lower(),)) or self._key(_LEADS)

    @property
    def position(self) -> tuple[str, str] | None:
        lat, lon, schema = (
            self._key(_LATITUDES),
            self._key(_LONGITUDES),
            self.findings.engine.schema(self.findings.main.frame),
        )
        return (
            (lat, lon)
            if lat and lon and is_number(schema.field(lat).type) and is_number(schema.field(lon).type)
            else None
        )

    def strongest(self) -> dict[str, Any]:
        rows = self.findings.rows(
            self.findings.strongest(self._signed(), 1).select(*self.findings.keys, "rounds", "lag")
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
        return self._collect(
            ends.select("t0", "rounds", "advantage", "lower", "upper", "log_e_a", "log_e_b")
        ).sort("rounds"), group

    def _some_values(self, frame: Frame, key: str, most: int) -> list[Any]:
        """Spread from the least to the greatest."""
        values = self._collect(frame.select(key).drop_nulls().unique().sort(key).head(10_000))[key].to_list()
        count = min(most, len(values))
        return [values[round(index * (len(values) - 1) / max(count - 1, 1))] for index in range(count)]

    def cells(self) -> dict[str, pl.DataFrame]:
        """For each panel: lat, lon, and the mean of `advantage` and of `found` in that cell."""
        if self.position is None:
            raise InputError("A map needs numeric `by` columns named lat and lon, or latitude and longitude.")
        frame, places = self._signed().drop_nulls(list(self.position)), {}
        for name, key in zip(("lat", "lon"), self.position, strict=True):
            value = nw.col(key).cast(nw.Float64)
            low, high, count = self._collect(
                frame.select(low=value.min(), high=value.max(), count=value.n_unique())
            ).row(0)
            if count > MAP_BINS:
                # Whole numbers of grid lines to a bin, so that no stripes appear.
                size = (high - low) / (count - 1) * math.ceil(count / MAP_BINS)
                value = ((value - low) / size + 1e-6).floor() * size + (low + size / 2)
            places[name] = value
        others = [key for key in self.findings.keys if key not in (*self.position, *self.fixed)]
        facet = self.lead if self.lead in others else next(iter(others), None)
        panels = [{facet: value} for value in self._some_values(frame, facet, MAP_PANELS)] if facet else []
        cells = {}
        for panel in panels or [{}]:
            own = View(self.findings, self.pair, panel).within(frame).with_columns(**places)
            cells[self.place(self.fixed | panel)] = self._collect(
                own.group_by("lat", "lon").agg(nw.col("advantage", "found").mean())
            )
        return cells

    def card(self) -> tuple[pl.DataFrame, list[str], bool]:
        """Cells with `row` and `column` labels, the columns in order, and whether groups were left out.

        The columns are the leads, or without one the pairs.
        """
        findings, lead = self.findings, self.lead
        frame, keys = self._signed(of_pair=lead is not None), [key for key in findings.keys if key != lead]
        if lead:
            values = self._some_values(frame, lead, CARD_COLUMNS)
            frame, columns = (
                frame.filter(nw.col(lead).is_in(values)),
                [spelled(value, 12) for value in values],
            )
        else:
            pairs = [(total["model_a"], total["model_b"]) for total in findings.totals[:CARD_COLUMNS]]
            frame = frame.filter(
                nw.any_horizontal(
                    *((nw.col("model_a") == a) & (nw.col("model_b") == b) for a, b in pairs),
                    ignore_nulls=True,
                )
            )
            columns = [_pair_label(*pair) for pair in pairs]
        partial = False
        if keys:
            evidence = (
                frame.with_columns(weakness=0 - nw.max_horizontal("log_e_a", "log_e_b"))
                .group_by(*keys)
                .agg(nw.col("weakness").min())
            )
            top = findings.engine.keep(evidence.sort("weakness", *keys).head(CARD_ROWS + 1))
            partial = len(findings.engine.collect(top)) > CARD_ROWS
            frame = findings.engine.join(
                frame, top.sort("weakness", *keys).head(CARD_ROWS), keys, "semi"
            ).sort(*keys, nulls_last=True)
        cells = [
            {
                "group": repr([row[key] for key in keys]),
                "row": ", ".join(spelled(row[key], 24) for key in keys) or "all",
                "column": spelled(row[lead], 12) if lead else _pair_label(row["model_a"], row["model_b"]),
                **{name: row[name] for name in ("advantage", "found", "won")},
            }
            for row in findings.rows(
                frame.select(*findings.keys, "model_a", "model_b", "advantage", "found", "won")
            )
        ]
        return pl.DataFrame(cells), columns, partial

    def wins(self) -> dict[tuple[str, str], int]:
        """For each ordered pair that was compared: the groups in which the first model is a discovery."""
        flags = {"a": (nw.col("found") > 0).cast(nw.Int64), "b": (nw.col("found") < 0).cast(nw.Int64)}
        sums = (
            self._signed(of_pair=False)
            .with_columns(**flags)
            .group_by("model_a", "model_b")
            .agg(nw.col("a", "b").sum())
        )
        wins = {}
        for row in self.findings.rows(sums):
            wins[row["model_a"], row["model_b"]], wins[row["model_b"], row["model_a"]] = row["a"], row["b"]
        return wins


def _pair_label(a: str, b: str) -> str:
    return f"{spelled(a, 24)}\nvs {spelled(b, 24)}"
