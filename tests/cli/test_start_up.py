import platform
import subprocess
import sys

import pytest
import torch
from phantoms import pair

from lddmm_torch import write_image
from lddmm_torch.io import late_imports


def printed(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_what_is_postponed_is_not_loaded_with_torch_and_still_comes_when_asked_for():
    code = """
import sys
from lddmm_torch.io.late_imports import postpone_torch_tracing
postpone_torch_tracing()
import torch
print("torch.export.exported_program" in sys.modules)
from torch.export.graph_signature import InputKind
print(torch.export.Dim("size").__name__, InputKind.BUFFER.name)
print(len(torch.utils.data.DataLoader(range(6), 2)), torch.distributions.Normal(1.0, 2.0).variance.item())
bindings = getattr(getattr(torch.cuda, "_utils", None), "_cuda_bindings_runtime", None)
print(int(bindings.cudaError_t.cudaSuccess) if bindings else 0)
"""
    is_untried = not torch.__version__.startswith(late_imports._TRIED_TORCH)
    assert printed(code) == [str(is_untried), "size", "BUFFER", "3", "4.0", "0"]


@pytest.mark.parametrize(
    "use",
    [
        "torch.optim.SGD([torch.zeros(1)], lr=0.5).step()",
        "autograd.separable(torch.ones(1, 2, 2, 2, 4, requires_grad=True), (3, 3, 3)).sum().backward()",
    ],
    ids=["optimiser", "operator"],
)
def test_what_needs_torchs_compiler_works_although_that_was_postponed(use):
    start = "from lddmm_torch.io.late_imports import postpone_torch_tracing; postpone_torch_tracing(); import torch"
    assert printed(f"{start}; from lddmm_torch.ops import autograd; {use}; print('done')") == ["done"]


def test_shooting_works_in_a_process_of_its_own(tmp_path):
    files = tmp_path / "fixed.nii", tmp_path / "moving.nii"
    for image, file in zip(pair(), files, strict=True):
        write_image(image, file)
    command = [sys.executable, "-m", "lddmm_torch", "register", *files, "-o", tmp_path / "out", "--init", "none"]
    assert "verdict good" in subprocess.check_output([*command, "--shooting"], text=True)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is warmed")
def test_later_arrays_take_the_pages_that_were_warmed_so_the_peak_does_not_rise():
    code = """
import numpy as np, psutil
from lddmm_torch.io.memory import warm_heap
(touch := warm_heap(256 << 20))()
before = psutil.Process().memory_info().rss
large = np.ones(200 << 20, np.uint8)
print((psutil.Process().memory_info().rss - before) / large.nbytes)
"""
    assert float(*printed(code)) < 0.1
