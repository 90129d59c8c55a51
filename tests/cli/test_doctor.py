import os
import subprocess
import sys

import pytest

from lddmm_torch.cli import compiling
from lddmm_torch.ops import cpu, reference, samples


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


def test_the_helper_fills_the_cache_that_the_command_looks_at(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = (
        "from lddmm_torch.cli import compiling as c; print(*c.uncompiled(c.cache_folder()));"
        "c._compile(['adam']); print(*c.uncompiled(c.cache_folder()))"
    )
    before, after = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert set(before.split()) == set(compiling._MODULES) == {*after.split(), "descent"} != set(after.split())


def test_a_first_run_shares_out_all_of_the_kernels():
    kernels = {name for name, _, _ in samples.cases(for_cpu=True)}
    assert sorted(sum(compiling._GROUPS, ())) == sorted(kernels)


@pytest.mark.skipif(sys.platform != "linux", reason="only a fork takes the stand-ins along")
@pytest.mark.parametrize("helpers_die", [False, True])
def test_each_kernel_is_compiled_by_one_process_even_if_the_helpers_die(monkeypatch, tmp_path, helpers_die):
    def note(operations):
        for name in operations:
            (tmp_path / f"{name}.{os.getpid()}").touch()

    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(compiling, "_compile", note)
    if helpers_die:
        monkeypatch.setattr(compiling, "_help", lambda _: os._exit(1))
    compiling.compile_with_helpers(3)
    assert sorted(file.stem for file in tmp_path.iterdir()) == sorted(sum(compiling._GROUPS, ()))
