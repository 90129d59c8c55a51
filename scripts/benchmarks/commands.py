"""Time and memory of whole commands."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    seconds: float
    peak_gb: float


def measure(command: Sequence[object], environment: Mapping[str, str] | None = None, kept: Path | None = None) -> Cost:
    """Raises CalledProcessError, with what the command printed, if it fails and does not leave the file `kept`."""
    words = [str(word) for word in command]
    # A child's peak starts at the size of its parent, so a small process stands between.
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "cost"
        run = [sys.executable, __file__, str(report), *words]
        done = subprocess.run(run, env={**os.environ, **(environment or {})}, capture_output=True, text=True)
        if not (kept and kept.exists()):
            done.check_returncode()
        return Cost(*map(float, report.read_text().split()))


def register_command(fixed: Path, moving: Path, output: Path, *options: object) -> list[object]:
    command = sys.executable, "-P", "-m", "lddmm_torch", "register"  # -P, or the current folder would hide a baseline
    return [*command, fixed, moving, "-o", output, "--overwrite", *options]


def of_checkout(folder: Path) -> dict[str, str]:
    """The environment in which a command runs the package in that folder."""
    return {"PYTHONPATH": str(folder.resolve())}


if __name__ == "__main__":
    started = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    Path(sys.argv[1]).write_text(f"{time.perf_counter() - started} {peak / 1e9}")
    sys.exit(os.waitstatus_to_exitcode(status))
