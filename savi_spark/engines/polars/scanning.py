# FORWARD
from savi_spark.engines.polars.parquet import common_types, julian_columns, scan_files  # noqa: F401
