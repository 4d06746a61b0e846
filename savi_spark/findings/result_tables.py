# FORWARD
from savi_spark.findings.conclude import conclude  # noqa: F401
