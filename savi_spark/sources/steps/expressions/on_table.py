# FORWARD
from savi_spark.sources.expressions.on_table import (  # noqa: F401
    HAS_TYPED_OPERANDS,
    STORED_TIME,
    UNREADABLE_OPERAND,
    EvaluatedTable,
    Prepared,
    evaluate,
    prepare,
)
