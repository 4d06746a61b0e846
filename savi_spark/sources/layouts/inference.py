"""An inference table logs each model's answer to a request, under a time of the model's own."""

from __future__ import annotations

from dataclasses import replace

from savi_spark.sources.formats.tables import SourceTable
from savi_spark.sources.layouts.layout import Source
from savi_spark.sources.layouts.table import TableLayout
from savi_spark.sources.steps.periods import within_limits
from savi_spark.sources.steps.requests import Requests
from savi_spark.sources.steps.rows import Rows
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError


class InferenceLayout(TableLayout):
    """A row's round depends on the other rows of its request, so no row can be read alone."""

    name = "inference"
    rows_stand_alone = False

    def _filled_in(self, table: SourceTable) -> Spec:
        if not (self.spec.model and self.spec.ids and self.spec.time):
            raise InputError(
                "The layout inference needs --model, --value and --time, and the column that names the "
                "request as --ids."
            )
        return self.spec

    @classmethod
    def resembles(cls, source: Source) -> bool:
        """Leave the table to be guessed from a sample of its rows, since its columns have no fixed names."""
        return False

    def reshape(self, rows: Rows) -> Rows:
        """Give each request one time. `since` and `until` come only then, so that they cut no request."""
        requests = Requests(self.engine, rows)
        tally = requests.tally()
        requests.refuse_traffic_split(tally)
        if tally.scattered:
            self.add_note(requests.note(tally))
        return replace(rows, frame=within_limits(self.engine, requests.at_earliest_times(), rows.spec))


LAYOUT = InferenceLayout
