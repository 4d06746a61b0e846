# FORWARD
from savi_spark.sources.expressions.tree import (  # noqa: F401
    NULL,
    Call,
    ColumnName,
    Constant,
    ExpressionError,
    Node,
    call,
    columns_in,
    conjuncts,
    nodes_in,
    quoted,
)
