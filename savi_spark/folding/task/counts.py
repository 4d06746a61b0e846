# FORWARD
from savi_spark.folding.counts import (  # noqa: F401
    Counts,
)
