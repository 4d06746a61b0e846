# FORWARD
from savi_spark.engines.polars.parquet import HALF_WRITTEN, UNKNOWN, Footer, Footers, stored_schema  # noqa: F401
