"""Past a stated limit a file is refused by that name, and within it the cost follows the file's size."""

import gzip
import json
import struct
import zipfile

import openpyxl
import polars as pl
import pytest

import savi_spark as savi
from savi_spark.sources.formats import json_lines
from savi_spark.sources.formats.text import body
from tests.helpers import savi_command

PAIR = {"forecasts": ["a", "b"], "outcome": "y", "time": "t"}
ROWS = pl.DataFrame({"t": range(60), "y": [0, 1] * 30, "a": 0.25, "b": 0.5})
CELLS = [ROWS.columns, *ROWS.rows()]
RIGHT = (60, 0.3125)


def outcome(path, **options):
    return savi.compare(path, **PAIR | options).comparisons.select("rows", "loss_a").row(0)


@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"z":', "}")])
@pytest.mark.parametrize("levels", [100, 101, 5000])
def test_depth_of_json(opening, closing, levels, tmp_path):
    nested = opening * (levels - 1) + "1" + closing * (levels - 1)
    path = tmp_path / "a.jsonl"
    path.write_text(ROWS.write_ndjson().removesuffix("}\n") + f',"z":{nested}}}\n')
    if levels == 100:
        assert outcome(path) == RIGHT
    else:
        with pytest.raises(savi.InputError, match=r"(Line|Record) 60 of .* limit of 100 levels. Flatten"):
            outcome(path)


def with_new_keys(path, count):
    records = (
        {"t": t, "y": t % 2, "a": 0.25, "b": 0.5, "lead": 1, "meta": {f"id{t}": 1}} for t in range(count)
    )
    path.write_text("\n".join(map(json.dumps, records)))
    return path


def test_only_the_wanted_json_fields_become_columns(tmp_path, monkeypatch):
    built = []
    column = json_lines._column
    monkeypatch.setattr(
        json_lines, "_column", lambda name, values: built.append(name) or column(name, values)
    )
    path = with_new_keys(tmp_path / "a.jsonl", 5000)
    assert outcome(path) == (5000, 0.3125)
    assert sorted(built) == ["a", "b", "t", "y"]
    with pytest.raises(savi.InputError, match=r"Did you mean 'meta\.id4999'"):
        outcome(path, by="meta.id4999x")
    built.clear()
    assert 'outcome = "y"' in savi_command("init", path).out
    assert sorted(built) == ["a", "b", "lead", "t", "y"]


def test_number_of_json_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(json_lines, "MOST_FIELDS", 65)
    assert outcome(with_new_keys(tmp_path / "a.jsonl", 60)) == RIGHT
    with pytest.raises(savi.InputError, match=r"limit of 65 different keys, such as meta\.id60 in record 61"):
        outcome(with_new_keys(tmp_path / "a.jsonl", 61))


@pytest.mark.parametrize(
    ("value", "message"), [("9" * 5000, "thousands of digits"), ('"\\ud83d"', "half of an escaped character")]
)
def test_json_that_python_cannot_hold(value, message, tmp_path):
    (path := tmp_path / "a.jsonl").write_text(f'{{"t":1,"y":1,"a":0.5,"b":{value}}}')
    with pytest.raises(savi.InputError, match=message):
        outcome(path)


TEXTS = {
    "plain": str.encode,
    "old mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode(), 1),
    "utf-16": lambda text: text.encode("utf-16"),
    "aligned": lambda text: text.replace(",", " ").encode(),
    "ragged": lambda text: text.replace("z\n", "z,,\n", 1).encode(),
}


@pytest.mark.parametrize("form", TEXTS)
@pytest.mark.parametrize("excess", [0, 1])
def test_length_of_a_line(form, excess, tmp_path):
    lines = ROWS.with_columns(note=pl.lit("z")).write_csv().splitlines()
    lines[30] = lines[30].ljust(body.LONGEST_LINE + excess, "x")
    (path := tmp_path / "a.csv").write_bytes(TEXTS[form]("\n".join(lines) + "\n"))
    if excess:
        with pytest.raises(savi.InputError, match=r"over the limit of 4 MiB, which starts 29.1.0\.25"):
            outcome(path)
    else:
        assert outcome(path) == RIGHT


def write_xlsx(path, row, column):
    book = openpyxl.Workbook()
    book.active.title = "S"
    for cells in CELLS:
        book.active.append(cells)
    book.active.cell(row, column, 1)
    book.save(path)


def write_ods(path, row, column):
    def cell(value):
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    rows = "".join(f"<table:table-row>{''.join(map(cell, cells))}</table:table-row>" for cells in CELLS)
    rows += f'<table:table-row table:number-rows-repeated="{row - len(CELLS) - 1}"><table:table-cell/>'
    rows += (
        f'</table:table-row><table:table-row><table:table-cell table:number-columns-repeated="{column - 1}"/>'
    )
    rows += f"{cell(1)}</table:table-row>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content><table:table table:name="S">{rows}</table:table>'
            "</office:document-content>",
        )


def write_xlsb(path, row, column):
    def record(kind, data=b""):
        start = bytes([kind]) if kind < 128 else bytes([kind % 128 + 128, kind // 128])
        return start + bytes([len(data)]) + data

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(at, value):
        place = struct.pack("<II", at, 0)
        if isinstance(value, str):
            return record(6, place + text(value))
        return record(5, place + struct.pack("<d", value))

    rows = {index: dict(enumerate(cells)) for index, cells in enumerate(CELLS)} | {row - 1: {column - 1: 1}}
    sheet = record(129) + record(148, bytes(16)) + record(145)
    for index, cells in rows.items():
        sheet += record(0, struct.pack("<I", index) + bytes(13)) + b"".join(map(cell, cells, cells.values()))
    book = record(156, bytes(8) + text("rId1") + text("S")) + record(144) + record(157) + record(132)
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = '<Relationships><Relationship Id="rId1" Type="{}/{}" Target="{}"/></Relationships>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("_rels/.rels", links.format(kind, "officeDocument", "xl/workbook.bin"))
        archive.writestr("xl/workbook.bin", book)
        archive.writestr(
            "xl/_rels/workbook.bin.rels", links.format(kind, "worksheet", "worksheets/sheet1.bin")
        )
        archive.writestr("xl/worksheets/sheet1.bin", sheet + record(146) + record(130))


WRITERS = {"xlsx": write_xlsx, "ods": write_ods, "xlsb": write_xlsb}


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize(("row", "column", "cell"), [(1048576, 6, "F1048576"), (200, 16384, "XFD200")])
def test_a_far_cell_is_named_before_the_sheet_is_filled(form, row, column, cell, tmp_path):
    WRITERS[form](path := tmp_path / f"a.{form}", row, column)
    with pytest.raises(savi.InputError, match=f"'S' .* reaches the cell {cell},.* 245 are filled.*extent"):
        outcome(path)


@pytest.mark.parametrize("form", WRITERS)
def test_a_near_cell_outside_the_table_is_passed_over(form, tmp_path):
    WRITERS[form](path := tmp_path / f"a.{form}", 500, 26)
    assert outcome(path) == RIGHT
    assert "the cell Z500" in "".join(savi.compare(path, **PAIR).notes)


def test_a_far_cell_on_another_sheet_does_not_stop_the_run(tmp_path):
    write_xlsx(path := tmp_path / "a.xlsx", 1, 6)
    book = openpyxl.load_workbook(path)
    scraps = book.create_sheet("scraps")
    scraps["A1"] = scraps["Z1048576"] = 1
    book.save(path)
    assert outcome(path) == outcome(path, sheet="S") == RIGHT
    assert "Z1048576" in savi.compare(path, **PAIR).verdict
    assert "Z1048576" not in savi.compare(path, **PAIR, sheet="S").verdict
