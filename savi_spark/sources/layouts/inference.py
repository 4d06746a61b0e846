"""An inference table logs each model's answer to a request, under a time of the model's own."""

from __future__ import annotations

from dataclasses import replace

from savi_spark.sources.layouts.layout import Layout, Source
from savi_spark.sources.layouts.table import TableLayout
from savi_spark.sources.steps.periods import within_limits
from savi_spark.sources.steps.requests import pair_requests
from savi_spark.sources.steps.rows import Rows
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError


class InferenceLayout(TableLayout):
    """A row's round depends on the other rows of its request, so no row can be read alone."""

    name = "inference"
    rows_stand_alone = False

    @classmethod
    def open(cls, source: Source) -> Layout:
        if not (source.spec.model and source.spec.ids and source.spec.time):
            raise InputError(
                "The layout inference needs --model, --value and --time, and the column that names the "
                "request as --ids."
            )
        return super().open(source)

    @classmethod
    def resembles(cls, source: Source) -> bool:
        """Leave the table to be guessed from a sample of its rows, since its columns have no fixed names."""
        return False

    def reshape(self, rows: Rows, spec: Spec) -> Rows:
        """Give each request one time. `since` and `until` come only then, so that they cut no request."""
        rows, _ = pair_requests(self.engine, rows, spec, is_stated=True)
        return replace(rows, frame=within_limits(self.engine, rows.frame, spec))


LAYOUT = InferenceLayout
