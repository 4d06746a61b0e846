# FORWARD
from savi_spark.folding.rows.batch import (  # noqa: F401
    latest_kept_time,
)
