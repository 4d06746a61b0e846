# FORWARD
from savi_spark.sources.expressions.values import (  # noqa: F401
    MismatchError,
    TextColumn,
    Value,
    as_plain_text,
    by_polars,
    by_sql,
    constant,
    first_unreadable,
    frame_of,
    placeholders,
    required_text,
    where,
)
