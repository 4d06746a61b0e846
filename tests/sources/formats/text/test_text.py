"""Files as people save them give the clean file's result, or a message that names the cause."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import polars as pl
import pyarrow as pa
import pytest

import savi_spark as savi
from savi_spark.sources.formats import files
from savi_spark.sources.formats.text import dates
from tests.helpers import OPTIONS, archive, assert_same

NAMES = ["day", "site", "lead", "y", "a", "b", "c"]
DATA = (
    archive(days=45, sites=("Zürich", "NA", "007"), gaps=0.05)
    .select(NAMES)
    .with_columns(pl.col("a", "b", "c").round(3), pl.col("y").cast(pl.Int64))
)


@pytest.fixture(scope="module")
def expected():
    return savi.compare(DATA, **OPTIONS).comparisons


def text(separator=",", number=str, day=str, outcome=str, absent="", header=NAMES, data=DATA):
    spell = [day, str, str, outcome, number, number, number]
    rows = (
        [absent if value is None else write(value) for write, value in zip(spell, row, strict=True)]
        for row in data.iter_rows()
    )
    return "".join(separator.join(row) + "\n" for row in (header, *rows))


def dated(pattern, **more):
    return text(day=lambda day: day.strftime(pattern), **more)


def zipped(data):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive_file:
        archive_file.writestr("in.csv", data)
    return out.getvalue()


def with_commas(value):
    return str(value).replace(".", ",")


CLEAN = text()
SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 big-endian, unmarked": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": text("\t"),
    "semicolons and decimal commas": text(";", with_commas),
    "quoted decimal commas": text(number=lambda value: f'"{with_commas(value)}"'),
    "title rows": 'Rain, by site\n"Exported: today",,,\n\n' + CLEAN,
    "sep line": "sep=;\n" + text(";"),
    "blank rows": CLEAN.replace("\n2024-01-05", "\n\n,,,,,,\n  \n2024-01-05") + "\n\n",
    "header case and spaces": text(header=[" Day", "SITE ", "Lead", "Y", "A\u00a0", "b", "c"]),
    "padded cells": text(" , "),
    "yes and no": text(outcome=lambda y: "Yes" if y else "no"),
    "true and false": text(outcome=lambda y: "TRUE" if y else "False"),
    "percent signs": text(number=lambda value: f"{100 * value:.1f}%"),
    "percent with a comma": text(";", lambda value: with_commas(f"{100 * value:.1f} %")),
    "exponents": text(number=lambda value: f"{value:.2E}"),
    "NA": text(absent="NA"),
    "#N/A": text(absent="#N/A"),
    "day first": dated("%d/%m/%Y"),
    "month first": text(day=lambda day: f"{day.month}/{day.day}/{day.year}"),
    "dotted": dated("%d.%m.%y"),
    "year first": dated("%Y/%m/%d"),
    "month names": dated("%d-%b-%Y"),
    "long dates": dated('"%A, %B %d, %Y"'),
    "midnights": dated("%Y-%m-%d 00:00:00"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(CLEAN),
}
NEED_AN_OPTION = {
    "code page": (CLEAN.encode("cp437"), "--encoding", {"encoding": "cp437"}),
    "missing code": (text(absent="-9999"), "the first -9999 at site=", {"missing": -9999}),
    "missing word": (text(absent="?"), "--missing", {"missing": "?"}),
    "own date pattern": (dated("%Y day %j"), "--date-format", {"date_format": "%Y day %j"}),
    "two-digit year": (dated("%d/%m/%y"), "--date-format dmy", {"date_format": "dmy"}),
    "bare percentages": (text(number=lambda value: f"{100 * value:.1f}"), "--percent", {"percent": True}),
}
REFUSED = {
    "row cut off": (CLEAN + "2024-03-01,NA,1", "has 3 values, and the header 7: 2024-03-01,NA,1"),
    "total row": (CLEAN + "Total,,,12,,,\n", "Row 271 after the header of .* is a totals row: Total,,,12"),
    "total row between two tables": (
        CLEAN + "Total,,,12,,,\n" + CLEAN.partition("\n")[2],
        "Column 'day' cannot be read: 1 row is .* the first Total",
    ),
    "repeated header": (CLEAN + CLEAN, "the first (day|lead|a|y) at"),
    "unquoted decimal commas": (text(number=with_commas), "needs quotes"),
    "unclosed quote": (
        text(header=[*NAMES, "x"])
        .replace("\n2024", ",\n2024")
        .replace("x,\n", "x\n")
        .rstrip()
        .replace(",\n2024-01-09", ',"\n2024-01-09', 1)
        + ",",
        "never closed",
    ),
    "repeated column": (text(header=[*NAMES[:-1], "b"]), "2 columns named 'b'"),
    "missing column": (text(header=[*NAMES[:-1], "cc"]), "no column 'c'. Did you mean 'cc'"),
    "header alone": (",".join(NAMES), "empty"),
    "cut archive": (gzip.compress(CLEAN.encode())[:-200], "Cannot read"),
    "binary": (bytes(range(256)) * 9, "not a text file"),
    "endless line": ("x" * 5_000_000, "over the limit of 4 MiB"),
    "endless row": (CLEAN + "x" * 9_000_000 + "\n", "over the limit of 4 MiB"),
    "mixed zones": (CLEAN.replace("2024-01-03", "2024-01-03T00:00Z"), "mixes times with a zone"),
}


def compared(tmp_path, content, **options):
    (path := tmp_path / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return savi.compare(path, **OPTIONS | options).comparisons


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms(form, tmp_path, expected):
    assert_same(compared(tmp_path, SAVED[form]), expected)


@pytest.mark.parametrize("form", NEED_AN_OPTION)
def test_forms_that_need_an_option_say_so(form, tmp_path, expected):
    content, message, options = NEED_AN_OPTION[form]
    with pytest.raises(savi.InputError, match=message):
        compared(tmp_path, content)
    assert_same(compared(tmp_path, content, **options), expected)


@pytest.mark.parametrize("form", REFUSED)
def test_broken_files_name_the_cause(form, tmp_path):
    with pytest.raises(savi.InputError, match=REFUSED[form][1]):
        compared(tmp_path, REFUSED[form][0])


def test_day_and_month_are_not_guessed(tmp_path):
    early = DATA.filter(pl.col("day").dt.day() <= 12)
    with pytest.raises(savi.InputError, match="order of day, month and year in 01/02/2024 is unclear"):
        compared(tmp_path, dated("%d/%m/%Y", data=early))
    assert_same(
        compared(tmp_path, dated("%d/%m/%Y", data=early), date_format="dmy"),
        savi.compare(early, **OPTIONS).comparisons,
    )


def test_a_mark_that_may_set_off_thousands_is_not_guessed(tmp_path):
    options = {"forecasts": ["a", "b"], "time": "t", "by": [], "lag": 1, "score": "absolute"}
    with pytest.raises(savi.InputError, match="--decimal"):
        compared(tmp_path, "t;y;a;b\n1;0;1,234;2\n", **options)
    assert compared(tmp_path, "t;y;a;b\n1;0;1,234;2\n", **options, decimal="point")["loss_a"].item() == 1234
    assert compared(tmp_path, "t;y;a;b\n1;0;1.234;2,5\n", **options)["loss_a"].item() == 1234
    with pytest.raises(savi.InputError, match="percent signs"):
        compared(tmp_path, "t,y,a,b\n1,35,37%,40%\n", **options)


@pytest.mark.parametrize(
    ("keys", "read"),
    [
        (["2", "10"], [2, 10]),
        (["-0.5", "10"], [-0.5, 10]),
        (["01", "1"], ["01", "1"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1", "NA"], ["1", "NA"]),
        (["1", ""], [1, None]),
    ],
)
def test_keys_become_numbers_only_where_nothing_is_lost(keys, read, tmp_path):
    content = "day,site,y,a,b,c\n" + "".join(f"1,{key},1,0.5,0.5,0.5\n" for key in keys)
    assert compared(tmp_path, content, by="site", lag=1)["site"].to_list()[::3] == read


@pytest.mark.parametrize(
    ("spelling", "moment"),
    [
        ("2024-03-05T14:30:00+02:00", "2024-03-05 12:30:00+00:00"),
        ("3/25/2024 12:05 AM", "2024-03-25 00:05:00"),
        ("Mar 5th, 2024 2:30:15.25 pm", "2024-03-05 14:30:15.250000"),
        ("2024-W10", "2024-03-04 00:00:00"),
        ("2024Q2", "2024-04-01 00:00:00"),
        ("Sept 2024", "2024-09-01 00:00:00"),
        ("2024-09", "2024-09-01 00:00:00"),
        ("2024-02-30", "None"),
        ("13:00 pm", "None"),
    ],
)
def test_spellings_of_times(spelling, moment):
    assert str(dates.parse(spelling, "mdy")) == moment


def test_a_workbook_with_a_title_and_a_second_sheet(tmp_path, expected):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("data")
    for row in (["Rain"], [], [name.upper() for name in NAMES], *DATA.iter_rows(), [], ["", " "]):
        sheet.append(
            [
                datetime.datetime.combine(cell, datetime.time()) if isinstance(cell, datetime.date) else cell
                for cell in row
            ]
        )
    book.save(path := tmp_path / "in.xlsx")
    assert_same(savi.compare(path, **OPTIONS).comparisons, expected)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(savi.InputError, match="--sheet"):
        savi.compare(path, **OPTIONS)
    assert_same(savi.compare(path, **OPTIONS, sheet="data").comparisons, expected)


def test_large_text_goes_through_disk_and_a_model_may_join_in_a_later_file(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_TEXT_HELD_IN_MEMORY", 5000)
    DATA[:120].drop("c").write_csv(tmp_path / "1.csv")
    DATA[120:].write_csv(tmp_path / "2.csv")
    whole = pl.concat([DATA[:120].drop("c"), DATA[120:]], how="diagonal")
    assert_same(savi.compare(tmp_path, **OPTIONS).comparisons, savi.compare(whole, **OPTIONS).comparisons)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_columns_that_are_lined_up_with_spaces(encoding, tmp_path):
    lines = [
        "# units: a b",
        "  t   site    y  a    b ",
        '  1   "New  York" 1  0.75\t0.5',
        "# a remark",
        "",
        " 2 Oslo  NA 0.5 0.5  ",
    ]
    (tmp_path / "in.txt").write_text("\r\n".join(lines), encoding)
    found = savi.compare(
        tmp_path / "in.txt", forecasts=["a", "b"], outcome="y", time="t", by="site"
    ).comparisons
    assert found.select("site", "loss_a").rows() == [("New  York", 0.0625)]
