# FORWARD
from savi_spark.scores._amounts import (
    Loss,  # noqa: F401
    Squared,  # noqa: F401
)
from savi_spark.scores._conversions import exceedance  # noqa: F401
