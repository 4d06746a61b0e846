# FORWARD
from savi_spark.nightly.incremental.fit import (  # noqa: F401
    continued_ends,
    stored_ends,
    with_ends,
)
