# FORWARD
from savi_spark.sources.formats.frames import (  # noqa: F401
    from_arrow,
    read_arrow,
)
