"""Mutual information with Parzen windows, in memory that is linear in the voxels.

Each voxel is spread over the four nearest cells of a fine joint histogram. The cubic B-spline windows are applied to
that small table afterwards, so their width costs nothing for each voxel.
"""

import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.nn import fields
from lddmm_torch.nn.similarity import Similarity, is_plain
from lddmm_torch.nn.terms import FixedLevel, Term
from lddmm_torch.ops.layout import Workspace

_CELLS_PER_BIN = 4
_CHUNK = 1 << 16
_TINY = 1e-12


def _cells(bins: int) -> int:
    return _CELLS_PER_BIN * (bins - 1)


def _locate(fixed: Tensor, warped: Tensor, cells: int) -> tuple[Tensor, Tensor, Tensor]:
    """The flat index of each voxel's cell, and how far into it the two intensities lie."""
    f, w = fixed.clamp(0, 1) * cells, warped.clamp(0, 1) * cells
    row, column = (x.detach().nan_to_num().floor().clamp(max=cells - 1) for x in (f, w))
    return (row * (cells + 1) + column).long(), f - row, w - column


def _chunks(*tensors: Tensor) -> list[tuple[Tensor, ...]]:
    """Pieces (B, C, n) small enough to stay in a CPU's cache."""
    flat = [tensor.flatten(2) for tensor in tensors]
    size = _CHUNK if flat[0].device.type == "cpu" else flat[0].shape[2]
    return list(zip(*(tensor.split(size, 2) for tensor in flat), strict=True))


def _histogram(fixed: Tensor, warped: Tensor, weight: Tensor | None, cells: int) -> Tensor:
    """(B, C, cells + 1, cells + 1). Each item's voxels are added in order, so threads do not change the sums."""
    side, dtype = cells + 1, warped.dtype if warped.is_mps else torch.float64
    sums = [warped.new_zeros((*warped.shape[:2], side * side), dtype=dtype)] * 4
    weight = warped.new_ones(()) if weight is None else weight
    for f, w, mass in _chunks(fixed.expand_as(warped), warped, weight.expand_as(warped)):
        index, down, across = _locate(f, w, cells)
        mass, down, across = mass.to(dtype), down.to(dtype), across.to(dtype)
        lower = mass * down
        moments = mass, lower, mass * across, lower * across
        sums = [total.scatter_add(2, index, moment) for total, moment in zip(sums, moments, strict=True)]
    one, down, across, both = sums
    joint = (
        one - down - across + both + (across - both).roll(1, 2) + (down - both).roll(side, 2) + both.roll(side + 1, 2)
    )
    return joint.unflatten(2, (side, side))


def _information(histogram: Tensor, bins: int) -> tuple[Tensor, Tensor]:
    """Mutual information (B, C), and its derivative by the histogram at constant total."""
    positions = torch.linspace(0, bins - 1, histogram.shape[-1], dtype=histogram.dtype, device=histogram.device)
    window = fields.cubic_bspline(positions[:, None] - torch.arange(-1, bins + 1, device=histogram.device))
    joint = window.T @ histogram @ window
    total = joint.sum(3, keepdim=True).sum(2, keepdim=True).clamp(min=_TINY)
    joint = joint.clamp(min=0) / total + _TINY
    pointwise = joint.log() - joint.sum(2, keepdim=True).log() - joint.sum(3, keepdim=True).log()
    return (joint * pointwise).sum(3).sum(2), window @ (pointwise / total) @ window.T


@torch.no_grad()
def mutual_information(
    fixed: Tensor, warped: Tensor, weight: Tensor | None = None, bins: int = 32
) -> tuple[Tensor, Tensor]:
    """−MI (B,) for intensities in [0, 1], and its derivative by `warped`, with no autograd."""
    cells = _cells(bins)
    information, by_histogram = _information(_histogram(fixed, warped, weight, cells), bins)
    table = by_histogram.flatten(2)
    slope = (table - table.roll(-1, 2)) * cells
    slope, change = slope.to(warped.dtype), (slope.roll(-cells - 1, 2) - slope).to(warped.dtype)
    gradient = warped.new_empty(warped.shape)
    for f, w, out in _chunks(fixed.expand_as(warped), warped, gradient):
        index, down, _ = _locate(f, w, cells)
        out.copy_((slope.gather(2, index) + down * change.gather(2, index)) * (w.clamp(0, 1) == w))
    return -information.sum(1).to(warped.dtype), gradient if weight is None else gradient.mul_(weight)


class MutualInformation(Similarity):
    """The similarity D = −Σ p(a, b) log(p(a, b) / p(a)p(b)), in nats and summed over channels.

    The joint density p of the two intensities comes from cubic B-spline Parzen windows. D does not grow with the image.

    Args:
        bins: along each axis of the joint histogram.
        limits: the intensities of the first and last bin. By default each channel of each image spans its own range.
    """

    def __init__(self, *, bins: int = 32, limits: tuple[float, float] | None = None) -> None:
        super().__init__()
        if limits is not None and not limits[0] < limits[1]:
            raise InputError(f"limits must be (low, high), not {limits}")
        self.bins, self.limits = fields.counted(bins, "bins", least=2), limits

    def compare(self, fixed: Tensor, warped: Tensor, mask: Tensor | None) -> Tensor:
        histogram = _histogram(self._scaled(fixed), self._scaled(warped), mask, _cells(self.bins))
        return -_information(histogram, self.bins)[0].sum(1).to(warped.dtype)

    def bind(self, level: FixedLevel) -> Term:
        return _InformationTerm(level, self) if is_plain(self, MutualInformation) else super().bind(level)

    def _scaled(self, image: Tensor) -> Tensor:
        if self.limits is not None:
            return (image - self.limits[0]) / (self.limits[1] - self.limits[0])
        return unit_range(image)


def unit_range(image: Tensor) -> Tensor:
    """Each channel of each item scaled to run from 0 to 1."""
    axes = tuple(range(2, image.ndim))
    image = image - image.amin(axes, keepdim=True)
    span = image.amax(axes, keepdim=True)
    return image / torch.where(span > 0, span, 1)


def with_fixed_bins(module: torch.nn.Module) -> MutualInformation | None:
    """If the module is mutual information that takes its limits from the images, the same for images in `unit_range`.

    In a descent such limits would follow the warped image's brightest voxel, and pull on that one voxel as hard as
    on all others together. Two more bins at each end leave room for a spline's overshoot.
    """
    if not (isinstance(module, MutualInformation) and is_plain(module, MutualInformation) and module.limits is None):
        return None
    room = 2 / (module.bins - 1)
    return MutualInformation(bins=module.bins + 4, limits=(-room, 1 + room))


class _InformationTerm(Term):
    """Times the number of voxels, so that it is a sum over them. A level with few voxels gets fewer bins."""

    is_capturable = True

    def __init__(self, level: FixedLevel, module: MutualInformation) -> None:
        super().__init__(level, constants.LAMBDA_SQUARED["mi"])
        self.bins = min(module.bins, max(8, round(level.voxels**0.5 / 3)))
        self.low, high = module.limits or (0.0, constants.HISTOGRAM_TOP)
        self.span = high - self.low

    def __call__(self, warped: Tensor, weight: Tensor | None, work: Workspace) -> tuple[Tensor, Tensor]:
        weight = self.level.confined(torch.ones_like(warped[:1, :1]) if weight is None else weight)
        fixed, warped = ((image - self.low) / self.span for image in (self.fixed, warped))
        value, derivative = mutual_information(fixed, warped, weight, self.bins)
        count = fields.item_sums(weight)
        return value * count, derivative * (count / self.span).view(-1, 1, 1, 1, 1)
