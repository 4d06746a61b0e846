# FORWARD
from savi_spark.sources.expressions.evaluation import (  # noqa: F401
    Expressions,
)
