"""The operations as torch operators, so that autograd and `torch.compile` use the fused kernels and their adjoints.

The operators have first derivatives in reverse mode. Whatever asks for more (`create_graph`, forward mode,
`torch.func`) is handed to the reference, which autograd can differentiate: an operator would answer `jvp` with zeros.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.library import custom_op

from lddmm_torch import ops
from lddmm_torch.ops import layout, reference
from lddmm_torch.ops.layout import LANES, Band, Bands, Placement

# A band keeps the tensors made from it, so the cached ones must not meet those of `torch.func` or `create_graph`.
_cached_placement = functools.lru_cache(128)(Placement.spanning)
# The operators keep tables on the device from call to call, which the memory pool of a CUDA graph does not allow.
_operator = functools.partial(custom_op, mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,))


def transformed() -> bool:
    """Whether forward-mode differentiation or a `torch.func` transform is under way."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def full_precision(like: Tensor) -> contextlib.AbstractContextManager:
    """A context without autocast: half precision cannot place a point within a voxel."""
    return contextlib.nullcontext() if like.is_meta else torch.autocast(like.device.type, enabled=False)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(LANES, dtype=like.dtype, device=like.device)


def _band(inputs: int, outputs: int, width: float) -> Band:
    if width > 0 and inputs > 1:
        reach = math.ceil(4 * width)
        offsets = np.arange(outputs)[:, None] - np.arange(inputs)
        total = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2).sum()
        return Band(np.exp(-0.5 * (offsets.clip(-reach, reach) / width) ** 2) * (abs(offsets) <= reach) / total)
    if outputs >= inputs:
        return Band.linear(np.linspace(0, inputs - 1, outputs), inputs)
    spread = Band.linear(np.linspace(0, outputs - 1, inputs), outputs).matrix.T
    return Band(spread / spread.sum(1, keepdims=True))


@functools.lru_cache(128)
def _cached_bands(inputs: tuple[int, ...], outputs: tuple[int, ...], widths: tuple[float, ...]) -> Bands:
    return tuple(map(_band, inputs, outputs, widths))


def separable(source: Tensor, shape: Sequence[int], widths: Sequence[float] = (0.0, 0.0, 0.0)) -> Tensor:
    """Resize (N, Z, Y, X, C) to a `shape` with the same corners, or blur it by Gaussians of `widths` in voxels."""
    if transformed():
        return reference.separable(source, tuple(map(_band, source.shape[1:4], shape, widths)))
    # The first call of an operator imports torch's compiler, which costs a command seconds.
    is_recorded = torch.is_grad_enabled() or torch.compiler.is_compiling() or type(source) is not Tensor
    return (_separable if is_recorded else _filter)(source, shape, widths, False)


def _filter(source: Tensor, shape: Sequence[int], widths: Sequence[float], transposed: bool) -> Tensor:
    if transposed:
        bands = layout.transposed(_cached_bands(tuple(shape), tuple(source.shape[1:4]), tuple(widths)))
    else:
        bands = _cached_bands(tuple(source.shape[1:4]), tuple(shape), tuple(widths))
    with full_precision(source):
        return ops.separable(source.contiguous(), bands)


_separable = _operator("lddmm_torch::separable")(_filter)


@_separable.register_fake
def _(source: Tensor, shape: Sequence[int], widths: Sequence[float], transposed: bool) -> Tensor:
    return source.new_empty((source.shape[0], *shape, source.shape[4]))


def _keep_separable(ctx: Any, inputs: tuple, output: Tensor) -> None:
    source, _, widths, transposed = inputs
    ctx.transpose = source.shape[1:4], widths, not transposed


_separable.register_autograd(
    lambda ctx, gradient: (_separable(gradient, *ctx.transpose), None, None, None), setup_context=_keep_separable
)


class Banded(torch.autograd.Function):
    """`ops.separable` for any bands. It is no operator, so it serves only code that is never compiled."""

    @staticmethod
    def forward(ctx: Any, source: Tensor, bands: Bands) -> Tensor:
        ctx.bands = bands
        return ops.separable(source, bands)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Banded.apply(gradient.contiguous(), layout.transposed(ctx.bands)), None


def trace(increments: Tensor, start: Tensor, backwards: bool = False) -> Tensor:
    """Where `ops.trace` ends: (B, z, y, x, 4)."""
    if transformed():
        return reference.trace(increments, start, backwards)[:, -1]
    return _trace(increments, start, backwards)[0]


def _same_device(*tensors: Tensor | None) -> None:
    """Fake tensors reach no kernel that would notice."""
    if len(devices := {tensor.device for tensor in tensors if tensor is not None}) > 1:
        raise RuntimeError(f"expected all tensors on one device, but found {sorted(map(str, devices))}")


@_operator("lddmm_torch::trace")
def _trace(increments: Tensor, start: Tensor, backwards: bool) -> tuple[Tensor, Tensor]:
    path = ops.trace(increments.contiguous(), start.contiguous(), backwards).contiguous()
    return path[:, -1].clone(), path


@_trace.register_fake
def _(increments: Tensor, start: Tensor, backwards: bool) -> tuple[Tensor, Tensor]:
    _same_device(increments, start)
    batch, steps = increments.shape[:2]
    return start.new_empty((batch, *start.shape[1:])), start.new_empty((batch, 2 * steps, *start.shape[1:]))


@_operator("lddmm_torch::trace_adjoint")
def _trace_adjoint(
    increments: Tensor, start: Tensor, path: Tensor, covector: Tensor, backwards: bool
) -> tuple[Tensor, Tensor]:
    by_increments, by_start = ops.trace_adjoint(
        increments.contiguous(), start.contiguous(), path, covector.contiguous(), backwards
    )
    assert by_start is not None
    return by_increments.contiguous(), by_start.contiguous()


@_trace_adjoint.register_fake
def _(increments: Tensor, start: Tensor, path: Tensor, covector: Tensor, backwards: bool) -> tuple[Tensor, Tensor]:
    _same_device(increments, start, path, covector)
    return increments.new_empty(increments.shape), covector.new_empty(covector.shape)


def _keep_trace(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    increments, start, ctx.backwards = inputs
    _keep(ctx, output[1], increments, start)


def _keep(ctx: Any, by_product: Tensor, *inputs: Tensor | None) -> None:
    ctx.mark_non_differentiable(by_product)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(by_product, *inputs)


def _trace_backward(ctx: Any, covector: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    path, increments, start = ctx.saved_tensors
    if covector is None:
        return None, None, None
    if torch.is_grad_enabled():
        path = reference.trace(increments, start, ctx.backwards)
    adjoint = reference.trace_adjoint if torch.is_grad_enabled() else _trace_adjoint
    by_increments, by_start = adjoint(increments, start, path, covector, ctx.backwards)
    assert by_start is not None
    return by_increments, by_start.sum_to_size(start.shape) if ctx.needs_input_grad[1] else None, None


_trace.register_autograd(_trace_backward, setup_context=_keep_trace)


def warp(image: Tensor, nodes: Tensor, shape: Sequence[int], degree: int = 1) -> Tensor:
    """Sample (B or 1, C, Z, Y, X) through a map (B, z, y, x, 4) to its indices, whose nodes span a grid of `shape`."""
    if transformed():
        placement = Placement.spanning(shape, nodes.shape[1:4])
        return reference.warp(image, nodes, placement, _identity(nodes), degree=degree)[0]
    return _warp(image, nodes, shape, torch.is_grad_enabled() and nodes.requires_grad, degree)[0]


@_operator("lddmm_torch::warp")
def _warp(image: Tensor, nodes: Tensor, shape: Sequence[int], slopes: bool, degree: int = 1) -> tuple[Tensor, Tensor]:
    placement = _cached_placement(tuple(shape), tuple(nodes.shape[1:4]))
    with full_precision(image):
        sources = image.contiguous(), nodes.contiguous()
        values, found = ops.warp(*sources, placement, _identity(nodes), slopes, degree=degree)
    return values.contiguous(), image.new_empty((0,)) if found is None else found.contiguous()


@_warp.register_fake
def _(image: Tensor, nodes: Tensor, shape: Sequence[int], slopes: bool, degree: int = 1) -> tuple[Tensor, Tensor]:
    _same_device(image, nodes)
    volumes = nodes.shape[0], image.shape[1]
    return image.new_empty((*volumes, *shape)), image.new_empty((*volumes, 3, *shape) if slopes else (0,))


@_operator("lddmm_torch::warp_adjoint")
def _warp_adjoint(slopes: Tensor, residual: Tensor, nodes: Sequence[int]) -> Tensor:
    placement = _cached_placement(tuple(residual.shape[2:]), tuple(nodes))
    with full_precision(slopes):
        return ops.warp_adjoint(slopes, residual.contiguous(), placement, _identity(slopes)).contiguous()


@_warp_adjoint.register_fake
def _(slopes: Tensor, residual: Tensor, nodes: Sequence[int]) -> Tensor:
    _same_device(slopes, residual)
    return slopes.new_empty((slopes.shape[0], *nodes, LANES))


@_operator("lddmm_torch::splat")
def _splat(values: Tensor, points: Tensor, shape: Sequence[int], degree: int = 1) -> Tensor:
    return ops.splat(values.contiguous(), points.contiguous(), tuple(shape), degree).contiguous()


@_splat.register_fake
def _(values: Tensor, points: Tensor, shape: Sequence[int], degree: int = 1) -> Tensor:
    _same_device(values, points)
    return values.new_empty((values.shape[0], *shape, values.shape[-1]))


def _warp_backward(ctx: Any, residual: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    slopes, image, nodes = ctx.saved_tensors
    by_image = by_nodes = None
    if residual is not None and ctx.needs_input_grad[0]:
        splat = reference.splat if torch.is_grad_enabled() else _splat
        spread = splat(residual.movedim(1, -1), separable(nodes, residual.shape[2:]), image.shape[2:], ctx.degree)
        by_image = spread.movedim(-1, 1).sum_to_size(image.shape)
    if residual is not None and ctx.needs_input_grad[1]:
        if torch.is_grad_enabled():
            placement = Placement.spanning(residual.shape[2:], nodes.shape[1:4])
            slopes = reference.warp(image, nodes, placement, _identity(nodes), slopes=True, degree=ctx.degree)[1]
            assert slopes is not None
            by_nodes = reference.warp_adjoint(slopes, residual, placement, _identity(nodes))
        else:
            by_nodes = _warp_adjoint(slopes, residual, nodes.shape[1:4])
    return by_image, by_nodes, None, None, None


def _keep_warp(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    ctx.degree = inputs[4]
    _keep(ctx, output[1], *inputs[:2])


_warp.register_autograd(_warp_backward, setup_context=_keep_warp)


def lncc(fixed: Tensor, warped: Tensor, weight: Tensor | None, radius: Sequence[int], floor: float) -> Tensor:
    """The value (B,) of `ops.lncc`."""
    fixed = fixed.expand_as(warped)
    if transformed() or (weight is not None and weight.requires_grad):
        return reference.lncc(fixed, warped, weight, tuple(radius), floor)[0]
    return _lncc(fixed, warped, weight, radius, floor)[0]


@_operator("lddmm_torch::lncc")
def _lncc(
    fixed: Tensor, warped: Tensor, weight: Tensor | None, radius: Sequence[int], floor: float
) -> tuple[Tensor, Tensor]:
    weight = None if weight is None else weight.contiguous()
    value, gradient = ops.lncc(fixed.contiguous(), warped.contiguous(), weight, tuple(radius), floor)
    return value.to(warped.dtype), gradient.contiguous()


@_lncc.register_fake
def _(
    fixed: Tensor, warped: Tensor, weight: Tensor | None, radius: Sequence[int], floor: float
) -> tuple[Tensor, Tensor]:
    _same_device(fixed, warped, weight)
    return warped.new_empty(warped.shape[:1]), warped.new_empty(warped.shape)


def _keep_lncc(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor]) -> None:
    ctx.window = inputs[3:]
    _keep(ctx, output[1], *inputs[:3])


def _lncc_backward(ctx: Any, scale: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    by_warped, fixed, warped, weight = ctx.saved_tensors
    if scale is None:
        return (None,) * 5
    if torch.is_grad_enabled():
        by_warped = reference.lncc(fixed, warped, weight, *ctx.window)[1]
    scale, swapped = scale.view(-1, 1, 1, 1, 1), reference.lncc if torch.is_grad_enabled() else _lncc
    by_fixed = scale * swapped(warped, fixed, weight, *ctx.window)[1] if ctx.needs_input_grad[0] else None
    return by_fixed, scale * by_warped, None, None, None


_lncc.register_autograd(_lncc_backward, setup_context=_keep_lncc)
