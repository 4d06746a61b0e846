# FORWARD
from savi_spark.sources.expressions.checks import (  # noqa: F401
    FEATURE_FOLLOWS_OUTCOME,
    SHARES_OUTCOME_SOURCE,
    TIME_FOLLOWS_OUTCOME,
    outcome_warnings,
)
