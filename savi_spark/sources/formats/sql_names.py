# FORWARD
from savi_spark.sources.formats.tables import (  # noqa: F401
    sql_name,
)
