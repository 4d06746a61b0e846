"""The errors that users see, and the wording that they share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class SaviError(Exception):
    """A run could not finish. The message says why and what to do."""


class InputError(SaviError, ValueError):
    """The data or the options cannot be used. Nothing was written."""


class ConcurrentRunError(SaviError):
    """Another run of the same job committed first. Its tables stand."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names closest to a wrong one."""
    names = list(known)
    folded = {candidate.lower(): candidate for candidate in names}
    close = [folded[match] for match in difflib.get_close_matches(name.lower(), folded, n=3, cutoff=0.5)]
    if close:
        return f"Did you mean {' or '.join(map(repr, close))}?"
    return f"Choose from: {listed(names, most=20)}."


def listed(names: Iterable[object], most: int = 8) -> str:
    shown = [str(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def span(least: int, most: int) -> str:
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(
        f"{purpose} needs the '{extra}' extra. In a clone of savi-spark, run: pip install \".[{extra}]\""
    )


class DamagedStateError(SaviError):
    """The stored state cannot be trusted."""


def share_text(part: float, total: float) -> str:
    """Never 100% or 0% unless it is so."""
    share = part / total
    return f"{min(max(share, 0.001), 0.999):.1%}" if 0 < share < 1 else f"{share:.0%}"
