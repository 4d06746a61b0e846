# FORWARD
from savi_spark.sources.steps.added_keys import (  # noqa: F401
    TableRegions,
    box_hint,
    empty_region,
    is_in_box,
    no_such_mask,
    not_a_mask,
)
