"""The hot loops, behind one interface. `reference` defines each; a call goes to the fastest back end that can run it."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from lddmm_torch.ops import reference

_Operation = TypeVar("_Operation", bound=Callable[..., Any])


@functools.cache
def _fused(name: str, device_type: str) -> Callable[..., Any] | None:
    if device_type != "cpu":
        return None
    return getattr(importlib.import_module(f"{__name__}.{device_type}"), name, None)


def _dispatched(definition: _Operation) -> _Operation:
    """The fused kernels take float32 and record nothing for autograd; all else goes to the definition."""

    @functools.wraps(definition)
    def operation(first: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
        tensors = [x for x in (first, *args, *kwargs.values()) if isinstance(x, torch.Tensor)]
        recording = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
        plain = not recording and all(x.dtype == torch.float32 for x in tensors)
        fused = _fused(definition.__name__, first.device.type) if plain else None
        return (fused or definition)(first, *args, **kwargs)

    return cast(_Operation, operation)


separable = _dispatched(reference.separable)
splat = _dispatched(reference.splat)
trace = _dispatched(reference.trace)
trace_adjoint = _dispatched(reference.trace_adjoint)
warp = _dispatched(reference.warp)
warp_adjoint = _dispatched(reference.warp_adjoint)
lncc = _dispatched(reference.lncc)
determinant = _dispatched(reference.determinant)
displace = _dispatched(reference.displace)
distortion = _dispatched(reference.distortion)
ridge = _dispatched(reference.ridge)
adam = _dispatched(reference.adam)
