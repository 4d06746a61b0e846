"""A Delta table's history can prove what its commits did, even if the table is reached through SQL alone."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

from savi_spark.engines.storage import Commit, DeltaTable

FEED_PROPERTY = "delta.enableChangeDataFeed"
_REWRITE_FILES = ("OPTIMIZE", "REORG")
_KEEP_EVERY_ROW = (
    *_REWRITE_FILES,
    "VACUUM START",
    "VACUUM END",
    "SET TBLPROPERTIES",
    "UNSET TBLPROPERTIES",
    "UPGRADE PROTOCOL",
    "ADD CONSTRAINT",
    "DROP CONSTRAINT",
    "CLUSTER BY",
    "COMPUTE STATS",
    "ROW TRACKING BACKFILL",
    "ROW TRACKING UNBACKFILL",
    "DROP FEATURE",
    "OPTIMIZE CHECKPOINT",
    "DOMAIN METADATA CLEANUP",
    # These may also change a column's type, which the tracker sees in the schema.
    "CHANGE COLUMN",
    "CHANGE COLUMNS",
    "DLT SETUP",
)
_NAME_COLUMNS = ("ADD COLUMNS", "DROP COLUMNS", "RENAME COLUMN")
FULL_REFRESH = "DLT REFRESH"
# An operation that only adds rows counts them under one of these names. The second of each is deltalake's.
_ADDED = {
    "WRITE": ("numOutputRows", "num_added_rows"),
    "MERGE": ("numTargetRowsInserted", "num_target_rows_inserted"),
    "STREAMING UPDATE": ("numOutputRows",),
    "COPY INTO": ("numOutputRows",),
}
# An operation has touched no old row if all of these counts are 0.
_TOUCHED = {
    "MERGE": ("numTargetRowsUpdated", "numTargetRowsDeleted"),
    "DELETE": ("numDeletedRows",),
    "UPDATE": ("numUpdatedRows",),
}


def _names_any(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit may name any of these columns.

    This errs towards yes, because the history gives the names inside JSON, in several forms.
    """
    parameters = " ".join(commit.parameters.values()).lower()
    return any(not name.isidentifier() or re.search(rf"\b{name.lower()}\b", parameters) for name in columns)


def keeps_rows(commit: Commit) -> bool:
    return commit.operation in _KEEP_EVERY_ROW


def rewrites_files(commit: Commit) -> bool:
    """Tell whether a commit moves rows to new files without changing them."""
    return commit.operation in _REWRITE_FILES


def rows_added(commit: Commit) -> int | None:
    """Count the rows of a commit that only adds, or return None if the history does not tell."""
    if commit.operation not in _ADDED:
        return 0
    counts = (commit.metrics.get(name, "") for name in _ADDED[commit.operation])
    return next((int(count) for count in counts if count.isdecimal()), None)


def changes_nothing(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit adds no row and removes none, and leaves these columns their values."""
    return only_adds(commit, columns) and rows_added(commit) == 0


def only_adds(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit leaves every earlier row in place, with the same values in these columns."""
    if commit.operation in ("WRITE", "STREAMING UPDATE"):
        return "Append" in (commit.parameters.get("mode"), commit.parameters.get("outputMode"))
    if commit.operation in _TOUCHED:
        return all(commit.metrics.get(count) == "0" for count in _TOUCHED[commit.operation])
    if commit.operation in _NAME_COLUMNS:
        return not _names_any(commit, columns)
    return commit.operation == "COPY INTO" or keeps_rows(commit)


def keeps_columns(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit is known to leave these names on the columns that had them."""
    return commit.operation in _TOUCHED or only_adds(commit, columns)


def remaps_columns(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether, under column mapping, a commit may give these names other values with no row changed."""
    if commit.operation in ("DROP COLUMNS", "RENAME COLUMN"):
        return _names_any(commit, columns)
    return any(word in commit.operation for word in ("REPLACE", "RESTORE", "CLONE"))


def switches_feed(commit: Commit) -> bool:
    """Tell whether a commit is one that sets the feed's property. A pipeline's own commits are not."""
    is_named = FEED_PROPERTY.lower() in " ".join(commit.parameters.values()).lower()
    return is_named and not _is_of_a_pipeline(commit)


def _is_of_a_pipeline(commit: Commit) -> bool:
    return commit.operation.startswith("DLT ")


def advice_to_set(table: DeltaTable, name: str, value: str) -> str:
    """Say how to end a rebuild by setting a table's property. A streaming table refuses ALTER TABLE."""
    setting, detail = f"TBLPROPERTIES ({name} = {value})", table.detail()
    if "pipelines.pipelineId" in detail.properties or any(map(_is_of_a_pipeline, table.latest_commits())):
        in_python = json.dumps({name: value.strip("'")})
        return (
            f"To end that, add {setting} to the streaming table's definition or, in Python, "
            f"table_properties={in_python}. Then run its pipeline."
        )
    spelled = table.catalog_name or f"delta.`{detail.root}`"
    return f"To end that, run: ALTER TABLE {spelled} SET {setting}"
