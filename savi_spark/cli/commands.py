"""What each command does, and its exit status."""

from __future__ import annotations

import codecs
import datetime
import gc
import io
import json
import logging
import os
import sys
import time
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import savi_spark as savi
from savi_spark.cli.arguments import parser
from savi_spark.cli.secrets import masked_error
from savi_spark.support.notices import how_to_accept


class _Progress(logging.Handler):
    """Silent on quick work. A terminal gets one line that is rewritten, and a log a line now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._live, self._shown = sys.stderr.isatty(), False
        self._began = time.monotonic()
        self._due = self._began + 2

    def emit(self, record: logging.LogRecord) -> None:
        if (now := time.monotonic()) >= self._due:
            line = f"[{now - self._began:.0f} s] {record.getMessage()}"
            print(
                f"\r\x1b[K{line}" if self._live else line,
                end="" if self._live else "\n",
                file=sys.stderr,
                flush=True,
            )
            self._due, self._shown = now + (0.2 if self._live else 10), self._live

    def clear(self) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._shown = False


def _print_notices(notices: Sequence[savi.Notice], *, beside_verdict: bool) -> None:
    """A warning stands beside the verdict. It goes to standard error too, unless both are the terminal."""
    for notice in notices:
        if not notice.is_warning:
            print(f"Note: {notice}", file=sys.stderr)
        elif not (beside_verdict and sys.stdout.isatty() and sys.stderr.isatty()):
            print(notice, file=sys.stderr)


def _print_codes(notices: Sequence[savi.Notice]) -> None:
    if warned := [notice for notice in notices if notice.is_warning]:
        print(f"Note: {how_to_accept(warned)}", file=sys.stderr)


def _analyse(command: str, options: dict[str, Any], progress: _Progress) -> None:
    from savi_spark import engines
    from savi_spark.findings.scope import scope
    from savi_spark.report import export
    from savi_spark.store.output import Output

    source, output, form = (options.pop(key) for key in ("source", "output", "format"))
    if output is not None:
        # Refuse a bad output before the work, and not after it.
        where = {key: options[key] for key in ("engine", "storage_options", "delta_jars")}
        Output(engines.choose(None, **where), output).claim(
            "comparisons" if command == "compare" else command
        )
        options["scratch"] = options["scratch"] or output
    with getattr(savi, command)(source, **options) as result:
        if output is not None:
            result.write(output)
        progress.clear()
        _print_notices(result.notices, beside_verdict=form == "table")
        _print_codes(result.notices)
        if form == "table":
            print(result)
        else:
            print(*scope(result._findings), sep="\n", file=sys.stderr)
            (export.write_csv if form == "csv" else export.write_json)(result._findings, sys.stdout)
        if output is not None:
            print(f"Wrote Delta tables to {Output(result._findings.engine, output).name}", file=sys.stderr)


def _run(options: dict[str, Any], progress: _Progress) -> None:
    from savi_spark.findings.actions import NEW_ALARM
    from savi_spark.nightly.job import jobs_of
    from savi_spark.nightly.protocol import RunOptions, run_sections

    orders = RunOptions(**{key: options.pop(key) for key in ("rebuild", "dry_run", "verify")})
    path, form = options.pop("job"), options.pop("format")
    record, failure = run_sections(jobs_of(path, options), orders)
    progress.clear()
    if form == "json":
        print(json.dumps(asdict(record), default=datetime.datetime.isoformat))
    elif failure is None or record.sections or record.verified is False:
        print(record)
    if failure is not None:
        raise failure
    # The run's summary has given its alarms already.
    notices = [notice for notice in record.notices if notice.code != NEW_ALARM.name]
    _print_notices(notices, beside_verdict=form == "text")
    _print_codes(notices)


def _report(options: dict[str, Any]) -> None:
    from savi_spark import engines
    from savi_spark.report import page, stored
    from savi_spark.support.errors import listed

    results, path = options.pop("results"), options.pop("output")
    engine = engines.choose(None, **options)
    try:
        job = stored.job_in(engine, results)
        page.write(job, path)
    finally:
        engine.release()
    _print_notices(job.left_out, beside_verdict=False)
    names = [section.name for section in job.sections]
    print(f"Wrote {path}" + f", with a tab for each of {listed(names)}" * (len(names) > 1))


def _dispatch(options: dict[str, Any], progress: _Progress) -> None:
    command = options.pop("command")
    if options.get("storage_options"):
        options["storage_options"] = dict(options["storage_options"])
    if command == "demo":
        from savi_spark.cli.demo import run_demo

        logging.getLogger("savi_spark").removeHandler(progress)
        run_demo(options["output"])
    elif command == "init":
        from savi_spark.init.job_file import job_file

        print(job_file(options.pop("source"), options), end="")
    elif command == "run":
        _run(options, progress)
    elif command == "report":
        _report(options)
    else:
        _analyse(command, options, progress)


def _in_utf8(arguments: Sequence[str]) -> list[str]:
    """In an ASCII locale, an accent in a name arrives as undecoded bytes. Paths stay as they came."""
    if sys.getfilesystemencoding() != "ascii":
        return list(arguments)
    decoded = (os.fsencode(argument).decode(errors="surrogateescape") for argument in arguments)
    return [
        argument if "/" in argument or os.path.lexists(argument) else text
        for argument, text in zip(arguments, decoded, strict=True)
    ]


def execute(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 2 for bad input, 3 if another run won, 1 for any other failure."""
    arguments = _in_utf8(sys.argv[1:]) if arguments is None else arguments
    options = vars(parser().parse_args(arguments))
    logger, progress = logging.getLogger("savi_spark"), _Progress()
    logger.setLevel(logging.INFO)
    # It is about pandas UDFs, which savi does not use.
    warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
    logger.addHandler(progress)
    try:
        _dispatch(options, progress)
        sys.stdout.flush()
    except savi.SaviError as error:
        progress.clear()
        print(masked_error(str(error), arguments), file=sys.stderr)
        return (
            2
            if isinstance(error, savi.InputError)
            else 3
            if isinstance(error, savi.ConcurrentRunError)
            else 1
        )
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        progress.clear()
        print("Interrupted.", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(progress)
    return 0


def main() -> None:
    """Exits only on failure: Databricks counts any SystemExit from a wheel task as one."""
    # Importing the libraries makes many objects and no garbage, and so does their teardown.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # An ASCII locale is nearly always an unset one, as under cron.
            is_unset = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if is_unset else None, errors="backslashreplace")
    status = execute()
    gc.freeze()
    if status:
        sys.exit(status)
