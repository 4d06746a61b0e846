"""The words in a row can show that it holds totals or units, and not data."""

from __future__ import annotations

import re

_TOTAL = re.compile(
    r"((grand|overall|sub|column)[ -]?)?(totals?|sums?|averages?|avg|means?|medians?|overall|all"
    r"|totale|totaal|totales|summe|gesamt|gesamtergebnis|insgesamt|mittelwert|moyenne|somme|suma|promedio)"
    r"( (général|general|of .{1,30}|\(.{1,30}\)))?[ .:]*",
    re.IGNORECASE,
)
_SIMPLE_UNIT = (
    r"([kcmµhdMG]?(m|g|s|l|pa|w|wh|j|bar)|°?[cfk]|°|%|mb|in|inch(es)?|ft|mph|kph|kts?|knots|h|hrs?|hours?|min"
    r"|sec|d|days?|deg(rees?)?[ _]?[cfkne]?|celsius|kelvin|percent|pct|fraction|prob(ability)?|units?|pp[mb]"
    r"|usd|eur|gbp|[$€£])(\^?-?[123²³])?"
)
_UNIT = re.compile(
    rf"\(.{{1,30}}\)|\[.{{1,30}}\]|utc|gmt|local time|iso ?8601|0/1|(?=.*yy)[ymdhst:/. -]{{4,30}}"
    rf"|{_SIMPLE_UNIT}([/ ]{_SIMPLE_UNIT}){{0,3}}",
    re.IGNORECASE,
)


def names_a_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell.strip()))


def names_a_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell.strip()))


def row_hint(cell: str) -> str:
    """Give a sentence to add to a refusal of this cell or its row, if the cell shows what the row is."""
    if names_a_total(cell):
        return " If that is a totals row, remove it."
    if names_a_unit(cell):
        return " If that is a units row, remove it."
    return ""
