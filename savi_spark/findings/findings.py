"""A result's tables, and the few rows and totals that are shown of them.

The tables may have millions of rows and lie on a cluster, while a verdict has a few lines. So everything that
words or draws a result asks `Findings` for small summaries, such as `totals` and `sums`. The engine computes
each of those over all the groups, and it is then kept.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import narwhals as nw
import polars as pl
import pyarrow as pa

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
from savi_spark.folding.arrow_values import TICKS_A_DAY, cells, spelled_time, ticks
from savi_spark.folding.canonical import key_name, key_names
from savi_spark.folding.tables import FEATURES
from savi_spark.sources.grids.facts import Mesh
from savi_spark.sources.steps.added_keys import VARIABLE
from savi_spark.support.notices import Notice

_ENDS = {"first_time": "earliest", "last_time": "latest"}
_TICKS_A_SECOND = 1_000_000
_SHOWN = {
    COMPARISONS: "model_a model_b rounds advantage lower upper e_a e_b winner discovery",
    CALIBRATION: "model rounds stated observed e p discovery",
    COUNTERFACTUAL: "model_a model_b coverage_a coverage_b counterfactual_loss_a counterfactual_loss_b "
    "advantage lower upper winner",
}


class PairSums(NamedTuple):
    """The sums of one pair, or for calibration one model, are kept apart for each variable."""

    models: tuple[str, ...]
    variable: str | None
    groups: int
    # These are means over all rounds: the two losses and the advantage, or stated, observed and the bias.
    first: float
    second: float
    advantage: float
    # These are the least lower end and the greatest upper end of the groups' intervals.
    lower: float | None
    upper: float | None
    counts: Mapping[str, int]  # They count the groups that meet each condition of `_conditions`.


class Sums(NamedTuple):
    pairs: list[PairSums]
    span: list[str]  # It holds the first and the last time of a usable round, if there is one.
    span_columns: int = 1  # The span gives this many of the time columns.


def _named_by(about: About) -> list[str]:
    """Name the columns that say what a row is about: a pair of models or, for calibration, one model."""
    return ["model"] if about.kind == CALIBRATION else ["model_a", "model_b"]


def _conditions(about: About) -> dict[str, nw.Expr]:
    if about.kind == CALIBRATION:
        return {}
    conditions = {"unconfirmed": ~nw.col("winner").is_null() & nw.col("discovery").is_null()}
    if about.margin:
        a, b = nw.col("no_worse_a"), nw.col("no_worse_b")
        conditions |= {"within_a": a, "within_b": b, "within_both": a & b}
        conditions["broken_a"] = a & (nw.col("upper") < -about.margin)
        conditions["broken_b"] = b & (nw.col("lower") > about.margin)
    return conditions


def span_of(earliest: pa.ChunkedArray, latest: pa.ChunkedArray) -> list[str]:
    """Spell the first of the `earliest` times and the last of the `latest`. Midnight is left unsaid."""
    if earliest.null_count == len(earliest):
        return []
    ends = ticks(earliest.drop_null()).min(), ticks(latest.drop_null()).max()
    texts = [spelled_time(int(tick), earliest.type).removesuffix("+00:00") for tick in ends]
    if not pa.types.is_timestamp(earliest.type):
        return texts
    days = [text.removesuffix(" 00:00:00") for text in texts]
    return days if all(" " not in day for day in days) else [f"{text} UTC" for text in texts]


def _span_of_part(first: pa.ChunkedArray, last: pa.ChunkedArray) -> list[str]:
    """Spell one time column at both ends. A time of day is held as microseconds since midnight."""
    if pa.types.is_integer(first.type):
        ends = [first[0].as_py(), last[0].as_py()]
        if any(ends) and all(0 <= end < TICKS_A_DAY and end % _TICKS_A_SECOND == 0 for end in ends):
            return [str(datetime.timedelta(microseconds=end)) for end in ends]
    return span_of(first, last)


def _span_in_parts(engine: Engine, main: ResultTable) -> list[str]:
    """Spell the first and the last time of several columns, such as (2016, 1, 31)."""

    def end(name: str, *, descending: bool) -> pa.Table:
        columns = main.sources_of(name)
        times = main.frame.select(*columns).drop_nulls()
        return engine.collect(times.sort(*columns, descending=descending).head(1))

    first, last = end("first_time", descending=False), end("last_time", descending=True)
    if not len(first):
        return []
    parts = map(_span_of_part, first.columns, last.columns)
    return [f"({', '.join(texts)})" for texts in zip(*parts, strict=True)]


def _sums(engine: Engine, about: About, main: ResultTable) -> Sums:
    """Sum over the groups all that a verdict needs of the main table, by one query."""
    is_calibration, conditions = about.kind == CALIBRATION, _conditions(about)
    models = _named_by(about)
    measures = ("stated", "observed", "bias") if is_calibration else ("loss_a", "loss_b", "advantage")
    has_variables = VARIABLE in about.by and (bool(about.grid) or len(about.outcomes) > 1)
    variable = key_name(about.by.index(VARIABLE)) if has_variables else None
    keys = [*models, *filter(None, [variable])]

    terms = {name: nw.col(name) * nw.col("rounds") for name in measures}
    terms |= {name: condition.fill_null(False).cast(nw.Int64) for name, condition in conditions.items()}
    ends = {end: nw.col(main.sources_of(name)[0]) for name, end in _ENDS.items()}
    aggregates = [nw.len(), nw.col("rounds", *terms).sum(), nw.col("earliest").min(), nw.col("latest").max()]
    if not is_calibration:
        aggregates += [nw.col("lower").min(), nw.col("upper").max()]
    table = engine.collect(main.frame.with_columns(**terms, **ends).group_by(*keys).agg(*aggregates))

    def of_row(row: Mapping[str, Any]) -> PairSums:
        first, second, advantage = (row[name] / row["rounds"] for name in measures)
        return PairSums(
            models=tuple(row[name] for name in models),
            variable=row[variable] if variable else None,
            groups=row["len"],
            first=first,
            second=second,
            advantage=advantage,
            lower=row.get("lower"),
            upper=row.get("upper"),
            counts={name: row[name] for name in conditions},
        )

    rows = table.drop_columns(list(ends)).to_pylist()
    pairs = sorted(map(of_row, rows), key=lambda sums: str(sums.variable))
    if (parts := len(main.sources_of("first_time"))) > 1:
        return Sums(pairs, _span_in_parts(engine, main), parts)
    return Sums(pairs, span_of(table["earliest"], table["latest"]))


def small_table(engine: Engine, rows: pl.DataFrame) -> ResultTable:
    return ResultTable(engine.small_frame(rows), [Column(name, name) for name in rows.columns], [])


@dataclass(frozen=True, eq=False)
class Findings:
    """A result: its tables by name, and what it says `about` itself."""

    engine: Engine
    tables: Mapping[str, ResultTable]
    about: About
    # Notes that take another pass over the results, and so are made only when they are read.
    later_notices: Callable[[], Iterable[Notice]] = tuple
    mesh: Mesh | None = None  # Where a curvilinear grid's cells lie. It is not stored.

    @cached_property
    def notices(self) -> list[Notice]:
        return [*self.about.notices, *self.later_notices()]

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
        return any(present.source == column for present in self.main.columns)

    def to_store(self) -> dict[str, ResultTable]:
        items = replace(self.about, notices=self.notices).items()
        return {ABOUT: small_table(self.engine, pl.DataFrame(items)), **self.tables}

    def rows(self, frame: Frame) -> list[dict[str, Any]]:
        """Collect a frame that is known to be small, as Python values."""
        table = self.engine.collect(frame)
        return [
            dict(zip(table.column_names, row, strict=True))
            for row in zip(*map(cells, table.columns), strict=True)
        ]

    @cached_property
    def totals(self) -> list[dict[str, Any]]:
        """For each pair or model: its groups, the discoveries among them, and their summed e-values."""
        named = _named_by(self.about)
        if self.about.kind == COUNTERFACTUAL:
            won = {f"discoveries_{side}": (nw.col("winner") == nw.col(f"model_{side}")) for side in "ab"}
            flags = won | {"unestimated": ~nw.col("reason").is_null()}
            counts = {name: flag.fill_null(False).cast(nw.Int64) for name, flag in flags.items()}
            frame = self.main.frame.select(*named, **counts).with_columns(groups=nw.lit(1))
        else:
            frame = self.tables[OVERALL].frame
            means = ["e"] if self.about.kind == CALIBRATION else ["e_a", "e_b"]
            frame = frame.with_columns(
                **{f"summed_{mean}": nw.col(mean) * nw.col("groups") for mean in means}
            )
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
        ranked = sorted(self.totals, key=lambda total: sorted(place[total[f"model_{side}"]] for side in "ab"))
        return ranked[:count]

    @cached_property
    def sums(self) -> Sums:
        if self.about.kind == COUNTERFACTUAL:  # Its table has no rounds and no times.
            return Sums([], self.about.span)
        return _sums(self.engine, self.about, self.main)

    def sums_of(self, total: Mapping[str, Any]) -> list[PairSums]:
        """The sums, one for each variable, of the pair or model that a row of `totals` is about."""
        models = tuple(total[name] for name in _named_by(self.about))
        return [sums for sums in self.sums.pairs if sums.models == models]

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
        rows = sorted(self.rows(counts), key=lambda row: (-row["like_this"], -row["log_e"], row["feature"]))
        for row in rows:
            exposure = commonest.setdefault((row["model"], row["feature"]), row | {"groups": 0})
            exposure["groups"] += row["like_this"]
        return sorted(commonest.values(), key=lambda row: -row["groups"])

    def leaders(self, most: int) -> tuple[list[str], list[list[Any]]]:
        """A header and the leaderboard's first rows. Two models need none."""
        if LEADERBOARD not in self.tables or len(self.about.models) <= 2:
            return [], []
        table = self.tables[LEADERBOARD]
        rows = self.rows(table.sorted(self.engine).head(most))
        return [column.name for column in table.columns], [list(row.values()) for row in rows]

    def strongest(self, frame: Frame, count: int) -> Frame:
        """Keep the rows of the main table with the most evidence, the strongest first."""
        kind = self.about.kind
        if kind == COMPARISONS:
            strength = nw.max_horizontal("log_e_a", "log_e_b")
        else:
            strength = nw.col("log_e") if kind == CALIBRATION else (0 - nw.col("p")).fill_null(-2.0)
        return (
            frame.with_columns(weakness=0 - strength)
            .sort("weakness", *self.main.order, nulls_last=True)
            .head(count)
            .drop("weakness")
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
