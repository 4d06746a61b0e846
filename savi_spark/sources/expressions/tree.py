"""An expression is a tree of columns, literals and calls. An operator is a call too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class ColumnName:
    name: str
    is_double_quoted: bool = False


@dataclass(frozen=True)
class Constant:
    """A constant is spelled as Polars SQL spells it. `text` is the value of one in quotes."""

    sql: str
    text: str | None = None
    is_raw: bool = False  # It was written as r'...'.


@dataclass(frozen=True)
class Call:
    name: str
    arguments: tuple[Node, ...] = ()


Node: TypeAlias = ColumnName | Constant | Call
NULL = Constant("NULL")


def call(name: str, *arguments: Node) -> Call:
    return Call(name, arguments)


def quoted(text: str) -> Constant:
    return Constant("'" + text.replace("'", "''") + "'", text)


def nodes_in(tree: Node) -> Iterator[Node]:
    yield tree
    if isinstance(tree, Call):
        for argument in tree.arguments:
            yield from nodes_in(argument)


def columns_in(tree: Node) -> list[str]:
    return list(dict.fromkeys(node.name for node in nodes_in(tree) if isinstance(node, ColumnName)))


def conjuncts(tree: Node) -> list[Node]:
    """List the conditions that are joined by AND."""
    if isinstance(tree, Call) and tree.name == "and":
        return [condition for argument in tree.arguments for condition in conjuncts(argument)]
    return [tree]


class ExpressionError(Exception):
    """An expression cannot be used. The text continues a sentence that starts with the expression."""
