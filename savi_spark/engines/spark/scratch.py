"""A DataFrame is computed once by writing it, since serverless Spark allows no cache and no checkpoint."""

from __future__ import annotations

import atexit
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress

from pyspark.sql import DataFrame, SparkSession

from savi_spark.engines.spark.locations import identifier, is_catalog_name, quoted, runs_on_this_machine, url
from savi_spark.support.locations import absolute, child, is_remote

_NAME = re.compile(r"savi_scratch_(\d+)_[0-9a-f]{32}")
_ABANDONED_AFTER = 7 * 86_400


class Scratch:
    """Without a `place`, a local session uses the temporary folder, and any other the current schema."""

    def __init__(self, spark: SparkSession, place: str | None, options: Mapping[str, str]) -> None:
        self._spark, self._options = spark, options
        self._folder: str | None = None
        self._schema = ""
        if place is not None and is_catalog_name(spark, place, schema=True):
            self._schema = identifier(place)
        elif runs_on_this_machine(spark):
            self._folder = (
                absolute(place) if place and not is_remote(place) and os.path.isdir(place) else None
            )
            self._folder = self._folder or tempfile.gettempdir()
        elif place is not None:
            self._folder = absolute(place)
        self._made: list[str] = []

    def _new(self) -> str:
        if not self._made:
            atexit.register(self.release)
            with suppress(Exception):
                self._drop_abandoned()
        name = f"savi_scratch_{int(time.time())}_{uuid.uuid4().hex}"
        self._made.append(child(self._folder, name) if self._folder else self._qualified(name))
        return self._made[-1]

    def _qualified(self, name: str) -> str:
        return f"{self._schema}.{quoted(name)}" if self._schema else quoted(name)

    def local_folder(self) -> str | None:
        """Make a folder that both this process and the executors can read, if there is such a place."""
        if not runs_on_this_machine(self._spark) or not self._folder:
            return None
        os.makedirs(folder := self._new(), mode=0o700)
        return folder

    def keep(self, frame: DataFrame) -> DataFrame:
        if not self._folder:
            frame.write.saveAsTable(name := self._new())
            return self._spark.table(name)
        path = url(self._spark, child(self.local_folder() or self._new(), "data"))
        frame.write.options(**self._options).option("datetimeRebaseMode", "CORRECTED").parquet(path)
        return self._spark.read.options(**self._options).schema(frame.schema).parquet(path)

    def release(self) -> None:
        atexit.unregister(self.release)
        while self._made:
            # Best effort: the session may be gone, and what is left is dropped a week later.
            with suppress(Exception):
                self._drop(self._made.pop())

    def _drop(self, made: str) -> None:
        if not self._folder:
            self._spark.sql(f"DROP TABLE IF EXISTS {made}")
        elif os.path.isdir(made):
            shutil.rmtree(made)
        else:
            # Spark Connect cannot delete files, but an overwrite does.
            self._spark.range(0).write.options(**self._options).mode("overwrite").parquet(
                url(self._spark, made)
            )

    def _drop_abandoned(self) -> None:
        if self._folder:
            names = os.listdir(self._folder)
        else:
            within = f"IN {self._schema} " if self._schema else ""
            names = [
                row.tableName
                for row in self._spark.sql(f"SHOW TABLES {within}LIKE 'savi_scratch_*'").collect()
            ]
        for name in names:
            if (match := _NAME.fullmatch(name)) and int(match[1]) < time.time() - _ABANDONED_AFTER:
                self._drop(child(self._folder, name) if self._folder else self._qualified(name))
