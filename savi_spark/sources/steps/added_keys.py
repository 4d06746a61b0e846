"""Some options add a key to the groups, and repeat a row for each of its values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

from savi_spark.engines.computing import Engine, Frame
from savi_spark.sources.formats.column_types import Columns
from savi_spark.spec.options import Spec

REGION, VARIABLE = "region", "variable"


def with_added_keys(spec: Spec) -> Spec:
    """`variables`, `regions` and `each` add a key, in front unless `by` places it."""
    added = [key for key, given in ((VARIABLE, spec.variables), (REGION, spec.regions)) if given]
    added += [spec.each.key] if spec.each else []
    return replace(spec, by=(*(key for key in added if key not in spec.by), *spec.by))


class AddedKey(ABC):
    """`name` is the key's, and `columns` are those from which its values are found."""

    name: str
    columns: Columns

    @abstractmethod
    def add(self, engine: Engine, frame: Frame, internal: str, *, is_whole: bool) -> Frame:
        """Replace `columns` by the key. `is_whole` says that these are all of the source's rows."""
