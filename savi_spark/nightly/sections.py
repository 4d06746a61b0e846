# FORWARD
from savi_spark.nightly.protocol import run_sections  # noqa: F401
