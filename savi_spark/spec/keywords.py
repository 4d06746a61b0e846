"""The functions' keywords, as types. `make keywords` writes this file from options.py."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypedDict

if TYPE_CHECKING:
    from savi_spark.scores import Score


class EngineKeywords(TypedDict, total=False):
    engine: Literal["polars", "spark"] | None
    storage_options: Mapping[str, Any] | None
    scratch: str | PathLike[str] | None
    delta_jars: str | None


class _CommonKeywords(EngineKeywords, total=False):
    forecasts: Sequence[str] | Mapping[str, Sequence[str]] | None
    outcome: str | None
    time: Sequence[str] | None
    by: Sequence[str] | None
    where: str | None
    score: str | Score | None
    classes: float | Sequence[str | float] | None
    threshold: float | None
    percent: bool | None
    odds: Literal["decimal", "american"] | None
    alpha: float | None
    filter: str | None
    derive: Mapping[str, str] | Sequence[str] | None
    since: datetime.date | float | str | None
    until: datetime.date | float | str | None
    strict: bool | None
    accept: Sequence[str] | None
    layout: Literal["nixtla", "hubverse", "mmf", "inference"] | None
    model: str | None
    value: Sequence[str] | None
    member: str | None
    ids: Sequence[str] | None
    outcomes: Any | None
    on: Sequence[str] | None
    forecasts_from: Mapping[str, Any] | Sequence[str] | None
    variables: Sequence[str] | None
    regions: Mapping[str, str | Sequence[float]] | Sequence[str] | None
    time_is: Literal["init", "valid"] | None
    interpolate: Literal["nearest", "bilinear"] | None
    accumulate: str | datetime.timedelta | None
    totals: Literal["since_start", "per_step"] | None
    missing: float | Sequence[str | float] | None
    encoding: str | None
    separator: str | None
    decimal: Literal["point", "comma"] | None
    date_format: str | None
    sheet: str | None


class CompareKeywords(_CommonKeywords, total=False):
    lag: float | str | None
    lag_step: float | None
    lag_offset: int | None
    issued: str | None
    weight: str | None
    bad_rows: Literal["stop", "skip"] | None
    baseline: str | None
    reference: Sequence[str] | None
    method: Literal["auto", "adaptive", "long_run", "range", "bernstein", "hoeffding", "asymptotic"] | None
    hypothesis: Literal["average", "periodwise", "every_round"] | None
    v_opt: float | None
    tuned_for: float | None
    bound: float | None
    boundary: Literal["mixture", "stitching", "robbins"] | None
    min_rounds: int | None
    alternative: float | Sequence[float] | str | None
    skill: bool | None
    margin: float | None
    classical: bool | None
    paths: bool | int | None
    correction: Literal["fdr", "fwer", "none"] | None
    family: Sequence[str] | None
    lasting: bool | None
    champion: str | None
    patience: float | None
    each: str | Mapping[str, Sequence[str]] | None
    window: float | str | None


class CalibrationKeywords(_CommonKeywords, total=False):
    lag: float | str | None
    lag_step: float | None
    lag_offset: int | None
    issued: str | None
    weight: str | None
    bad_rows: Literal["stop", "skip"] | None
    paths: bool | int | None
    correction: Literal["fdr", "fwer", "none"] | None
    family: Sequence[str] | None
    lasting: bool | None
    each: str | Mapping[str, Sequence[str]] | None
    window: float | str | None
    features: Sequence[str] | None


class CounterfactualKeywords(_CommonKeywords, total=False):
    baseline: str | None
    min_rounds: int | None
    features: Sequence[str] | None
    estimator: Literal["doubly_robust", "plugin", "ipw"] | None
    learner: Any | None
    abstention_learner: Any | None
    abstention_columns: Sequence[str] | None
    loss_columns: Sequence[str] | None
    epsilon: float | None
    folds: int | None
    min_answered: int | None
    seed: int | None


class JobKeywords(CompareKeywords, total=False):
    source: Any
    output: str | PathLike[str] | None
    settle: int | None
    trust_settled: bool | None
    features: Sequence[str] | None
    compare: Mapping[str, Mapping[str, Any]] | None
    calibration: Mapping[str, Mapping[str, Any]] | None
