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
OTHERS = ROOT / "build/triton"
TRITONS = ["installed", *sorted({"3.6.0", *(folder.name for folder in OTHERS.glob("*"))})]


def run(*arguments, interpret, triton="installed"):
    environment = os.environ | {"TRITON_INTERPRET": str(int(interpret))}
    if triton != "installed":
        if not (OTHERS / triton / "triton").is_dir():
            pytest.skip(f"needs scripts/tritons {triton}")
        environment["PYTHONPATH"] = os.pathsep.join([str(OTHERS / triton), str(ROOT)])
    done = subprocess.run([sys.executable, *arguments], env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def interpreted(file, *options, triton):
    report = run("-m", "pytest", "-q", "-p", "no:cacheprovider", HERE / file, *options, interpret=True, triton=triton)
    assert "passed" in report and "skipped" not in report


@pytest.mark.parametrize("triton", [TRITONS[0], *(pytest.param(each, marks=pytest.mark.long) for each in TRITONS[1:])])
def test_the_kernels_equal_the_reference_under_the_interpreter(triton):
    interpreted("test_triton_kernels.py", triton=triton)


@pytest.mark.long
@pytest.mark.timeout(1200)
def test_the_command_registers_real_slices_under_the_interpreter_of_triton_3_6(data):
    interpreted("test_real_pair.py", "-m", "long", triton="3.6.0")


@pytest.mark.parametrize("triton", TRITONS)
def test_every_kernel_compiles_for_sm_80_and_sm_90_without_spills(triton):
    title, _, *lines = run("scripts/kernel_report", interpret=False, triton=triton).splitlines()
    assert triton in ("installed", title.removeprefix("Triton "))
    rows = [line.strip("| ").split(" | ") for line in lines]
    assert rows[0][1::2] == ["sm_80 registers", "sm_90 registers"]
    written = {
        f"{source.stem}.{name}"
        for source in (ROOT / "lddmm_torch/ops/cuda").glob("*.py")
        for name in re.findall(r"@kernel\ndef (\w+)", source.read_text())
    }
    assert written and {row[0].split("`")[1] for row in rows[2:]} == written
    for name, *counts in rows[2:]:
        assert all(int(registers) > 0 for registers in counts[::2]) and counts[1::2] == ["0", "0"], name
