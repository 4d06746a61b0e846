# FORWARD
from savi_spark.folding.tables import (  # noqa: F401
    ALARMS,
    BETTER,
    FEATURES,
    MARKED,
    MODELS,
    NO_WORSE,
    PAIRS,
    PATHS,
    REJECTED,
    RELIABILITY,
    RIVALS,
    STATE,
    WRONG_LAGS,
    ClaimKind,
    claims_of,
    schemas,
)
