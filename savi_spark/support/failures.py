"""Turning the libraries' exceptions into one short message, without secrets."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from savi_spark.support.errors import InputError, SaviError
from savi_spark.support.locations import scrubbed

_log = logging.getLogger(__name__)

_LIBRARIES = (
    "polars",
    "pyarrow",
    "deltalake",
    "_internal",
    "pyspark",
    "py4j",
    "delta",
    "narwhals",
    "pyo3_runtime",
)


def is_outside_failure(error: BaseException) -> bool:
    """A failure of storage or of a library, as against a mistake in our code or in a user's score."""
    from_library = any(kind.__module__.split(".")[0] in _LIBRARIES for kind in type(error).__mro__)
    # deltalake raises a bare Exception for some failures of storage.
    return from_library or isinstance(error, OSError) or type(error) is Exception


def brief(error: BaseException) -> str:
    lines = [line.strip() for line in re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines() if line.strip()]
    if "Traceback (most recent call last)" in str(error):  # From a Python worker: the cause comes last.
        lines = [line for line in lines if re.match(r"[\w.]*(Error|Exception)\b", line)][-1:] or lines
    lines = [
        line for line in lines if not line.startswith(("at ", "An error occurred while calling", "JVM stack"))
    ]
    return " ".join(lines[:3])[:600] or type(error).__name__


def _could_not(doing: str, error: BaseException, storage_options: Mapping[str, str]) -> str:
    return scrubbed(f"Could not {doing}: {brief(error)}", storage_options)


@contextmanager
def unless_refused() -> Iterator[None]:
    """Leave the block if storage or a platform refuses something in it, since there is another way on."""
    try:
        yield
    except Exception as error:
        if not is_outside_failure(error):
            raise


@contextmanager
def logged_if_refused(doing: str, storage_options: Mapping[str, str]) -> Iterator[None]:
    """Log a warning, and go on, if storage or a platform refuses work that no result depends on."""
    try:
        yield
    except Exception as error:
        if not is_outside_failure(error):
            raise
        _log.warning("%s", _could_not(doing, error, storage_options))


@contextmanager
def explained(
    doing: str, storage_options: Mapping[str, str], kind: type[SaviError] = InputError
) -> Iterator[None]:
    """Set SAVI_DEBUG to see the original exception instead."""
    try:
        yield
    except SaviError as error:
        error.args = (scrubbed(str(error), storage_options),)
        raise
    except MemoryError as error:
        raise SaviError(
            f"Out of memory: {brief(error)}. Take fewer models or groups at a time, or pass --engine spark."
        ) from None
    except BaseException as error:
        if os.environ.get("SAVI_DEBUG") or not is_outside_failure(error):
            raise
        raise kind(_could_not(doing, error, storage_options)) from None
