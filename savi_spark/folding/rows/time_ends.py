# FORWARD
from savi_spark.folding.monitors.stray_times import (  # noqa: F401
    TIMES_KEPT,
    TimeEnds,
)
