"""Our own parsers are fuzzed, from inputs of our own. Anything but a result or an InputError is a fault.

A target is a module of this package, named in `TARGETS`, that has what `Target` lists.
"""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Protocol, cast

TARGETS = ("delimited", "values", "expressions", "options")


class Target(Protocol):
    SEEDS: Sequence[bytes]  # Each of these gives a result.
    WORDS: Sequence[str]  # The fuzzer splices these into its inputs.

    def run(self, data: bytes) -> object:
        """Parse one input, touching no file but a temporary one."""


def load(name: str) -> Target:
    return cast(Target, importlib.import_module(f"{__name__}.{name}"))
