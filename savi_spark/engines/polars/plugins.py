# FORWARD
from savi_spark.engines.polars.arrow_bridge import lazily, lazily_by_column  # noqa: F401
