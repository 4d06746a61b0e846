"""One target is run under atheris. The first input of each kind of fault is saved, and the run goes on."""

from __future__ import annotations

import sys
import tempfile
import traceback
from pathlib import Path

from tools.fuzz import Target, load

_LONGEST_INPUT = 2048
_SECONDS_FOR_AN_INPUT = 20
# Numba cannot compile bytecode that has been instrumented.
_NOT_INSTRUMENTED = ["savi_spark.stats"]


def _try(target: Target, data: bytes, faults: Path) -> None:
    from savi_spark.support.errors import InputError

    try:
        target.run(data)
    except InputError:
        pass
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        ours = [frame for frame in frames if "savi_spark" in Path(frame.filename).parts]
        place = (ours or frames)[-1]
        saved = faults / f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
        if not saved.exists():
            saved.write_bytes(data)
            print(f"{saved}: {str(error)[:200]!a}", flush=True)
            traceback.print_exception(error)


def _dictionary_line(word: str) -> str:
    escaped = "".join(f"\\x{byte:02x}" for byte in word.encode())
    return f'"{escaped}"\n'


def fuzz(name: str, seconds: int, scratch: Path, faults: Path) -> None:
    import atheris

    tempfile.tempdir = str(scratch)
    with atheris.instrument_imports(include=["savi_spark"], exclude=_NOT_INSTRUMENTED):
        target = load(name)
    corpus = scratch / "corpus"
    corpus.mkdir()
    for index, seed in enumerate(target.SEEDS):
        (corpus / f"seed-{index}").write_bytes(seed)
    dictionary = scratch / "words"
    dictionary.write_text("".join(map(_dictionary_line, target.WORDS)))
    flags = [
        f"-max_total_time={seconds}",
        f"-max_len={_LONGEST_INPUT}",
        f"-timeout={_SECONDS_FOR_AN_INPUT}",
        f"-dict={dictionary}",
        f"-artifact_prefix={faults}/",
        "-print_final_stats=1",
    ]
    atheris.Setup([sys.argv[0], str(corpus), *flags], lambda data: _try(target, data, faults))
    atheris.Fuzz()


if __name__ == "__main__":
    fuzz(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]), Path(sys.argv[4]))
