"""A remedy that gives an SQL expression must spell the column's name as SQL does."""

from __future__ import annotations

from sqlglot.tokens import Tokenizer


def sql_name(name: str) -> str:
    """Spell a column's name for an SQL expression, in backticks if it needs them."""
    is_plain = name.isidentifier() and name.upper() not in Tokenizer.KEYWORDS
    return name if is_plain else "`" + name.replace("`", "``") + "`"
