"""Each of the chosen targets is fuzzed in turn: `python -m tools.fuzz --seconds 60 values`."""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.fuzz import TARGETS

_FAULTS = Path("out/fuzz")


def _is_sound(name: str, seconds: int) -> bool:
    """Fuzz a target in a process of its own, since libFuzzer ends the one that it runs in."""
    faults = _FAULTS / name
    faults.mkdir(parents=True, exist_ok=True)
    for earlier in faults.iterdir():
        earlier.unlink()
    log = _FAULTS / f"{name}.log"
    with tempfile.TemporaryDirectory(prefix="savi-fuzz-") as scratch, log.open("w") as errors:
        command = [sys.executable, "-m", "tools.fuzz.worker", name, str(seconds), scratch, str(faults)]
        status = subprocess.run(command, stderr=errors).returncode
    lines = log.read_text(errors="replace").splitlines()
    runs = [line.split()[-1] for line in lines if line.startswith("stat::number_of_executed_units")]
    count = len(list(faults.iterdir()))
    print(f"{name}: {int(runs[-1]) if runs else 0:,} runs, {count} faults, exit status {status}. See {log}.")
    return not status and not count


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.fuzz")
    parser.add_argument("--seconds", type=int, default=600, help="for each target; default 600")
    parser.add_argument("targets", nargs="*", help=f"of {', '.join(TARGETS)}; default all")
    options = parser.parse_args()
    if unknown := [name for name in options.targets if name not in TARGETS]:
        parser.error(f"There is no target {unknown[0]!r}. Choose from: {', '.join(TARGETS)}.")
    sound = [_is_sound(name, options.seconds) for name in options.targets or TARGETS]
    sys.exit(0 if all(sound) else 1)


if __name__ == "__main__":
    main()
