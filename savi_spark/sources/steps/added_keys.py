"""Some options add a key to the groups, and repeat a row for each of its values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

from savi_spark.engines.computing import Engine, Frame
from savi_spark.sources.formats.column_types import Columns
from savi_spark.spec.options import Spec

REGION, VARIABLE = "region", "variable"


def with_added_keys(spec: Spec) -> Spec:
    """Add the keys of `variables`, `regions` and `each` to `by`, in front unless `by` places them."""
    added = [key for key, given in ((VARIABLE, spec.variables), (REGION, spec.regions)) if given]
    if spec.each:
        added.append(spec.each.key)
    return replace(spec, by=(*(key for key in added if key not in spec.by), *spec.by))


class AddedKey(ABC):
    """An added key has a `name`, and takes its values from the source's `columns`."""

    name: str
    columns: Columns

    @abstractmethod
    def add(self, engine: Engine, frame: Frame, internal: str) -> Frame:
        """Replace `columns` by the key."""
