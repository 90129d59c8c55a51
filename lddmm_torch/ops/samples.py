"""A call of every operation, on which a back end can be compared with the reference."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lddmm_torch.ops import cpu, reference
from lddmm_torch.ops.layout import Placement, Support, Workspace, index_grid

TOLERANCE = 1e-3  # of the largest entry of a result
_TINY = 5, 6, 7  # more than one block, and not a whole number of them


def cases(for_cpu: bool = False, shape: tuple[int, ...] = _TINY) -> Iterator[tuple[str, tuple, dict[str, Any]]]:
    """Calls that reach every kernel: an operation's name, its arguments on the CPU, and options for the fused one."""
    generator, count = np.random.default_rng(0), math.prod(shape)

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
    placement, matrix = Placement.spanning(shape, [n // 2 + 1 for n in shape]), 0.1 * numbers(4, 4)
    nodes = 2 * index_grid(placement.nodes, start) + vectors(2, *placement.nodes)
    matrix.diagonal().add_(1)
    for slopes, degree in itertools.product((False, True), (1, 2)):
        yield "warp", (numbers(1, 2, *shape), nodes, placement, matrix, slopes, work, degree), {}
    yield "warp_adjoint", (numbers(2, 2, 3, *shape), numbers(2, 2, *shape), placement, matrix, work), {}
    yield "separable", (nodes, placement.bands, vectors(2, *shape), True), {}
    images = numbers(1, 2, *shape) * inside, numbers(2, 2, *shape) * inside, numbers(2, 1, *shape).abs()
    yield "lncc", (*images, (1, 2, 2), 0.01, work, 0.1, 0.8), {}
    yield "determinant", (start,), {}
    yield "distortion", (start, vectors(1, *shape), 3.0, 0.5, work, 9.0), {}
    if for_cpu:  # CUDA has no kernels for these
        yield "deposit", (vectors(2, count), 3 * vectors(2, count), shape, gain), {}
        yield "gather", (increments[0], 3 * vectors(2, count), vectors(2, count), gain), {}
        yield "displace", (increments[0, 0] / 4, start, None, matrix), {}
    yield "kinetic", (vectors(2, count),), {}
    rates = torch.tensor([0.3, 0.1, 0.2, 0.5, 0.1, 0.01], device="cpu", dtype=torch.float32)
    yield "adam", (*vectors(3, 2, count), numbers(2, count).abs(), rates, [(0, 10), (10, count)]), {}


def outcome(operation: Callable[..., Any], arguments: tuple, device: torch.device) -> list[Tensor]:
    """Run on copies of the arguments. Gives, on the CPU, the results and then the arguments, which may have changed."""
    copies = [x.to(device, copy=True) if isinstance(x, Tensor) else x for x in arguments]
    result = operation(*copies)
    return [x.cpu() for x in (*(result if isinstance(result, tuple) else [result]), *copies) if isinstance(x, Tensor)]


class Check(NamedTuple):
    """How far an operation is from the reference, as a share of the largest entry; and why, if it did not run."""

    error: float
    failure: str = ""

    @property
    def fault(self) -> str:
        """Empty if the operation is sound."""
        if self.failure:
            return f"failed ({self.failure})"
        return "" if self.error <= TOLERANCE else "disagrees with the reference"


def _errors(back_end: Any, name: str, arguments: tuple, options: dict[str, Any], device: torch.device) -> list[Tensor]:
    fused = getattr(back_end, name)
    known = {key: value for key, value in options.items() if key in inspect.signature(fused).parameters}
    found = outcome(functools.partial(fused, **known), arguments, device)
    expected = outcome(getattr(reference, name), arguments, torch.device("cpu"))
    return [(ours - truth).abs().max() / truth.abs().max() for ours, truth in zip(found, expected, strict=True)]


def checks(back_end: Any, device: torch.device) -> dict[str, Check]:
    """Build and run each operation of a back end on tiny inputs, whatever becomes of the others."""
    errors: dict[str, list[Tensor]] = {}
    failed = {}
    for name, arguments, options in cases(for_cpu=back_end is cpu):
        try:
            errors.setdefault(name, []).extend(_errors(back_end, name, arguments, options, device))
        except torch.OutOfMemoryError:
            raise  # says nothing of the kernel
        except Exception as error:  # Triton, the C compiler that it calls and the driver each have their own
            # Triton quotes the kernel's source first, and gives the cause last.
            failed[name] = Check(math.nan, f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2]}")
    return {name: failed.get(name) or Check(float(torch.stack(each).max())) for name, each in errors.items()}


def faults(found: dict[str, Check]) -> str:
    """One line that names every operation that is not sound, and each cause once. Empty if all are sound."""
    names: dict[str, list[str]] = {}
    for name, check in found.items():
        names.setdefault(check.fault, []).append(name)
    return "; ".join(f"{', '.join(each)} {fault}" for fault, each in names.items() if fault)
