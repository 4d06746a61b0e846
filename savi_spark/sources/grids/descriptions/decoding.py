"""A file's stored numbers are decoded: some are missing, and the rest are converted to a common unit.

xarray has already unpacked the values and masked the fill value that a file declares. What remains is
NetCDF's default fill, the codes of --missing, the declared valid range, and the unit. Units are compared by a
plain spelling first, so Pint is loaded only if they really differ.

Attributes outlive arithmetic, so a file of anomalies may still carry the unit and the range of the field that
it came from. A sample of the values is therefore checked before an offset or a range is applied.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from savi_spark.folding.arrow_values import as_numbers
from savi_spark.sources.formats.missing_codes import nan_for_codes
from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.support.errors import missing_extra
from savi_spark.support.notices import Notice, note, warning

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
# NetCDF leaves these where nothing was written, by type. netCDF4 masks them, and xarray does not.
_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "u2": 65535, "u4": 4294967295, "i8": -9223372036854775806}
_FLOAT_FILL = 9.969209968386869e36
_SINGLE, _DOUBLE = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
# Values outside a valid range are flags if they are no more than this many different numbers.
_MOST_FLAGS = 10
# No temperature of the weather is below this many kelvin, and no difference of two is above it.
_LEAST_KELVIN = 100
# A sum or a difference carries the rounding of terms that may be this many times its own size.
_LARGER_TERMS = 64

UNITS_DIFFER = warning(
    "units_differ",
    "Gridded variables declare different units, and were compared without being converted.",
    "Convert them, as with `--derive`, or mend the attribute `units`.",
)
UNITS_VARY_BY_FILE = warning(
    "units_vary_by_file",
    "The files of one variable declare different units, and all were read in that of the first.",
    "Check that this unit suits what the variable is compared with, or store all the files in one unit.",
)
UNITS_CONVERTED = note("units_converted", "A gridded variable was converted to the unit of another.")
VALID_RANGE = note("valid_range", "Values outside the valid range that a file declares count as missing.")
VALID_RANGE_IGNORED = warning(
    "valid_range_ignored",
    "Most of a variable's values lie outside the valid range that it declares, so the range was ignored.",
    "Mend or remove the attribute `valid_range`, `valid_min` or `valid_max`.",
)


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


def is_direction(stored: Description) -> bool:
    """Tell from its names and its unit whether a variable is an angle, such as the wind's direction."""
    attributes = stored.array.attrs
    words = f"{attributes.get('standard_name')} {attributes.get('long_name')} {stored.array.name}".lower()
    units = plain_units(stored.units)
    return ("direction" in words and units in (None, "degree")) or ("dir" in words and units == "degree")


def without_default_fill(values: NDArray[Any], encoding: Mapping[str, Any]) -> NDArray[Any]:
    """Put NaN where a NetCDF file was never written to. Integers may have been unpacked since."""
    stored = np.dtype(encoding.get("dtype", values.dtype))
    if stored.kind == "f":
        is_filled = values.size and float(np.fmax.reduce(values, axis=None)) >= 0.999 * _FLOAT_FILL
        return np.where(np.abs(values / _FLOAT_FILL - 1) < 1e-6, np.nan, values) if is_filled else values
    fill = _DEFAULT_FILLS.get(stored.str[1:])
    if fill is None or "source" not in encoding or "_FillValue" in encoding:
        return values
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    return np.where(np.abs(values - (fill * float(scale) + float(offset))) < abs(scale) / 2, np.nan, values)


class Decoding(NamedTuple):
    """A decoding turns one file's stored values into numbers that can be compared, with NaN where missing.

    The codes of --missing and the `valid_range` describe stored values, so the `conversion` comes last.
    """

    missing: tuple[str, ...] = ()
    valid_range: tuple[float, float] | None = None
    conversion: Conversion = Conversion()

    @property
    def numeric_codes(self) -> tuple[float, ...]:
        return tuple(as_numbers(self.missing))

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.numeric_codes:
            values = nan_for_codes(values, self.missing)
            # Every block of a column must have one type, whether or not it holds a code.
            values = values if values.dtype.kind == "f" else values.astype(np.float64)
        if self.valid_range:
            least, most = self.valid_range
            values = np.where((values < least) | (values > most), np.nan, values)
        if self.conversion != Conversion():
            values = values.astype(np.float64) * self.conversion.scale + self.conversion.offset
        return values


def _packing(stored: Description) -> Conversion | None:
    """Give the scale and the offset by which the file packed its values, if it did."""
    encoding = stored.array.encoding
    if not {"scale_factor", "add_offset"} & encoding.keys():
        return None
    return Conversion(float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0)))


def _valid_range(stored: Description) -> tuple[float, float] | None:
    """Give the range of sound values, unpacked. It is wider by a rounding, so that its ends are within it."""
    attributes = stored.array.attrs
    stated = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    limits = [np.asarray(limit).ravel() for limit in (stated if np.ndim(stated) == 1 else ())]
    is_number = [limit.size == 1 and limit.dtype.kind in "iuf" for limit in limits]
    if len(limits) != 2 or not any(is_number) or stored.array.dtype.kind not in "iuf":
        return None
    ends = np.array(
        [limit[0] if known else np.nan for limit, known in zip(limits, is_number, strict=True)], float
    )
    ends = np.where(is_number, ends, [-np.inf, np.inf])
    packing, slack = _packing(stored), 0.0
    if packing is not None:
        slack = abs(packing.scale) / 4 * (np.dtype(stored.array.encoding.get("dtype", float)).kind != "f")
        # CF gives the range in the packed type. Some centres give it unpacked, as floats.
        if all(limit.dtype.kind != "f" for limit, known in zip(limits, is_number, strict=True) if known):
            ends = np.sort(ends * packing.scale + packing.offset)
    least, most = ends + np.array([-1, 1]) * (slack + np.where(ends == 0, 0, _SINGLE * np.abs(ends)))
    return (float(least), float(most)) if least < most else None


def _range_fits(stored: Description, least: float, most: float) -> bool:
    """Tell whether a range still describes the values: most are inside it, or those outside are flags."""
    values = stored.sample()
    known = values[np.isfinite(values)]
    outside = known[(known < least) | (known > most)]
    return 2 * len(outside) <= len(known) or len(np.unique(outside)) <= min(_MOST_FLAGS, len(outside) // 2)


def _are_differences(files: Sequence[Description]) -> bool:
    """Tell whether temperatures are anomalies, to which no offset may be added."""
    for stored in files:
        words = " ".join(
            str(stored.array.attrs.get(key)) for key in ("standard_name", "long_name", "units_metadata")
        )
        if "anomal" in words.lower() or "difference" in words.lower():
            return True
        if plain_units(stored.units) == "k":
            values = np.abs(stored.sample())
            if (values < _LEAST_KELVIN).any() and not ((values >= _LEAST_KELVIN) & (values < 1000)).any():
                return True
    return False


def _conversion_to(target: Description, stored: Description) -> tuple[Conversion, Notice | None]:
    """Find how to convert a file's values to the target's unit. If that fails they are left as they are."""
    ours, theirs = stored.units, target.units
    if not (ours and theirs) or len({plain_units(ours), plain_units(theirs)} - {None}) < 2:
        return Conversion(), None
    found = conversion(ours, theirs)
    if found is None or (found.offset and _are_differences([stored, target])):
        why = "" if found is None else " They seem to be anomalies, so they were left as they are."
        return Conversion(), UNITS_DIFFER(
            f"the units differ: {stored.name} is in {ours!r}, {target.name} is in {theirs!r}.{why} "
            "Convert them, as with --derive, or mend the attribute."
        )
    told = f"{stored.name} is converted from {ours!r} to {theirs!r}, the unit of {target.name}."
    return found, None if found == Conversion() else UNITS_CONVERTED(told)


def with_units(files: Sequence[Description]) -> Description | None:
    """Give the first of the files that declares a unit."""
    return next((stored for stored in files if plain_units(stored.units)), None)


def _valid_ranges(files: Sequence[Description]) -> tuple[Sequence[tuple[float, float] | None], Notice | None]:
    """Give each file's valid range. All are ignored if the first one does not fit its file's values."""
    ranges = list(map(_valid_range, files))
    for stored, limits in zip(files, ranges, strict=True):
        if limits:
            outside = f"outside its valid range, {limits[0]:.5g} to {limits[1]:.5g}"
            if _range_fits(stored, *limits):
                return ranges, VALID_RANGE(f"Values of {stored.name} {outside}, are missing.")
            return [None] * len(files), VALID_RANGE_IGNORED(
                f"most of {stored.name} is {outside}, so that is ignored. Mend the attribute."
            )
    return ranges, None


def decodings_of(
    files: Sequence[Description], target: Description | None, missing: Sequence[str]
) -> tuple[list[Decoding], list[Notice]]:
    """Say how each file of a variable is read, in the unit of `target` or else in that of its first file."""
    conversions: dict[str | None, Conversion] = {}
    notices, declaring = [], with_units(files)
    for stored in files:
        if stored.units not in conversions:
            conversions[stored.units], notice = _conversion_to(target or declaring or stored, stored)
            notices.append(notice)
    if target is None and declaring and set(conversions.values()) != {Conversion()}:
        notices.append(
            UNITS_VARY_BY_FILE(
                f"the files of {declaring.array.name!r} differ in their units, and all are read in "
                f"{declaring.units!r}. Check that what it is compared with, or derived by, suits that unit."
            )
        )
    ranges, range_notice = _valid_ranges(files)
    decodings = [
        Decoding(tuple(missing), limits, conversions[stored.units])
        for stored, limits in zip(files, ranges, strict=True)
    ]
    return decodings, list(filter(None, [*notices, range_notice]))


def tie_tolerance(stored: Description, decoding: Decoding, threshold: float, *, is_computed: bool) -> float:
    """Give how far from a threshold a value can be that was equal to it before it was stored.

    Rain of exactly 1 mm may come back as 1.0000001 from single precision, packing or a change of unit, and
    must not then exceed a threshold of 1. For packed integers the tolerance stays below a quarter of their
    step.
    """
    is_single, packing = stored.array.dtype == np.float32, _packing(stored)
    if packing is None and not is_computed and decoding.conversion == Conversion():
        return abs(float(np.float32(threshold)) - threshold) * (1 + _SINGLE) * is_single
    scale, offset = decoding.conversion
    size = abs(threshold) + abs(offset) + (abs(packing.offset * scale) if packing else 0)
    precision = _SINGLE if is_single or packing else 4 * _DOUBLE
    tolerance = 2 * precision * size * (_LARGER_TERMS if is_computed else 1)
    is_in_steps = packing is not None and np.dtype(stored.array.encoding.get("dtype", float)).kind != "f"
    return min(tolerance, abs(packing.scale * scale) / 4) if packing and is_in_steps else tolerance
