import subprocess
import sys

from lddmm_torch.cli import compiling
from lddmm_torch.ops import cpu, reference, samples


def test_a_sound_installation_is_reported_without_a_path(lddmm):
    done = lddmm("doctor")
    assert done.returncode == 0, done.stdout
    assert "equal the reference" in done.stdout and "verdict good" in done.stdout and "/" not in done.stdout


def test_a_wrong_kernel_is_named_and_the_other_checks_still_run(lddmm, monkeypatch):
    monkeypatch.setattr(cpu, "determinant", lambda points: 1.01 * reference.determinant(points))
    done = lddmm("doctor")
    assert done.returncode == 1 and "determinant DISAGREE" in done.stdout and "cpu registration" in done.stdout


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


def test_the_work_of_a_helper_that_dies_is_taken_over(monkeypatch, tmp_path):
    compiled = []
    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(compiling, "__name__", "no_such_module")
    monkeypatch.setattr(compiling, "_compile", compiled.extend)
    with compiling.help_to_compile(2) as compile_kernels:
        compile_kernels()
    assert tuple(compiled) == sum(compiling._GROUPS, ())
