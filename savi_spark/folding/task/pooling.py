# FORWARD
from savi_spark.folding.pooling import (  # noqa: F401
    ROWS_SAMPLED,
    SPACE,
    is_worth_pooling,
    pooled_rows,
    problems_in,
    summed,
)
