# FORWARD
from savi_spark.folding.stored_states import (  # noqa: F401
    CHANGED,
    FOLLOWS,
    checksum,
    verify_checksum,
)
from savi_spark.folding.tables import (  # noqa: F401
    state_schema,
)
