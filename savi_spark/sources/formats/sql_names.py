"""A remedy that gives an SQL expression must spell the column's name as SQL does."""

from __future__ import annotations


def sql_name(name: str) -> str:
    """Spell a column's name for an SQL expression, in backticks if it needs them."""
    return name if name.isidentifier() else "`" + name.replace("`", "``") + "`"
