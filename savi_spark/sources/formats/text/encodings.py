"""A file's bytes are turned into text, whatever its compression, byte-order mark and code page."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from typing import IO, Any, cast

import pyarrow as pa

from savi_spark.folding.arrow_values import spelled
from savi_spark.support.errors import InputError
from savi_spark.support.notices import Notice, note

WINDOWS_ENCODING = note(
    "windows_encoding",
    "A file is not UTF-8, and was read as cp1252, which Windows uses in western Europe.",
    "If the example looks wrong, pass `--encoding`.",
)

READING_ERRORS = (OSError, EOFError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
# A zip archive that is damaged, locked or packed in a rare way raises these too.
UNPACKING_ERRORS = (*READING_ERRORS, ValueError, RuntimeError, OverflowError)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
NAME_THE_ENCODING = "Name its encoding, such as --encoding cp1252 for a file from Windows in western Europe."


def _unzipped(file: IO[bytes], stack: ExitStack, path: str) -> IO[bytes]:
    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [
            name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
        ]
        if len(names) == 1:
            return stack.enter_context(archive.open(names[0]))
    except UNPACKING_ERRORS as error:
        raise InputError(f"Cannot read {path}: {error}. Unpack it, and give the file inside.") from None
    raise InputError(f"{path} holds {len(names)} files. Unpack it, or if it is a workbook name it .xlsx.")


def decompressed(file: IO[bytes], stack: ExitStack, path: str) -> IO[bytes]:
    magic = file.read(6)
    file.seek(0)
    if magic.startswith(b"PK\x03\x04"):
        return _unzipped(file, stack, path)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return cast(IO[bytes], pa.CompressedInputStream(pa.PythonFile(file, "r"), "zstd"))
    openers: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
    return next((opener(file) for start, opener in openers.items() if magic.startswith(start)), file)


def read_bytes(opener: Callable[[], IO[bytes]], path: str, most: int | None = None) -> bytes:
    """Read a file's bytes once it is decompressed, or only the first `most` of them."""
    try:
        with ExitStack() as stack:
            file = decompressed(stack.enter_context(opener()), stack, path)
            return file.read() if most is None else file.read(most)
    except READING_ERRORS as error:
        raise InputError(f"Cannot read {path}: {error}") from None


def not_text(where: str, encoding: str) -> InputError:
    return InputError(f"{where} is not {encoding} text. {NAME_THE_ENCODING}")


def encoding_of(head: bytes, stated: str | None, path: str) -> tuple[str, int]:
    """Tell a file's encoding from its first bytes, and give the length of its byte-order mark too."""
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name, len(mark)
    if stated:
        try:
            "".encode(stated)
        except (LookupError, ValueError):
            raise InputError(f"There is no text encoding {stated!r}. {NAME_THE_ENCODING}") from None
        name = codecs.lookup(stated).name
        return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le"}.get(name, name), 0
    even, odd = head[0:200:2].count(0), head[1:200:2].count(0)
    if min(even, odd) == 0 and 4 * max(even, odd) > len(head[:200]):
        return "utf-16-be" if even else "utf-16-le", 0
    if b"\0" in head[:4096]:
        raise InputError(f"{path} is not a text file. Give CSV, TSV, xlsx, Parquet, Delta, NetCDF or Zarr.")
    return "utf-8", 0


def as_windows_text(data: bytes, where: str, stated: str | None) -> str:
    """Decode bytes that are not UTF-8 as cp1252. Refuse them if that fails, or an encoding was `stated`."""
    try:
        if stated is None:
            return data.decode("cp1252")
    except UnicodeDecodeError:
        pass
    shown = spelled(data.decode(errors="replace"))
    raise InputError(f"{where} is not UTF-8 text, as in {shown}.\n{NAME_THE_ENCODING}")


def windows_note(path: str, example: str) -> Notice:
    return WINDOWS_ENCODING(
        f"{path} is not UTF-8, and was read as cp1252: {example}. If that looks wrong, pass --encoding."
    )


def whole_text(opener: Callable[[], IO[bytes]], path: str, stated: str | None) -> tuple[str, list[Notice]]:
    data = read_bytes(opener, path)
    encoding, bom_length = encoding_of(data[:4096], stated, path)
    try:
        return data[bom_length:].decode(encoding), []
    except UnicodeError:
        if encoding != "utf-8":
            raise not_text(path, encoding) from None
    text = as_windows_text(data[bom_length:], path, stated)
    words = re.search(r'[^"\n]{0,40}[^\x00-\x7f][^"\n]{0,40}', text)
    return text, [windows_note(path, repr(words[0] if words else ""))]
