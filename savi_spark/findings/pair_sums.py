# FORWARD
from savi_spark.findings.findings import span_of  # noqa: F401
