"""A location is a path, or the name of a table or a schema in the catalog. Spark needs each in its own form.

A local path gets the scheme `file:`, since Spark may have another default file system. A name is quoted
before it goes into SQL.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from savi_spark.engines.spark.session import session
from savi_spark.support.errors import InputError
from savi_spark.support.locations import FilePath, is_volume

IN_BACKTICKS = r"`(?:[^`]|``)+`"
_PART = rf"(?:\w[\w-]*|{IN_BACKTICKS})"
_DOTTED = re.compile(rf"{_PART}(?:\.{_PART}){{0,2}}")
# A name such as results-v1.2 is a folder's, unless the catalog has it.
_NUMBERED_FOLDER = re.compile(r"(?=.*-)[^`]*\.\d[^`]*")


def runs_on_this_machine(spark: SparkSession) -> bool:
    if ".connect." in type(spark).__module__:
        return False
    return (spark.conf.get("spark.master", "") or "").startswith("local")


def is_on_local_disk(spark: SparkSession, path: str) -> bool:
    """Tell whether a path means the local disk, as it does on one machine whatever Spark's default."""
    return path.startswith("/") and not is_volume(path) and runs_on_this_machine(spark)


def url(spark: SparkSession, path: str) -> str:
    return f"file:{path}" if isinstance(path, FilePath) or is_on_local_disk(spark, path) else path


def file_urls(spark: SparkSession, paths: Sequence[str]) -> list[str]:
    """Escape paths for the readers of plain files, which would take each for a glob."""
    prefix = url(spark, paths[0]).removesuffix(paths[0])
    return [prefix + re.sub(r"[*?\[\]{}\\]", r"\\\g<0>", path) for path in paths]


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


def suffixes_beside(schema: str) -> list[str]:
    """List each NAME for which the catalog has a schema called like this one, and then `_NAME`.

    A job in a catalog keeps each of its sections in such a schema.
    """
    *catalog, last = re.findall(IN_BACKTICKS, identifier(schema))
    within = f" IN {'.'.join(catalog)}" if catalog else ""
    prefix = f"{last[1:-1].lower()}_"
    names = (row[0].strip("`") for row in session().sql(f"SHOW SCHEMAS{within}").collect())
    return [name[len(prefix) :] for name in names if name.lower().startswith(prefix)]
