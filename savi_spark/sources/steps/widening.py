# FORWARD
from savi_spark.sources.steps.long_format import widen  # noqa: F401
