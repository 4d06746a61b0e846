"""A job's sections are run in turn. One that fails does not hold up the others."""

from __future__ import annotations

from collections.abc import Sequence

from savi_spark import engines
from savi_spark.nightly.job import Job
from savi_spark.nightly.protocol import RunOptions, run_job
from savi_spark.nightly.runs import Run, together
from savi_spark.support.errors import SaviError
from savi_spark.support.failures import explained


def _run(job: Job, options: RunOptions) -> tuple[Run, SaviError | None]:
    jars = job.path(job.delta_jars) if job.delta_jars else job.delta_jars
    engine = engines.choose(
        job.source, engine=job.engine, storage_options=job.storage_options, delta_jars=jars
    )
    try:
        with explained("read the source", engine.storage.options):
            engine.use_scratch(job.locate(engine, job.scratch or job.output, schema=True))
            return run_job(engine, job, options)
    finally:
        engine.release()


def run_sections(jobs: Sequence[Job], options: RunOptions) -> tuple[Run, SaviError | None]:
    """Run each job, and return their combined record with the failure, if there was one.

    Several failures are joined into one error, which has the type of the first.
    """
    if jobs[0].section is None:
        return _run(jobs[0], options)
    records, failures = {}, {}
    for job in jobs:
        records[str(job.section)], failure = _run(job, options)
        if failure is not None:
            failures[job.heading] = failure
    if not failures:
        return together(records), None
    message = "\n".join(f"{heading} {failure}" for heading, failure in failures.items())
    error_type = type(next(iter(failures.values())))
    return together(records), error_type(message)
