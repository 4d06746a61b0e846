"""A whole job is read from its output: its sections, and what each one's last runs did."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals as nw

from savi_spark.engines.computing import Engine
from savi_spark.findings.findings import Findings
from savi_spark.findings.names import ABOUT, HISTORY, RUN_ID, RUNS, ResultTable
from savi_spark.store.output import NOT_FOR_SECTIONS, Output
from savi_spark.support.errors import InputError, SaviError, listed
from savi_spark.support.failures import explained
from savi_spark.support.notices import Notice, from_stored_line, note, warning

SECTION_UNREADABLE = warning(
    "section_unreadable",
    "The results of one of a job's sections cannot be read, so the page lacks its tab.",
    "Run the job again, or remove the section's output if the job has dropped it.",
)
SECTIONS_LEFT_OUT = note(
    "sections_left_out",
    "The page leaves out some results: those of too many sections, or of schemas with similar names.",
    "Run `savi report` on each of them by itself.",
)
MOST_SECTIONS = 40
_SECTION_NAME = re.compile(r"[a-zA-Z][a-zA-Z0-9_]*")
# Sections run in turn, so those of one night follow each other within this time.
_BETWEEN_SECTIONS = datetime.timedelta(minutes=10)


@dataclass(frozen=True)
class Night:
    """These are two rows of `runs`, each with its notices: the `last`, and the last that wrote results."""

    last: dict[str, Any]
    last_notices: list[Notice]
    success: dict[str, Any] | None = None
    success_notices: Sequence[Notice] = ()
    changes: ResultTable | None = None  # These are the rows of `history` that the success announced.

    @property
    def ended(self) -> datetime.datetime:
        started: datetime.datetime = self.last["started"]
        return started + datetime.timedelta(seconds=self.last["seconds"])


def _log(output: Output, name: str) -> ResultTable | None:
    """Open one of the job's logs. The columns of keys, which may have any name, get internal ones."""
    try:
        table = output.open(name)
    except InputError:  # Someone else's table has its place, and then the job keeps no such log.
        return None
    if table is None:
        return None
    native = table.read()
    names = output.engine.native_schema(native).names
    others = [column for column in names if name == HISTORY and column not in ("started", "before", "after")]
    return output.as_table(native, {column: f"c{index}" for index, column in enumerate(others)})


def _notices(run: Mapping[str, Any], stored: Sequence[Notice] | None = None) -> list[Notice]:
    """Give a run's notices in the order of the lines in its row of `runs`.

    The table `notices` has no order, and holds only the last run that wrote results. Without those `stored`
    there, as for an idle or a failed run, or one of an earlier release, the lines themselves are migrated.
    """
    lines: str = run["notes"] or ""
    if stored is None:
        return list(map(from_stored_line, lines.splitlines()))
    return sorted(stored, key=lambda notice: lines.find(notice.text))


def _changes(output: Output, successes: Sequence[Mapping[str, Any]]) -> ResultTable | None:
    """Keep the rows of `history` that the latest success announced. It is the first of `successes`."""
    if (history := _log(output, HISTORY)) is None:
        return None
    # A run also announces the changes that crashed runs before it have logged.
    since = [nw.col("started") > earlier["started"] for earlier in successes[1:]]
    return replace(history, frame=history.frame.filter(nw.col("started") <= successes[0]["started"], *since))


@dataclass(frozen=True, eq=False)
class Section:
    """A section is one question with its result. It has an `output` if it was read from one."""

    name: str
    findings: Findings
    output: Output | None = None

    @cached_property
    def night(self) -> Night | None:
        if self.output is None or (runs := _log(self.output, RUNS)) is None:
            return None
        latest = runs.frame.sort("started", descending=True)
        if not (last := self.findings.rows(latest.head(1))):
            return None
        successes = self.findings.rows(latest.filter(nw.col("outcome") == "success").head(2))
        if not successes:
            return Night(last[0], _notices(last[0]))
        notices = _notices(successes[0], self.output.notices_of(successes[0][RUN_ID]))
        last_notices = notices if last[0] == successes[0] else _notices(last[0])
        return Night(last[0], last_notices, successes[0], notices, _changes(self.output, successes))


@dataclass(frozen=True)
class Job:
    """The sections that a page shows, and notices of those that it has `left_out`."""

    sections: Sequence[Section]
    left_out: Sequence[Notice] = ()


def _section_names(output: Output) -> list[str]:
    """Find the sections: folders within the output that hold `runs`, or schemas that extend its name."""
    if output.catalog:
        from savi_spark.engines.spark.locations import suffixes_beside

        names = suffixes_beside(output.location)
    elif os.path.isdir(output.location):
        names = [
            name for name in os.listdir(output.location) if os.path.isdir(output.section(name).path(RUNS))
        ]
    else:
        folder = re.escape(output.name.rpartition("/")[2])
        paths = (file.path for file in output.engine.storage.list_files(output.location))
        names = [match[1] for path in paths if (match := re.search(rf"/{folder}/(\w+)/{RUNS}/[^/]+$", path))]
    return sorted(
        name for name in set(names) if _SECTION_NAME.fullmatch(name) and name.lower() not in NOT_FOR_SECTIONS
    )


def _in_job_order(sections: list[Section]) -> list[Section]:
    """Order the sections of the last night as they ran, which is as the job lists them. Others follow."""
    ran = [(night, section) for section in sections if (night := section.night)]
    ran.sort(key=lambda night_and_section: night_and_section[0].ended)
    first = max(len(ran) - 1, 0)
    while first and ran[first][0].last["started"] - ran[first - 1][0].ended < _BETWEEN_SECTIONS:
        first -= 1
    ordered = [section for _, section in (*ran[first:], *reversed(ran[:first]))]
    return [*(section for section in sections if section.night is None), *ordered]


def job_in(engine: Engine, location: str | os.PathLike[str]) -> Job:
    """Read the result in an output, and those of its sections. Raise if there is none at all."""
    with explained("read the results", engine.storage.options):
        output = Output(engine, location)
        names, sections, left_out = _section_names(output), [], []
        if not names or output.open(ABOUT):
            sections.append(Section(re.split(r"[/\\]", output.name)[-1] * bool(names), output.load(), output))
        if sections and names and output.catalog:
            # A schema with results of its own may have a namesake that belongs to another job.
            beside = listed(output.section(name).name for name in names)
            words = f"These schemas have similar names, and are not part of this page: {beside}."
            return Job([replace(sections[0], name="")], [SECTIONS_LEFT_OUT(words)])
        for name in names[:MOST_SECTIONS]:
            section_output = output.section(name)
            try:
                sections.append(Section(name, section_output.load(), section_output))
            except SaviError as error:
                left_out.append(SECTION_UNREADABLE(f"the section {name} is left out. {error}"))
        if not sections:
            raise InputError(
                "\n".join([f"{output.name} holds no results that can be read.", *map(str, left_out)])
            )
        if more := names[MOST_SECTIONS:]:
            words = (
                f"A page holds {MOST_SECTIONS} sections, so these are left out: {listed(more)}. For one of "
                f"them, run: savi report {output.section(more[0]).name}"
            )
            left_out.append(SECTIONS_LEFT_OUT(words))
        return Job(_in_job_order(sections), left_out)
