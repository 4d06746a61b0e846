"""Jobs are read from a TOML file and from the options given beside it, and their keys are checked.

A file without sections is one job. Each section, such as `[compare.lately]`, is a job of its own, which takes
the keys at the top of the file and overrides some. A few keys, such as `source` and `settle`, are fields of
the `Job`. The others are the options of `compare` or `calibration`, and make up its `spec`.
"""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from savi_spark.engines.computing import Engine
from savi_spark.findings.names import CALIBRATION
from savi_spark.sources.layouts.guesses import OPEN
from savi_spark.spec import kinds
from savi_spark.spec.options import NOT_FOR_CALIBRATION, CalibrationSpec, Spec
from savi_spark.store.output import NOT_FOR_SECTIONS
from savi_spark.support.errors import InputError, counted, nearest
from savi_spark.support.locations import absolute, is_remote

COMPARE = "compare"
_SHARED_KEYS = ("output", "engine", "storage_options", "scratch", "delta_jars")
_JOB_KEYS = ("source", "settle", "trust_settled", *_SHARED_KEYS)
_PATH_KEYS = ("source", "output", "outcomes", "scratch", "delta_jars")


# Each kind of section has a spec, and some options of that spec that it does not take.
_QUESTIONS: dict[str, tuple[type[Spec], tuple[str, ...]]] = {
    COMPARE: (Spec, ()),
    CALIBRATION: (CalibrationSpec, NOT_FOR_CALIBRATION),
}


def _options_of(question: str) -> list[str]:
    spec, without = _QUESTIONS[question]
    return [item.name for item in fields(spec) if item.name not in without]


def _heading(question: str, section: str) -> str:
    return f"[{question}.{section}]"


def _refuse_unanswered(questions: Any, values: Mapping[str, Any]) -> None:
    if not isinstance(questions, Mapping) or not all(
        isinstance(question, str) for question in questions.values()
    ):
        raise InputError(f'Write an open question as {OPEN}.KEY = "question", and its answer as KEY = VALUE.')
    unanswered = [f"  {key}: {question}" for key, question in questions.items() if values.get(key) is None]
    if unanswered:
        remedy = (
            f"State each key in the job file. If you settle one in another way, delete its line `{OPEN}.KEY`."
        )
        heading = f"The job has {counted(len(unanswered), 'open question')}."
        raise InputError("\n".join([heading, *unanswered, remedy]))


@dataclass(frozen=True)
class Job:
    """A job asks one question of a source. A job file with sections holds several jobs."""

    source: Any
    output: str
    spec: Spec
    folder: str  # Relative paths start here.
    section: str | None = None
    settle: int = 14
    trust_settled: bool = False
    engine: str | None = None
    storage_options: Mapping[str, str] | None = None
    scratch: str | None = None
    delta_jars: str | None = None

    @classmethod
    def of(
        cls, keys: Mapping[str, Any], folder: str, section: str | None = None, question: str = COMPARE
    ) -> Job:
        spec, without = _QUESTIONS[question]
        values = dict(keys)
        _refuse_unanswered(values.pop(OPEN, {}), values)
        known = [*_JOB_KEYS, *_options_of(question)]
        for key in values:
            if key not in known and (asking := [other for other in _QUESTIONS if key in _options_of(other)]):
                raise InputError(f"`{key}` is for a [{asking[0]}.NAME] section.")
            if key not in known:
                raise InputError(f"A job has no key {key!r}. {nearest(key, known)}")
        for key in _PATH_KEYS:
            value = values.get(key, None if key in ("source", "output") else "")
            is_frame = key in ("source", "outcomes") and not isinstance(value, int | float | list | None)
            if not isinstance(value, str) and not is_frame:
                raise InputError(f"A job needs `{key}`, as a path or the name of a table.")
        job_keys = {key: values.pop(key) for key in _JOB_KEYS if key in values}
        try:
            job_keys["settle"] = int(kinds.positive(kinds.whole(job_keys.get("settle", cls.settle))))
        except ValueError:
            raise InputError(
                f"`settle` must be a whole number of rounds, at least 1, not {job_keys['settle']!r}."
            ) from None
        if not isinstance(job_keys.get("trust_settled", False), bool):
            raise InputError(f"`trust_settled` must be true or false, not {job_keys['trust_settled']!r}.")
        return cls(spec=spec.of(values, without), folder=folder, section=section, **job_keys)

    @property
    def heading(self) -> str:
        return _heading(CALIBRATION if isinstance(self.spec, CalibrationSpec) else COMPARE, str(self.section))

    def path(self, location: str) -> str:
        if is_remote(location) or location.startswith("file:"):
            return location
        return os.path.join(self.folder, os.path.expanduser(location))

    def locate(self, engine: Engine, location: Any, *, schema: bool) -> Any:
        """Resolve a location to a name in a catalog, or else to a path. Return a frame as it is."""
        if not isinstance(location, str):
            return location
        path = self.path(location)
        is_file = os.path.exists(path) or location.endswith((".csv", ".parquet"))
        return location if not is_file and engine.storage.is_catalog_name(location, schema=schema) else path


def jobs_of(path: str | os.PathLike[str] | None, overrides: Mapping[str, Any]) -> list[Job]:
    """Read a job file, if any, and return its jobs. `overrides` replace the keys at the top of the file."""
    values = {} if path is None else _read(path)
    folder = os.getcwd() if path is None else os.path.dirname(os.path.abspath(path))
    values |= {key: _from_working_folder(key, value) for key, value in overrides.items() if value is not None}
    asked = {question: values.pop(question) for question in _QUESTIONS if question in values}
    if not asked:
        return [Job.of(values, folder)]
    for question, sections in asked.items():
        if not (
            isinstance(sections, Mapping)
            and sections
            and all(isinstance(keys, Mapping) for keys in sections.values())
        ):
            raise InputError(f"Write each question as a section with a name, such as [{question}.by_region].")
    names = [name.lower() for sections in asked.values() for name in sections]
    jobs = []
    for question, sections in asked.items():
        # An option at the top that only the other kind of section takes is meant for those.
        others = {key for other in asked for key in _options_of(other)} - set(_options_of(question))
        inherited = {key: value for key, value in values.items() if key not in others}
        for name, keys in sections.items():
            _check_section(question, name, keys, is_repeated=names.count(name.lower()) > 1)
            try:
                jobs.append(Job.of(inherited | dict(keys), folder, name, question))
            except InputError as error:
                raise InputError(f"{_heading(question, name)} {error}") from None
    return jobs


def _check_section(question: str, name: str, keys: Mapping[str, Any], *, is_repeated: bool) -> None:
    if not re.fullmatch(r"[a-zA-Z][a-zA-Z0-9_]*", name) or name.lower() in NOT_FOR_SECTIONS or is_repeated:
        raise InputError(
            f"A section cannot be called {name!r}. Use letters, digits and _, and not the name of a "
            "table or of another section."
        )
    if shared := [key for key in keys if key in _SHARED_KEYS]:
        raise InputError(f"`{shared[0]}` holds for the whole job. Move it above {_heading(question, name)}.")


def _from_working_folder(key: str, value: Any) -> Any:
    """Resolve a path given beside a job file against the working folder, like any other argument."""
    if key not in _PATH_KEYS or not isinstance(value, str | os.PathLike) or is_remote(os.fspath(value)):
        return value
    is_path = isinstance(value, os.PathLike) or "/" in value or os.path.exists(value)
    return absolute(value) if is_path else value


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read()
        return tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"The job file {path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"The job file {path} is not valid TOML: {error}.") from None
