"""sqlglot is told which words we reserve, and to leave every function's name and arguments as written."""

from __future__ import annotations

from typing import Any, ClassVar

from sqlglot import exp, parser, tokens
from sqlglot.dialects.dialect import Dialect
from sqlglot.tokenizer_core import TokenType

# Any other word can name a column. Those of subqueries and windows are kept so that they are refused by name.
_RESERVED = """
    AND OR XOR NOT IN IS BETWEEN LIKE ILIKE RLIKE REGEXP DISTINCT FROM FOR CASE WHEN THEN ELSE END AS DIV ANY
    NULL TRUE FALSE ISNULL NOTNULL INTERVAL ESCAPE SELECT WITH WHERE UNION EXISTS OVER
    BOOL BOOLEAN TINYINT BYTE SMALLINT SHORT INT INTEGER BIGINT LONG HUGEINT INT2 INT4 REAL FLOAT4 FLOAT8
    DOUBLE DECIMAL DEC NUMERIC CHAR VARCHAR TEXT STRING DATE TIME DATETIME TIMESTAMP TIMESTAMPTZ TIMESTAMP_NTZ
"""
_WITH_OWN_SYNTAX = ("CAST", "TRY_CAST", "EXTRACT", "SUBSTRING", "TRIM", "POSITION")


def _keywords() -> dict[str, TokenType]:
    reserved = {*_RESERVED.split(), "DOUBLE PRECISION", "CHARACTER VARYING", "ORDER BY", "PARTITION BY"}
    kept = {
        word: token
        for word, token in tokens.Tokenizer.KEYWORDS.items()
        if word in reserved or not (word[0].isalpha() or "{" in word or "}" in word or "/*" in word)
    }
    return kept | {
        "//": TokenType.DIV,
        "<=>": TokenType.NULLSAFE_EQ,
        "^@": TokenType.CARET_AT,
        # These types have the widths that Polars gives them.
        "INT1": TokenType.TINYINT,
        "INT16": TokenType.SMALLINT,
        "INT32": TokenType.INT,
        "INT8": TokenType.BIGINT,
        "INT64": TokenType.BIGINT,
        "FLOAT": TokenType.DOUBLE,
        "UTINYINT": TokenType.UTINYINT,
        "USMALLINT": TokenType.USMALLINT,
        "UBIGINT": TokenType.UBIGINT,
        "UINT8": TokenType.UBIGINT,
        "UINT4": TokenType.UINT,
    }


class RowSql(Dialect):
    class Tokenizer(tokens.Tokenizer):
        IDENTIFIERS: ClassVar[list[str | tuple[str, str]]] = ['"', "`"]
        RAW_STRINGS: ClassVar[list[str | tuple[str, str]]] = [("r'", "'"), ("R'", "'")]
        KEYWORDS = _keywords()

    class Parser(parser.Parser):
        FUNCTIONS: ClassVar[dict[str, Any]] = {}
        FUNCTION_PARSERS: ClassVar = {name: parser.Parser.FUNCTION_PARSERS[name] for name in _WITH_OWN_SYNTAX}
        NO_PAREN_FUNCTION_PARSERS: ClassVar = {
            name: parser.Parser.NO_PAREN_FUNCTION_PARSERS[name] for name in ("CASE", "ANY")
        }
        FUNC_TOKENS: ClassVar = {*parser.Parser.FUNC_TOKENS, TokenType.DIV, TokenType.ISNULL}
        BITWISE: ClassVar = {**parser.Parser.BITWISE, TokenType.XOR: exp.Xor}
        RANGE_PARSERS: ClassVar = {
            **parser.Parser.RANGE_PARSERS,
            TokenType.TILDE: parser.binary_range_parser(exp.RegexpLike),
        }
