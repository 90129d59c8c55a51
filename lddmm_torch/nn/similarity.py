"""The data term D. Every similarity is lowest for the best match, and gives one number for each item of a batch."""

import math
from functools import partial

import torch
from torch import Tensor, nn

from lddmm_torch import constants, ops
from lddmm_torch.errors import InputError
from lddmm_torch.nn import fields
from lddmm_torch.nn.fields import Lengths, thinned
from lddmm_torch.nn.stored import inherits
from lddmm_torch.nn.terms import CalibratedTerm, DifferenceTerm, FixedLevel, Term
from lddmm_torch.ops import autograd
from lddmm_torch.ops.layout import Workspace

_SAMPLES = 30_000  # voxels from which the agreement of intensities is judged


class Similarity(nn.Module):
    """The base of the similarities. A subclass defines `compare`, and this class checks and casts its arguments."""

    def forward(self, fixed: Tensor, warped: Tensor, mask: Tensor | None = None) -> Tensor:
        """Return D, of shape (B,), for two images (B or 1, C, *spatial). A mask (B or 1, 1, *spatial) weighs voxels."""
        fields.image_ndim(fixed, "fixed")
        if warped.shape[1:] != fixed.shape[1:]:
            raise InputError(f"fixed has shape {tuple(fixed.shape)}, but warped {tuple(warped.shape)}")
        batch, dtype = max(fixed.shape[0], warped.shape[0]), fields.working_dtype(fixed, warped)
        fields.check_batch(fixed, "fixed", batch)
        fields.check_batch(warped, "warped", batch)
        if mask is not None:
            fields.check_mask(mask, fixed, batch)
            mask = mask.to(dtype)
        with autograd.full_precision(warped):
            return self.compare(fixed.to(dtype), warped.to(dtype).expand(batch, *warped.shape[1:]), mask)

    def compare(self, fixed: Tensor, warped: Tensor, mask: Tensor | None) -> Tensor:
        """Return D for arguments that `forward` has checked. They have one floating type, and `warped` has B items."""
        raise NotImplementedError(f"{type(self).__name__} must define compare or forward")

    def bind(self, level: FixedLevel) -> Term:
        """Return D on one level of the solver. Unless a subclass knows better, autograd gives its derivative."""
        return CalibratedTerm(level, self)


def is_plain(module: nn.Module, kind: type[Similarity]) -> bool:
    """Whether the module is that built-in similarity, with its mathematics unchanged."""
    return isinstance(module, kind) and inherits(module, kind, "forward", "compare")


def integral(values: Tensor, mask: Tensor | None, spacing: tuple[float, ...]) -> Tensor:
    """∫ mask · values dx, summed over channels: (B,)."""
    volume = math.prod(fields.per_axis(spacing, values.ndim - 2))
    return fields.item_sums(values if mask is None else values * mask) * volume


def in_voxels(length: float | None, default: int, spacing: tuple[float, ...]) -> tuple[int, ...]:
    """A world length as whole voxels along each axis, at least one. None is `default` voxels of the finest axis."""
    length = default * min(spacing) if length is None else length
    return tuple(max(1, round(length / step)) for step in spacing)


class SquaredDifference(Similarity):
    """The similarity D = ½ ∫ mask · |warped − fixed|² dx, for voxels that are `spacing` world units wide."""

    def __init__(self, *, spacing: Lengths = 1.0) -> None:
        super().__init__()
        self.spacing = fields.positive(spacing, "spacing")

    def compare(self, fixed: Tensor, warped: Tensor, mask: Tensor | None) -> Tensor:
        return integral((warped - fixed).square(), mask, self.spacing) / 2

    def bind(self, level: FixedLevel) -> Term:
        if not is_plain(self, SquaredDifference):
            return super().bind(level)
        return DifferenceTerm(level, constants.LAMBDA_SQUARED["ssd"])


class LNCC(Similarity):
    """The similarity D = −∫ mask · cov² / ((var_fixed + floor)(var_warped + floor)) dx, summed over channels.

    The covariance and the variances are those of the two images within a box around x.

    Args:
        radius: half the side of the box, in world units. The default is two voxels of the finest axis.
        floor: the variance below which a box counts as flat. The default suits intensities of about 0 to 1.
        difference_weight: adds up to this much of ½∫(warped − gain·fixed)², as far as one gain makes the two images
            agree. Correlation sees nothing inside a large uniform region, such as a ventricle, and that term does.
    """

    difference_weight = 0.0

    def __init__(
        self, *, radius: float | None = None, floor: float = 1e-4, difference_weight: float = 0, spacing: Lengths = 1.0
    ) -> None:
        super().__init__()
        self.radius = None if radius is None else fields.positive(radius, "radius")[0]
        (self.floor,), self.spacing = fields.positive(floor, "floor"), fields.positive(spacing, "spacing")
        self.difference_weight = fields.not_negative(difference_weight, "difference_weight")

    def compare(self, fixed: Tensor, warped: Tensor, mask: Tensor | None) -> Tensor:
        spacing, value = fields.per_axis(self.spacing, fixed.ndim - 2), warped.new_zeros(())
        if self.difference_weight:
            some = partial(thinned, stride=_stride(warped))
            gain, share = _agreement(some(fixed), some(warped), None if mask is None else some(mask))
            fixed = fixed * gain.view(-1, *[1] * (fixed.ndim - 1))
            value = self.difference_weight * share * integral((warped - fixed).square(), mask, spacing) / 2
        radius = fields.in_3d(in_voxels(self.radius, constants.WINDOW_RADIUS, spacing), 0)
        weight = None if mask is None else fields.as_volume(mask)
        correlation = autograd.lncc(fields.as_volume(fixed), fields.as_volume(warped), weight, radius, self.floor)
        return value + correlation * math.prod(spacing)

    def bind(self, level: FixedLevel) -> Term:
        return CorrelationTerm(level, self) if is_plain(self, LNCC) else super().bind(level)


def _stride(images: Tensor) -> int:
    return max(1, round(math.sqrt(images[0].numel() / _SAMPLES)))


def _agreement(f: Tensor, w: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """For each item, the gain from fixed to warped intensities, and from 0 to 1 how well it explains them."""
    counted = (f != 0).to(w) * (1 if weight is None else weight)

    def total(values: Tensor) -> Tensor:
        return fields.item_sums(counted * values)

    ff, ww = total(f * f).clamp(min=1e-9), total(w * w).clamp(min=1e-9)
    gain, spread = (ww / ff).sqrt(), ww - total(w).square() / total(torch.ones_like(w)).clamp(min=1e-9)
    low, high = constants.AGREEMENT
    return gain, ((1 - (ww - gain * total(f * w)) / spread.clamp(min=1e-9) - low) / (high - low)).clamp(0, 1)


class CorrelationTerm(Term):
    """`gain` takes the fixed image's intensities to the moving one's."""

    difference, gain, is_capturable = 0.0, 1.0, True

    def __init__(self, level: FixedLevel, module: LNCC) -> None:
        super().__init__(level, constants.LAMBDA_SQUARED["lncc"])
        self.module, self.stride = module, _stride(level.values)

    def calibrate(self, warped: Tensor, weight: Tensor | None) -> None:
        gain, share = _agreement(thinned(self.fixed, self.stride), warped, weight)
        self.gain, self.difference = torch.stack([gain[0], self.module.difference_weight * share[0]]).tolist()

    def __call__(self, warped: Tensor, weight: Tensor | None, work: Workspace) -> tuple[Tensor, Tensor]:
        return self.between(self.fixed, warped, weight, work)

    def between(self, fixed: Tensor, warped: Tensor, weight: Tensor | None, work: Workspace) -> tuple[Tensor, Tensor]:
        """For any part of the images."""
        return ops.lncc(fixed, warped, weight, self.level.radius, self.module.floor, work, self.difference, self.gain)
