# FORWARD
from savi_spark.sources.formats.parquet import (  # noqa: F401
    can_vouch_for,
)
