# FORWARD
from savi_spark.scores._amounts import (
    Percentage,  # noqa: F401
    ScaledAbsolute,  # noqa: F401
    SymmetricPercentage,  # noqa: F401
)
