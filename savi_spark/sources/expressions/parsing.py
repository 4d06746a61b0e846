"""The text of an expression becomes a tree, or is refused. No file is opened and nothing is evaluated here.

There are three steps. sqlglot cuts the text into tokens, in a dialect that reserves few words and leaves each
function's name and arguments as written. The tokens are checked for slips such as a date without quotes; by
then comments and quoted text can hide nothing. Lastly sqlglot's tree is copied into ours, and any node that
is not known to need only one row is refused.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar

from sqlglot import exp, parser, tokens
from sqlglot.dialects.dialect import Dialect
from sqlglot.errors import ParseError, SqlglotError
from sqlglot.tokenizer_core import Token, TokenType

from savi_spark.sources.expressions.functions import BARE_WORDS, TYPE_FUNCTIONS, across_rows, check_call
from savi_spark.sources.expressions.tree import (
    NULL,
    Call,
    ColumnName,
    Constant,
    ExpressionError,
    Node,
    call,
    quoted,
)

# Any other word can name a column. Those of subqueries and windows are kept so that they are refused by name.
_RESERVED = """
    AND OR XOR NOT IN IS BETWEEN LIKE ILIKE RLIKE REGEXP DISTINCT FROM FOR CASE WHEN THEN ELSE END AS DIV ANY
    NULL TRUE FALSE ISNULL NOTNULL INTERVAL ESCAPE SELECT WITH WHERE UNION EXISTS OVER
    BOOL BOOLEAN TINYINT BYTE SMALLINT SHORT INT INTEGER BIGINT LONG HUGEINT INT2 INT4 REAL FLOAT4 FLOAT8
    DOUBLE DECIMAL DEC NUMERIC CHAR VARCHAR TEXT STRING DATE TIME DATETIME TIMESTAMP TIMESTAMPTZ TIMESTAMP_NTZ
"""
_WITH_OWN_SYNTAX = ("CAST", "TRY_CAST", "EXTRACT", "SUBSTRING", "TRIM", "POSITION")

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

MOST_CHARACTERS = 50_000
_QUOTING = "Put text in single quotes, and a name with spaces in backticks: `lead time` <= 5."
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)

_COMPARISONS: dict[type[exp.Expr], str] = {
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
    exp.EQ: "=",
    exp.NEQ: "<>",
    exp.NullSafeEQ: "<=>",
    exp.NullSafeNEQ: "is distinct from",
    exp.Like: "like",
    exp.ILike: "ilike",
    exp.RegexpLike: "rlike",
    exp.RegexpILike: "~*",
    exp.StartsWith: "starts_with",
}
# A run of one of these becomes a single call, so that its length adds nothing to the depth.
_CHAINED = {
    exp.And: "and",
    exp.Or: "or",
    exp.Xor: "xor",
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.Mod: "%",
    exp.IntDiv: "div",
    exp.DPipe: "||",
    exp.BitwiseAnd: "&",
    exp.BitwiseOr: "|",
}
_BITWISE = (exp.BitwiseOr, exp.BitwiseAnd, exp.Xor)
_UNICODE_FORMS = ("NFC", "NFD", "NFKC", "NFKD")
_TYPES = {
    "TEXT": "TEXT",
    "CHAR": "TEXT",
    "VARCHAR": "TEXT",
    "FLOAT": "REAL",
    "INT128": "HUGEINT",
    "UINT": "UINT4",
    **dict.fromkeys(("DATETIME", "TIMESTAMP", "TIMESTAMPTZ", "TIMESTAMPNTZ"), "TIMESTAMP"),
    **{name: name for name in ("BOOLEAN", "TINYINT", "SMALLINT", "INT", "BIGINT", "DOUBLE", "DECIMAL")},
    **{name: name for name in ("UTINYINT", "USMALLINT", "UBIGINT", "DATE", "TIME")},
}
# With three arguments, of which the first is a unit without quotes, these are Spark's.
_WITH_A_UNIT = {
    **dict.fromkeys(("timestampadd", "dateadd", "date_add"), "timestampadd"),
    **dict.fromkeys(("timestampdiff", "datediff", "date_diff"), "timestampdiff"),
}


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


def too_deep() -> ExpressionError:
    return ExpressionError(
        f"is nested too deeply: the limit is {MOST_NESTING} brackets, or {MOST_DEPTH} operations, within "
        "each other. Name some of its parts with --derive."
    )


def _check_tokens(sql: str, tokens: list[Token]) -> None:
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


def _with_tests_bracketed(tokens: list[Token]) -> list[Token]:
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
    """Refuse two comparisons in a row, except for the form x > 1 = flag, which has only one reading."""
    if first not in _ORDERINGS or second not in _EQUALITIES:
        raise ExpressionError(
            "chains comparisons, so that a truth value would be compared. For 1 < x < 5, write "
            "1 < x AND x < 5. If it is meant, add brackets."
        )


@lru_cache(maxsize=256)
def parse(sql: str) -> Node:
    """Raise ExpressionError unless the text is one expression, made of known functions of one row."""
    if len(sql) > MOST_CHARACTERS:
        raise ExpressionError(
            f"has {len(sql):,} characters, and the limit is {MOST_CHARACTERS:,}. Prepare that "
            "column beforehand."
        )
    try:
        sql.encode()
        tokens = RowSql().tokenize(sql)
        _check_tokens(sql, tokens)
        if len(tokens) > 2 and tokens[-2].token_type is TokenType.ALIAS:  # A closing AS name is passed over.
            tokens = tokens[:-2]
        parsed = _parsed(sql, _with_tests_bracketed(tokens))
        _mark_double_quotes(sql, parsed)
        return _node(parsed, 0)
    except RecursionError:
        raise too_deep() from None
    except (SqlglotError, UnicodeError) as error:
        raise ExpressionError(f"is not valid SQL: {_complaint(error)}\n{_QUOTING}") from None


def _parsed(sql: str, tokens: list[Token]) -> exp.Expr:
    try:
        (parsed,) = RowSql().parser().parse_into(exp.Condition, tokens, sql)
    except (
        AttributeError,
        IndexError,
        KeyError,
        TypeError,
        ValueError,
    ):  # sqlglot trips over some fragments.
        parsed = None
    if parsed is None:
        raise ExpressionError(f"is not valid SQL: it must be one whole expression.\n{_QUOTING}")
    return parsed


def _mark_double_quotes(sql: str, parsed: exp.Expr) -> None:
    for name in parsed.find_all(exp.Identifier):
        start = name.meta.get("start")
        name.meta["is_double_quoted"] = start is not None and sql[start] == '"'


def _complaint(error: Exception) -> str:
    if isinstance(error, ParseError) and error.errors:
        return f"it cannot be read at {error.errors[0].get('highlight')!r}."
    return "a quote or a comment is not closed, or a character cannot be read. In text, write ' as ''."


def _node(parsed: exp.Expr, depth: int) -> Node:
    if depth > MOST_DEPTH:
        raise too_deep()
    if isinstance(parsed, exp.Paren):
        return _node(parsed.this, depth + 1)
    if leaf := _leaf(parsed):
        return leaf
    name, arguments = _operation(parsed)
    nodes = [argument if isinstance(argument, Node) else _node(argument, depth + 1) for argument in arguments]
    if name in TYPE_FUNCTIONS and len(nodes) == 1:
        name, nodes = "cast", [nodes[0], quoted(TYPE_FUNCTIONS[name])]
    check_call(name, len(nodes))
    found = Call(name, tuple(nodes))
    return call("not", found) if parsed.args.get("negate") else found


def _leaf(parsed: exp.Expr) -> Node | None:
    match parsed:
        case exp.Column(this=exp.Identifier()):
            return _column(parsed)
        case exp.Literal(is_string=True):
            return quoted(parsed.this)
        case exp.RawString():
            return Constant(quoted(parsed.this).sql, parsed.this, is_raw=True)
        case exp.Literal() if _NUMBER.fullmatch(parsed.this):
            return Constant(parsed.this)
        case exp.Neg(this=exp.Literal(is_string=False) as number) if _NUMBER.fullmatch(number.this):
            return Constant(f"-{number.this}")
        case exp.Boolean():
            return Constant("TRUE" if parsed.this else "FALSE")
        case exp.Null():
            return NULL
    return None


def _column(parsed: exp.Column) -> Node:
    """Give the node for a name. What follows a dot is a field of a struct."""
    first, *fields = parsed.parts
    if not fields and not parsed.this.quoted and first.name.lower() in BARE_WORDS:
        return call(first.name.lower())
    column: Node = ColumnName(first.name, first.meta["is_double_quoted"])
    for field in fields:
        column = call(".", column, quoted(field.name))
    return column


def _operation(parsed: exp.Expr) -> tuple[str, list[exp.Expr | Node]]:
    """Give the name and the arguments of the call that a node stands for."""
    kind, given = type(parsed), parsed.args
    if kind in _CHAINED:
        return _CHAINED[kind], _chain(parsed)
    if kind is exp.EQ and isinstance(parsed.expression, exp.Any):
        return "= any", [parsed.this, parsed.expression.this]
    if kind in _COMPARISONS:
        return _COMPARISONS[kind], [parsed.this, parsed.expression]
    match parsed:
        case exp.Anonymous():
            return _function(parsed)
        case exp.Not():
            return "not", [parsed.this]
        case exp.Neg():
            return "negative", [parsed.this]
        case exp.Is(expression=exp.Null()):
            return "isnull", [parsed.this]
        case exp.Is(expression=exp.Boolean() as truth):
            return "<=>", [parsed.this, truth]
        case exp.In() if parsed.expressions:
            return "in", [parsed.this, *parsed.expressions]
        case exp.Between() if not given.get("symmetric"):
            return "between", [parsed.this, given["low"], given["high"]]
        case exp.Case():
            return "case", _branches(parsed)
        case exp.Cast() if not given.get("format"):
            return "try_cast" if kind is exp.TryCast else "cast", [parsed.this, _type(parsed.to)]
        case exp.Interval():
            return _interval(parsed)
        case exp.Extract():
            return "date_part", [quoted(parsed.this.name), parsed.expression]
        case exp.Substring():
            return "substring", [
                part for part in (parsed.this, given.get("start"), given.get("length")) if part
            ]
        case exp.StrPosition() if not given.get("position"):
            return "strpos", [parsed.this, given["substr"]]
        case exp.Trim():
            side = {"LEADING": "trim leading", "TRAILING": "trim trailing"}.get(given.get("position") or "")
            return side or "trim both", [part for part in (parsed.this, parsed.expression) if part]
        case exp.Bracket(this=exp.Column(name=name)) if name.lower() == "array":
            return "array", parsed.expressions
        case exp.Bracket():
            return _subscript(parsed)
        case exp.Array():
            return "array", parsed.expressions
        case exp.BitwiseXor():
            raise ExpressionError("uses ^, which Spark reads as XOR. Write pow(x, 2), or bit_xor(x, y).")
        case exp.Star():
            raise across_rows("*")
    raise ExpressionError(f"uses {_shown(parsed)}, which is not among the known functions and operators.")


def _shown(parsed: exp.Expr) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", type(parsed).__name__).upper()


def _chain(parsed: exp.Expr) -> list[exp.Expr | Node]:
    operands: list[exp.Expr | Node] = []
    kind = type(parsed)
    while type(parsed) is kind:
        operands.append(parsed.expression)
        parsed = parsed.this
    # Engines disagree on which of these binds more tightly.
    if kind in _BITWISE and type(parsed) in _BITWISE[: _BITWISE.index(kind)]:
        raise ExpressionError("mixes |, & and XOR. Add brackets to say which comes first.")
    return [parsed, *reversed(operands)]


def _function(parsed: exp.Anonymous) -> tuple[str, list[exp.Expr | Node]]:
    name, arguments = parsed.name.lower(), parsed.expressions
    if not re.fullmatch(r"\w+", name):
        raise ExpressionError(f"is not valid SQL: {parsed.name!r} is no function.")
    if name in _WITH_A_UNIT and len(arguments) == 3 and isinstance(arguments[0], exp.Column):
        return _WITH_A_UNIT[name], [quoted(arguments[0].name), *arguments[1:]]
    if name == "normalize" and len(arguments) == 2 and arguments[1].name.upper() in _UNICODE_FORMS:
        return name, [arguments[0], quoted(arguments[1].name.upper())]
    return name, arguments


def _branches(parsed: exp.Case) -> list[exp.Expr | Node]:
    """List each condition and its value, and then the value for all other rows."""
    arguments: list[exp.Expr | Node] = []
    for branch in parsed.args["ifs"]:
        condition = branch.this
        if parsed.this is not None:
            condition = exp.EQ(this=exp.Paren(this=parsed.this), expression=exp.Paren(this=condition))
        arguments += [condition, branch.args["true"]]
    return [*arguments, parsed.args.get("default") or NULL]


def _type(parsed: exp.DataType) -> Constant:
    name = _TYPES.get(getattr(parsed.this, "name", ""))
    if name is None:
        raise ExpressionError(
            "casts to an unknown type. Use BIGINT, DOUBLE, STRING, BOOLEAN, DATE or TIMESTAMP."
        )
    sizes = [size.name for size in parsed.expressions]
    if name == "DECIMAL" and sizes and all(size.isascii() and size.isdigit() for size in sizes):
        return quoted(f"DECIMAL({', '.join(sizes)})")
    return quoted(name)


def _interval(parsed: exp.Interval) -> tuple[str, list[exp.Expr | Node]]:
    if not isinstance(parsed.this, exp.Literal | exp.Neg) or not isinstance(parsed.unit, exp.Var | None):
        raise ExpressionError("has an interval that is not constant. Write hours * INTERVAL '1 hour'.")
    sign = "-" if isinstance(parsed.this, exp.Neg) else ""
    amount = parsed.this.this.name if sign else parsed.this.name
    unit = parsed.unit.name if parsed.unit else ""
    return "interval", [quoted(f"{sign}{amount} {unit}".strip().lower())]


def _subscript(parsed: exp.Bracket) -> tuple[str, list[exp.Expr | Node]]:
    """A list is counted from 1, but the parts of Spark's `split` are counted from 0, as Spark counts them."""
    is_split = isinstance(parsed.this, exp.Anonymous) and parsed.this.name.lower() == "split"
    return "get" if is_split else "[]", [parsed.this, *parsed.expressions]
