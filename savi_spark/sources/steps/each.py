"""With `each`, a row counts under each of several columns' values, as a match does for both its teams."""

from __future__ import annotations

import narwhals as nw

from savi_spark.engines.computing import Engine, Frame
from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.steps.added_keys import AddedKey
from savi_spark.spec.kinds import Each


class EachValue(AddedKey):
    def __init__(self, each: Each) -> None:
        self.name = each.key
        self.columns = {
            f"each{index}": InputColumn(name, ReadAs.KEY) for index, name in enumerate(each.columns)
        }

    def add(self, engine: Engine, frame: Frame, internal: str) -> Frame:
        """Repeat each row for each of its values. A null names no group, and a repeated value counts once."""
        names, schema = list(self.columns), frame.collect_schema()
        if any(schema[name] != schema[names[0]] for name in names):
            common = nw.Float64 if all(schema[name].is_numeric() for name in names) else nw.String
            frame = frame.with_columns(nw.col(names).cast(common))
        parts = []
        for index, name in enumerate(names):
            is_new = [(nw.col(name) != nw.col(other)).fill_null(True) for other in names[:index]]
            rows = frame.filter(~nw.col(name).is_null(), *is_new)
            parts.append(rows.with_columns(nw.col(name).alias(internal)).drop(names))
        return nw.concat(parts)
