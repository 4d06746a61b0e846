"""Paths as Spark must be given them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyspark.sql import SparkSession

from savi_spark.support.locations import FilePath, is_volume


def runs_on_this_machine(spark: SparkSession) -> bool:
    if ".connect." in type(spark).__module__:
        return False
    return (spark.conf.get("spark.master", "") or "").startswith("local")


def is_on_local_disk(spark: SparkSession, path: str) -> bool:
    """On one machine a path means the local disk, whatever Spark's default file system is."""
    return path.startswith("/") and not is_volume(path) and runs_on_this_machine(spark)


def url(spark: SparkSession, path: str) -> str:
    return f"file:{path}" if isinstance(path, FilePath) or is_on_local_disk(spark, path) else path


def file_urls(spark: SparkSession, paths: Sequence[str]) -> list[str]:
    """For the readers of plain files, which take a path for a glob."""
    prefix = url(spark, paths[0]).removesuffix(paths[0])
    return [prefix + re.sub(r"[*?\[\]{}\\]", r"\\\g<0>", path) for path in paths]
