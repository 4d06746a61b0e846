# FORWARD
from savi_spark.engines.spark.locations import suffixes_beside  # noqa: F401
