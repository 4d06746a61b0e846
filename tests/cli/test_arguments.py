"""Flags that are repeated, and secrets that are misplaced."""

import polars as pl
import pytest

import savi_spark as savi
from savi_spark.cli import parser
from tests.helpers import savi_command

COLUMNS = ["--forecasts", "a,b", "--outcome", "y", "--time", "t"]
SECRET = "MADE/UP\\ONE+9"
SETTING = f"aws_secret_access_key={SECRET}"


def read(*arguments):
    return parser().parse_args(["compare", "rows.csv", *arguments])


def test_every_filter_must_hold(tmp_path):
    rows = pl.DataFrame({"t": range(20), "y": [0, 1] * 10, "a": 0.25, "b": 0.5})
    rows.write_parquet(path := tmp_path / "rows.parquet")
    filters = ["--filter", "t < 5 OR t > 17", "--filter", "t > 1"]
    done = savi_command("compare", path, *COLUMNS, *filters, "--format", "csv")
    assert pl.read_csv(done.out.encode())["rows"].item() == 5
    assert "given again" not in done.err


def test_a_comment_ends_with_its_own_filter():
    assert (
        read("--filter", "t < 5 -- early", "--filter=t > 1").filter == "(\nt < 5 -- early\n) AND (\nt > 1\n)"
    )
    assert read("--filter", "t < 5", "--filter", "t < 5").filter == "t < 5"


@pytest.mark.parametrize(
    ("flag", "first", "last"),
    [
        ("--by", "site", "lead"),
        ("--alpha", "0.1", "0.2"),
        ("--format", "csv", "table"),
        ("--storage-options", "token=made-up", "token=another"),
    ],
)
def test_a_flag_that_replaces_another_is_warned_of(flag, first, last, capsys):
    read(flag, last, flag, last)
    assert capsys.readouterr().err == ""
    found = read(flag, first, flag, last)
    warning = capsys.readouterr().err
    assert warning.startswith(f"Warning: {flag} ")
    assert first not in warning
    if flag == "--storage-options":
        assert dict(found.storage_options) == {"token": "another"}
    else:
        assert found == read(flag, last)


@pytest.mark.parametrize(
    "arguments",
    [
        ["compare", "rows.csv", "--storage-options", "aws_region=north", SETTING],
        ["compare", "rows.csv", "--storage-options", "aws_secret_access_key=", SECRET],
        ["compare", "rows.csv", "--storage-options", "aws_secret_access_key", SECRET],
        ["compare", "rows.csv", "--storage-options", "a=b", f"{SECRET}=="],
        ["compare", "rows.csv", "--storage-option", SETTING],
        ["compare", "rows.csv", f"--storage_options={SETTING}"],
        ["compare", "rows.csv", "--storage_options", f'{{"token": "{SECRET}"}}'],
        ["compare", "rows.csv", "--aws-secret-access-key", SECRET],
        ["compare", "rows.csv", f"--aws-secret-access-key={SECRET}"],
        ["compare", "rows.csv", "--storage-options", "a=b", "--strict", SETTING],
        ["compare", "rows.csv", "--format", SETTING],
        ["compare", "rows.csv", "--storage-options", "a=b", "--paths", SETTING],
        ["compare", "rows.csv", "s3://me:MADE-UP@bucket/rows.csv"],
        ["compare", *COLUMNS, "--storage-options", "a=b", SETTING],
        ["run", "--storage-options", "a=b", SETTING],
        ["--storage-options", SETTING, "compare", "rows.csv"],
        ["demo", "--storage-options", SETTING],
    ],
)
def test_no_error_shows_a_secret(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = savi_command(*arguments)
    assert done.status == 2
    assert "MADE" not in done.out + done.err


def test_a_masked_error_still_says_what_is_wrong():
    done = savi_command("compare", "rows.csv", "--storage-options", "a=b", SETTING, "--alhpa", "0.1")
    assert done.err.endswith("unrecognized arguments: aws_secret_access_key=*** --alhpa 0.1\n")


def test_a_refused_location_shows_no_password():
    with pytest.raises(savi.InputError, match=r"must be a source for each model, .* not 's3://bucket/a'"):
        savi.compare("rows.csv", forecasts_from="s3://me:MADE-UP@bucket/a")


@pytest.mark.parametrize("argument", ["--by=a\nb", "--output=--", "--storage-options=--"])
def test_odd_values_are_usage_errors(argument, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert savi_command("compare", "rows.csv", argument).status == 2
