"""The public functions read options, choose an engine, and hand over to `pipeline` or `nightly`."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypeVar, Unpack

from savi_spark import engines
from savi_spark.engines.computing import Engine
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import CALIBRATION, COUNTERFACTUAL
from savi_spark.nightly.job import jobs_of
from savi_spark.nightly.protocol import RunOptions, run_sections
from savi_spark.nightly.runs import Run
from savi_spark.pipeline import analyse
from savi_spark.results import CalibrationResult, CounterfactualResult, Result
from savi_spark.sources.formats.frames import is_pandas_frame
from savi_spark.sources.layouts.layout import Source
from savi_spark.spec.keywords import (
    CalibrationKeywords,
    CompareKeywords,
    CounterfactualKeywords,
    EngineKeywords,
    JobKeywords,
)
from savi_spark.spec.options import (
    NOT_FOR_CALIBRATION,
    NOT_FOR_COUNTERFACTUAL,
    CalibrationSpec,
    CounterfactualSpec,
    Spec,
)
from savi_spark.store.output import Output
from savi_spark.support.failures import explained

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _with_options(spec: type[Spec], keywords: Any) -> Callable[[_Function], _Function]:
    """Show the options in the docstring and the signature, where `help` and a notebook look for them."""

    def show(function: _Function) -> _Function:
        options = {item.name: item for item in fields(spec) if item.name in keywords.__annotations__}
        lines = [f"        {name}: {item.metadata['help']}" for name, item in options.items()]
        function.__doc__ = "\n".join([function.__doc__ or "", "    Options:", *lines])
        signature = inspect.signature(function)
        named = [
            parameter
            for parameter in signature.parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD
        ]
        for name in dict.fromkeys([*options, *keywords.__annotations__]):
            named.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None))
        vars(function)["__signature__"] = signature.replace(parameters=named)
        return function

    return show


def _split(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that say where to run, and the rest."""
    where = {key: options.get(key) for key in EngineKeywords.__annotations__}
    return where, {key: value for key, value in options.items() if key not in where}


@contextmanager
def _engine_for(data: Any, options: dict[str, Any]) -> Iterator[Engine]:
    engine = engines.choose(data, **options)
    try:
        with explained("read the source", engine.storage.options):
            yield engine
    except BaseException:
        engine.release()
        raise


def _fold(kind: type[Spec], data: Any, options: Mapping[str, Any], without: tuple[str, ...] = ()) -> Findings:
    where, rest = _split(options)
    spec = kind.of(rest, without)
    with _engine_for(data, where) as engine:
        return analyse(Source(engine, data, spec))


@_with_options(Spec, CompareKeywords)
def compare(data: Any, **options: Unpack[CompareKeywords]) -> Result:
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
    return Result(_fold(Spec, data, options), as_pandas=is_pandas_frame(data))


@_with_options(CalibrationSpec, CalibrationKeywords)
def calibration(data: Any, **options: Unpack[CalibrationKeywords]) -> CalibrationResult:
    """Test by betting, in each group, that each forecaster's forecasts are calibrated.

    `score` only says what they are: probabilities by default, quantiles as in "wis:0.1,0.5,0.9", or an
    ensemble with "crps". With `features` it also says which of them the errors follow.
    """
    return CalibrationResult(
        _fold(CalibrationSpec, data, options, NOT_FOR_CALIBRATION), as_pandas=is_pandas_frame(data)
    )


@_with_options(CounterfactualSpec, CounterfactualKeywords)
def counterfactual(data: Any, **options: Unpack[CounterfactualKeywords]) -> CounterfactualResult:
    """Estimate how models that sometimes abstain would have done had they answered everything.

    A null forecast is an abstention. With `time` the intervals are asymptotic confidence sequences;
    without it they are for one look. `learner` and `abstention_learner` also take scikit-learn estimators.
    """
    from savi_spark.abstaining.counterfactual import estimate

    where, rest = _split(options)
    spec = CounterfactualSpec.of(rest, NOT_FOR_COUNTERFACTUAL)
    with _engine_for(data, where) as engine:
        return CounterfactualResult(estimate(Source(engine, data, spec)), as_pandas=is_pandas_frame(data))


@_with_options(Spec, JobKeywords)
def run(
    job: str | os.PathLike[str] | None = None,
    *,
    rebuild: bool = False,
    dry_run: bool = False,
    verify: bool = False,
    **keys: Unpack[JobKeywords],
) -> Run:
    """Run the nightly job, print what changed, and return the run's record.

    `job` is a TOML file; `keys` add to it or stand in for it, and `source` may then be a frame. After a
    successful run the tables equal those of a run from scratch, which `verify` checks. A `dry_run` writes
    nothing. Raises InputError for bad data or changed settings, ConcurrentRunError if another run won, and
    SaviError for the rest. It never exits the process.
    """
    record, failure = run_sections(jobs_of(job, keys), RunOptions(rebuild, dry_run, verify))
    if failure is None or record.sections:
        print(record)
    if failure is not None:
        raise failure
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
    ) as chosen:
        stored = Output(chosen, output)
        findings = stored.load()
    if findings.about.kind == COUNTERFACTUAL:
        return CounterfactualResult(findings, stored_in=stored)
    return (CalibrationResult if findings.about.kind == CALIBRATION else Result)(findings, stored_in=stored)
