# FORWARD
from savi_spark.routing.running import take_wrong_lags, with_found_lags  # noqa: F401
