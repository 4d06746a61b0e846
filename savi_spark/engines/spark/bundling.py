# FORWARD
from savi_spark.engines.spark.arrow_bridge import Bundling  # noqa: F401
