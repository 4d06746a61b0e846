"""A Delta table's history can prove what its commits did, even if the table is reached through SQL alone."""

from __future__ import annotations

import re
from collections.abc import Sequence

from savi_spark.engines.storage import Commit

FEED_PROPERTY = "delta.enableChangeDataFeed"
_KEEP_EVERY_ROW = (
    "OPTIMIZE",
    "VACUUM START",
    "VACUUM END",
    "SET TBLPROPERTIES",
    "UNSET TBLPROPERTIES",
    "UPGRADE PROTOCOL",
    "ADD CONSTRAINT",
    "DROP CONSTRAINT",
    "CLUSTER BY",
    "COMPUTE STATS",
)
_NAME_COLUMNS = ("ADD COLUMNS", "DROP COLUMNS", "RENAME COLUMN", "CHANGE COLUMN")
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


def only_adds(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether a commit leaves every earlier row in place, with the same values in these columns."""
    if commit.operation in ("WRITE", "STREAMING UPDATE"):
        return "Append" in (commit.parameters.get("mode"), commit.parameters.get("outputMode"))
    if commit.operation in _TOUCHED:
        return all(commit.metrics.get(count) == "0" for count in _TOUCHED[commit.operation])
    if commit.operation in _NAME_COLUMNS:
        return not _names_any(commit, columns)
    return commit.operation == "COPY INTO" or keeps_rows(commit)


def remaps_columns(commit: Commit, columns: Sequence[str]) -> bool:
    """Tell whether, under column mapping, a commit may give these names other values with no row changed."""
    if commit.operation in ("DROP COLUMNS", "RENAME COLUMN"):
        return _names_any(commit, columns)
    return any(word in commit.operation for word in ("REPLACE", "RESTORE", "CLONE"))


def switches_feed(commit: Commit) -> bool:
    return FEED_PROPERTY.lower() in " ".join(commit.parameters.values()).lower()
