"""The first release's record lists private modules too. Those that have moved still import from there.

No other private module gets an alias when it moves.
"""

from __future__ import annotations

import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "savi_spark."
_MOVED = {
    "engines.base": ("engines.computing", "engines.storage"),
    "engines.object_store": ("engines.polars.object_store",),
    "engines.polars": ("engines.polars.engine",),
    "engines.polars_delta": ("engines.polars.delta",),
    "engines.polars_parquet": ("engines.polars.parquet", "engines.polars.arrow_bridge"),
    "engines.spark": ("engines.spark.engine",),
    "engines.spark_delta": ("engines.spark.delta",),
    "engines.spark_scratch": ("engines.spark.scratch",),
    "engines.spark_session": ("engines.spark.session",),
    "engines.spark_workers": ("engines.spark.workers",),
    "sources.dates": ("sources.formats.text.dates",),
    "sources.grids": ("sources.grids.grid", "sources.grids.opening"),
    "sources.layouts": ("sources.layouts.hubverse", "sources.layouts.nixtla"),
    "sources.reader": ("sources.formats.typed_table",),
    "sources.reshaping": ("sources.steps.outcomes", "sources.steps.long_format"),
    "sources.tables": ("sources.formats.tables",),
    "sources.spellings": ("sources.formats.text.spellings",),
    "sources.text_files": ("sources.formats.text.delimited", "sources.formats.text.workbooks"),
    "sources.types": ("sources.formats.column_types",),
    "spec": ("spec.options",),
    "store.changes": ("nightly.changes.tracker",),
    "store.job": ("nightly.job",),
    "store.nightly": ("nightly.protocol",),
    "store.replay": ("nightly.incremental.replay",),
    "store.runs": ("nightly.runs",),
    "store.state": ("nightly.state",),
}


def forwarding(path: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which looks for a name where that module's code went."""

    def look_up(name: str) -> Any:
        # Python asks a package for a submodule before importing it, and that must not load the others.
        is_own = name.startswith("__") or (hasattr(sys.modules[path], "__path__") and _exists(path, name))
        for place in () if is_own else _MOVED[path.removeprefix(_PREFIX)]:
            module = importlib.import_module(_PREFIX + place)
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(f"module {path!r} has no attribute {name!r}")

    return look_up


def _exists(package: str, name: str) -> bool:
    return importlib.util.find_spec(f"{package}.{name}") is not None


class MovedModules:
    """Comes last in `sys.meta_path`, so it is asked only for paths that have no file."""

    def find_spec(self, path: str, *_: object) -> ModuleSpec | None:
        is_moved = path.startswith(_PREFIX) and path.removeprefix(_PREFIX) in _MOVED
        return ModuleSpec(path, _Forwarder()) if is_moved else None


class _Forwarder(Loader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarding(module.__name__)
