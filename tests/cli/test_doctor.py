import subprocess
import sys

from lddmm_torch import ops
from lddmm_torch.ops import cpu, reference


def test_a_sound_installation_is_reported_without_a_path(lddmm):
    done = lddmm("doctor")
    assert done.returncode == 0, done.stdout
    assert "equal the reference" in done.stdout and "verdict good" in done.stdout and "/" not in done.stdout


def test_wrong_and_broken_kernels_are_named_and_the_other_checks_still_run(lddmm, monkeypatch):
    monkeypatch.setattr(cpu, "determinant", lambda points: 1.01 * reference.determinant(points))
    monkeypatch.setattr(cpu, "trace", lambda *_: 1 / 0)
    monkeypatch.setattr(ops, "_fused", ops._fused.__wrapped__)  # or it would keep these for later tests
    done = lddmm("doctor")
    assert done.returncode == 1 and "cpu registration" in done.stdout
    assert "trace failed (ZeroDivisionError: division by zero); determinant disagrees" in done.stdout


def test_the_state_of_the_kernel_cache_is_reported(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = """
import torch
from lddmm_torch import ops
from lddmm_torch.cli.doctor import findings
for _ in range(2):
    print(next(text for name, text, _ in findings() if name == "kernel cache"))
    ops.kinetic(torch.ones(1, 2, 4))
"""
    before, after = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert before == f"in a folder of its own; {', '.join(cpu.__all__)} still to be compiled"
    assert "lncc" in after and "kinetic" not in after
