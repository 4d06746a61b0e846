"""A name may be that of a table or a schema in the catalog, and is quoted before it goes into SQL."""

from __future__ import annotations

import os
import re

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from savi_spark.support.errors import InputError

IN_BACKTICKS = r"`(?:[^`]|``)+`"
_PART = rf"(?:\w[\w-]*|{IN_BACKTICKS})"
_DOTTED = re.compile(rf"{_PART}(?:\.{_PART}){{0,2}}")
# A name such as results-v1.2 is a folder's, unless the catalog has it.
_NUMBERED_FOLDER = re.compile(r"(?=.*-)[^`]*\.\d[^`]*")


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def identifier(name: str) -> str:
    """Quote every part of a dotted name."""
    return ".".join(part if part[0] == "`" else quoted(part) for part in re.findall(_PART, name))


def as_typed_in_sql(name: str) -> str:
    """Quote those parts of a dotted name that SQL does not take bare."""
    parts = re.findall(_PART, name)
    return ".".join(quoted(part) if "-" in part and part[0] != "`" else part for part in parts)


def is_catalog_name(spark: SparkSession, name: str, *, schema: bool) -> bool:
    """Tell whether the catalog has a table, or a schema, of this name. A file or folder of it comes first."""
    if not _DOTTED.fullmatch(name) or os.path.exists(name):
        return False
    try:
        exists = (spark.catalog.databaseExists if schema else spark.catalog.tableExists)(identifier(name))
    except AnalysisException:
        exists = False
    if schema and not exists and "." in name and not _NUMBERED_FOLDER.fullmatch(name):
        raise InputError(f"There is no schema {name!r}. Create it first, or write ./{name} for a folder.")
    return exists
