"""The kernels, interpreted and compiled. Each takes a process of its own, since Triton picks its mode at import."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")
HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def run(*arguments, interpret):
    environment = os.environ | {"TRITON_INTERPRET": str(int(interpret))}
    done = subprocess.run([sys.executable, *arguments], env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_kernels_equal_the_reference_under_the_interpreter():
    report = run("-m", "pytest", "-q", "-p", "no:cacheprovider", HERE / "test_triton_kernels.py", interpret=True)
    assert "passed" in report and "skipped" not in report


def test_every_kernel_compiles_for_sm_80_and_sm_90_without_spills():
    rows = [line.strip("| ").split(" | ") for line in run("scripts/kernel_report", interpret=False).splitlines()]
    assert rows[0][1::2] == ["sm_80 registers", "sm_90 registers"]
    written = {
        f"{source.stem}.{name}"
        for source in (ROOT / "lddmm_torch/ops/cuda").glob("*.py")
        for name in re.findall(r"@kernel\ndef (\w+)", source.read_text())
    }
    assert written and {row[0].split("`")[1] for row in rows[2:]} == written
    for name, *counts in rows[2:]:
        assert all(int(registers) > 0 for registers in counts[::2]) and counts[1::2] == ["0", "0"], name
