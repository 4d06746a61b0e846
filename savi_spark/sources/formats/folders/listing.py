# FORWARD
from savi_spark.sources.formats.listing import (  # noqa: F401
    ARROW,
    COMPRESSED,
    GRIB_ENDINGS,
    GRID,
    JSON,
    NOT_DATA,
    PARQUET,
    TEXT,
    UNCOMMITTED_FILES,
    WORKBOOK,
    Listing,
    digest_of,
    find_files,
    format_of,
)
