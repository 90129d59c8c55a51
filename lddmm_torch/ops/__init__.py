"""The hot loops, behind one interface. `reference` or `blocks` defines each; the fastest back end runs it."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from lddmm_torch.ops import blocks, cpu, cuda, reference

_Operation = TypeVar("_Operation", bound=Callable[..., Any])


@functools.cache
def _fused(name: str, device: torch.device) -> Callable[..., Any] | None:
    if device.type not in ("cpu", "cuda"):
        return None
    if device.type == "cuda" and name not in importlib.import_module(f"{__name__}.cuda.selfcheck").trusted(device):
        return None
    return getattr(importlib.import_module(f"{__name__}.{device.type}"), name, None)


def _plain(tensor: torch.Tensor) -> bool:
    """Fused kernels record nothing for autograd, and take float32 that is in memory, which a fake tensor's is not."""
    return (
        tensor.dtype is torch.float32
        and not (tensor.requires_grad and torch.is_grad_enabled())
        and type(tensor).__torch_dispatch__ is torch.Tensor.__torch_dispatch__
    )


def goes_to_cpu_kernels(tensor: torch.Tensor) -> bool:
    return tensor.is_cpu and _plain(tensor) and _fused("lncc", tensor.device) is cpu.lncc


def goes_to_cuda_kernels(tensor: torch.Tensor) -> bool:
    return tensor.is_cuda and _plain(tensor) and all(_fused(name, tensor.device) for name in cuda.__all__)


def _dispatched(definition: _Operation) -> _Operation:
    @functools.wraps(definition)
    def operation(first: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
        for given in first, *args, *kwargs.values():
            if isinstance(given, torch.Tensor) and not _plain(given):
                return definition(first, *args, **kwargs)
        return (_fused(definition.__name__, first.device) or definition)(first, *args, **kwargs)

    return cast(_Operation, operation)


separable = _dispatched(reference.separable)
splat = _dispatched(reference.splat)
deposit = _dispatched(reference.deposit)
gather = _dispatched(reference.gather)
trace = _dispatched(reference.trace)
trace_adjoint = _dispatched(reference.trace_adjoint)
warp = _dispatched(reference.warp)
warp_adjoint = _dispatched(reference.warp_adjoint)
lncc = _dispatched(reference.lncc)
determinant = _dispatched(reference.determinant)
displace = _dispatched(reference.displace)
distortion = _dispatched(reference.distortion)
kinetic = _dispatched(reference.kinetic)
adam = _dispatched(reference.adam)
synthesise = _dispatched(blocks.synthesise)
synthesise_adjoint = _dispatched(blocks.synthesise_adjoint)
