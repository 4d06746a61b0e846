"""A forecast hub in the hubverse's format is read from its folder."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import polars as pl

from savi_spark.engines.polars import object_store
from savi_spark.engines.polars.engine import PolarsEngine
from savi_spark.sources.formats.files import Files
from savi_spark.sources.formats.folders.listing import (
    ARROW,
    NOT_DATA,
    PARQUET,
    TEXT,
    digest_of,
    find_files,
    format_of,
)
from savi_spark.sources.formats.frames import InMemory
from savi_spark.sources.formats.tables import no_such_column
from savi_spark.sources.layouts.guesses import Guess, left_open, paths_guess
from savi_spark.sources.layouts.horizons import HORIZON, with_horizon_lag
from savi_spark.sources.layouts.hub_files import read_file, read_submissions
from savi_spark.sources.layouts.hub_lags import lags_of
from savi_spark.sources.layouts.layout import Layout, Source, Tracking
from savi_spark.spec.options import Spec
from savi_spark.support.errors import WARNING, InputError, counted, listed
from savi_spark.support.locations import File

_TYPE, _MEMBER, _OUTCOME = "output_type", "output_type_id", "oracle_value"
_HUB_VALUES = ("model_id", _TYPE, _MEMBER, "value", _OUTCOME)
_TARGET_DATES = ("target_end_date", "target_date")
_REFERENCE_DATES = ("reference_date", "origin_date", "forecast_date")
_OUTPUT_TYPES = {
    **dict.fromkeys(("wis", "pinball", "interval"), "quantile"),
    "crps": "sample",
    **dict.fromkeys(("absolute", "mape", "smape", "mase"), "median"),
    **dict.fromkeys(("squared", "mse", "rmse"), "mean"),
    **dict.fromkeys(("brier", "rps", "log", "spherical", "zero_one"), "pmf"),
}


def _is_given(column: pl.Series) -> pl.Expr:
    texts = column.unique().drop_nulls()
    absent = texts.filter(texts.str.strip_chars().str.to_lowercase().is_in(["", "na", "nan", "null", "none"]))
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


class HubLayout(Layout):
    """A hub's files are read into two tables in memory: the forecasts, and the outcomes."""

    name = "hubverse"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if source.location is None:
            raise InputError("The layout 'hubverse' takes the hub's folder.")
        self._local = PolarsEngine(source.engine.storage.options)
        self._location = source.location
        self.spec = replace(source.spec, layout=self.name)
        # The files are listed before they are read, so that one which arrives meanwhile is news tomorrow.
        self._files = find_files(source.engine, source.location).files
        forecasts, outcomes = self._submissions(), self._oracle()
        for name in (_TYPE, HORIZON):
            if name not in forecasts.columns:
                raise no_such_column(name, forecasts.columns, " in the hub's forecasts")
        if (date := _first_of(_TARGET_DATES, forecasts)) is None:
            raise no_such_column(_TARGET_DATES[0], forecasts.columns, " in the hub's forecasts")
        outcomes = outcomes.rename({_first_of([date, *_TARGET_DATES], outcomes) or date: date}, strict=False)

        output_type = self._output_type(forecasts)
        forecasts = self._dated(forecasts.filter(pl.col(_TYPE) == output_type), date)
        if output_type == "pmf":
            forecasts, outcomes = self._categories(forecasts, outcomes)
        elif _TYPE in outcomes.columns:
            outcomes = outcomes.filter(~pl.col(_TYPE).is_in(["pmf", "cdf"]))

        tasks = [name for name in forecasts.columns if name not in _HUB_VALUES]
        by = [name for name in ("location", "target", HORIZON) if name in tasks]
        spec = self.spec.with_defaults(model="model_id", value="value", outcome=_OUTCOME, time=date, by=by)
        self.spec = spec.with_defaults(
            member=_MEMBER if output_type in ("quantile", "sample", "pmf") else None,
            ids=[name for name in tasks if name not in (*spec.by, *spec.time)],
            on=[name for name in tasks if name in outcomes.columns],
        )
        self.spec = replace(self._with_lag(forecasts, date), outcomes=self._location)
        self._forecasts = forecasts
        self.tables = [
            InMemory(self.engine, own, frozenset(own.select(pl.col(pl.String)).columns))
            for own in (forecasts, outcomes)
        ]

    @classmethod
    def recognises(cls, source: Source) -> bool:
        if source.spec.layout is not None or source.location is None:
            return super().recognises(source)
        return os.path.isdir(os.path.join(source.location, "model-output"))

    def tracking(self) -> Tracking:
        return Tracking(signature=digest_of(self._files) if self._files else "")

    @classmethod
    def guesses(cls, source: Source) -> Iterator[Guess]:
        hub = cls(source)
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
        yield Guess("method", "adaptive", "the strongest on pooled rounds", rounds=hub._rounds())
        groups = hub._forecasts.select(pooled).n_unique() if pooled else 1
        models = hub._forecasts[str(found.model)].n_unique()
        yield paths_guess(groups=groups, models=models, rounds=hub._rounds())

    def _rounds(self) -> float:
        """Count the rounds that a horizon typically has."""
        dates = self._forecasts.group_by(HORIZON).agg(rounds=pl.col(self.spec.time[0]).n_unique())
        return float(dates.select(pl.col("rounds").median()).item() or 0)

    def _reader(self, folder: str, files: Sequence[File]) -> Files:
        reader = Files(self._local, files[0].path, self.spec)
        reader.root = f"{self._location}/{folder}"
        return reader

    def _listed(self, folder: str) -> list[File]:
        return sorted(self._local.storage.list_files(f"{self._location}/{folder}"))

    def _missing_files_error(self) -> InputError:
        return InputError(
            f"A hub needs files in model-output/, and target-data/oracle-output.csv. {self._location} lacks "
            "one."
        )

    def _submissions(self) -> pl.DataFrame:
        files = [
            file
            for file in self._listed("model-output")
            if not NOT_DATA.fullmatch(os.path.basename(file.path))
        ]
        if others := [file.path for file in files if format_of(file.path) not in (TEXT, PARQUET, ARROW)]:
            self.notes.append(
                f"{WARNING} {counted(len(others), 'file')} in model-output could not be a submission, such "
                f"as {os.path.basename(others[0])}. Those are CSV, Parquet or Arrow."
            )
        models = {
            file: os.path.basename(os.path.dirname(file.path)) for file in files if file.path not in others
        }
        models = {file: re.sub("^model(_id)?=", "", model) for file, model in models.items()}
        named = [model.name for model in self.spec.inputs if self.spec.forecasts]
        if not models:
            raise self._missing_files_error()
        if absent := [name for name in named if name not in models.values()]:
            raise no_such_column(absent[0], set(models.values()), " among the hub's models")
        wanted = {file.path: model for file, model in models.items() if not named or model in named}
        reader = self._reader("model-output", list(models))
        spec = self.spec
        has_spelling = spec.encoding or spec.separator or spec.decimal or spec.missing
        forecasts = read_submissions(reader, wanted, may_be_plain=not has_spelling)
        self.notes += reader.notes
        return forecasts

    def _oracle(self) -> pl.DataFrame:
        files = [
            file
            for file in self._listed("target-data")
            if "oracle-output" in file.path[len(self._location) :] and format_of(file.path)
        ]
        if not files:
            raise self._missing_files_error()
        reader = self._reader("target-data", files)
        outcomes = pl.concat([read_file(reader, file.path, _OUTCOME) for file in files], how="diagonal")
        self.notes += reader.notes
        return outcomes

    def _output_type(self, forecasts: pl.DataFrame) -> str:
        given = _distinct(forecasts.select("model_id", _TYPE))
        offered = set(given[_TYPE])
        self.spec = self.spec.with_defaults(
            score=next((own for own, kind in _OUTPUT_TYPES.items() if kind in offered), "wis")
        )
        if (wanted := _OUTPUT_TYPES.get(self.spec.score_name.replace("weightedinterval", "wis"))) is None:
            raise InputError(f"A hub is scored by one of: {', '.join(_OUTPUT_TYPES)}. Choose with --score.")
        if wanted not in offered:
            raise InputError(f"The hub has no forecasts of the type {wanted!r}. Choose another --score.")
        is_known = pl.col(_TYPE).is_in([*_OUTPUT_TYPES.values(), "cdf"]).fill_null(False)
        if len(unknown := given.filter(~is_known)):
            model, kind = unknown.sort(pl.all()).row(0)
            self.notes.append(
                f"{WARNING} rows of {model} are left out, whose {_TYPE} is "
                f"{'missing' if not kind else repr(kind)}. Check the spelling in its files, and their "
                "headers."
            )
        models_with_type = set(given.filter(pl.col(_TYPE) == wanted)["model_id"])
        if others := sorted(set(given["model_id"]) - models_with_type):
            self.notes.append(f"Left out, having no forecasts of the type {wanted!r}: {listed(others)}.")
        return wanted

    def _leave_out(self, forecasts: pl.DataFrame, is_kept: pl.Expr, why: str) -> pl.DataFrame:
        if len(dropped := forecasts.filter(~is_kept)):
            targets = (
                f" of {listed(sorted(dropped['target'].drop_nulls().unique()))}"
                if "target" in dropped.columns
                else ""
            )
            self.notes.append(f"Left out: {counted(len(dropped), 'row')}{targets}, {why}.")
            return forecasts.filter(is_kept)
        return forecasts

    def _dated(self, forecasts: pl.DataFrame, date: str) -> pl.DataFrame:
        why = "without a horizon or a date. A season's peak is one outcome, however often it is forecast"
        return self._leave_out(forecasts, _is_given(forecasts[HORIZON]) & _is_given(forecasts[date]), why)

    def _categories(
        self, forecasts: pl.DataFrame, outcomes: pl.DataFrame
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Prepare pmf forecasts and their outcomes. An outcome is the category whose oracle value is 1."""
        if not {_TYPE, _MEMBER} <= set(outcomes.columns):
            raise InputError(
                f"To score pmf forecasts, the oracle output needs the columns {_TYPE} and {_MEMBER}."
            )
        target = pl.col("target") if "target" in forecasts.columns else pl.lit("")
        if self.spec.classes:
            has_only_classes = pl.col(_MEMBER).is_in(self.spec.classes).all().over(target)
            forecasts = self._leave_out(forecasts, has_only_classes, "with other categories than --classes")
        else:
            category_sets = {
                frozenset(own) for own in forecasts.group_by(target).agg(pl.col(_MEMBER).unique())[_MEMBER]
            }
            if len(category_sets) > 1:
                raise InputError(
                    "The hub's targets have different categories. Name those of one with --classes."
                )
            self.spec = self.spec.with_defaults(
                classes=self._in_order(forecasts[_MEMBER].unique(maintain_order=True).to_list())
            )
        happened = (pl.col(_TYPE) == "pmf") & (pl.col(_OUTCOME).cast(pl.Float64, strict=False) == 1)
        return forecasts, outcomes.filter(happened).with_columns(pl.col(_MEMBER).alias(_OUTCOME))

    def _in_order(self, categories: list[str]) -> list[str]:
        """Put the categories in the order of the hub's configuration, if it has one. Only `rps` needs it."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            with object_store.open_file(
                f"{self._location}/hub-config/tasks.json", self._local.storage.options
            ) as file:
                tasks = [task for own in json.load(file)["rounds"] for task in own["model_tasks"]]
            for stated in (task[_TYPE]["pmf"][_MEMBER] for task in tasks if "pmf" in task[_TYPE]):
                order = [str(own) for key in ("required", "optional") for own in stated.get(key) or ()]
                if set(categories) <= set(order):
                    return [own for own in order if own in categories]
        if self.spec.score_name == "rps":
            raise InputError(
                "rps needs the categories' order, and hub-config/tasks.json does not give it. Put them in "
                f"order with --classes: {listed(categories, 20)}."
            )
        return categories

    def _with_lag(self, forecasts: pl.DataFrame, date: str) -> Spec:
        """Give the spec with its lag filled in, counted from the dates where they allow it.

        A forecast for horizon 0 is made before its own round's outcome is known, so the lag is offset by 1.
        """
        spec = self.spec
        horizon = pl.col(HORIZON).cast(pl.Float64, strict=False)
        longest = max(forecasts.select(horizon.max()).item() or 0, 0)
        is_pooled = spec.lag != HORIZON and HORIZON not in spec.by
        reference = _first_of(_REFERENCE_DATES, forecasts)
        if (
            reference
            and spec.time[0] in (date, reference)
            and spec.lag_step is None
            and spec.lag in (None, HORIZON)
        ):
            target = pl.col("target") if "target" in forecasts.columns else pl.lit("")
            texts = forecasts.select(
                target.alias("target"), HORIZON, day=pl.col(spec.time[0]), end=date, start=reference
            )
            cases = _distinct(texts).with_columns(horizon)
            rows = cases.select("target", HORIZON, day=_days("day"), lead=_days("end") - _days("start"))
            if len(rows) and not rows.drop("target").null_count().sum_horizontal().item():
                lags = lags_of(rows, is_pooled=is_pooled)
                longest = max(*lags.values(), 0)
                self.lags = None if is_pooled else lags
                if any(lag != own for own, lag in lags.items()):
                    spans = listed([f"{own:g} spans {lag}" for own, lag in sorted(lags.items())])
                    self.notes.append(
                        "A horizon is not one round here, so the lag follows from the dates: horizon "
                        f"{spans}."
                    )
        return with_horizon_lag(spec, longest + 1, lag_offset=1)


LAYOUT = HubLayout
