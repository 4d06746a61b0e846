# FORWARD
from savi_spark.sources.expressions.functions import (  # noqa: F401
    BARE_WORDS,
    CLOCK,
    RANDOM,
    TYPE_FUNCTIONS,
    Function,
    across_rows,
    apply,
    check_call,
    convert,
    function_names,
    name,
    names,
    side,
    sign,
)
