"""Each hot kernel's speed, beside a plain copy of as many bytes as it reads and writes."""

import time
from collections.abc import Callable, Iterable

import numpy as np
import torch

from lddmm_torch import ops
from lddmm_torch.nn.lattice import Lattice
from lddmm_torch.nn.roots import gaussian_root
from lddmm_torch.ops.layout import Placement, Workspace, index_grid

VOXELS, NODES = (160, 192, 160), (80, 96, 80)


def least_time(work: Callable[[], object], device: str) -> float:
    """Seconds for one call. On a GPU several are queued, so that the cost of a launch hides as it does in a descent."""
    times, calls = [], 10 if device.startswith("cuda") else 1
    for _ in range(6):
        started = time.perf_counter()
        for _ in range(calls):
            work()
        if device.startswith("cuda"):
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - started)
    return min(times) / calls


def copying_time(touched: Iterable[torch.Tensor], device: str) -> float:
    """Seconds for a copy that reads and writes as many bytes as these float32 tensors hold."""
    source, target = torch.ones(2, sum(tensor.numel() for tensor in touched) // 2, device=device)
    return least_time(lambda: target.copy_(source), device)


def run(device: str = "cpu") -> dict[str, dict[str, float]]:
    """Millions of voxels (or nodes, for the flow) a second, on the threads that torch is set to."""
    basis = gaussian_root(Lattice(VOXELS, (1.0, 1.0, 1.0), NODES), 2, (8, 4, 2), (0.25, 0.36, 1))
    state = 0.2 * torch.randn(1, sum(basis.sizes), 4, device=device) * torch.tensor([1.0, 1, 1, 0], device=device)
    increments, image = state.new_zeros(1, 2, *NODES, 4), torch.rand(1, 1, *VOXELS, device=device)
    placement, matrix = Placement.spanning(VOXELS, NODES), torch.diag(state.new_tensor([2, 2, 2, 1]))
    start, flow, sampling, gradient = index_grid(NODES, state), Workspace(), Workspace(), torch.zeros_like(state)
    basis.synthesise(state, increments)
    path = ops.trace(increments, start, True, flow)
    nodes = path[:, -1]
    warped, slopes = ops.warp(image, nodes, placement, matrix, True, sampling, degree=2)
    force = ops.warp_adjoint(slopes, warped, placement, matrix, sampling)
    kernels = {
        "velocity from coefficients": (lambda: basis.synthesise(state, increments), NODES, [state, increments]),
        "its transpose": (lambda: basis.add_transpose(increments, gradient), NODES, [state, increments]),
        "trace": (lambda: ops.trace(increments, start, True, flow), NODES, [increments, start, path]),
        "warp with slopes": (
            lambda: ops.warp(image, nodes, placement, matrix, True, sampling, degree=2),
            VOXELS,
            [image, nodes, warped, slopes],
        ),
        "lncc": (lambda: ops.lncc(image, warped, None, (2, 2, 2), 1e-4, sampling), VOXELS, [image] * 3),
        "warp adjoint": (
            lambda: ops.warp_adjoint(slopes, warped, placement, matrix, sampling),
            VOXELS,
            [slopes, warped, nodes],
        ),
        "distortion": (lambda: ops.distortion(nodes, force, 1.0, 0.4, flow), NODES, [nodes, force]),
        "trace adjoint": (
            lambda: ops.trace_adjoint(increments, start, path, force, True, flow, to_start=False),
            NODES,
            [increments, increments, start, path, force],
        ),
    }
    found = {}
    for name, (work, shape, touched) in kernels.items():
        millions = float(np.prod(shape)) / 1e6
        found[name] = {"kernel": millions / least_time(work, device), "copy": millions / copying_time(touched, device)}
    return found
