# FORWARD
from savi_spark.stats._inference import (
    Best,  # noqa: F401
    Search,  # noqa: F401
    Sums,  # noqa: F401
    note_sums,  # noqa: F401
    raise_peak,  # noqa: F401
    sums_between,  # noqa: F401
)
