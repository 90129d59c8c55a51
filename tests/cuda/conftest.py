import os
from dataclasses import replace

import numpy as np
import pytest
import torch

from lddmm_torch import ops
from lddmm_torch.images import selection
from lddmm_torch.ops import cuda


@pytest.fixture
def device(monkeypatch):
    """Where Triton's kernels run, and where `ops` calls them: the CPU under the interpreter, otherwise a GPU."""
    pytest.importorskip("triton")
    if os.environ.get("TRITON_INTERPRET") == "1":
        monkeypatch.setattr(ops, "_fused", lambda name, _: getattr(cuda, name, None))
        torch.set_num_threads(1)  # the interpreter's state is global
        return torch.device("cpu")
    if not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU; test_without_gpu.py runs this under Triton's interpreter")
    return torch.device("cuda")


@pytest.fixture
def few_blocks(device, monkeypatch):
    """The interpreter's time goes by the number of blocks. The self-check takes each kernel across their edges."""
    if device.type == "cpu":
        monkeypatch.setattr("lddmm_torch.ops.cuda.launching.BLOCK", 2048)


@pytest.fixture
def pair():
    """A function that makes two small images of a textured blob, the second one bent."""

    def make(shape):
        def picture(points):
            return (np.maximum(1 - (points**2).sum(0), 0) * (2 + np.sin(5 * points).prod(0))).astype(np.float32)

        points = np.stack(np.meshgrid(*(np.linspace(-1.2, 1.2, n) for n in shape), indexing="ij"))
        return picture(points), picture(points + 0.12 * np.sin(2.5 * np.roll(points, 1, 0) + 0.4))

    return make


@pytest.fixture
def brief_verdict(monkeypatch):
    """The verdict's own descents take two iterations a level, since the second is like all later ones."""
    solve = selection.solve_both_ways

    def briefly(solver, plan, *rest):
        return solve(solver, plan.through([replace(stage, iterations=2) for stage in plan.stages]), *rest)

    monkeypatch.setattr(selection, "solve_both_ways", briefly)
