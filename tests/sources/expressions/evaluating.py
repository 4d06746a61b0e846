"""An expression's values on a small table."""

import polars as pl

from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.expressions.evaluation import Expressions
from savi_spark.sources.expressions.on_table import evaluate
from savi_spark.sources.formats.tables import RawTable
from savi_spark.spec.options import Spec


def values(sql, rows, *, untyped=(), **options):
    expressions = Expressions(Spec.of({"derive": {"z": sql}, **options}), ["z"], filters=True)
    raw = RawTable(pl.DataFrame(rows).lazy(), frozenset(untyped))
    return evaluate(PolarsEngine({}), expressions, raw, None).raw.native.collect()["z"].to_list()
