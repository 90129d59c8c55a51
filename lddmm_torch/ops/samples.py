"""A tiny call of every operation, on which a back end can be compared with the reference."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.ops import cpu, reference
from lddmm_torch.ops.layout import Placement, Support, Workspace, index_grid

TOLERANCE = 1e-3  # of the largest entry of a result


def cases(for_cpu: bool = False) -> Iterator[tuple[str, tuple, dict[str, Any]]]:
    """Calls that reach every kernel: an operation's name, its arguments on the CPU, and options for the fused one."""
    generator, shape = np.random.default_rng(0), (5, 6, 7)  # more than one block, and not a whole number of them

    def numbers(*size: int) -> Tensor:
        return torch.from_numpy(generator.standard_normal(size, np.float32))

    def vectors(*size: int) -> Tensor:
        return torch.nn.functional.pad(numbers(*size, 3), (0, 1))

    support = Support.around(generator.random(shape) < 0.4)
    work, inside, gain = Workspace(support), support.mask(torch.device("cpu")), (1.0, 0.5, 2.0)
    increments = 0.4 * vectors(2, 2, *shape)
    start = index_grid(shape, increments) + 0.3 * vectors(1, *shape)
    path = reference.trace(increments, start, True, work, gain)
    yield "trace", (increments, start, True, work, gain), {}
    for repeatable in False, True:
        adjoint = increments, start, path, vectors(2, *shape), True, work, gain
        yield "trace_adjoint", adjoint, {"repeatable": repeatable}
    placement, matrix = Placement.spanning(shape, (3, 4, 4)), 0.1 * numbers(4, 4)
    nodes = 2 * index_grid(placement.nodes, start) + vectors(2, *placement.nodes)
    matrix.diagonal().add_(1)
    for slopes in False, True:
        yield "warp", (numbers(1, 2, *shape), nodes, placement, matrix, slopes, work), {}
    yield "warp_adjoint", (numbers(2, 2, 3, *shape), numbers(2, 2, *shape), placement, matrix, work), {}
    yield "separable", (nodes, placement.bands, vectors(2, *shape), True), {}
    images = numbers(1, 2, *shape) * inside, numbers(2, 2, *shape) * inside, numbers(2, 1, *shape).abs()
    yield "lncc", (*images, (1, 2, 2), 0.01, work, 0.1), {}
    yield "determinant", (start,), {}
    yield "distortion", (start, vectors(1, *shape), 3.0, 0.5, work), {}
    if for_cpu:  # CUDA has no kernel for it
        yield "displace", (increments[0, 0] / 4, start, None, matrix), {}
    yield "kinetic", (vectors(2, 150),), {}
    blocks = [(10, 0.2, 0.5), (140, 0.1, 0.01)]
    yield "adam", (vectors(2, 150), vectors(2, 150), vectors(2, 150), numbers(2, 150).abs(), (0.3, 0.1), blocks), {}


def outcome(operation: Callable[..., Any], arguments: tuple, device: torch.device) -> list[Tensor]:
    """Run on copies of the arguments. Gives, on the CPU, the results and then the arguments, which may have changed."""
    copies = [x.to(device, copy=True) if isinstance(x, Tensor) else x for x in arguments]
    result = operation(*copies)
    return [x.cpu() for x in (*(result if isinstance(result, tuple) else [result]), *copies) if isinstance(x, Tensor)]


def relative_errors(back_end: Any, device: torch.device) -> dict[str, float]:
    """How far each operation of a back end is from the reference, as a share of the largest entry. NaN stays NaN."""
    shares: dict[str, list[Tensor]] = {}
    with torch.autocast("cpu", enabled=False):
        for name, arguments, options in cases(for_cpu=back_end is cpu):
            fused = getattr(back_end, name)
            known = {key: value for key, value in options.items() if key in inspect.signature(fused).parameters}
            found = outcome(functools.partial(fused, **known), arguments, device)
            # On the CPU, where no setting of the user's turns the reference's matrix products into TF32.
            expected = outcome(getattr(reference, name), arguments, torch.device("cpu"))
            pairs = zip(found, expected, strict=True)
            shares.setdefault(name, []).extend((ours - truth).abs().max() / truth.abs().max() for ours, truth in pairs)
    return {name: float(torch.stack(each).max()) for name, each in shares.items()}
