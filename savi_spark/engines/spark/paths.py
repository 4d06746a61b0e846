# FORWARD
from savi_spark.engines.spark.locations import file_urls, is_on_local_disk, runs_on_this_machine, url  # noqa: F401
