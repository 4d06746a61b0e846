"""In a log of requests, each model stamps its answer with a slightly different time.

Such answers would never share a round, so all rows of a request are moved to its earliest time. The layout
`inference` always does so. A plain long table with `ids` is treated so only if a tally shows that the ids
name requests, and that the answers came at about the same moment. Where that is in doubt, it gets a warning.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import narwhals as nw
import polars as pl
import pyarrow as pa

from savi_spark.engines.computing import Engine, Frame
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.folding.canonical import MODEL
from savi_spark.sources.formats.column_types import Role
from savi_spark.sources.steps.rows import Rows
from savi_spark.spec.options import CalibrationSpec, CounterfactualSpec, Spec
from savi_spark.support.errors import InputError, counted, listed
from savi_spark.support.notices import note, warning

REQUESTS_PAIRED = note(
    "requests_paired",
    "The models' answers to a request differ in their time, and were moved to the earliest.",
)
REQUESTS_NOT_PAIRED = warning(
    "requests_not_paired",
    "Rows that share their ids differ in their time, so the models' forecasts in them are not compared.",
    "If each id is one request, pass `--layout inference`.",
)

_ROWS_GLANCED = 100_000
# Ids that recur more often than retries explain name something lasting, such as a station.
_MOST_RECURRING = 0.05


class Tally(NamedTuple):
    """A tally counts the `requests`, and the `models` that answered any.

    A request is `recurring` if one model has it at several times, and `shared` if several models have it. A
    shared one is `scattered` if its times differ, and `prompt` if they lie within an hour even so.
    """

    requests: int
    models: int
    recurring: int
    shared: int
    scattered: int
    prompt: int

    @property
    def is_of_requests(self) -> bool:
        return self.recurring <= _MOST_RECURRING * self.requests

    @property
    def is_plainly_a_log(self) -> bool:
        """Tell whether every shared request is scattered, and most of them are prompt.

        A model that answers hours later may know more. And if some requests have one time, the table gives a
        result as it stands, which must not change unasked.
        """
        return self.scattered == self.shared < 2 * self.prompt


class _Requests:
    """A request is the compared models' rows that share their keys and ids."""

    def __init__(self, engine: Engine, rows: Rows, spec: Spec) -> None:
        self._engine, self._spec = engine, spec
        self._request = list(rows.labels(Role.KEY, Role.ID))
        self._times = list(rows.labels(Role.TIME))
        self._rows = rows.frame.filter(nw.col(MODEL).is_in(rows.models))
        ids = rows.labels(Role.ID)
        self._has_id = nw.any_horizontal(*(~nw.col(name).is_null() for name in ids), ignore_nulls=True)
        # These are the rows that say which request they answer.
        self._named = self._rows.filter(self._has_id).select(*self._request, *self._times, MODEL)

    def _tally(self, engine: Engine, rows: Frame) -> Tally:
        answers = rows.unique()
        least = {f"least_{name}": nw.col(name).min() for name in self._times}
        most = {f"most_{name}": nw.col(name).max() for name in self._times}
        requests = answers.group_by(*self._request).agg(
            answers=nw.len(),
            models=nw.col(MODEL).n_unique(),
            model=nw.col(MODEL).min(),
            **least,
            **most,
        )
        differs = (nw.col(first) != nw.col(last) for first, last in zip(least, most, strict=True))
        is_shared = nw.col("models") > 1
        is_scattered = is_shared & nw.any_horizontal(*differs, ignore_nulls=True)
        is_prompt = nw.lit(False)
        if pa.types.is_timestamp(engine.schema(rows).field("t0").type):
            is_prompt = nw.col("most_t0") < nw.col("least_t0").dt.offset_by("1h")
        flags = {
            "recurring": nw.col("answers") > nw.col("models"),
            "shared": is_shared,
            "scattered": is_scattered,
            "prompt": is_scattered & is_prompt,
        }
        sums = {name: flag.cast(nw.Int64).sum() for name, flag in flags.items()}
        totals = requests.select(requests=nw.len(), models=nw.col("model").n_unique(), **sums)
        return Tally(**{name: total or 0 for name, total in engine.collect(totals).to_pylist()[0].items()})

    def tally(self) -> Tally:
        return self._tally(self._engine, self._named)

    def tally_if_in_doubt(self) -> Tally | None:
        """Tally the requests, unless the first rows show an ordinary long table."""
        first = pl.DataFrame(self._engine.collect(self._named.head(_ROWS_GLANCED)))
        tally = self._tally(PolarsEngine({}), nw.from_native(first.lazy()))
        if tally.is_of_requests and len(first) == _ROWS_GLANCED:
            if tally.shared and not tally.scattered:
                return None
            tally = self.tally()
        return tally if tally.is_of_requests else None

    def refuse_traffic_split(self, tally: Tally) -> None:
        """Refuse models that share no request, unless the question can do without pairs of forecasts."""
        spec = self._spec
        needs_pairs = not (spec.reference or isinstance(spec, CalibrationSpec | CounterfactualSpec))
        if tally.shared or tally.models < 2 or not needs_pairs:
            return
        raise InputError(
            f"No two models share a value of {listed(map(repr, spec.ids))}: each of the "
            f"{counted(tally.requests, 'request')} was answered by one model, as under a traffic split.\n"
            "A comparison needs both models' forecasts for the same outcome, or else a model wins by getting "
            "easier requests. Score the logged requests with the other models too, in shadow or in a batch. "
            "If the models do share requests, name the column that shows it with --ids."
        )

    def at_earliest_times(self) -> Frame:
        """Give each row the earliest time of its request.

        No forecast was then made before its round, so the lag still holds, and an answer that is logged
        later moves no request. A row without an id keeps its time, and so does one without a time.
        """
        frame = self._rows.with_columns(is_first=nw.lit(True))
        for name in self._times:
            time = nw.col(name)
            frame = frame.with_columns(candidate=nw.when(nw.col("is_first")).then(time))
            frame = frame.with_columns(earliest=nw.col("candidate").min().over(*self._request))
            is_moved = self._has_id & ~time.is_null()
            frame = frame.with_columns(
                nw.when(is_moved).then(nw.col("earliest")).otherwise(time).alias(name),
                is_first=nw.col("is_first") & (time == nw.col("earliest")),
            )
        return frame.drop("is_first", "candidate", "earliest")


def pair_requests(engine: Engine, rows: Rows, spec: Spec, *, is_stated: bool = False) -> tuple[Rows, bool]:
    """Give each request one time, if it `is_stated` or plain that the table is a log. Tell whether it is."""
    requests = _Requests(engine, rows, spec)
    tally = requests.tally() if is_stated else requests.tally_if_in_doubt()
    if tally is None:
        return rows, False
    requests.refuse_traffic_split(tally)
    is_log = is_stated or tally.is_plainly_a_log
    scattering = (
        f"{tally.scattered:,} of the {tally.shared:,} values of {listed(map(repr, spec.ids))} that models "
        f"share have rows that differ in {listed(map(repr, spec.time))}"
    )
    if is_log:
        rows = replace(rows, frame=requests.at_earliest_times())
        notice = REQUESTS_PAIRED(
            f"{scattering}. Each is taken as one request, at its earliest time. That is fair only if the "
            "later model knew no more than the earlier."
        )
    else:
        notice = REQUESTS_NOT_PAIRED(
            f"{scattering}, so those rows are not paired. If each value is one request, pass --layout "
            "inference."
        )
    return (rows.with_notices(notice) if tally.scattered else rows), is_log
