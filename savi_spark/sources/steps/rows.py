"""Rows pass from step to step with the roles of their columns, and the options so far."""

from __future__ import annotations

from dataclasses import dataclass

from savi_spark.engines.computing import Frame
from savi_spark.sources.formats.column_types import Columns, Role, labels_of
from savi_spark.spec.options import Spec


@dataclass(frozen=True)
class Rows:
    """Rows carry a `frame`, the `spec` so far, and `columns`, which describes all but widened forecasts."""

    frame: Frame
    columns: Columns
    spec: Spec

    def without(self, *roles: Role) -> Rows:
        """Drop the columns that have these roles."""
        dropped = labels_of(self.columns, *roles)
        kept = {internal: own for internal, own in self.columns.items() if internal not in dropped}
        return Rows(self.frame.drop(list(dropped)), kept, self.spec)

    def labels(self, *roles: Role) -> dict[str, str]:
        return labels_of(self.columns, *roles)
