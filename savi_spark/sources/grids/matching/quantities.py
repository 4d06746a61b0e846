"""Each file's values are read within their valid range, and in the unit in which they are compared."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from savi_spark.sources.grids.descriptions.description import Description
from savi_spark.sources.grids.descriptions.units import Conversion, conversion, plain_units
from savi_spark.sources.grids.fields import Decoding
from savi_spark.support.errors import WARNING

_SINGLE, _DOUBLE = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
# Values outside a valid range are flags if they are no more than this many different numbers.
_MOST_FLAGS = 10
# No temperature of the weather is below this many kelvin, and no difference of two is above it.
_LEAST_KELVIN = 100
# A sum or a difference carries the rounding of terms that may be this many times its own size.
_LARGER_TERMS = 64


def _packing(stored: Description) -> Conversion | None:
    encoding = stored.array.encoding
    if not {"scale_factor", "add_offset"} & encoding.keys():
        return None
    return Conversion(float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0)))


def valid_range(stored: Description) -> tuple[float, float] | None:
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
    """Tell whether a range describes the values, for it outlives arithmetic on them."""
    values = stored.sample()
    known = values[np.isfinite(values)]
    outside = known[(known < least) | (known > most)]
    return 2 * len(outside) <= len(known) or len(np.unique(outside)) <= min(_MOST_FLAGS, len(outside) // 2)


def _are_differences(every: Sequence[Description]) -> bool:
    """Tell whether temperatures are anomalies, to which no offset may be added."""
    for stored in every:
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


def _conversion(stored: Description, target: Description, notes: list[str]) -> Conversion:
    ours, theirs = stored.units, target.units
    if not (ours and theirs) or len({plain_units(ours), plain_units(theirs)} - {None}) < 2:
        return Conversion()
    found = conversion(ours, theirs)
    if found is None or (found.offset and _are_differences([stored, target])):
        why = "" if found is None else " They seem to be anomalies, so they were left as they are."
        notes.append(
            f"{WARNING} the units differ: {stored.name} is in {ours!r}, {target.name} is in {theirs!r}.{why} "
            "Convert them, as with --derive, or mend the attribute."
        )
        return Conversion()
    if found != Conversion():
        notes.append(f"{stored.name} is converted from {ours!r} to {theirs!r}, the unit of {target.name}.")
    return found


def with_units(every: Sequence[Description]) -> Description | None:
    return next((stored for stored in every if plain_units(stored.units)), None)


def _valid_ranges(every: Sequence[Description], notes: list[str]) -> list[tuple[float, float] | None]:
    ranges = list(map(valid_range, every))
    stored, limits = next(
        ((in_file, limits) for in_file, limits in zip(every, ranges, strict=True) if limits), (None, None)
    )
    if stored is None or limits is None:
        return ranges
    text = f"its valid range, {limits[0]:.5g} to {limits[1]:.5g}"
    if _range_fits(stored, *limits):
        notes.append(f"Values of {stored.name} outside {text}, are missing.")
        return ranges
    notes.append(
        f"{WARNING} most of {stored.name} is outside {text}, so that is ignored. Mend the attribute."
    )
    return [None] * len(every)


def decodings(
    every: Sequence[Description], target: Description | None, codes: Sequence[float], notes: list[str]
) -> list[Decoding]:
    """Say how each file of a variable is read, in the unit of `target` or else in that of its first file."""
    conversions: dict[str | None, Conversion] = {}
    own_first = with_units(every)
    for stored in every:
        if stored.units not in conversions:
            conversions[stored.units] = _conversion(stored, target or own_first or stored, notes)
    if target is None and own_first and any(found != Conversion() for found in conversions.values()):
        notes.append(
            f"{WARNING} the files of {own_first.array.name!r} differ in their units, and all are read in "
            f"{own_first.units!r}. Check that what it is compared with, or derived by, suits that unit."
        )
    files = zip(every, _valid_ranges(every, notes), strict=True)
    return [Decoding(tuple(codes), limits, conversions[stored.units]) for stored, limits in files]


def tie_tolerance(stored: Description, decoding: Decoding, threshold: float, *, is_computed: bool) -> float:
    """Give how far from a threshold a value can be that was equal to it before it was stored."""
    is_single, packing = stored.array.dtype == np.float32, _packing(stored)
    if packing is None and not is_computed and decoding.conversion == Conversion():
        return abs(float(np.float32(threshold)) - threshold) * (1 + _SINGLE) * is_single
    scale, offset = decoding.conversion
    size = abs(threshold) + abs(offset) + (abs(packing.offset * scale) if packing else 0)
    precision = _SINGLE if is_single or packing else 4 * _DOUBLE
    tolerance = 2 * precision * size * (_LARGER_TERMS if is_computed else 1)
    is_in_steps = packing is not None and np.dtype(stored.array.encoding.get("dtype", float)).kind != "f"
    return min(tolerance, abs(packing.scale * scale) / 4) if packing and is_in_steps else tolerance
