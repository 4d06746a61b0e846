"""An evaluation table gives `savi init` the keys of a job."""

from __future__ import annotations

from collections.abc import Iterator

import narwhals as nw

from savi_spark.sources.formats.column_types import InputColumn, ReadAs
from savi_spark.sources.formats.tables import Request
from savi_spark.sources.formats.typed_table import type_columns
from savi_spark.sources.layouts.guesses import Guess, needed, paths_guess
from savi_spark.sources.layouts.horizons import HORIZON
from savi_spark.sources.layouts.layout import Source
from savi_spark.sources.layouts.mmf.columns import (
    FORECAST,
    MODEL_NAME,
    START,
    USE_CASE,
    other_columns,
    series_column,
    use_case_filter,
    use_cases,
)
from savi_spark.sources.layouts.mmf.windows import length_of
from savi_spark.support.errors import listed


def evaluation_guesses(source: Source) -> Iterator[Guess]:
    engine, offered = source.engine, source.table.columns(Request(()))
    ways = {START: ReadAs.TIME, MODEL_NAME: ReadAs.LABEL, FORECAST: ReadAs.FORECAST, USE_CASE: ReadAs.KEY}
    columns = {name: InputColumn(name, way) for name, way in ways.items() if name in offered}
    frame = type_columns(engine, source.table.read(Request(list(columns))), columns, source.spec).frame
    yield Guess("layout", "mmf", "it has Many Model Forecasting's columns; the horizon and the lag follow")

    if series := series_column(offered):
        yield Guess("ids", [series], "it names the series")
    else:
        others = other_columns(offered)
        yield needed("ids", others[:1], f"Which columns name the series: {listed(others, 12)}?")
    if USE_CASE in columns and len(found := use_cases(engine, frame)) > 1:
        question = f"Which use case is to be judged: {listed(found, 12)}? Each needs a job, or a section."
        yield needed("filter", use_case_filter(found[0]), question)
        frame = frame.filter(nw.col(USE_CASE).cast(nw.String) == found[0])

    yield Guess("score", "absolute", 'for amounts; "smape" lets small series count as much as large ones')
    apart = f'add "{series}"' if series else "add their id"
    yield Guess("by", [HORIZON], f"backtests are short, so series are pooled; {apart} to tell them apart")
    counts = frame.select(nw.col(START, MODEL_NAME).n_unique(), length_of(FORECAST).max())
    sizes = engine.collect(counts).to_pylist()[0]
    reason = 'its guarantee is exact; "long_run" is stronger, but approximate'
    yield Guess("method", "adaptive", reason, rounds=sizes[START])
    yield paths_guess(groups=sizes[FORECAST] or 1, models=sizes[MODEL_NAME], rounds=sizes[START])
