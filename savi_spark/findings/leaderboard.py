"""Who is best: a row for each family and model, from `comparisons` and `model_sets` alone."""

from __future__ import annotations

import narwhals as nw

from savi_spark.engines.computing import Column, Engine, Frame
from savi_spark.findings.about import About
from savi_spark.findings.names import RUN_ID, ResultTable, unclashed

LEADERBOARD_COLUMNS = ("model", "groups", "relative_loss", "wins", "losses", "share_in_set")


def _meetings(comparisons: Frame, family: list[str]) -> Frame:
    """Give a row for each model and opponent, with the log of the ratio of their losses over shared rounds.

    A loss of 0 gives no ratio, so such a meeting is not counted. A negative one leaves the ratio null.
    """
    terms = {}
    for side in "ab":
        terms[f"total_{side}"] = nw.col(f"loss_{side}") * nw.col("rounds")
        terms[f"wins_{side}"] = (
            (nw.col("discovery") == nw.col(f"model_{side}")).fill_null(False).cast(nw.Int64)
        )
    pair = [*family, "model_a", "model_b"]
    sums = comparisons.select(*pair, **terms).group_by(*pair).agg(nw.col(*terms).sum())
    logs = {side: nw.when(nw.col(f"total_{side}") > 0).then(nw.col(f"total_{side}")).log() for side in "ab"}
    least = nw.min_horizontal("total_a", "total_b")
    return nw.concat(
        sums.select(
            *family,
            model=nw.col(f"model_{side}"),
            log_ratio=logs[side] - logs[other],
            counted=(least != 0).cast(nw.Int64),
            model_size=nw.col(f"total_{side}").abs(),
            opponent_size=nw.col(f"total_{other}").abs(),
            wins=nw.col(f"wins_{side}"),
            losses=nw.col(f"wins_{other}"),
        )
        for side, other in ("ab", "ba")
    )


def _baseline(engine: Engine, about: About, comparisons: Frame) -> str | None:
    """Find the baseline. A stored result that lacks the item shows it as the second model of every pair."""
    if about.baseline is not None or about.lags or len(about.models) <= 2:
        return about.baseline
    seconds = engine.collect(comparisons.select("model_b").unique())["model_b"].to_pylist()
    return seconds[0] if len(seconds) == 1 else None


def _relative_loss(baseline: str | None) -> nw.Expr:
    log_ratio, opponents = nw.col("log_ratio").fill_null(0.0), nw.col("opponents")
    if baseline is None:
        measured = nw.when(nw.col("ratios") == opponents).then((log_ratio / (opponents + 1)).exp())
    else:
        measured = nw.when(nw.col("ratios") > 0).then(log_ratio.exp())
    is_perfect = (nw.col("model_size") == 0) & (nw.col("opponent_size") > 0) & (opponents == 0)
    relative = nw.when(is_perfect).then(nw.lit(0.0)).otherwise(measured)
    return (
        relative if baseline is None else nw.when(nw.col("model") == baseline).then(1.0).otherwise(relative)
    )


def leaderboard(
    engine: Engine, about: About, comparisons: ResultTable, model_sets: ResultTable
) -> ResultTable:
    """Rank the models by the geometric mean of their ratios of loss against all models, themselves included.

    With a baseline the others meet only that, so each one's ratio to it is taken as it is. A model whose
    loss is always 0 gets 0, and the others are measured without it.
    """
    taken = {RUN_ID, *LEADERBOARD_COLUMNS}
    keys = [
        column._replace(name=unclashed(name, taken))
        for name in about.family
        for column in comparisons.columns
        if column.name == name
    ]
    family = [str(column.source) for column in keys]
    met = (
        _meetings(comparisons.frame, family)
        .group_by(*family, "model")
        .agg(
            nw.col("log_ratio", "wins", "losses", "model_size", "opponent_size").sum(),
            nw.col("log_ratio").count().alias("ratios"),
            nw.col("counted").sum().alias("opponents"),
        )
    )
    relative_loss = _relative_loss(_baseline(engine, about, comparisons.frame))
    sets = (
        model_sets.frame.with_columns(share_in_set=nw.col("in_set").cast(nw.Float64))
        .group_by(*family, "model")
        .agg(nw.len().alias("groups"), nw.col("share_in_set").mean())
    )
    frame = engine.join(met, sets, [*family, "model"], "inner").with_columns(
        nw.col("groups").cast(nw.Int64), relative_loss=relative_loss
    )
    columns = [*keys, *(Column(name, name) for name in LEADERBOARD_COLUMNS)]
    order = [*family, "relative_loss", "losses", "model"]
    return ResultTable(frame.select(*family, *LEADERBOARD_COLUMNS), columns, order)
