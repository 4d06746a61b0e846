"""Units are compared by their spelling, and converted by Pint."""

from __future__ import annotations

import re
from functools import cache
from typing import Any, NamedTuple

from savi_spark.support.errors import missing_extra

_FRACTIONS = ("1", "fraction", "01", "0-1", "proportion", "probability")
_SAME_UNITS = {
    **dict.fromkeys(("kelvin", "kelvins", "degk", "degreek", "degreesk", "degreeskelvin"), "k"),
    **dict.fromkeys(("celsius", "c", "degreec", "degreesc", "degreecelsius", "degreescelsius"), "degc"),
    **dict.fromkeys(("fahrenheit", "f", "degreef", "degreesf", "degreesfahrenheit"), "degf"),
    **dict.fromkeys(("meter", "metre", "meters", "metres", "mofwaterequivalent", "mofwater", "gpm"), "m"),
    **dict.fromkeys(("kgm-2", "millimeter", "millimetre", "millimeters", "millimetres"), "mm"),
    **dict.fromkeys(("degrees", "deg", "degreetrue", "degreestrue"), "degree"),
    **dict.fromkeys(("mb", "mbar", "millibar", "millibars"), "hpa"),
    **dict.fromkeys(("kt", "kts", "kn", "knots"), "knot"),
    **dict.fromkeys((*_FRACTIONS, "unitless", "dimensionless", "none"), "1"),
    "percent": "%",
}
# Pint would read some of weather's spellings as coulombs, farads, millibarns or kilotonnes.
_IN_PINT = {"k": "K", "degc": "degC", "degf": "degF", "hpa": "hPa", "pa": "Pa", "%": "percent", "1": ""} | {
    name: name for name in ("m", "mm", "degree", "knot")
}
# Pint gives ratios and angles no dimension, so each converts only within its own family.
_FAMILIES = ({"%", "1"}, {"gkg-1", "kgkg-1"}, {"degree", "rad", "radian", "radians"})
_WATER = "1000 kg / m**3"


class Conversion(NamedTuple):
    """A conversion multiplies by `scale`, and then adds `offset`."""

    scale: float = 1.0
    offset: float = 0.0


def plain_units(units: str | None) -> str | None:
    """Give one spelling for the usual ways to write a unit, such as m s**-1 and m/s."""
    text = re.sub(r"[\s*^_.()]|(?<=0)\W+(?=1)", "", (units or "").lower().replace("°", "deg"))
    text = re.sub(r"/([a-z]+)(\d?)", lambda match: f"{match[1]}-{match[2] or 1}", text)
    return _SAME_UNITS.get(text, text) if text not in ("", "unknown") else None


@cache
def _registry() -> Any:
    try:
        import pint
    except ImportError:
        raise missing_extra("Converting units", "grids") from None
    return pint.UnitRegistry()


def _parsed(units: str) -> Any:
    """Read a unit, in which CF writes a power without a sign, as in kg m-2. Give None if it is unknown."""
    text = _IN_PINT.get(str(plain_units(units)), re.sub(r"(?<=[A-Za-z])(?=-?\d)", "**", units))
    registry = _registry()
    try:
        return registry.Unit(text)
    except Exception:  # Pint's parser passes on the errors of Python's tokenizer, and has many of its own.
        return None


@cache
def conversion(source: str, target: str) -> Conversion | None:
    """Find how to convert between units, or give None if that cannot be done.

    A depth of water and its mass over an area are taken as the same thing.

    >>> conversion("m", "kg m-2"), conversion("degC", "K"), conversion("m", "K")
    (Conversion(scale=1000.0, offset=0.0), Conversion(scale=1.0, offset=273.15), None)
    """
    spellings = {plain_units(source), plain_units(target)}
    if len(spellings) == 1:
        return Conversion()
    ours, theirs = _parsed(source), _parsed(target)
    if ours is None or theirs is None:
        return None
    if ours.dimensionless and not any(spellings <= family for family in _FAMILIES):
        return None
    quantity = _registry().Quantity
    if ours.dimensionality == theirs.dimensionality:
        zero, far = (quantity(value, ours).to(theirs).magnitude for value in (0.0, 1e6))
        return Conversion(float(f"{(far - zero) / 1e6:.14g}"), float(f"{zero:.14g}"))
    for density in (quantity(_WATER), 1 / quantity(_WATER)):
        if ours.dimensionality * density.dimensionality == theirs.dimensionality and not ours.dimensionless:
            return Conversion(float(f"{(quantity(1.0, ours) * density).to(theirs).magnitude:.14g}"))
    return None
