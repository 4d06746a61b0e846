"""The Python front."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypeVar

from savi_spark import engines
from savi_spark._about import About
from savi_spark._failures import explained
from savi_spark._findings import Findings
from savi_spark._folding.plan import Plan
from savi_spark._tables import CALIBRATION, COMPARISONS, COUNTERFACTUAL, Names, result_tables
from savi_spark.engines.base import Engine
from savi_spark.results import CalibrationResult, CounterfactualResult, Result
from savi_spark.sources.archive import Archive, refuse_empty
from savi_spark.sources.tables import is_pandas_frame
from savi_spark.spec import NOT_FOR_CALIBRATION, NOT_FOR_COUNTERFACTUAL, CounterfactualSpec, Spec
from savi_spark.store.job import Job
from savi_spark.store.nightly import run_job
from savi_spark.store.output import Output
from savi_spark.store.runs import Run

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Names = str | Sequence[str] | None
_Forecasts = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None
_ENGINE_OPTIONS = ("engine", "storage_options", "scratch", "delta_jars")


def _with_options(spec: type[Spec], without: tuple[str, ...] = ()) -> Callable[[_Function], _Function]:
    """List the options in a docstring, from the one place that defines them."""

    def document(function: _Function) -> _Function:
        lines = [
            f"        {item.name}: {item.metadata['help']}"
            for item in fields(spec)
            if item.name not in without
        ]
        function.__doc__ = "\n".join([function.__doc__ or "", "    Options:", *lines])
        return function

    return document


def _take_engine_options(options: dict[str, Any]) -> dict[str, Any]:
    return {key: options.pop(key, None) for key in _ENGINE_OPTIONS}


@contextmanager
def _engine_for(data: Any, options: dict[str, Any]) -> Iterator[Engine]:
    engine = engines.choose(data, **options)
    try:
        with explained("read the source", engine.storage_options):
            yield engine
    except BaseException:
        engine.release()
        raise


def _fold(kind: str, data: Any, options: dict[str, Any], without: tuple[str, ...] = ()) -> Findings:
    where = _take_engine_options(options)
    spec = Spec.of(options, without)
    with _engine_for(data, where) as engine:
        archive = Archive(engine, data, spec)
        canonical = archive.read()
        plan = (Plan.comparing if kind == COMPARISONS else Plan.calibrating)(canonical.layout)
        folded = engine.fold(plan, canonical.frame)
        refuse_empty(archive, folded.counts.rows)
        names = Names(kind, plan.spec, canonical.likes)
        about = About.of_fold(kind, plan, names, folded.counts, archive.notes)
        return Findings(engine, result_tables(engine, plan, folded, names), about)


@_with_options(Spec)
def compare(
    data: Any,
    *,
    forecasts: _Forecasts = None,
    outcome: str | None = None,
    time: _Names = None,
    by: _Names = None,
    lag: float | str | None = None,
    **options: Any,
) -> Result:
    """Say which forecaster is better in each group, with results that stay valid however often you look.

    `data` is a Polars, pandas or Spark frame, an Arrow table, an xarray Dataset, or a path. Beside the
    options below, `engine`, `storage_options`, `scratch` and `delta_jars` say where to run. Raises
    InputError, naming the column and a row, if the data or the options cannot be used.

    >>> rain = [0, 1] * 100
    >>> data = {"day": range(200), "rain": rain, "sharp": [0.1, 0.9] * 100, "vague": [0.5] * 200}
    >>> result = compare(data, forecasts=["sharp", "vague"], outcome="rain", time="day")
    >>> result.comparisons["winner"].item()
    'sharp'
    """
    options |= {"forecasts": forecasts, "outcome": outcome, "time": time, "by": by, "lag": lag}
    return Result(_fold(COMPARISONS, data, options), as_pandas=is_pandas_frame(data))


@_with_options(Spec, NOT_FOR_CALIBRATION)
def calibration(
    data: Any,
    *,
    forecasts: _Forecasts = None,
    outcome: str | None = None,
    time: _Names = None,
    by: _Names = None,
    lag: float | str | None = None,
    **options: Any,
) -> CalibrationResult:
    """Test by betting, in each group, that each forecaster's probabilities or quantiles are calibrated.

    `score` only says what the forecasts are, as in "pinball:0.9" or "wis:0.1,0.5,0.9".
    """
    options |= {"forecasts": forecasts, "outcome": outcome, "time": time, "by": by, "lag": lag}
    return CalibrationResult(
        _fold(CALIBRATION, data, options, NOT_FOR_CALIBRATION), as_pandas=is_pandas_frame(data)
    )


@_with_options(CounterfactualSpec, NOT_FOR_COUNTERFACTUAL)
def counterfactual(
    data: Any,
    *,
    forecasts: _Forecasts = None,
    outcome: str | None = None,
    features: _Names = None,
    by: _Names = None,
    time: _Names = None,
    **options: Any,
) -> CounterfactualResult:
    """Estimate how models that sometimes abstain would have done had they answered everything.

    A null forecast is an abstention. With `time` the intervals are asymptotic confidence sequences;
    without it they are for one look. `learner` and `abstention_learner` also take scikit-learn estimators.
    """
    from savi_spark._abstaining.job import estimate

    options |= {"forecasts": forecasts, "outcome": outcome, "features": features, "by": by, "time": time}
    where = _take_engine_options(options)
    spec = CounterfactualSpec.of(options, NOT_FOR_COUNTERFACTUAL)
    with _engine_for(data, where) as engine:
        return CounterfactualResult(estimate(engine, data, spec), as_pandas=is_pandas_frame(data))


def run(job: str | os.PathLike[str] | None = None, *, rebuild: bool = False, **keys: Any) -> Run:
    """Run the nightly job, print what changed, and return the run's record.

    `job` is a TOML file; `keys` add to it or stand in for it. After a successful run the tables equal
    those of a run from scratch. Raises InputError for bad data or changed settings, ConcurrentRunError if
    another run won, and SaviError for the rest. It never exits the process.
    """
    described = Job.of(job, keys)
    jars = described.delta_jars and described.path(described.delta_jars)
    where = {"engine": described.engine, "storage_options": described.storage_options, "delta_jars": jars}
    with _engine_for(None, where) as engine:
        engine.use_scratch(described.locate(engine, described.scratch or described.output, schema=True))
        record = run_job(engine, described, rebuild)
    engine.release()
    print(record)
    return record


def load(
    output: str | os.PathLike[str],
    *,
    engine: str | None = None,
    storage_options: Mapping[str, str] | None = None,
    delta_jars: str | None = None,
) -> Result | CalibrationResult | CounterfactualResult:
    """Open stored results, to read, plot or report them."""
    with _engine_for(
        None, {"engine": engine, "storage_options": storage_options, "delta_jars": delta_jars}
    ) as own:
        findings = Output(own, output).load()
    if findings.about.kind == COUNTERFACTUAL:
        return CounterfactualResult(findings)
    return CalibrationResult(findings) if findings.about.kind == CALIBRATION else Result(findings)
