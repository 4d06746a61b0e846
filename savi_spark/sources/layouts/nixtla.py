"""Nixtla's cross-validation tables."""

from __future__ import annotations

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.sources.layouts.horizons import HORIZON, with_horizon_lag
from savi_spark.sources.reader import Want
from savi_spark.sources.types import Role
from savi_spark.spec.options import Spec

NIXTLA_WANTS = {
    "series": Want("unique_id", Role.KEY),
    "cutoff": Want("cutoff", Role.TIME),
    "ds": Want("ds", Role.TIME),
}


def nixtla_defaults(spec: Spec) -> Spec:
    return spec.with_defaults(
        outcome="y", time="ds", by=["unique_id", HORIZON], issued="cutoff", score="absolute"
    )


def nixtla_horizons(engine: Engine, frame: Frame, spec: Spec) -> tuple[Frame, Spec]:
    """The horizon is a row's rank after its cutoff. A round is as many steps as lie between two cutoffs."""
    window = ["series", "cutoff"]
    frame = frame.with_columns(nw.col("ds").rank("dense").over(*window).cast(nw.Int64).alias(HORIZON))
    following = nw.col("cutoff").shift(-1).over("series", order_by="cutoff").alias("following")
    steps = (
        engine.join(frame, frame.select(*window).unique().with_columns(following), window, "inner")
        .filter(nw.col("ds") <= nw.col("following"))
        .group_by(*window)
        .agg(nw.col(HORIZON).max())
    )
    longest = engine.collect(frame.select(nw.col(HORIZON).max()))[0][0].as_py() or 1
    step = engine.collect(steps.select(nw.col(HORIZON).min()))[0][0].as_py() or 1
    if HORIZON in spec.by:
        frame = frame.with_columns(nw.col(HORIZON).alias(f"k{spec.by.index(HORIZON)}"))
    return frame.drop(HORIZON, *NIXTLA_WANTS), with_horizon_lag(spec, longest, lag_step=step)
