# FORWARD
from savi_spark.folding.stored_states import (  # noqa: F401
    CAUGHT_UP,
    CAUGHT_UP_ROOM,
    AddModels,
    can_add_models,
)
