"""What may be a secret among the arguments is kept out of messages."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from savi_spark.support.locations import is_secret_name, scrubbed

_MASK = "***"
_FLAG = re.compile(r"--[a-z]|-h$")
_STORAGE_FLAG = re.compile(r"--?stor", re.IGNORECASE)
# The signs that pad a base64 key do not make a name of it.
_SETTING = re.compile(r"([A-Za-z_][\w.-]*)=(?=[^=])")
_SETTING_IN_A_LIST = re.compile(r"(?<![\w.-])([\w.-]+)=")


def _storage_words(arguments: Sequence[str]) -> Iterator[str]:
    """Yield the words that follow --storage-options, a misspelling of it, or a flag named like a secret."""
    is_storage = False
    for word in arguments:
        if _FLAG.match(word) or _STORAGE_FLAG.match(word):
            name, _, value = word.partition("=")
            is_storage = bool(_STORAGE_FLAG.match(name)) or is_secret_name(name)
            if is_storage and value:
                yield value
        elif is_storage:
            yield word


def _spellings(word: str) -> list[str]:
    """List the ways in which a message may write a word: as it is, and within quotes."""
    return [repr(word)[1:-1], word]


def masked_usage(message: str, arguments: Sequence[str]) -> str:
    """Mask a usage error. Any word may be misplaced, so all that were meant for storage are masked."""
    words = set(_storage_words(arguments))
    words |= {word for word in arguments if "=" in word and is_secret_name(word.rpartition("=")[0])}
    for word in sorted(filter(str.strip, words), key=len, reverse=True):
        setting = _SETTING.match(word.lstrip("-"))
        shown = f"{word.partition('=')[0]}={_MASK}" if setting else _MASK
        for spelling in _spellings(word):
            parts = re.split(rf"(?<![\w-]){re.escape(spelling)}(?![\w-])", message)
            message = shown.join(parts)
    return scrubbed(message)


def masked_error(message: str, arguments: Sequence[str]) -> str:
    """Mask any other error, which may show a storage option that was taken for a path or another value."""
    message = scrubbed(message)
    # Without storage options, a word such as key=station is a column's, and must be shown.
    has_storage = any(_STORAGE_FLAG.match(word) for word in arguments)
    for word in arguments if has_storage else ():
        for name in _SETTING_IN_A_LIST.findall(word):
            if is_secret_name(name):
                message = re.sub(rf"(?<={re.escape(name)}=)[^\s'\"]+", _MASK, message)
    return message
