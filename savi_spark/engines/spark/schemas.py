"""A job in a catalog keeps each section in a schema beside its output, and those are found here."""

from __future__ import annotations

import re

from savi_spark.engines.spark.names import IN_BACKTICKS, identifier
from savi_spark.engines.spark.session import session


def suffixes_beside(schema: str) -> list[str]:
    """List each NAME for which the catalog has a schema called like this one, and then `_NAME`."""
    *catalog, last = re.findall(IN_BACKTICKS, identifier(schema))
    within = f" IN {'.'.join(catalog)}" if catalog else ""
    prefix = f"{last[1:-1].lower()}_"
    names = (row[0].strip("`") for row in session().sql(f"SHOW SCHEMAS{within}").collect())
    return [name[len(prefix) :] for name in names if name.lower().startswith(prefix)]
