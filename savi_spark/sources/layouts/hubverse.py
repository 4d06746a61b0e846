"""A forecast hub in the hubverse's format is read from its folder.

A hub keeps a folder of submissions for each model in model-output/, and the outcomes in target-data/. A
submission is a long table that mixes several output types, such as quantiles and means, of which the score
chooses one. The rows are read on opening, since the score, the classes and the lag all follow from them. The
lag is counted from the dates, because the unit of a horizon need not be the gap between rounds.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import polars as pl

from savi_spark.engines.polars import object_store
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.formats.files import Files, capped
from savi_spark.sources.formats.frames import InMemory
from savi_spark.sources.formats.listing import (
    ARROW,
    NOT_DATA,
    PARQUET,
    TEXT,
    digest_of,
    find_files,
    format_of,
)
from savi_spark.sources.formats.tables import no_such_column
from savi_spark.sources.formats.text.spellings import MISSING
from savi_spark.sources.lag_counting import HORIZON, LAGS_OF_HORIZONS, HorizonLags, count_lag, steady_lag
from savi_spark.sources.layouts.guesses import Guess, left_open, paths_guess
from savi_spark.sources.layouts.hub_files import read_file, read_submissions
from savi_spark.sources.layouts.layout import Layout, Source, Tracking
from savi_spark.spec.options import Spec
from savi_spark.support.arrays import Floats
from savi_spark.support.errors import InputError, counted, listed
from savi_spark.support.locations import File
from savi_spark.support.notices import Notice, note, warning

HUB_STRAY_FILES = warning(
    "hub_stray_files",
    "Some files in a hub's model-output are in no format that a submission may have, and are left out.",
    "Convert them to CSV, Parquet or Arrow, or remove them.",
)
HUB_UNKNOWN_TYPE = warning(
    "hub_unknown_type",
    "Some rows of a hub have a missing or unknown output_type, and are left out.",
    "Check the spelling in that model's files, and their headers.",
)
HUB_LEFT_OUT = note(
    "hub_left_out", "Some of a hub's models or rows cannot be given this score, and are left out."
)

# Months differ in length by up to this share.
_SLACK = 0.12
_TYPE, _MEMBER, _OUTCOME = "output_type", "output_type_id", "oracle_value"
_HUB_VALUES = ("model_id", _TYPE, _MEMBER, "value", _OUTCOME)
_UNDATED = "without a horizon or a date. A season's peak is one outcome, however often it is forecast"
_TARGET_DATES = ("target_end_date", "target_date")
_REFERENCE_DATES = ("reference_date", "origin_date", "forecast_date")
_OUTPUT_TYPES = {
    **dict.fromkeys(("wis", "pinball", "interval"), "quantile"),
    "crps": "sample",
    **dict.fromkeys(("absolute", "mape", "smape", "mase"), "median"),
    **dict.fromkeys(("squared", "mse", "rmse"), "mean"),
    **dict.fromkeys(("brier", "rps", "log", "spherical", "zero_one"), "pmf"),
}
# A table comes with the notices on what was left out of it, or on how it was read.
_Noted: TypeAlias = tuple[pl.DataFrame, list[Notice]]


def _is_given(column: pl.Series) -> pl.Expr:
    """Tell which cells of a column of text are neither null nor a word for a missing value."""
    texts = column.unique().drop_nulls()
    absent = texts.filter(texts.str.strip_chars().str.to_lowercase().is_in(MISSING))
    is_text = pl.col(column.name).is_not_null()
    return is_text & ~pl.col(column.name).is_in(absent.to_list()) if len(absent) else is_text


def _distinct(rows: pl.DataFrame) -> pl.DataFrame:
    """Drop repeated rows. Most are like the one before, and those are dropped without any hashing."""
    differs = pl.any_horizontal(pl.all().ne_missing(pl.all().shift())) | (pl.int_range(pl.len()) == 0)
    return rows.filter(differs).unique()


def _days(name: str) -> pl.Expr:
    return pl.col(name).str.head(10).str.to_date("%Y-%m-%d", strict=False).cast(pl.Float64)


def _first_of(names: Sequence[str], frame: pl.DataFrame) -> str | None:
    return next((name for name in names if name in frame.columns), None)


def _target(forecasts: pl.DataFrame) -> pl.Expr:
    return pl.col("target") if "target" in forecasts.columns else pl.lit("").alias("target")


@dataclass(frozen=True, eq=False)
class HubLayout(Layout):
    """A hub's files are read into two tables in memory: the forecasts, and the outcomes."""

    name = "hubverse"

    # The rows of the first table, as text.
    forecasts: pl.DataFrame = field(kw_only=True)
    files: Sequence[File] = field(kw_only=True)

    @classmethod
    def recognises(cls, source: Source) -> bool:
        if source.spec.layout is not None or source.location is None:
            return super().recognises(source)
        return os.path.isdir(os.path.join(source.location, "model-output"))

    @classmethod
    def open(cls, source: Source) -> HubLayout:
        engine, stated, location = source.engine, source.spec, source.location
        if location is None:
            raise InputError("The layout 'hubverse' takes the hub's folder.")
        # The files are listed before they are read, so that one which arrives meanwhile is news tomorrow.
        files = find_files(engine, location).files
        folder = _HubFolder(PolarsEngine(engine.storage.options), location, stated)
        forecasts, of_forecasts = folder.submissions()
        outcomes, of_outcomes = folder.oracle()
        date = _first_of(_TARGET_DATES, forecasts) or _TARGET_DATES[0]
        for name in (_TYPE, HORIZON, date):
            if name not in forecasts.columns:
                raise no_such_column(name, forecasts.columns, " in the hub's forecasts")
        outcomes = outcomes.rename({_first_of([date, *_TARGET_DATES], outcomes) or date: date}, strict=False)

        types = _distinct(forecasts.select("model_id", _TYPE))
        score, output_type = _score_and_type(stated, set(types[_TYPE]))
        forecasts = forecasts.filter(pl.col(_TYPE) == output_type)
        forecasts, of_dates = _kept(
            forecasts, _is_given(forecasts[HORIZON]) & _is_given(forecasts[date]), _UNDATED
        )
        notices = [*of_forecasts, *of_outcomes, *_type_notices(types, output_type), *of_dates]
        classes = None
        if output_type == "pmf":
            outcomes = _categories_that_happened(outcomes)
            if stated.classes:
                fits = pl.col(_MEMBER).is_in(stated.classes).all().over(_target(forecasts))
                forecasts, of_classes = _kept(forecasts, fits, "with other categories than --classes")
                notices += of_classes
            classes = stated.classes or folder.categories(forecasts)
        elif _TYPE in outcomes.columns:
            outcomes = outcomes.filter(~pl.col(_TYPE).is_in(["pmf", "cdf"]))

        tasks = [name for name in forecasts.columns if name not in _HUB_VALUES]
        by = stated.by or [name for name in ("location", "target", HORIZON) if name in tasks]
        time = stated.time or [date]
        spec = replace(stated, layout=cls.name, outcomes=location).with_defaults(
            score=score,
            classes=classes,
            model="model_id",
            value="value",
            member=_MEMBER if output_type in ("quantile", "sample", "pmf") else None,
            outcome=_OUTCOME,
            time=time,
            by=by,
            ids=[name for name in tasks if name not in (*by, *time)],
            on=[name for name in tasks if name in outcomes.columns],
        )
        lags = _lags(spec, forecasts, date)
        lag = lags.lag_option(spec)
        spec = spec.with_defaults(lag=lag, lag_offset=1 if lag == HORIZON else None)
        tables = tuple(
            InMemory(engine, rows, frozenset(rows.select(pl.col(pl.String)).columns))
            for rows in (forecasts, outcomes)
        )
        notices += _lag_notices(lags.by_horizon or {})
        return cls(engine, spec, tables, tuple(notices), lags.in_use(spec), forecasts=forecasts, files=files)

    def tracking(self) -> Tracking:
        return Tracking(signature=digest_of(self.files) if self.files else "")

    @classmethod
    def guesses(cls, source: Source) -> Iterator[Guess]:
        hub = cls.open(source)
        found = hub.spec
        yield Guess("layout", "hubverse", "it has model-output/; the columns and the lag follow from that")
        yield Guess("score", found.score, "it suits the type of the hub's forecasts")
        pooled = [name for name in found.by if name != "location"]
        yield Guess(
            "by", pooled, 'a season is short, so locations are pooled; add "location" to tell them apart'
        )
        yield left_open(
            "lag_offset",
            2,
            "Is a round's outcome published only after the next forecast is due? 1 is assumed.",
        )
        dates = hub.forecasts.group_by(HORIZON).agg(rounds=pl.col(found.time[0]).n_unique())
        rounds = float(dates.select(pl.col("rounds").median()).item() or 0)
        yield Guess("method", "adaptive", "the strongest on pooled rounds", rounds=rounds)
        groups = hub.forecasts.select(pooled).n_unique() if pooled else 1
        models = hub.forecasts[str(found.model)].n_unique()
        yield paths_guess(groups=groups, models=models, rounds=rounds)


@dataclass(frozen=True)
class _HubFolder:
    """A hub's folder is read on this machine, whichever engine then takes the rows."""

    engine: PolarsEngine
    location: str
    spec: Spec

    def submissions(self) -> _Noted:
        """Read the files of the named models, or of all. A file's folder names its model."""
        spec, models, strays = self.spec, {}, []
        for path in self._listed("model-output"):
            if NOT_DATA.fullmatch(name := os.path.basename(path)):
                continue
            if format_of(path) in (TEXT, PARQUET, ARROW):
                models[path] = re.sub("^model(_id)?=", "", os.path.basename(os.path.dirname(path)))
            else:
                strays.append(name)
        reader = self._reader("model-output", list(models))
        named = [model.name for model in spec.inputs if spec.forecasts]
        if absent := [name for name in named if name not in models.values()]:
            raise no_such_column(absent[0], set(models.values()), " among the hub's models")
        wanted = {path: model for path, model in models.items() if not named or model in named}
        has_spelling = spec.encoding or spec.separator or spec.decimal
        forecasts, notices = read_submissions(reader, wanted, may_be_plain=not has_spelling)
        if not strays:
            return forecasts, notices
        left_out = HUB_STRAY_FILES(
            f"{counted(len(strays), 'file')} in model-output could not be a submission, such as {strays[0]}. "
            "Those are CSV, Parquet or Arrow."
        )
        return forecasts, [left_out, *notices]

    def oracle(self) -> _Noted:
        """Read the outcomes, which a hub calls its oracle output."""
        paths = [
            path
            for path in self._listed("target-data")
            if "oracle-output" in path[len(self.location) :] and format_of(path)
        ]
        reader = self._reader("target-data", paths)
        frames, notices = zip(*(read_file(reader, path, _OUTCOME) for path in paths), strict=True)
        return pl.concat(frames, how="diagonal"), capped(notice for of_file in notices for notice in of_file)

    def categories(self, forecasts: pl.DataFrame) -> list[str]:
        """List the categories of pmf forecasts, in the order of the hub's configuration if that gives one."""
        of_targets = forecasts.group_by(_target(forecasts)).agg(pl.col(_MEMBER).unique())[_MEMBER]
        if len(set(map(frozenset, of_targets))) > 1:
            raise InputError("The hub's targets have different categories. Name those of one with --classes.")
        categories = forecasts[_MEMBER].unique(maintain_order=True).to_list()
        with suppress(OSError, ValueError, KeyError, TypeError):
            path = f"{self.location}/hub-config/tasks.json"
            with object_store.open_file(path, self.engine.storage.options) as file:
                tasks = [task for entry in json.load(file)["rounds"] for task in entry["model_tasks"]]
            for stated in (task[_TYPE]["pmf"][_MEMBER] for task in tasks if "pmf" in task[_TYPE]):
                order = [str(name) for key in ("required", "optional") for name in stated.get(key) or ()]
                if set(categories) <= set(order):
                    return [name for name in order if name in categories]
        if self.spec.score_name == "rps":
            raise InputError(
                "rps needs the categories' order, and hub-config/tasks.json does not give it. Put them in "
                f"order with --classes: {listed(categories, 20)}."
            )
        return categories

    def _listed(self, folder: str) -> list[str]:
        return sorted(file.path for file in self.engine.storage.list_files(f"{self.location}/{folder}"))

    def _reader(self, folder: str, paths: Sequence[str]) -> Files:
        if not paths:
            raise InputError(
                f"A hub needs files in model-output/, and target-data/oracle-output.csv. {self.location} "
                "lacks one."
            )
        reader = Files(self.engine, paths[0], self.spec)
        reader.root = f"{self.location}/{folder}"
        return reader


# Choosing the rows that the score takes.


def _score_and_type(spec: Spec, offered: set[str]) -> tuple[str, str]:
    """Give the score's name and the output type that it takes. By default it is the first one that suits."""
    suited = (score for score, output_type in _OUTPUT_TYPES.items() if output_type in offered)
    score = next(suited, "wis") if spec.score is None else spec.score_name.replace("weightedinterval", "wis")
    if (wanted := _OUTPUT_TYPES.get(score)) is None:
        raise InputError(f"A hub is scored by one of: {', '.join(_OUTPUT_TYPES)}. Choose with --score.")
    if wanted not in offered:
        raise InputError(f"The hub has no forecasts of the type {wanted!r}. Choose another --score.")
    return score, wanted


def _type_notices(types: pl.DataFrame, wanted: str) -> Iterator[Notice]:
    """Say what is left out for its output type. `types` has a row for each model and type."""
    is_known = pl.col(_TYPE).is_in([*_OUTPUT_TYPES.values(), "cdf"]).fill_null(False)
    if len(unknown := types.filter(~is_known)):
        model, kind = unknown.sort(pl.all()).row(0)
        yield HUB_UNKNOWN_TYPE(
            f"rows of {model} are left out, whose {_TYPE} is {repr(kind) if kind else 'missing'}. Check the "
            "spelling in its files, and their headers."
        )
    models_with_type = set(types.filter(pl.col(_TYPE) == wanted)["model_id"])
    if others := sorted(set(types["model_id"]) - models_with_type):
        yield HUB_LEFT_OUT(f"Left out, having no forecasts of the type {wanted!r}: {listed(others)}.")


def _kept(forecasts: pl.DataFrame, is_kept: pl.Expr, why: str) -> _Noted:
    dropped = forecasts.filter(~is_kept)
    if dropped.is_empty():
        return forecasts, []
    has_targets = "target" in dropped.columns
    targets = f" of {listed(sorted(dropped['target'].drop_nulls().unique()))}" if has_targets else ""
    left_out = HUB_LEFT_OUT(f"Left out: {counted(len(dropped), 'row')}{targets}, {why}.")
    return forecasts.filter(is_kept), [left_out]


def _categories_that_happened(outcomes: pl.DataFrame) -> pl.DataFrame:
    """Give the outcomes of pmf forecasts. Each is the category whose oracle value is 1."""
    if not {_TYPE, _MEMBER} <= set(outcomes.columns):
        raise InputError(
            f"To score pmf forecasts, the oracle output needs the columns {_TYPE} and {_MEMBER}."
        )
    happened = (pl.col(_TYPE) == "pmf") & (pl.col(_OUTCOME).cast(pl.Float64, strict=False) == 1)
    return outcomes.filter(happened).with_columns(pl.col(_MEMBER).alias(_OUTCOME))


# The lags.


def _lags(spec: Spec, forecasts: pl.DataFrame, date: str) -> HorizonLags:
    """Count the lags from the dates where those allow it, and else take a horizon for one round.

    A forecast for horizon 0 is made before its round's outcome is known, so every lag is 1 more than is
    counted. The pooled lag includes that 1. For separate horizons it is the default of `lag_offset`.
    """
    horizon = pl.col(HORIZON).cast(pl.Float64, strict=False)
    reference = _first_of(_REFERENCE_DATES, forecasts)
    is_open = spec.lag_step is None and spec.lag in (None, HORIZON)
    if is_open and reference and spec.time[0] in (date, reference):
        texts = forecasts.select(_target(forecasts), HORIZON, day=spec.time[0], end=date, start=reference)
        cases = _distinct(texts).with_columns(horizon)
        rows = cases.select("target", HORIZON, day=_days("day"), lead=_days("end") - _days("start"))
        if len(rows) and not rows.drop("target").null_count().sum_horizontal().item():
            lags = _lags_by_dates(rows, is_pooled=spec.lag != HORIZON and HORIZON not in spec.by)
            return HorizonLags(max(*lags.values(), 0) + 1, lags)
    return HorizonLags(max(forecasts.select(horizon.max()).item() or 0, 0) + 1)


def _lag_notices(lags: Mapping[float, int]) -> Iterator[Notice]:
    if any(lag != horizon for horizon, lag in lags.items()):
        spans = listed([f"{horizon:g} spans {lag}" for horizon, lag in sorted(lags.items())])
        yield LAGS_OF_HORIZONS(
            f"A horizon is not one round here, so the lag follows from the dates: horizon {spans}."
        )


def _lags_by_dates(rows: pl.DataFrame, *, is_pooled: bool) -> dict[float, int]:
    """Count, for each horizon, the rounds from the reference date up to the target's, before any offset.

    `rows` has the `target`, the horizon, the round's `day`, and the `lead` in days.
    """
    lags: dict[float, int] = {}
    for (_,), of_target in rows.group_by("target"):
        unit = _days_per_horizon(of_target)
        for (horizon,), of_horizon in of_target.group_by(HORIZON):
            span = max(horizon * unit, of_horizon["lead"].to_numpy().max())
            days = np.unique((rows if is_pooled else of_horizon)["day"].to_numpy())
            count = _lag_of_days(days, span, unit) if span > 0 else min(int(horizon), 0)
            lags[horizon] = max(count, lags.get(horizon, count))
    return lags


def _days_per_horizon(rows: pl.DataFrame) -> float:
    """Estimate the number of days in one horizon."""
    leads = rows.group_by(HORIZON).agg(pl.col("lead").median()).sort(HORIZON)
    first_horizon, first_lead = leads.row(0)
    last_horizon, last_lead = leads.row(-1)
    if first_horizon < last_horizon:
        return float(max(last_lead - first_lead, 0) / (last_horizon - first_horizon))
    return float(abs(last_lead / last_horizon)) if last_horizon else 0.0


def _lag_of_days(days: Floats, span: float, unit: float) -> int:
    """Count the lag of rounds on these `days`, in order, whose outcomes are known `span` days after issue.

    `unit` is the number of days in one horizon.
    """
    if len(days) < 2:
        return steady_lag(span / unit - _SLACK, gap=1) if unit else 1
    gap = float(np.median(np.diff(days)))
    wait = span - _SLACK * min(unit or gap, gap)
    if days[-1] - days[0] < wait:  # The record is too short to show it.
        return steady_lag(wait, gap)
    return count_lag(days, issued=days, known=days + wait)


LAYOUT = HubLayout
