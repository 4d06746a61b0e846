# FORWARD
from savi_spark.findings.notes import (  # noqa: F401
    guard_notes,
)
