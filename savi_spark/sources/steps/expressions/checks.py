# FORWARD
from savi_spark.sources.expressions.checks import (  # noqa: F401
    OUTCOME_FILLED_IN,
    SQL_DIFFERS,
    ambiguity_warnings,
    refuse_bad_sql,
    refuse_features_of_members,
    refuse_unrepeatable,
)
