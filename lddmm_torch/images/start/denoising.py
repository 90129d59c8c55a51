"""The images on which a linear map is fitted as the result, where noise must not draw it a fraction of a voxel off."""

from collections.abc import Sequence
from dataclasses import replace

from lddmm_torch import constants
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import Volume, blur_band, boxes, cleared, filtered


def _band_limited(volume: Volume, radius: Sequence[int]) -> Volume:
    """Interpolation weakens the shortest waves most halfway between voxels, so their noise would draw a fit there."""
    bands = tuple(blur_band(size, constants.BAND_LIMIT) for size in volume.grid.shape)
    reach = [r + round(2 * constants.BAND_LIMIT) for r in radius]
    mask = None if volume.mask is None else cleared(volume.mask, reach)
    return Volume(filtered(volume.values, bands), volume.grid, mask)


def denoised(pyramid: Pyramid) -> Pyramid:
    """Both images smoothed, and each fixed voxel weighted by v/(v + mean v) for the variance v of its window.

    Correlation would otherwise trust a window of pure noise as much as one that holds an edge.
    """
    level = pyramid.level(1)
    fixed = _band_limited(level.fixed, level.radius)
    windows, counted = boxes(fixed.values, level.radius), 1 if fixed.mask is None else fixed.mask
    variance = filtered(fixed.values.square(), windows).sub_(filtered(fixed.values, windows).square_())
    variance = variance.mean(1, keepdim=True).clamp_(min=0)
    usual = (variance * counted).mean() / (1 if fixed.mask is None else fixed.mask.mean()) + constants.VARIANCE_FLOOR
    weight = variance.div_(variance + usual).mul_(counted)
    return pyramid.with_images(replace(fixed, mask=weight), _band_limited(level.moving, level.radius))
