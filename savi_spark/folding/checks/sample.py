# FORWARD
from savi_spark.folding.rows.sample import (  # noqa: F401
    FF,
    FY,
    MOMENTS,
    ROWS,
    YY,
    F,
    Y,
    as_points,
    sum_moments,
)
