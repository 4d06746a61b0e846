"""Some slips show in the words alone. Comments and quotes are gone by then, and can hide nothing."""

from __future__ import annotations

import re
from dataclasses import dataclass

from sqlglot.tokenizer_core import Token, TokenType

from savi_spark.sources.steps.expressions.functions import across_rows
from savi_spark.sources.steps.expressions.tree import ExpressionError

MOST_NESTING, MOST_DEPTH = 25, 120
_BARE_DATE = re.compile(r"\d{4}([-/])\d\d?\1\d\d?\b|\d\d?([-/.])\d\d?\2\d{4}\b")
_OPENERS = (TokenType.L_PAREN, TokenType.L_BRACKET, TokenType.CASE)
_CLOSERS = (TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.END)
_OF_QUERIES = (TokenType.SELECT, TokenType.UNION, TokenType.EXISTS)
_ORDERINGS = (TokenType.LT, TokenType.LTE, TokenType.GT, TokenType.GTE)
_EQUALITIES = (TokenType.EQ, TokenType.NEQ, TokenType.NULLSAFE_EQ)
_TESTS = (TokenType.IS, TokenType.IN, TokenType.BETWEEN, TokenType.LIKE, TokenType.ILIKE, TokenType.RLIKE)
_SEPARATORS = (
    TokenType.AND,
    TokenType.OR,
    TokenType.COMMA,
    TokenType.SEMICOLON,
    TokenType.WHEN,
    TokenType.THEN,
    TokenType.ELSE,
)


def too_deep() -> ExpressionError:
    return ExpressionError(
        f"is nested too deeply: the limit is {MOST_NESTING} brackets, or {MOST_DEPTH} operations, within "
        "each other. Name some of its parts with --derive."
    )


def check_tokens(sql: str, tokens: list[Token]) -> None:
    """Refuse subqueries, windows, dates without quotes, and brackets that are nested too deeply."""
    nesting, signs, before = 0, 0, None
    for token in tokens:
        kind = token.token_type
        if kind in _OF_QUERIES or (kind in (TokenType.FROM, TokenType.WITH) and before is TokenType.L_PAREN):
            raise across_rows("a subquery")
        if kind is TokenType.OVER and before is TokenType.R_PAREN:
            raise across_rows("OVER")
        if kind is TokenType.NUMBER and (date := _BARE_DATE.match(sql, token.start)):
            example = date[0] if date[1] == "-" else "2024-06-01"
            raise ExpressionError(f"has {date[0]} without quotes, which is no date. Write it as '{example}'.")
        nesting = max(nesting + (kind in _OPENERS) - (kind in _CLOSERS), 0)
        signs = signs + 1 if kind in (TokenType.DASH, TokenType.PLUS, TokenType.NOT) else 0
        if max(nesting, signs) > MOST_NESTING:
            raise too_deep()
        before = kind


@dataclass
class _Clause:
    """A clause runs from an opening bracket, a comma or a word such as AND, to the next of those."""

    start: int
    comparison: TokenType | None = None


def with_tests_bracketed(tokens: list[Token]) -> list[Token]:
    """Make x > 1 IS TRUE a test of the whole comparison, and refuse other tests that follow one.

    Parsers disagree on what such a run of tests means.
    """
    found: list[Token] = []
    clauses = [_Clause(0)]
    for token in tokens:
        kind, clause = token.token_type, clauses[-1]
        if clause.comparison and kind is TokenType.IS:
            found.insert(clause.start, Token(TokenType.L_PAREN, "("))
            found.append(Token(TokenType.R_PAREN, ")"))
            clause.comparison = None
        elif clause.comparison and kind in (*_ORDERINGS, *_EQUALITIES, *_TESTS):
            _refuse_chain(clause.comparison, kind)
        found.append(token)
        if kind in (*_ORDERINGS, *_EQUALITIES):
            clause.comparison = kind
        elif kind in _OPENERS:
            clauses.append(_Clause(len(found)))
        elif kind in _CLOSERS and len(clauses) > 1:
            clauses.pop()
        elif kind in _SEPARATORS or (kind is TokenType.NOT and clause.start == len(found) - 1):
            clauses[-1] = _Clause(len(found))
    return found


def _refuse_chain(first: TokenType, second: TokenType) -> None:
    """Only x > 1 = flag is plain."""
    if first not in _ORDERINGS or second not in _EQUALITIES:
        raise ExpressionError(
            "chains comparisons, so that a truth value would be compared. For 1 < x < 5, write "
            "1 < x AND x < 5. If it is meant, add brackets."
        )
