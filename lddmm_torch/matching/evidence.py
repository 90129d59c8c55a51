"""What the images say of a map, beyond the mismatch that it was fitted to."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.volume import Volume, blur_band, boxes, filtered, spanning_grid
from lddmm_torch.nn.fields import item_sums
from lddmm_torch.ops.layout import Placement, Workspace


def warped_volume(level: Level, found: NodeMap) -> Volume:
    """A level's moving image under a map, which is zero where no voxel matters. Its mask is what counts."""
    placement, matrix = Placement.spanning(level.grid.shape, found.grid.shape), found.matrix_to(level.moving.grid)
    warped = ops.warp(level.moving.values, found.nodes, placement, matrix, work=Workspace(level.support))[0]
    return Volume(warped, level.grid, level.weight(found.nodes, placement, found.grid, found.world))


def warped_and_weight(level: Level, found: NodeMap) -> tuple[Tensor, Tensor]:
    """The values of `warped_volume`, and how much each voxel counts. Both are zero where none matters."""
    warped = warped_volume(level, found)
    return warped.values, level.confined(torch.ones_like(level.values[:, :1]) if warped.mask is None else warped.mask)


class LocalCorrelation:
    """Of other images with one fixed image, in the box around each voxel. Channels are pooled."""

    def __init__(self, fixed: Tensor, radius: Sequence[int], floor: float) -> None:
        self._fixed, self._floor, self._boxes = fixed, floor, boxes(fixed, radius)
        self._mean, self._variance = self._moments(fixed)

    def _covariance(self, a: Tensor, b: Tensor, mean_a: Tensor, mean_b: Tensor) -> Tensor:
        return filtered(_pooled(a * b), self._boxes).sub_(_pooled(mean_a * mean_b))

    def _moments(self, image: Tensor) -> tuple[Tensor, Tensor]:
        mean = filtered(image, self._boxes)
        return mean, self._covariance(image, image, mean, mean).clamp_(min=0)

    def __call__(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        """ρ with its sign, and the geometric mean of the variances."""
        mean, variance = self._moments(warped)
        scale = (variance + self._floor).mul_(self._variance + self._floor).sqrt_()
        covariance = self._covariance(self._fixed, warped, self._mean, mean)
        return covariance.div_(scale), variance.mul_(self._variance).sqrt_()


def _pooled(channels: Tensor) -> Tensor:
    return channels.mean(1, True) if channels.shape[1] > 1 else channels


def weighted_mean(values: Tensor, weight: Tensor) -> float:
    return float(item_sums((values * weight)[None]) / item_sums(weight[None]).clamp(min=1e-12))


def local_fit(level: Level, found: NodeMap) -> tuple[Tensor, Tensor, Tensor]:
    """Under a map, around each voxel of a level: ρ², the geometric mean of the variances, and how much it counts."""
    warped, weight = warped_and_weight(level, found)
    correlation, variance = LocalCorrelation(level.values, level.radius, constants.VARIANCE_FLOOR)(warped)
    return correlation**2, variance, weight


class FineDetail:
    """The finest detail of a level, which the coarser ones lack. It is held out from a map that was fitted on those.

    A map that has found true counterparts lines this detail up although it never saw it. One that has only made the
    coarse images look alike does not.
    """

    def __init__(self, level: Level) -> None:
        self.level = level = _some_slices(level)
        sizes = zip(level.grid.shape, level.radius, strict=True)
        self._blur = tuple(blur_band(n, max(constants.DETAIL_WIDTH * r, 0.1)) for n, r in sizes)
        detail, rest = self._parts(level.values)
        wide = [2 * r for r in level.radius]
        self._of_detail = LocalCorrelation(detail, level.radius, constants.DETAIL_FLOOR)
        self._of_rest = LocalCorrelation(rest, wide, constants.VARIANCE_FLOOR)
        self._within: Tensor | float = 1.0
        if level.fixed.mask is not None:  # the wide windows must not take the edge of the support for the image's
            self._within = filtered(level.confined(torch.ones_like(rest[:, :1])), boxes(rest, wide)) ** 32

    def _parts(self, values: Tensor) -> tuple[Tensor, Tensor]:
        blurred = filtered(values, self._blur)
        return values - blurred, blurred

    def agreement(self, found: NodeMap) -> float:
        """The mean product of the detail's local correlation and that of the rest, weighted by contrast.

        The second factor tells the sign to expect, which in images of two modalities varies from place to place.
        """
        warped, weight = warped_and_weight(self.level, found)
        detail, rest = self._parts(warped)
        of_rest, variance = self._of_rest(rest)
        return weighted_mean(self._of_detail(detail)[0] * of_rest, weight * self._within * variance.sqrt())


def _some_slices(level: Level) -> Level:
    """A large volume is thinned across its thickest slices. The same few of them serve every map."""
    grid, fixed = level.grid, level.fixed
    axis, shape = int(grid.spacing.round(3).argmax()), list(grid.shape)
    shape[axis] = max(math.ceil(shape[axis] * constants.DETAIL_VOXELS / math.prod(shape)), 8)
    if level.ndim == 2 or 2 * shape[axis] > grid.shape[axis]:
        return level
    bands = Placement.spanning(shape, grid.shape).bands
    mask = None if fixed.mask is None else filtered(fixed.mask, bands)
    slices = Volume(filtered(fixed.values, bands), spanning_grid(grid, shape), mask)
    return Level(slices, level.moving, level.spacing, level.ndim, level.reach, False).trusting(level.trust)
