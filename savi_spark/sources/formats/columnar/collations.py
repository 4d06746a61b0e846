"""Text is compared byte by byte, so a column that Spark compares in another way gets a warning."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from savi_spark.engines.computing import Engine
from savi_spark.engines.storage import Native
from savi_spark.engines.types import BY_BYTES, COLLATIONS
from savi_spark.sources.formats.tables import Request
from savi_spark.support.notices import Notice, warning

COLLATION = warning(
    "collation",
    "A column has a collation, but its texts are compared exactly, so 'Oslo' and 'OSLO' are kept apart.",
    "If such spellings mean one thing, use a key that `--derive` makes with `lower`.",
)
_LOGGED = re.compile(r""":\s*["'](\w+\.\w+)""")


def collations_of(engine: Engine, native: Native) -> dict[str, str]:
    """Give the collation of each column of a frame that has one, which only Spark's can."""
    types: dict[str, Any] = engine.native_types(native) if engine.name == "spark" else {}
    return {name: kind.collation for name, kind in types.items() if hasattr(kind, "collation")}


def logged_collations(schema: pa.Schema) -> dict[str, str]:
    """Give the collations that a Delta table's log records in the metadata of its columns."""
    marks = {field.name: (field.metadata or {}).get(COLLATIONS.encode(), b"").decode() for field in schema}
    return {name: match[1] for name, mark in marks.items() if (match := _LOGGED.search(mark))}


def collation_warnings(collations: Mapping[str, str], request: Request) -> list[Notice]:
    """Warn of the columns that are used as they are. An expression on one may be the very remedy."""
    used = [name for name in request.names if name in collations and name not in request.only_operands]
    # Files and Delta logs put a provider before the collation's name.
    named = {name: collations[name].rpartition(".")[2] for name in used}
    return [
        COLLATION(
            f"column {name!r} has the collation {collation}, but its texts are compared exactly, so "
            "spellings that Spark takes for one, such as 'Oslo' and 'OSLO', are kept apart. To join them, use a "
            f"key that is derived from it, as by lower(`{name}`)."
        )
        for name, collation in named.items()
        if collation != BY_BYTES
    ]
