"""The kernels' cache on disk, the memory around their arguments, and CUDA graphs."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.nn.functional import pad
from torch.utils._pytree import tree_leaves

from lddmm_torch.ops import autograd, cpu, samples
from lddmm_torch.ops.cpu.compiler import cache_folder, kernel

MODULE = """
import numba
from lddmm_torch.ops.cpu.compiler import cached, kernel

@kernel
def bare(x):
    return x + 1

@cached
@numba.njit
def plain(x):
    return x + 1
"""


@pytest.mark.parametrize("size", [0, 60])
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_compiled_again(tmp_path, monkeypatch, suffix, size):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "little_kernels.py").write_text(MODULE)

    def cache_hits():
        module = importlib.reload(importlib.import_module("little_kernels"))
        assert module.bare(1) == module.plain(1) == 2
        return [len(function.stats.cache_hits) for function in (module.bare, module.plain)]

    monkeypatch.delitem(sys.modules, "little_kernels", raising=False)
    assert cache_hits() == [0, 0]
    for file in tmp_path.rglob(f"*.{suffix}"):
        file.write_bytes(file.read_bytes()[:size])
    assert cache_hits() == [0, 0] and cache_hits() == [1, 1]


def test_a_kernel_is_compiled_again_when_a_part_in_another_file_has_changed(tmp_path, monkeypatch):
    def cache_hits():
        doubled = kernel(lambda x: x + x)
        assert doubled(2) == 4
        return len(doubled.stats.cache_hits)

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert [cache_hits(), cache_hits()] == [0, 1]
    monkeypatch.setattr("lddmm_torch.ops.cpu.compiler.last_change", lambda: 0.0)
    assert cache_hits() == 0


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    assert cache_folder() is None and kernel(lambda x: x + x)(2) == 4


def test_every_operator_stays_out_of_cuda_graphs():
    operators = [value for value in vars(autograd).values() if isinstance(value, torch.library.CustomOpDef)]
    assert operators and all(torch.Tag.cudagraph_unsafe in operator._opoverload.tags for operator in operators)


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
def test_no_kernel_steps_beyond_its_arrays():
    subprocess.run([sys.executable, Path(__file__).with_name("guarded_kernels.py")], check=True)


def test_no_kernel_lets_in_what_lies_beside_its_arguments():
    def among_nans(x):
        if not isinstance(x, torch.Tensor):
            return x
        return pad(x.flatten(), (64, 64), value=torch.nan)[64:-64].view(x.shape)

    cases = [case[:2] for case in samples.cases(for_cpu=True)]
    cases.append(("lncc", (*torch.rand(3, 1, 1, 3, 4, 13), (1, 2, 2), 0.01, None, 0.1)))  # up to the last voxel
    for name, arguments in cases:
        results = getattr(cpu, name)(*map(among_nans, arguments))
        assert all(x is None or x.isfinite().all() for x in tree_leaves(results)), name
