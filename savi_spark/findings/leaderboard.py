"""Who is best: a row for each family and model, from `comparisons` and `model_sets` alone."""

from __future__ import annotations

import narwhals as nw

from savi_spark.engines.computing import Column, Engine, Frame
from savi_spark.findings.about import About
from savi_spark.findings.names import RUN_ID, ResultTable, unclashed

LEADERBOARD_COLUMNS = ("model", "groups", "relative_loss", "wins", "losses", "share_in_set")


def _meetings(comparisons: Frame, family: list[str]) -> Frame:
    """A row for each model and opponent, with the log of the ratio of their losses over shared rounds."""
    terms = {}
    for side in "ab":
        terms[f"total_{side}"] = nw.col(f"loss_{side}") * nw.col("rounds")
        terms[f"wins_{side}"] = (
            (nw.col("discovery") == nw.col(f"model_{side}")).fill_null(False).cast(nw.Int64)
        )
    pair = [*family, "model_a", "model_b"]
    sums = comparisons.select(*pair, **terms).group_by(*pair).agg(nw.col(*terms).sum())
    logs = {side: nw.when(nw.col(f"total_{side}") > 0).then(nw.col(f"total_{side}")).log() for side in "ab"}
    return nw.concat(
        sums.select(
            *family,
            model=nw.col(f"model_{own}"),
            log_ratio=logs[own] - logs[other],
            wins=nw.col(f"wins_{own}"),
            losses=nw.col(f"wins_{other}"),
        )
        for own, other in ("ab", "ba")
    )


def _baseline(engine: Engine, about: About, comparisons: Frame) -> str | None:
    """Results from before the baseline was stored show it as the second model of every pair."""
    if about.baseline is not None or about.lags or len(about.models) <= 2:
        return about.baseline
    seconds = engine.collect(comparisons.select("model_b").unique())["model_b"].to_pylist()
    return seconds[0] if len(seconds) == 1 else None


def leaderboard(
    engine: Engine, about: About, comparisons: ResultTable, model_sets: ResultTable
) -> ResultTable:
    """`relative_loss` is the geometric mean of a model's ratios against all models, itself included.

    With a baseline the others meet only that, so each one's ratio to it is taken as it is.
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
            nw.col("log_ratio", "wins", "losses").sum(),
            nw.col("log_ratio").count().alias("ratios"),
            nw.len().alias("opponents"),
        )
    )
    if (baseline := _baseline(engine, about, comparisons.frame)) is None:
        log_relative = nw.col("log_ratio") / (nw.col("opponents") + 1)
    else:
        log_relative = nw.when(nw.col("model") == baseline).then(nw.lit(0.0)).otherwise(nw.col("log_ratio"))
    is_defined = (nw.col("ratios") == nw.col("opponents")) | (nw.col("model") == nw.lit(baseline or ""))
    sets = (
        model_sets.frame.with_columns(share_in_set=nw.col("in_set").cast(nw.Float64))
        .group_by(*family, "model")
        .agg(nw.len().alias("groups"), nw.col("share_in_set").mean())
    )
    frame = engine.join(met, sets, [*family, "model"], "inner").with_columns(
        nw.col("groups").cast(nw.Int64), relative_loss=nw.when(is_defined).then(log_relative.exp())
    )
    columns = [*keys, *(Column(name, name) for name in LEADERBOARD_COLUMNS)]
    order = [*family, "relative_loss", "losses", "model"]
    return ResultTable(frame.select(*family, *LEADERBOARD_COLUMNS), columns, order)
