"""Notices: all that savi tells a user beside the answer.

A warning says that the answer may be wrong, and a note says how the data was read or judged. Each has a
code that never changes, so that programs can tell notices apart, and users can `accept` a warning that they
have looked into. The wording is free to change, so no code may read it.

A code is declared once, in the module that gives it, with what it means and what settles it. The manual's
list is written from those declarations.

>>> TOO_FEW = Code("too_few", WARNING, "There are few rows.", "Give more.")
>>> TOO_FEW("there are only 3 rows.")
Notice(code='too_few', level='warning', text='Warning: there are only 3 rows.')
"""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Final, Literal, TypeAlias

from savi_spark.support.errors import InputError, nearest

Level: TypeAlias = Literal["warning", "note"]
WARNING: Final = "warning"
NOTE: Final = "note"
_WARNING_LABEL, _ACCEPTED_LABEL = "Warning: ", "Accepted: "


@dataclass(frozen=True)
class Notice:
    """A warning or a note. Its `code` never changes, and its `text` is the line that a person reads."""

    code: str
    level: Level
    text: str

    def __str__(self) -> str:
        return self.text

    @property
    def is_warning(self) -> bool:
        return self.level == WARNING


@dataclass(frozen=True)
class Code:
    """A kind of notice, which is called with the words for one case. A warning's start in lower case."""

    name: str
    level: Level
    meaning: str
    remedy: str

    def __call__(self, words: str) -> Notice:
        return Notice(self.name, self.level, _WARNING_LABEL + words if self.level == WARNING else words)


_DECLARED: dict[str, Code] = {}


def _declare(code: Code) -> Code:
    if _DECLARED.setdefault(code.name, code) != code:
        raise ValueError(f"The code {code.name!r} is declared twice.")
    return code


def warning(name: str, meaning: str, remedy: str) -> Code:
    """Declare a warning. `meaning` and `remedy` are whole sentences, for the manual."""
    return _declare(Code(name, WARNING, meaning, remedy))


def note(name: str, meaning: str, remedy: str = "") -> Code:
    """Declare a note. It has a `remedy` only if a user may want to do something about it."""
    return _declare(Code(name, NOTE, meaning, remedy))


def every_code() -> dict[str, Code]:
    """Find all codes, by importing each module that this machine has the libraries for."""
    package = importlib.import_module("savi_spark")
    for module in pkgutil.walk_packages(package.__path__, "savi_spark."):
        with suppress(ImportError):
            importlib.import_module(module.name)
    return dict(sorted(_DECLARED.items()))


def refuse_unknown_codes(accepted: Iterable[str]) -> None:
    for name in accepted:
        if name not in _DECLARED and name not in (known := every_code()):
            warnings = [code.name for code in known.values() if code.level == WARNING]
            raise InputError(f"No warning has the code {name!r}, in --accept. {nearest(name, warnings)}")


class StrictError(InputError):
    """`strict` has stopped a run. `notices` holds the warnings."""

    notices: tuple[Notice, ...] = ()


def how_to_accept(warnings: Iterable[Notice]) -> str:
    codes = ",".join(dict.fromkeys(notice.code for notice in warnings))
    return f"Once you have looked into the warnings, you may pass --accept {codes}, or set that key in a job."


def settled(notices: Iterable[Notice], accept: Collection[str], *, strict: bool = False) -> list[Notice]:
    """Give each notice once, warnings first. Accepted ones become notes, and `strict` raises for others."""
    warnings, notes = [], []
    for notice in dict.fromkeys(notices):
        if not notice.is_warning:
            notes.append(notice)
        elif notice.code in accept:
            text = _ACCEPTED_LABEL + notice.text.removeprefix(_WARNING_LABEL)
            notes.append(replace(notice, level=NOTE, text=text))
        else:
            warnings.append(notice)
    if strict and warnings:
        remedy = f"--strict makes a warning an error. {how_to_accept(warnings)}"
        error = StrictError("\n".join([*map(str, warnings), remedy]))
        error.notices = tuple(warnings)
        raise error
    return [*warnings, *notes]


UNCODED = note(
    "uncoded",
    "The line comes from a result that was stored before notices had codes. It may be a warning.",
    "Run the comparison or the job again.",
)


def from_stored_line(line: str) -> Notice:
    """Give a notice for a line that was stored without a code, where only its first word tells its kind.

    Earlier releases stored all their notices so, and `runs.notes` still does. The labels are thus a part of
    the stored format, and this is the one place that reads them.
    """
    if line.startswith("Alarm:"):
        return Notice("alarm", NOTE, line)
    return Notice(UNCODED.name, WARNING if line.startswith(_WARNING_LABEL) else NOTE, line)
