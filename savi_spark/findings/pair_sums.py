"""All that a verdict needs of the main table is summed over the groups, by one query."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

import narwhals as nw
import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.findings.about import About
from savi_spark.findings.names import CALIBRATION, ResultTable
from savi_spark.folding.columns import TICKS_A_DAY, key_name, ticks
from savi_spark.sources.steps.added_keys import VARIABLE
from savi_spark.sources.steps.periods import spelled_time

_ENDS = {"first_time": "earliest", "last_time": "latest"}
_TICKS_A_SECOND = 1_000_000


class PairSums(NamedTuple):
    """The sums of one pair, or for calibration one model, are kept apart for each variable."""

    models: tuple[str, ...]
    variable: str | None
    groups: int
    # These are means over all rounds: the two losses and the advantage, or stated, observed and the bias.
    first: float
    second: float
    advantage: float
    # These hold the groups' intervals between them.
    lower: float | None
    upper: float | None
    counts: Mapping[str, int]  # They count the groups that meet each condition of `_conditions`.


class Sums(NamedTuple):
    pairs: list[PairSums]
    span: list[str]  # It holds the first and the last time of a usable round, if there is one.
    span_columns: int = 1  # The span gives this many of the time columns.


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


def _time_columns(main: ResultTable, name: str) -> list[str]:
    """List the frame's columns for one of the table's times, which is a struct if there are several."""
    (source,) = (column.source for column in main.columns if column.name == name)
    return [source] if isinstance(source, str) else [str(part.source) for part in source]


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
        columns = _time_columns(main, name)
        times = main.frame.select(*columns).drop_nulls()
        return engine.collect(times.sort(*columns, descending=descending).head(1))

    first, last = end("first_time", descending=False), end("last_time", descending=True)
    if not len(first):
        return []
    parts = map(_span_of_part, first.columns, last.columns)
    return [f"({', '.join(texts)})" for texts in zip(*parts, strict=True)]


def sums_of(engine: Engine, about: About, main: ResultTable) -> Sums:
    is_calibration, conditions = about.kind == CALIBRATION, _conditions(about)
    models = ["model"] if is_calibration else ["model_a", "model_b"]
    measures = ("stated", "observed", "bias") if is_calibration else ("loss_a", "loss_b", "advantage")
    has_variables = VARIABLE in about.by and (bool(about.grid) or len(about.outcomes) > 1)
    variable = key_name(about.by.index(VARIABLE)) if has_variables else None
    keys = [*models, *filter(None, [variable])]

    terms = {name: nw.col(name) * nw.col("rounds") for name in measures}
    terms |= {name: own.fill_null(False).cast(nw.Int64) for name, own in conditions.items()}
    ends = {end: nw.col(_time_columns(main, name)[0]) for name, end in _ENDS.items()}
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
    pairs = sorted(map(of_row, rows), key=lambda own: str(own.variable))
    if (parts := len(_time_columns(main, "first_time"))) > 1:
        return Sums(pairs, _span_in_parts(engine, main), parts)
    return Sums(pairs, span_of(table["earliest"], table["latest"]))
