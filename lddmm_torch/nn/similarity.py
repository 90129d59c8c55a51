"""The data term D. Every similarity is lowest for the best match, and gives one number for each item of a batch."""

import math

from torch import Tensor, nn

from lddmm_torch.errors import InputError
from lddmm_torch.nn import fields
from lddmm_torch.nn.fields import Lengths
from lddmm_torch.ops import autograd


class Similarity(nn.Module):
    """Checks and casts the arguments that all similarities share."""

    def forward(self, fixed: Tensor, warped: Tensor, mask: Tensor | None = None) -> Tensor:
        """(B,) for images (B or 1, C, *spatial), with each voxel weighted by a mask (B or 1, 1, *spatial)."""
        fields.image_ndim(fixed, "fixed")
        if warped.shape[1:] != fixed.shape[1:]:
            raise InputError(f"fixed has shape {tuple(fixed.shape)}, but warped {tuple(warped.shape)}")
        batch, dtype = max(fixed.shape[0], warped.shape[0]), fields.working_dtype(fixed, warped)
        fields.check_batch(fixed, "fixed", batch)
        fields.check_batch(warped, "warped", batch)
        if mask is not None:
            if mask.shape[1:] != (needed := (1, *fixed.shape[2:])):
                raise InputError(f"mask must have shape {needed} after its batch axis, not {tuple(mask.shape[1:])}")
            fields.check_batch(mask, "mask", batch)
            mask = mask.to(dtype)
        with autograd.full_precision(warped):
            return self._compare(fixed.to(dtype), warped.to(dtype).expand(batch, *warped.shape[1:]), mask)

    def _compare(self, fixed: Tensor, warped: Tensor, mask: Tensor | None) -> Tensor:
        raise NotImplementedError


def integral(values: Tensor, mask: Tensor | None, spacing: tuple[float, ...]) -> Tensor:
    """∫ mask · values dx, summed over channels: (B,)."""
    volume = math.prod(fields.per_axis(spacing, values.ndim - 2))
    return fields.item_sums(values if mask is None else values * mask) * volume


def in_voxels(length: float | None, default: int, spacing: tuple[float, ...]) -> tuple[int, ...]:
    """A world length as whole voxels along each axis, at least one. None is `default` voxels of the finest axis."""
    length = default * min(spacing) if length is None else length
    return tuple(max(1, round(length / step)) for step in spacing)


class SquaredDifference(Similarity):
    """½ ∫ mask · |warped − fixed|² dx."""

    def __init__(self, *, spacing: Lengths = 1.0) -> None:
        super().__init__()
        self.spacing = fields.positive(spacing, "spacing")

    def _compare(self, fixed: Tensor, warped: Tensor, mask: Tensor | None) -> Tensor:
        return integral((warped - fixed).square(), mask, self.spacing) / 2


class LNCC(Similarity):
    """−∫ mask · cov² / ((var_fixed + floor)(var_warped + floor)) dx, summed over channels, with moments over a box.

    Args:
        radius: half the side of the box, in world units. The default is two voxels of the finest axis.
        floor: the variance below which a box counts as flat. The default suits intensities of about 0 to 1.
    """

    def __init__(self, *, radius: float | None = None, floor: float = 1e-4, spacing: Lengths = 1.0) -> None:
        super().__init__()
        self.radius = None if radius is None else fields.positive(radius, "radius")[0]
        (self.floor,), self.spacing = fields.positive(floor, "floor"), fields.positive(spacing, "spacing")

    def _compare(self, fixed: Tensor, warped: Tensor, mask: Tensor | None) -> Tensor:
        spacing = fields.per_axis(self.spacing, fixed.ndim - 2)
        radius = fields.in_3d(in_voxels(self.radius, 2, spacing), 0)
        weight = None if mask is None else fields.as_volume(mask)
        value = autograd.lncc(fields.as_volume(fixed), fields.as_volume(warped), weight, radius, self.floor)
        return value * math.prod(spacing)
