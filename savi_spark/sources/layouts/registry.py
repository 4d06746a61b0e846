"""A source is offered to each known layout in turn, until one takes it."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterable

from savi_spark.sources.grids.opening import is_grid
from savi_spark.sources.layouts.grid import GridLayout
from savi_spark.sources.layouts.guesses import Guess
from savi_spark.sources.layouts.layout import Layout, Source
from savi_spark.sources.layouts.table import TableLayout
from savi_spark.spec.options import LAYOUTS
from savi_spark.support.errors import InputError


def _layouts() -> list[type[Layout]]:
    """List the layouts. Those of tables come last, since they would open any source as a table."""
    named = [importlib.import_module(f"{__package__}.{name}").LAYOUT for name in LAYOUTS]
    return sorted([*named, GridLayout, TableLayout], key=lambda layout: issubclass(layout, TableLayout))


def open_layout(source: Source) -> Layout:
    """Open a source in the first layout that recognises it."""
    values = source.data.values() if isinstance(source.data, dict) else ()
    if values and all(isinstance(value, str | os.PathLike) or is_grid(value) for value in values):
        raise InputError("Pass a source for each model as forecasts_from, and the outcomes as the source.")
    layout = next(layout for layout in _layouts() if layout.recognises(source))
    return layout.open(source)


def layout_guesses(source: Source) -> Iterable[Guess] | None:
    """Ask the first layout that the source resembles for the keys of a job."""
    layout = next(layout for layout in _layouts() if layout.resembles(source))
    return layout.guesses(source)
