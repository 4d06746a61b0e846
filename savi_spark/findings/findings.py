"""A result's tables, and the few rows and totals that are shown of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Column, Engine, Frame
from savi_spark.findings.about import About
from savi_spark.findings.names import (
    ABOUT,
    CALIBRATION,
    COMPARISONS,
    COUNTERFACTUAL,
    LEADERBOARD,
    OVERALL,
    ResultTable,
)
from savi_spark.findings.pair_sums import PairSums, Sums, sums_of
from savi_spark.folding.columns import cells, key_names
from savi_spark.folding.task.schemas import FEATURES
from savi_spark.sources.grids.facts import Mesh
from savi_spark.support.notices import Notice, as_notice

_SHOWN = {
    COMPARISONS: "model_a model_b rounds advantage lower upper e_a e_b winner discovery",
    CALIBRATION: "model rounds stated observed e p discovery",
    COUNTERFACTUAL: "model_a model_b coverage_a coverage_b counterfactual_loss_a counterfactual_loss_b "
    "advantage lower upper winner",
}


def small_table(engine: Engine, rows: pl.DataFrame) -> ResultTable:
    return ResultTable(engine.small_frame(rows), [Column(name, name) for name in rows.columns], [])


@dataclass(frozen=True, eq=False)
class Findings:
    engine: Engine
    tables: Mapping[str, ResultTable]
    about: About
    # Notes that take another pass over the results, and so are made only when they are read.
    later_notes: Callable[[], Iterable[Notice]] = tuple
    mesh: Mesh | None = None

    @cached_property
    def notices(self) -> list[Notice]:
        return [*self.about.notices, *map(as_notice, self.later_notes())]

    @property
    def notes(self) -> list[str]:
        return [notice.text for notice in self.notices]

    @property
    def main(self) -> ResultTable:
        return self.tables[self.about.kind]

    @property
    def keys(self) -> dict[str, str]:
        """The user's name for each internal key."""
        return dict(zip(key_names(len(self.about.by)), self.about.by, strict=True))

    def has(self, column: str) -> bool:
        return any(own.source == column for own in self.main.columns)

    def to_store(self) -> dict[str, ResultTable]:
        items = replace(self.about, notices=self.notices).items()
        return {ABOUT: small_table(self.engine, pl.DataFrame(items)), **self.tables}

    def rows(self, frame: Frame) -> list[dict[str, Any]]:
        """For frames that are known to be small."""
        table = self.engine.collect(frame)
        return [
            dict(zip(table.column_names, row, strict=True))
            for row in zip(*map(cells, table.columns), strict=True)
        ]

    @cached_property
    def totals(self) -> list[dict[str, Any]]:
        """For each pair or model: its groups, the discoveries among them, and their summed e-values."""
        if self.about.kind == COUNTERFACTUAL:
            named = ["model_a", "model_b"]
            won = {f"discoveries_{side}": (nw.col("winner") == nw.col(f"model_{side}")) for side in "ab"}
            flags = won | {"unestimated": ~nw.col("reason").is_null()}
            counts = {name: flag.fill_null(False).cast(nw.Int64) for name, flag in flags.items()}
            frame = self.main.frame.select(*named, **counts).with_columns(groups=nw.lit(1))
        else:
            frame = self.tables[OVERALL].frame
            named = ["model"] if self.about.kind == CALIBRATION else ["model_a", "model_b"]
            means = ["e"] if self.about.kind == CALIBRATION else ["e_a", "e_b"]
            frame = frame.with_columns(**{f"summed_{own}": nw.col(own) * nw.col("groups") for own in means})
        stems = ("groups", "discoveries", "unestimated", "summed")
        summed = [name for name in frame.columns if name.startswith(stems)]
        position = {model: index for index, model in enumerate(self.about.models)}
        rows = self.rows(frame.group_by(*named).agg(nw.col(*summed).sum()))
        return sorted(rows, key=lambda row: [position.get(row[name], -1) for name in named])

    @property
    def size(self) -> int:
        return sum(row["groups"] for row in self.totals)

    @cached_property
    def ranking(self) -> list[str]:
        """The models, by discoveries for them minus discoveries against."""
        net = dict.fromkeys(self.about.models, 0)
        for total in self.totals:
            lead = total["discoveries_a"] - total["discoveries_b"]
            net[total["model_a"]] += lead
            net[total["model_b"]] -= lead
        return sorted(net, key=lambda model: -net[model])

    def leading_pairs(self, count: int) -> list[dict[str, Any]]:
        """All of `totals` if they are few, and else those among the best models."""
        if len(self.totals) <= count or self.about.kind == CALIBRATION:
            return self.totals[:count]
        place = {model: index for index, model in enumerate(self.ranking)}
        return sorted(self.totals, key=lambda own: sorted([place[own["model_a"]], place[own["model_b"]]]))[
            :count
        ]

    @cached_property
    def sums(self) -> Sums:
        if self.about.kind == COUNTERFACTUAL:  # Its table has no rounds and no times.
            return Sums([], self.about.span)
        return sums_of(self.engine, self.about, self.main)

    @property
    def span(self) -> list[str]:
        """The first and the last time that was judged, or nothing if that is unknown."""
        return self.sums.span

    def sums_of(self, total: Mapping[str, Any]) -> list[PairSums]:
        """The sums, one for each variable, of the pair or model that a row of `totals` is about."""
        models = tuple(total[name] for name in ("model", "model_a", "model_b") if name in total)
        return [own for own in self.sums.pairs if own.models == models]

    def counts_of(self, total: Mapping[str, Any]) -> Counter[str]:
        """The counts of that pair's groups, over all variables."""
        return sum((Counter(own.counts) for own in self.sums_of(total)), Counter[str]())

    @property
    def unconfirmed(self) -> int:
        """How many winners are not discoveries."""
        return sum(own.counts.get("unconfirmed", 0) for own in self.sums.pairs)

    @cached_property
    def exposures(self) -> list[dict[str, Any]]:
        """For each model and exposing feature: its `groups`, of which `like_this` have the `direction`."""
        if not self.about.features or FEATURES not in self.tables:
            return []
        strong = self.tables[FEATURES].frame.filter(nw.col("log_e") >= self.about.exposing_log_e)
        on = [*self.keys, "model"]
        named = self.engine.join(strong, self.main.frame.filter(nw.col("discovery")).select(*on), on, "semi")
        counts = named.group_by("model", "feature", "direction").agg(
            nw.col("log_e").max(), like_this=nw.len()
        )
        commonest: dict[tuple[str, str], dict[str, Any]] = {}
        for row in sorted(
            self.rows(counts), key=lambda row: (-row["like_this"], -row["log_e"], row["feature"])
        ):
            commonest.setdefault((row["model"], row["feature"]), row | {"groups": 0})["groups"] += row[
                "like_this"
            ]
        return sorted(commonest.values(), key=lambda row: -row["groups"])

    def leaders(self, most: int) -> tuple[list[str], list[list[Any]]]:
        """A header and the leaderboard's first rows. Two models need none."""
        if LEADERBOARD not in self.tables or len(self.about.models) <= 2:
            return [], []
        table = self.tables[LEADERBOARD]
        rows = self.rows(table.sorted(self.engine).head(most))
        return [column.name for column in table.columns], [list(row.values()) for row in rows]

    def strongest(self, frame: Frame, count: int) -> Frame:
        kind = self.about.kind
        if kind == COMPARISONS:
            strength = nw.max_horizontal("log_e_a", "log_e_b")
        else:
            strength = nw.col("log_e") if kind == CALIBRATION else (0 - nw.col("p")).fill_null(-2.0)
        return (
            frame.with_columns(weakness=0 - strength)
            .sort("weakness", *self.main.order, nulls_last=True)
            .head(count)
        )

    def excerpt(self, most: int) -> tuple[list[str], list[list[Any]]]:
        """A header and rows: the whole table if it is short, and else the strongest evidence."""
        shown: Sequence[str] = [*self.keys, *_SHOWN[self.about.kind].split()]
        shown = [*shown, *(name for name in ("skill", "no_worse_a", "no_worse_b") if self.has(name))]
        if self.about.kind == COUNTERFACTUAL and len(self.about.models) == 1:
            shown = [
                *self.keys,
                "model_a",
                "coverage_a",
                "selective_loss_a",
                "counterfactual_loss_a",
                "lower_a",
                "upper_a",
            ]
        frame = self.main.sorted(self.engine) if self.size <= most else self.strongest(self.main.frame, most)
        return [self.keys.get(name, name) for name in shown], [
            list(row.values()) for row in self.rows(frame.select(*shown))
        ]
