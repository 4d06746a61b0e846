"""The command line's grammar. Each option of a spec is a flag of the same name.

The parser differs from argparse's own in two ways: it tells of a flag that replaces an earlier one, and it
prints no secret in a usage error.
"""

from __future__ import annotations

import argparse
import csv
import sys
from collections.abc import Iterable
from dataclasses import fields
from typing import Any, NoReturn

from savi_spark import __version__
from savi_spark.cli.secrets import masked_usage
from savi_spark.spec import kinds as kind
from savi_spark.spec.fold_options import FILES, SECTIONS
from savi_spark.spec.options import (
    NOT_FOR_CALIBRATION,
    NOT_FOR_COUNTERFACTUAL,
    CalibrationSpec,
    CounterfactualSpec,
    Spec,
)
from savi_spark.support.errors import flag

# `savi init` takes these as given, and finds the other keys from them.
_ANSWERS_FOR_INIT = ("outcome", "forecasts", "time")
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
                f"Warning: {name} is given again, and only its last value counts. {remedy}", file=sys.stderr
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


def _items(text: str) -> list[str]:
    """Separated by commas; double quotes protect a name that holds one."""
    try:
        return next(csv.reader([text], skipinitialspace=True), [])
    except csv.Error:
        raise argparse.ArgumentTypeError("write the list on one line, with commas between") from None


def _forecasts(text: str) -> list[str] | dict[str, list[str]]:
    items = _items(text)
    if not any("=" in item for item in items):
        return items
    models = [item.partition("=") for item in items]
    if len({name for name, _, _ in models}) < len(models):
        raise argparse.ArgumentTypeError("a model is named twice")
    return {name: columns.split("+") if mark else [name] for name, mark, columns in models}


def _setting(text: str) -> tuple[str, str]:
    name, mark, value = text.partition("=")
    if not mark:
        raise argparse.ArgumentTypeError("write it as NAME=VALUE")
    return name, value


def _add_options(parser: argparse.ArgumentParser, spec: type[Spec], without: tuple[str, ...]) -> None:
    sections = {title: parser.add_argument_group(title) for title in SECTIONS}
    for item in fields(spec):
        if item.name in without:
            continue
        read, title = item.metadata["read"], item.metadata["section"]
        settings: dict[str, Any] = {
            "help": item.metadata["help"].replace("%", "%%"),
            "default": argparse.SUPPRESS,
        }
        if read is kind.switch:
            settings["action"] = "store_true"
        elif read is kind.every:
            settings |= {"nargs": "?", "const": True, "metavar": "N"}
        elif item.name == "filter":
            settings["action"] = AllConditions
            settings["help"] += "; repeatable, and all must hold"
        elif read is kind.derived:
            settings |= {"action": "append", "metavar": "NAME=SQL"}
        elif isinstance(read, tuple):
            settings["metavar"] = "|".join(read)
        elif read in (
            kind.names,
            kind.labels,
            kind.weights_or_name,
            kind.forecasts,
            kind.sources,
            kind.regions,
        ):
            settings |= {"type": _forecasts if read is kind.forecasts else _items, "metavar": LIST}
        sections[title].add_argument(flag(item.name), **settings)


def _add_engine(parser: argparse.ArgumentParser, *, scratch: bool = True) -> None:
    section = parser.add_argument_group("where to run")
    section.add_argument("--engine", metavar="polars|spark", help="default polars")
    section.add_argument(
        "--storage-options",
        action=Settings,
        type=_setting,
        metavar="NAME=VALUE",
        help="for an object store; repeatable",
    )
    section.add_argument(
        "--delta-jars", metavar="DIR", help="Spark: Delta's jars, where Maven cannot be reached"
    )
    if scratch:
        section.add_argument(
            "--scratch", metavar="DIR", help="Spark: a shared folder or schema for working data"
        )


def parser() -> argparse.ArgumentParser:
    main = Parser(prog="savi", description="Which forecaster is better, where, and how sure are we?")
    main.add_argument("--version", action="version", version=f"savi-spark {__version__}")
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, usage: str | None = None) -> argparse.ArgumentParser:
        # An abbreviation would stop working as soon as a later flag shared its start.
        return commands.add_parser(name, help=text, description=text, usage=usage, allow_abbrev=False)

    init = command("init", "look at a source's columns, and print a job file to start from")
    init.add_argument("source", metavar="SOURCE", help="a file, a glob, a folder, a Delta table or a hub")
    not_of_files = [item.name for item in fields(Spec) if item.metadata["section"] != FILES]
    _add_options(init, Spec, tuple(name for name in not_of_files if name not in _ANSWERS_FOR_INIT))
    _add_engine(init, scratch=False)
    demo = command("demo", "compare two models on a generated weather grid, where the truth is known")
    demo.add_argument("--output", default="savi-demo", metavar="DIR", help="default savi-demo")
    for name, text, needs, spec, without in (
        ("compare", "compare forecasters in every group of an archive", "--time T", Spec, ()),
        (
            "calibration",
            "test that probabilities, quantiles or ensembles are calibrated",
            "--time T",
            CalibrationSpec,
            NOT_FOR_CALIBRATION,
        ),
        (
            "counterfactual",
            "compare models that sometimes abstain",
            "--features A,B",
            CounterfactualSpec,
            NOT_FOR_COUNTERFACTUAL,
        ),
    ):
        subparser = command(
            name, text, f"%(prog)s SOURCE --forecasts A,B --outcome Y {needs} [--by A,B] [options]"
        )
        subparser.add_argument(
            "source", metavar="SOURCE", help="a file, a glob, a folder, a Delta table or a hub"
        )
        subparser.add_argument(
            "--output", metavar="DIR", help="write Delta tables into this folder or catalog schema"
        )
        subparser.add_argument(
            "--format", choices=("table", "csv", "json"), default="table", help="what to print"
        )
        _add_options(subparser, spec, without)
        _add_engine(subparser)
    run = command("run", "run a nightly job")
    run.add_argument("job", metavar="JOB.toml")
    run.add_argument("--rebuild", action="store_true", help="start again from the whole source")
    run.add_argument("--dry-run", action="store_true", help="say what would change, and write nothing")
    run.add_argument("--verify", action="store_true", help="then fail if a run from scratch differs")
    run.add_argument("--format", choices=("text", "json"), default="text", help="what to print")
    _add_engine(run)
    report = command("report", "write one HTML page to explore stored results, or a whole job")
    report.add_argument("results", metavar="DIR", help="the output of a comparison or of a job")
    report.add_argument("--output", default="report.html", metavar="FILE", help="default report.html")
    _add_engine(report, scratch=False)
    return main
