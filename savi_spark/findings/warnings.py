# FORWARD
from savi_spark.findings.checks import (  # noqa: F401
    held_window_warning,
    region_warnings,
)
