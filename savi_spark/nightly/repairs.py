# FORWARD
from savi_spark.nightly.table_checks import Repairs  # noqa: F401
