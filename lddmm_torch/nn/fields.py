"""From the modules' tensors to the layout of `ops`, and back.

Images are (B, C, *spatial) and vector fields (B, d, *spatial). Component i of a vector lies along array axis i, in
world units: a voxel's position is its index times the spacing.
"""

import math
from collections.abc import Sequence
from numbers import Real

import torch
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.ops import autograd
from lddmm_torch.ops.layout import index_grid

Lengths = float | Sequence[float]


def positive(values: Lengths, name: str) -> tuple[float, ...]:
    """One or several positive numbers, as a tuple."""
    numbers = tuple(torch.as_tensor(values, dtype=torch.float64, device="cpu").flatten().tolist())
    if not numbers or not all(0 < number < math.inf for number in numbers):
        raise InputError(f"{name} must be positive and finite, not {values}")
    return numbers


def not_negative(value: float, name: str) -> float:
    if not 0 <= value < math.inf:
        raise InputError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def counted(value: float, name: str, least: int = 1) -> int:
    if not isinstance(value, Real) or value != int(value) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(value)


def per_axis(values: Sequence[float], ndim: int, name: str = "spacing") -> tuple[float, ...]:
    if len(values) not in (1, ndim):
        raise InputError(f"{name} has {len(values)} entries, but the input has {ndim} spatial axes")
    return tuple(values) * (ndim // len(values))


def image_ndim(image: Tensor, name: str) -> int:
    """The number of spatial axes."""
    if image.ndim not in (4, 5) or image.numel() == 0:
        raise InputError(f"{name} must be (batch, channel, *spatial) in 2D or 3D, not of shape {tuple(image.shape)}")
    return image.ndim - 2


def field_ndim(field: Tensor, name: str, timed: bool = False) -> int:
    """The number of spatial axes of a vector field, which has a time axis after the batch if `timed`."""
    ndim = field.ndim - 2 - timed
    if ndim not in (2, 3) or field.shape[1 + timed] != ndim or field.numel() == 0:
        layout = "(batch, time, d, *spatial)" if timed else "(batch, d, *spatial)"
        raise InputError(f"{name} must be {layout} with d = 2 or 3 spatial axes, not of shape {tuple(field.shape)}")
    return ndim


def check_batch(tensor: Tensor, name: str, batch: int) -> None:
    if tensor.shape[0] not in (1, batch):
        raise InputError(f"{name} has a batch of {tensor.shape[0]}, where 1 or {batch} is needed")


def check_mask(mask: Tensor, image: Tensor, batch: int) -> None:
    if mask.shape[1:] != (needed := (1, *image.shape[2:])):
        raise InputError(f"mask must have shape {needed} after its batch axis, not {tuple(mask.shape[1:])}")
    check_batch(mask, "mask", batch)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """float64 if any of the tensors is, otherwise float32."""
    return torch.float64 if any(tensor.dtype == torch.float64 for tensor in tensors) else torch.float32


def in_3d(values: Sequence, fill: float = 1) -> tuple:
    """Per-axis values of a 2D image as those of a volume one voxel thick."""
    return (fill,) * (3 - len(values)) + tuple(values)


def as_volume(image: Tensor) -> Tensor:
    return image.unsqueeze(2) if image.ndim == 4 else image


def to_lanes(field: Tensor, spacing: Sequence[float]) -> Tensor:
    """(..., d, *spatial) in world units as (..., Z, Y, X, 4) in voxels."""
    ndim = len(spacing)
    parts = [part / step for part, step in zip(field.unbind(-1 - ndim), spacing, strict=True)]
    zero = parts[0].new_zeros(()).expand_as(parts[0])
    lanes = torch.stack([zero] * (3 - ndim) + parts + [zero], -1)
    return lanes.unsqueeze(-4) if ndim == 2 else lanes


def from_lanes(lanes: Tensor, spacing: Sequence[float]) -> Tensor:
    """The inverse of `to_lanes`."""
    ndim = len(spacing)
    parts = (lanes.squeeze(-4) if ndim == 2 else lanes).unbind(-1)[3 - ndim : 3]
    return torch.stack([part * step for part, step in zip(parts, spacing, strict=True)], -1 - ndim)


def sample(image: Tensor, displacement: Tensor, spacing: Sequence[float]) -> Tensor:
    """image(x + displacement(x)). A displacement on a coarser grid with the same corners is interpolated."""
    shape, nodes = in_3d(image.shape[2:]), to_lanes(displacement, spacing)
    stretch = [(n - 1) / max(m - 1, 1) for n, m in zip(shape, nodes.shape[1:4], strict=True)]
    identity = torch.stack(
        [at * by for at, by in zip(index_grid(nodes.shape[1:4], nodes).unbind(-1), [*stretch, 0], strict=True)], -1
    )
    warped = autograd.warp(as_volume(image), nodes + identity, shape)
    return warped.squeeze(2) if image.ndim == 4 else warped


def resize(field: Tensor, shape: Sequence[int]) -> Tensor:
    """(..., *spatial) on another grid with the same corners: interpolated linearly, averaged where that is coarser."""
    return field if field.shape[-len(shape) :] == tuple(shape) else _filtered(field, shape, (0.0,) * len(shape))


def blur(field: Tensor, widths: Sequence[float]) -> Tensor:
    """(..., *spatial) convolved with a Gaussian of unit sum, whose widths are in voxels. Zero lies beyond the edges."""
    return _filtered(field, field.shape[-len(widths) :], widths)


def _filtered(field: Tensor, shape: Sequence[int], widths: Sequence[float]) -> Tensor:
    volumes = field.reshape(-1, *in_3d(field.shape[-len(shape) :]), 1)
    return autograd.separable(volumes, in_3d(shape), in_3d(widths, 0.0)).reshape(*field.shape[: -len(shape)], *shape)


def item_sums(values: Tensor) -> Tensor:
    """(B,). One axis at a time, so that the rounding depends on neither the batch nor the threads."""
    while values.ndim > 1:
        values = values.sum(-1)
    return values


def thinned(images: Tensor, stride: int) -> Tensor:
    """Every so many of the rows and of the columns."""
    return images[..., ::stride, ::stride]


def derivatives(field: Tensor, spacing: Sequence[float]) -> list[Tensor]:
    """∂/∂x_i of (..., *spatial) for each axis i: central differences, one-sided at the edges."""
    return [
        torch.gradient(field, dim=axis)[0] / step if field.shape[axis] > 1 else torch.zeros_like(field)
        for axis, step in enumerate(spacing, -len(spacing))
    ]


def cubic_bspline(offsets: Tensor) -> Tensor:
    """At offsets from its centre, in distances between knots."""
    return ((2 - offsets.abs()).clamp(min=0) ** 3 - 4 * (1 - offsets.abs()).clamp(min=0) ** 3) / 6
