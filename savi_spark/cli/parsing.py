"""The parser tells of a flag that replaces an earlier one, and prints no secret in a usage error."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterable
from typing import Any, NoReturn

from savi_spark.cli.secrets import masked_usage
from savi_spark.support.errors import WARNING

LIST = "A,B"  # This is how the help shows a flag that takes a list.


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.register("action", None, _Replace)
        self._arguments: list[str] = []
        self._given: dict[str, list[Any]] = {}

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        self._arguments = list(sys.argv[1:] if args is None else args)
        self._given = {}
        return super().parse_known_args(self._arguments, namespace)

    def error(self, message: str) -> NoReturn:
        super().error(masked_usage(message, self._arguments))

    def record(self, name: str, value: Any) -> list[Any]:
        """Record a value of a flag, and return all that it has had so far."""
        self._given.setdefault(name, []).append(value)
        return self._given[name]

    def warn_if_replaced(self, name: str, value: Any, remedy: str = "Give it once.") -> None:
        """Warn that a value replaces another. Neither is shown, since either may be a secret."""
        values = self.record(name, value)
        if len(values) > 1 and values[-2] != value:
            print(
                f"{WARNING} {name} is given again, and only its last value counts. {remedy}", file=sys.stderr
            )


class _Action(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, flag: Any = None) -> None:
        # Before Python 3.13, argparse turns the value of --flag=-- into an empty list.
        if values == [] and self.metavar != LIST:
            raise argparse.ArgumentError(self, "expected one argument")
        earlier = getattr(namespace, self.dest, None)
        setattr(namespace, self.dest, self.combined(parser, flag or self.dest, earlier, values))

    def combined(self, parser: Parser, flag: str, earlier: Any, value: Any) -> Any:
        """Give the option's value once the flag has been given this one."""
        raise NotImplementedError


class _Replace(_Action):
    def combined(self, parser: Parser, flag: str, earlier: Any, value: Any) -> Any:
        remedy = f"For several, write {flag} {LIST}." if self.metavar == LIST else "Give it once."
        parser.warn_if_replaced(flag, value, remedy)
        return value


class AllConditions(_Action):
    """Conditions are joined by AND. Each has lines of its own, so that a comment ends with it."""

    def combined(self, parser: Parser, flag: str, earlier: Any, value: Any) -> Any:
        conditions = dict.fromkeys(parser.record(flag, value))
        if len(conditions) == 1:
            return value
        return " AND ".join(f"(\n{condition}\n)" for condition in conditions)


class Settings(_Action):
    """Names and their values are gathered in a list."""

    def combined(self, parser: Parser, flag: str, earlier: Any, value: Any) -> Any:
        name, setting = value
        parser.warn_if_replaced(f"{flag} {name}", setting)
        return [*(earlier or ()), value]
