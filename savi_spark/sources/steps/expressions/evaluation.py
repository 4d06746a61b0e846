# FORWARD
from savi_spark.sources.expressions.evaluation import (  # noqa: F401
    FILTER,
    Evaluated,
    Evaluation,
    Operand,
    Scope,
    Step,
    as_portable,
)
