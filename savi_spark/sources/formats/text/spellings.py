"""Text is read as numbers and times.

A column is read in one way throughout. One pass finds the ways that fit all of it, so a value is never read
by a guess that a later row would contradict.
"""

from __future__ import annotations

import json
import math
import shlex
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from savi_spark.engines.types import INSTANT
from savi_spark.folding.arrow_values import as_numbers, whole
from savi_spark.folding.problems import STRUCTURE, Check, Problems
from savi_spark.sources.formats.column_types import VALUES, ReadAs
from savi_spark.sources.formats.tables import sql_name
from savi_spark.sources.formats.text import dates
from savi_spark.spec.options import Spec
from savi_spark.support.errors import InputError

INTEGER, POINT, COMMA, CLOCK, TEXT, CLASS = "integer", "point", "comma", "clock", "text", "class"
MISSING = ("", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "nat")
_TRUTH_WORDS = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}
# These may hold identifiers such as 007, whose leading zeros must stay.
_IDENTIFIERS = (ReadAs.KEY, ReadAs.OPERAND)
_FIRST_LOOK = 200
ROW_NUMBER_SERVES = (
    "If the items have no time, a row number serves: add a column that numbers them, alike for every model "
    "and without regard to the results, and name it as the time."
)


class AmbiguousSpellingError(InputError):
    """A column's text can be read in two ways. `option` names the one to state: decimal or date_format."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


def _matches(text: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True)


def _any(mask: pa.Array) -> bool:
    return bool(pc.any(mask).as_py())


def _only(mask: pa.Array, values: pa.Array) -> pa.Array:
    return pc.if_else(mask, values, pa.scalar(None, values.type))


@dataclass(frozen=True)
class Spelling:
    """A spelling knows the ways in which one text column might be read, and reads it in any of them."""

    name: str
    read_as: ReadAs
    spec: Spec
    # Whether a percent sign means hundredths.
    scales_percent: bool = True

    def ways(self) -> tuple[str, ...]:
        """List the ways to try. Of several that fit the whole column, the first is taken."""
        decimal_marks = (self.spec.decimal,) if self.spec.decimal else (POINT, COMMA)
        if self._may_be_classes:
            return (CLASS, *decimal_marks)
        orders = (self.spec.date_format,) if self.spec.date_format else dates.ORDERS
        if self.read_as is ReadAs.TIME:
            return (
                (*orders, INTEGER, *decimal_marks, CLOCK)
                if self.spec.date_format
                else (INTEGER, *decimal_marks, *orders, CLOCK)
            )
        return {
            ReadAs.KEY: (INTEGER, *decimal_marks, *orders, TEXT),
            ReadAs.OPERAND: (INTEGER, *decimal_marks, *orders, TEXT),
            ReadAs.LAG: (INTEGER, *decimal_marks),
            ReadAs.LABEL: (TEXT,),
            ReadAs.FEATURE: (*decimal_marks, TEXT),
        }.get(self.read_as, decimal_marks)

    @property
    def _may_be_classes(self) -> bool:
        """Tell whether the column may hold predicted labels. If all classes are numbers, it holds numbers."""
        classes = self.spec.classes
        return (
            self.read_as is ReadAs.FORECAST
            and self.spec.may_hold_labels
            and len(as_numbers(classes)) < len(classes)
        )

    def tidy(self, column: pa.ChunkedArray) -> pa.Array:
        """Trim the text, and put null for a missing value. In a key only an empty cell is missing."""
        text = pc.utf8_trim_whitespace(whole(column))
        absent = [*MISSING, *(code.lower() for code in self.spec.missing)]
        is_label = self.read_as is ReadAs.LABEL
        if self.read_as is ReadAs.KEY or (is_label and self.name != self.spec.outcome):
            absent = [""]
        elif is_label or self._may_be_classes:  # A class may be named like a missing value.
            absent = [word for word in absent if word not in map(str.lower, self.spec.classes)]
        return _only(pc.invert(pc.is_in(pc.ascii_lower(text), pa.array(absent, text.type))), text)

    def read(self, text: pa.Array, way: str) -> pa.Array:
        """Parse the text in one way, giving null where it is missing or does not fit."""
        if way == TEXT:
            return text
        if way == CLASS:
            return pc.index_in(text, pa.array(self.spec.classes, text.type)).cast(pa.float64())
        if self.read_as in (*VALUES, ReadAs.FEATURE):
            return self._numbers(text, way)
        if self.read_as is ReadAs.OPERAND and way in (POINT, COMMA):
            return self._numbers(_only(pc.invert(_matches(text, r"0\d+")), text), way)
        encoded = pc.dictionary_encode(text)
        return self._keys_or_times(encoded.dictionary, way).take(encoded.indices)

    def converted(self, column: pa.ChunkedArray, way: str) -> pa.Array:
        if not self.repeats:
            return self._converted(column, way)
        encoded = pc.dictionary_encode(whole(column))
        return self._converted(encoded.dictionary, way).take(encoded.indices)

    def _converted(self, column: pa.ChunkedArray, way: str) -> pa.Array:
        if self.read_as is ReadAs.OPERAND and way == TEXT:  # Among words, NA is a word.
            return replace(self, read_as=ReadAs.KEY).tidy(column)
        text = self.tidy(column)
        values = self.read(text, way)
        if self.may_misfit:  # The fold rejects an infinity, where it would pass over a null.
            return pc.if_else(pc.and_(text.is_valid(), values.is_null()), math.inf, values)
        return values

    @property
    def repeats(self) -> bool:
        """Tell whether a column of this kind has few distinct values, as a rule."""
        return self.read_as not in (*VALUES, ReadAs.FEATURE)

    @property
    def is_limited_by_dates(self) -> bool:
        """Tell whether this is the time, and `since`, `until` or `window` shows that it holds dates."""
        limits = (self.spec.since, self.spec.until, self.spec.window)
        is_the_time = self.read_as is ReadAs.TIME and self.name in self.spec.time[:1]
        return is_the_time and any(isinstance(limit, str) for limit in limits)

    @property
    def may_misfit(self) -> bool:
        """Tell whether text that cannot be read makes a bad row, where it would otherwise stop the run."""
        return self.spec.skips_bad_rows and self.read_as in VALUES

    def _numbers(self, text: pa.Array, way: str) -> pa.Array:
        if way == POINT:
            try:
                return text.cast(pa.float64())
            except pa.ArrowInvalid:
                pass
        mark, grouping = (r"\.", r"[,' \x{a0}\x{202f}]") if way == POINT else (",", r"[.' \x{a0}\x{202f}]")
        digits = rf"(?:\d+|[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+)(?:{mark}\d*)?|{mark}\d+"
        plain = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
        fitting = _only(
            _matches(plain, rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?(?:[ \x{{a0}}]?%)?|inf|infinity)"), plain
        )
        bare = pc.replace_substring(pc.replace_substring_regex(fitting, rf"{grouping}|%|^\+", ""), ",", ".")
        values = bare.cast(pa.float64())
        if self.scales_percent and _any(percent := pc.ends_with(text, "%")):
            # Moving the exponent gives the very float that the fraction's own spelling would.
            shifted = pc.replace_substring_regex(bare, r"^([^eEiI]*)$", r"\1e-2").cast(pa.float64())
            shifted = pc.if_else(
                pc.match_substring(bare, "e", ignore_case=True), pc.divide(values, 100), shifted
            )
            values = pc.if_else(percent, shifted, values)
        if self.read_as in (ReadAs.OUTCOME, ReadAs.CONDITION, ReadAs.FORECAST):
            words = pc.index_in(pc.ascii_lower(text), pa.array(list(_TRUTH_WORDS), text.type))
            values = pc.coalesce(values, pa.array(list(_TRUTH_WORDS.values())).take(words))
        return values

    def _keys_or_times(self, text: pa.Array, way: str) -> pa.Array:
        # Leading zeros mark an identifier. In a time they are padding, unless it could be a day or a month.
        digits = r"0|[1-9]\d{0,17}" + (r"|0\d{1,4}" if self.read_as not in _IDENTIFIERS else "")
        text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
        if way == INTEGER:
            return _only(_matches(text, rf"-?(?:{digits})"), text).cast(pa.int64())
        if way in (POINT, COMMA):
            mark = r"\." if way == POINT else ","
            fitting = _only(_matches(text, rf"-?(?:0|[1-9]\d{{0,14}})(?:{mark}\d+)?"), text)
            values = pc.replace_substring(fitting, ",", ".").cast(pa.float64())
            # Identifiers such as 1.1 and 1.10 must not become one key.
            present = values.drop_null()
            merged = self.read_as is ReadAs.KEY and len(pc.unique(present)) < len(present)
            return pa.nulls(len(values), pa.float64()) if merged else values
        if self.read_as in _IDENTIFIERS:
            text = _only(
                _matches(text, r"\w+[-/. ]+\w+[-/., ]+\d.*"), _only(_matches(text, r".*\d{4}.*"), text)
            )
        if way == CLOCK:
            clocks = [dates.parse_clock(value) if value else None for value in text.to_pylist()]
            return pa.array(clocks, pa.int64())
        moments = (dates.parse(value, way) if value else None for value in text.to_pylist())
        ticks = [None if moment is None else dates.microseconds(moment) for moment in moments]
        return pa.array(ticks, pa.int64()).cast(INSTANT)


@dataclass
class Evidence:
    """Evidence records how often each way of reading a column's text has failed, and its notable traits."""

    misfits: Counter[str] = field(default_factory=Counter)
    traits: dict[str, str] = field(default_factory=dict)  # Each trait maps to an example.

    def add(self, other: Evidence) -> None:
        self.misfits += other.misfits
        self.traits = {
            name: min(filter(None, (self.traits.get(name), other.traits.get(name))))
            for name in self.traits | other.traits
        }

    def dump(self) -> list[Any]:
        return [dict(self.misfits), self.traits]

    @classmethod
    def load(cls, dumped: list[Any]) -> Evidence:
        misfits, traits = dumped
        return cls(Counter(misfits), dict(traits))


def _examine(spelling: Spelling, column: pa.ChunkedArray) -> Evidence:
    evidence = Evidence()
    text = spelling.tidy(pc.unique(column) if spelling.repeats else column).drop_null()
    text = pc.unique(text) if spelling.repeats else text

    def note(trait: str, mask: pa.Array) -> None:
        if _any(mask):
            evidence.traits[trait] = pc.min(text.filter(mask)).as_py()

    fitting_values: list[pa.Array] = []
    for way in spelling.ways():
        # A way that fails for most of the first cells is not tried on the rest, which all count as misfits.
        if spelling.read(text[:_FIRST_LOOK], way).null_count > _FIRST_LOOK // 2:
            evidence.misfits[way] = len(text)
            continue
        values = spelling.read(text, way)
        evidence.misfits[way] = values.null_count
        for other in fitting_values:
            if other.type == values.type and not values.null_count:
                note("ambiguous", pc.and_(pc.not_equal(values, other), pc.equal(values, values)))
        if not values.null_count:
            fitting_values.append(values)
        if values.type == INSTANT and not values.null_count:
            zoned = _matches(text, r".*\d:\d\d.*(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)")
            note("zoned", zoned)
            note("unzoned", pc.invert(zoned))
            note("timed", pc.or_(zoned, pc.not_equal(values, pc.floor_temporal(values, unit="day"))))
    note("comma", pc.match_substring(text, ","))
    note("percent", pc.ends_with(text, "%"))
    note("bare", pc.invert(pc.ends_with(text, "%")))
    return evidence


def examine(spellings: Mapping[str, Spelling], tables: Iterator[pa.Table]) -> str:
    """Gather each column's evidence from some rows, as JSON that a worker can send back."""
    found = {name: Evidence() for name in spellings}
    for table in tables:
        for name, spelling in spellings.items():
            found[name].add(_examine(spelling, table[name]))
    return json.dumps({name: evidence.dump() for name, evidence in found.items()})


def weigh(dumps: Iterable[Mapping[str, Any]]) -> dict[str, Evidence]:
    """Add up the evidence from several parts of a table."""
    found: dict[str, Evidence] = {}
    for dump in dumps:
        for name, dumped in dump.items():
            found.setdefault(name, Evidence()).add(Evidence.load(dumped))
    return found


def decide(
    spellings: Mapping[str, Spelling], found: Mapping[str, Evidence], semicolons: bool
) -> dict[str, str]:
    """Choose the way to read each column. Where none fits, choose the one that comes closest."""
    fits = {
        name: [way for way in spelling.ways() if not found[name].misfits[way]]
        for name, spelling in spellings.items()
    }
    decimal_marks = {
        ways[0] for name, ways in fits.items() if len(ways) == 1 and spellings[name].read_as in VALUES
    } - {CLASS}
    ways = {}
    for name, spelling in spellings.items():
        traits = found[name].traits
        fitting = fits[name]
        if spelling.read_as in (*_IDENTIFIERS, ReadAs.FEATURE) and not (
            semicolons or COMMA in decimal_marks or spelling.spec.decimal
        ):
            fitting = [way for way in fitting if way != COMMA]
        way = fitting[0] if fitting else min(spelling.ways(), key=found[name].misfits.__getitem__)
        # Other rows, or an earlier night's, may have ruled out all ways but one.
        if len(set(fitting) - {TEXT}) > 1 and "ambiguous" in traits and way not in (INTEGER, TEXT, CLASS):
            way = _settle_ambiguity(spelling, way, traits, decimal_marks, semicolons)
        if fitting and "zoned" in traits and "unzoned" in traits and way != TEXT:
            raise InputError(
                f"Column {spelling.name!r} mixes times with a zone ({traits['zoned']}) and without "
                f"({traits['unzoned']}).\nGive all of them a zone, or none."
            )
        # With no text to go by, the options tell that times are dates, and the source is refused as empty.
        if not traits and spelling.is_limited_by_dates:
            way = spelling.spec.date_format or dates.ORDERS[0]
        ways[name] = way
    return ways


def _settle_ambiguity(
    spelling: Spelling, way: str, traits: Mapping[str, str], decimal_marks: set[str], semicolons: bool
) -> str:
    example = traits["ambiguous"]
    if way in (POINT, COMMA):
        if len(decimal_marks) == 1:
            return next(iter(decimal_marks))
        if "comma" not in traits and not semicolons:
            return POINT
        raise AmbiguousSpellingError(
            f"Column {spelling.name!r} is ambiguous: in {example} the mark may set off decimals or "
            "thousands.\nPass --decimal point or --decimal comma.",
            "decimal",
        )
    if spelling.read_as is ReadAs.KEY:
        return TEXT
    raise AmbiguousSpellingError(
        f"Column {spelling.name!r} is ambiguous: the order of day, month and year in {example} is unclear.\n"
        "Pass --date-format dmy, mdy or ymd.",
        "date_format",
    )


def type_of(way: str, evidence: Evidence) -> pa.DataType:
    known = {
        INTEGER: pa.int64(),
        CLOCK: pa.int64(),
        POINT: pa.float64(),
        COMMA: pa.float64(),
        CLASS: pa.float64(),
        TEXT: pa.large_string(),
    }
    return known.get(way, INSTANT if "timed" in evidence.traits else pa.date32())


def convert(
    spellings: Mapping[str, Spelling], ways: Mapping[str, str], schema: pa.Schema, table: pa.Table
) -> pa.Table:
    columns = [
        spellings[name].converted(table[name], ways[name]) if name in spellings else table[name]
        for name in schema.names
    ]
    return pa.table(
        [column.cast(kind) for column, kind in zip(columns, schema.types, strict=True)], schema=schema
    )


def _remedy_for_intervals(name: str, mark: str) -> str:
    derived = f"{name}={dates.interval_start(sql_name(name), mark)}"
    return f"These are intervals. Take the start of each with --derive {shlex.quote(derived)}."


def find_misfits(
    spellings: Mapping[str, Spelling],
    ways: Mapping[str, str],
    labels: Mapping[str, str],
    times: Collection[str],
    tables: Iterator[pa.Table],
) -> str:
    """Find the cells that do not fit their column's way, and give them as dumped `Problems`."""
    problems = Problems(labels, times)
    for table in tables:
        for name, spelling in spellings.items():
            text = spelling.tidy(table[name])
            rows = np.flatnonzero(pc.and_(text.is_valid(), spelling.read(text, ways[name]).is_null()))
            if spelling.read_as is ReadAs.TIME:
                what = "a date or a number"
                remedy = "Correct them, or state the spelling with --date-format, such as %d.%m.%Y."
                remedy += " Remove any totals row or units row."
                if name in times and len(rows) == len(text) - text.null_count:
                    remedy += f"\n{ROW_NUMBER_SERVES}"
                if len(rows) and (mark := dates.interval_mark(text[int(rows[0])].as_py())):
                    remedy = _remedy_for_intervals(spelling.name, mark)
            else:
                what = "a number"
                remedy = "Correct them, or name the code for a missing value with --missing."
                if ways[name] == CLASS:
                    what = "one of --classes"
                elif spelling.read_as is ReadAs.OUTCOME:
                    remedy += " If they are labels, list them with --classes."
                elif spelling.read_as is ReadAs.FORECAST:
                    remedy += (
                        " If they are predicted labels, pass --score zero_one and list them with --classes."
                    )
            check = Check(
                STRUCTURE, f"Column {spelling.name!r} cannot be read", f"not {what} like the others", remedy
            )
            problems.add(check, table, rows, np.asarray(text.take(rows)))
    return problems.dump()
