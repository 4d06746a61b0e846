"""What would stop a run from reading the columns in use is asked first, with the cell that shows it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from savi_spark.init.cells import BadCells, bad_cells
from savi_spark.init.sample import Sample
from savi_spark.sources.formats.sql_names import sql_name
from savi_spark.sources.formats.text.dates import interval_start
from savi_spark.sources.layouts.guesses import Guess, needed
from savi_spark.support.errors import counted, listed, share_text

# A run skips at most this share of bad rows.
_MOST_SKIPPED = 0.01


def spelling_questions(sample: Sample, names: Sequence[str]) -> Iterator[Guess]:
    unsettled = {sample.columns[name].unsettled: name for name in reversed(names)}
    if date := unsettled.get("date_format"):
        yield needed(
            "date_format", "dmy", f"In which order does {date} give day, month and year: dmy, mdy or ymd?"
        )
    if number := unsettled.get("decimal"):
        yield needed("decimal", "comma", f"Is the decimal mark of {number} a point or a comma?")


def interval_guesses(sample: Sample, names: Sequence[str]) -> Iterator[Guess]:
    """Derive the start of each of these columns that holds intervals of time, under its own name."""
    marks = {name: sample.columns[name].interval_mark for name in names}
    if starts := {name: interval_start(sql_name(name), mark) for name, mark in marks.items() if mark}:
        yield Guess("derive", starts, f"{listed(starts)} holds intervals, whose starts serve as times")


def time_questions(sample: Sample, time: str) -> Iterator[Guess]:
    """Ask about rows without a time. A run names one whose time cannot be read, such as a totals row."""
    is_absent = sample[time].is_null()
    if is_absent.any() and not sample.columns[time].bad_cells:
        absent = int(is_absent.sum())
        rows = f"the {'' if sample.is_whole else 'first '}{sample.height:,} rows"
        cause = (
            f"Row {is_absent.arg_true()[0] + 1:,} of the data has no {time}. It is missing in {absent:,} of "
            f"{rows} ({share_text(absent, sample.height)})."
        )
        yield needed("filter", f"{sql_name(time)} IS NOT NULL", f"{cause} Are such rows to be left out?")


def cell_questions(sample: Sample, names: Sequence[str], limits: Mapping[str, float]) -> Iterator[Guess]:
    """Ask about the bad cells of the columns in use. Those in `limits` must lie between 0 and their limit."""
    found = {name: cells for name in names if (cells := sample.columns[name].bad_cells)}
    codes = {name: cells for name, cells in found.items() if cells.are_codes}
    if codes:
        texts = [*sample.spec.missing, *(text for cells in codes.values() for text in cells.texts)]
        question = f"{_described(codes)} Do they stand for missing values? If not, correct them."
        yield needed("missing", list(dict.fromkeys(texts)), question)
    invalid = {name: cells for name, cells in found.items() if not cells.are_codes}
    for name, limit in limits.items():
        values = sample[name].cast(pl.Float64)
        if cells := bad_cells(values, ~values.is_between(0, limit), are_codes=False):
            invalid[name] = cells
    if invalid:
        is_skippable = sum(len(cells.rows) for cells in invalid.values()) <= _MOST_SKIPPED * sample.height
        remedy = (
            "Correct them, or skip their rows."
            if is_skippable
            else "They are too many to skip: correct them."
        )
        yield needed("bad_rows", "skip" if is_skippable else "stop", f"{_described(invalid)} {remedy}")


def _described(found: Mapping[str, BadCells]) -> str:
    sentences = [
        f"Column {name} has {counted(len(cells.rows), 'bad cell')}, the first {cells.texts[0]} in row "
        f"{cells.rows[0] + 1:,} of the data."
        for name, cells in found.items()
    ]
    return " ".join(sentences)
