# FORWARD
from savi_spark.stats._merging import (
    beaten_on_average,  # noqa: F401
    drop_for_good,  # noqa: F401
)
