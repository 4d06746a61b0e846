"""Reliability and the evidence by feature are prepared for single rows, and pooled over the groups."""

from __future__ import annotations

import math

import narwhals as nw
import polars as pl

from savi_spark.engines.computing import Frame
from savi_spark.folding.tables import FEATURES, RELIABILITY
from savi_spark.report.views import View
from savi_spark.support.errors import InputError


def _table(view: View, name: str) -> Frame:
    if name not in view.findings.tables:
        remedy = "with --features" if name == FEATURES else "again"
        raise InputError(f"This picture needs the table {name!r}. Test calibration {remedy}.")
    return view.findings.tables[name].frame


def _of_rows(view: View, name: str, rows: pl.DataFrame, *columns: str) -> pl.DataFrame:
    on = [*view.findings.keys, "model"]
    return view.collect(
        view.matching(_table(view, name), rows.select(*on, "row"), on).select("row", *columns)
    )


def axis_titles(points: pl.DataFrame) -> tuple[str, str]:
    """Name the axes of a reliability diagram. Only probabilities have bins with a `share`."""
    if points["share"].has_nulls():
        return "level", "share of outcomes below"
    return "stated probability", "how often it came true"


def pooled_reliability(view: View) -> pl.DataFrame:
    """Give `stated`, `observed` and `share` by `subject` and `bin`. Each round of each group counts once."""
    findings, on = view.findings, [*view.findings.keys, "model"]
    rounds = view.within(findings.main.frame).select(*on, "subject", "rounds")
    weight = nw.col("rounds") * nw.col("share").fill_null(1.0)
    terms = {name: nw.col(name) * weight for name in ("stated", "observed")} | {"weight": weight}
    joined = findings.engine.join(_table(view, RELIABILITY), rounds, on, "inner").with_columns(**terms)
    sums = view.collect(joined.group_by("subject", "bin").agg(nw.col(*terms).sum(), nw.col("share").count()))
    share = pl.when(pl.col("share") > 0).then(pl.col("weight") / pl.col("weight").sum().over("subject"))
    return sums.with_columns(pl.col("stated", "observed") / pl.col("weight"), share=share).sort("bin")


def reliability_of(view: View, rows: pl.DataFrame) -> pl.DataFrame:
    """Give the same points for each of some rows of a sheet."""
    return _of_rows(view, RELIABILITY, rows, "bin", "stated", "observed", "share").sort("row", "bin")


def _judged(view: View, features: pl.DataFrame) -> pl.DataFrame:
    """Add the `evidence` as a power of ten, and whether that `exposes` the model. The strongest is first."""
    exposes = pl.col("log_e") >= view.findings.about.exposing_log_e
    judged = features.with_columns(evidence=pl.col("log_e") / math.log(10), exposes=exposes)
    return judged.sort("log_e", "feature", descending=[True, False])


def pooled_evidence(view: View) -> pl.DataFrame:
    """Give each feature's mean e-value over the groups, and its direction where that is largest."""
    rows, on = view.within(_table(view, FEATURES)), ["subject", "feature"]
    tops = rows.group_by(*on).agg(top=nw.col("log_e").max())
    gap = nw.col("log_e") - nw.col("top")
    terms = view.findings.engine.join(rows, tops, on, "inner").with_columns(
        share=gap.exp(), direction=nw.when(gap == 0).then(nw.col("direction"))
    )
    means = view.collect(terms.group_by(*on).agg(nw.col("share").mean(), nw.col("top", "direction").max()))
    return _judged(view, means.with_columns(log_e=pl.col("top") + pl.col("share").log()))


def evidence_of(view: View, rows: pl.DataFrame) -> pl.DataFrame:
    """Give the same for each of some rows of a sheet. As in the verdict, only a discovery is exposed."""
    judged = _judged(view, _of_rows(view, FEATURES, rows, "feature", "log_e", "direction"))
    found = rows.filter("discovery")["row"].to_list()
    return judged.with_columns(pl.col("exposes") & pl.col("row").is_in(found))
