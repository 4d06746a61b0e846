# FORWARD
from savi_spark.findings.outlook import SHORT_RECORD, short_record_settings  # noqa: F401
