"""The fuzz targets run on their seeds, and each kind of fault that they have shown stays mended."""

import pytest

import savi_spark as savi
from tools import fuzz
from tools.fuzz import delimited, expressions, options, values


@pytest.mark.parametrize("name", fuzz.TARGETS)
def test_each_seed_gives_a_result(name):
    target = fuzz.load(name)
    assert target.WORDS
    for seed in target.SEEDS:
        assert target.run(seed), seed


def damaged_zip(offset, change):
    """Change bytes of a zip archive, counting from the start of its directory."""
    data = bytearray(delimited._zipped(delimited._PLAIN))
    for at, byte in {offset: change, 9: 0x08}.items():  # The second says that names are UTF-8.
        data[data.index(b"PK\x01\x02") + at] = byte
    return b"\0" + bytes(data)


def times(*cells, date_format):
    return values._seed(values.ReadAs.TIME, *cells, date_format=date_format)


FAULTS = {
    "zip with an unknown method": (delimited, damaged_zip(10, 99), "Unpack it"),
    "zip with a password": (delimited, damaged_zip(8, 1), "Unpack it"),
    "zip with a broken name": (delimited, damaged_zip(46, 0x9D), "Unpack it"),
    "zip with a broken directory": (delimited, damaged_zip(73, 0xFF), "Unpack it"),
    "bytes outside the encoding": (delimited, b"\x0bt,a,b\n+\x01,+A-\n", "not utf-7 text"),
    "part of a date twice": (values, times("1.1.1", date_format="%d.%m.%m"), "has a part twice"),
    "a list of words": (expressions, b"split(s, 'o')", "Take one item"),
    "huge number": (options, b'{"alpha": 1%s}' % (b"0" * 400), "--alpha must be a number"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_refusals(fault):
    target, data, message = FAULTS[fault]
    with pytest.raises(savi.InputError, match=message):
        target.run(data)


def test_a_zone_that_moves_a_time_out_of_the_calendar():
    assert "cannot be read" in values.run(times("0001-01-01 +0100", date_format="%Y-%m-%d %z"))
