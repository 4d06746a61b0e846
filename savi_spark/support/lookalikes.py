"""Texts that differ only in ways that a reader cannot see."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable

# Every text that `plain` changes matches this, and few others do.
SUSPECT = r"[^!-~ ]|^ | $|  "
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def plain(text: str) -> str:
    """With composed accents, single ordinary spaces, and nothing invisible."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", text)).split())


def caseless(text: str) -> str:
    """For names, in which case and width mean nothing either."""
    return plain(unicodedata.normalize("NFKC", text)).casefold()


def lookalikes(texts: Iterable[str], look: Callable[[str], str]) -> list[list[str]]:
    by_look: dict[str, list[str]] = {}
    for text in sorted(set(texts)):
        by_look.setdefault(look(text), []).append(text)
    return [alike for alike in by_look.values() if len(alike) > 1]
