# FORWARD
from savi_spark.engines.polars.delta import add_missing_comments, can_write, write_table  # noqa: F401
