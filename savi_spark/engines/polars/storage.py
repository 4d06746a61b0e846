# FORWARD
from savi_spark.engines.polars.engine import PolarsStorage  # noqa: F401
