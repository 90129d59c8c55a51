"""Which voxels have no counterpart: a lesion, a tear, burnt-in marks, or whatever else only one image shows.

As in Tward et al. (2020), they are the outliers of the relation between the two images' intensities. Here a voxel may
take its counterpart from anywhere within a reach, so that what is merely misaligned keeps its weight.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.matching.evidence import warped_and_weight
from lddmm_torch.matching.level import Level, Trust
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.reverse import moving_in_fixed_world
from lddmm_torch.matching.side_by_side import together
from lddmm_torch.matching.volume import Volume, boxes, filtered, resampled
from lddmm_torch.ops.sorting import ascending

_BINS, _SAMPLES = 24, 100_000  # bins on either side of zero
_LEAST_SAMPLES = 20  # of a bin whose quartiles are to be believed
_LIFT = 4.0  # more than the whole range of prepared intensities
_TUKEY = 1.5


def _bins(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each voxel's place among the bins, and its whole and its fractional part."""
    place = (values / constants.INTENSITY_LIMIT).clamp_(-1, 1).add_(1).mul_(_BINS)
    return place, place.flatten().int(), place.frac()


def _fences(own: Tensor, bins: tuple[Tensor, Tensor, Tensor], weight: Tensor) -> tuple[Tensor, Tensor]:
    """Tukey's fences for `own` at each voxel, among the voxels at which the other image falls in the same `_bins`."""
    place, below, onward = bins
    values, places, counted = (x.flatten()[:: max(x.numel() // _SAMPLES, 1) | 1] for x in (own, place, weight))
    # One sort orders the values of all bins, each of which is lifted above the one before.
    lifts = torch.arange(2 * _BINS + 3, dtype=own.dtype, device=own.device) * _LIFT
    ordered = ascending(torch.where(counted > 0.5, values + places.round() * _LIFT, torch.inf))
    starts = torch.searchsorted(ordered, lifts - _LIFT / 2)
    starts, counts = starts[:-1], starts.diff()
    low, high = (ordered[(starts + counts * n // 4).clamp(max=len(ordered) - 1)] - lifts[:-1] for n in (1, 3))
    fences = (
        torch.where(counts < _LEAST_SAMPLES, sign * _LIFT, quartile + sign * _TUKEY * (high - low))
        for sign, quartile in ((-1, low), (1, high))
    )
    least, most = (
        fence.index_select(0, below).view_as(own).addcmul_(fence.diff().index_select(0, below).view_as(own), onward)
        for fence in fences
    )
    return least, most


def _highest(values: Tensor, radius: list[int]) -> Tensor:
    """In the box around each voxel. Each pass doubles the length of the runs whose highest values are known."""
    values = pad(values, np.repeat(radius[::-1], 2).tolist(), value=-torch.inf)
    for axis, steps in enumerate(radius, 2):
        run = 1
        while more := min(run, 2 * steps + 1 - run):
            length, run = values.shape[axis] - more, run + more
            values = torch.maximum(values.narrow(axis, 0, length), values.narrow(axis, more, length))
    return values


def _past(values: Tensor, limit: float) -> Tensor:
    """0 up to the limit, and 1 from twice that."""
    return (values / limit).sub_(1).clamp_(0, 1)


def unmatched(level: Level, found: NodeMap, reach: float) -> Tensor:
    """From 0 to 1, how surely each fixed voxel has no counterpart within that world distance of where a map leads."""
    warped, weight = warped_and_weight(level, found)
    own, radius = level.values.mean(1, True), np.round(reach / level.grid.spacing).astype(int).tolist()
    other, around, (core, speck) = _bins(warped.mean(1, True)), boxes(own, radius), constants.CORE

    def outlying(least: Tensor, most: Tensor) -> Tensor:
        return _past(torch.maximum(own - most, least - own), constants.OUTLIER).mul_(weight)

    least, most = _fences(own, other, weight)
    # A descent drags what is most alike into a lesion, which then widens that intensity's fences. So it is left out.
    here = outlying(least, most)
    if (crowded := _past(filtered(here, around), core)).any():
        least, most = _fences(own, other, weight * (1 - crowded))
        here = outlying(least, most)
    all_around = outlying(-_highest(-least, radius), _highest(most, radius))
    # The rim of such a region has counterparts within reach. It goes with its core, if that is more than a speck.
    cores = _past(filtered(all_around, around) / (filtered(here, around) + speck), core)
    return _highest(cores, radius).mul_(here) if cores.any() else cores


def without_unmatched(pyramid: Pyramid, found: NodeMap, inverse: NodeMap, reach: float) -> Pyramid | None:
    """The pair, with less weight on each image's `unmatched` voxels. None if there are next to none."""
    level, world = pyramid.affordable, found.world
    reverse = Level(moving_in_fixed_world(level, world), level.fixed, level.spacing, level.ndim, level.reach, False)

    def kept(grid: Grid, lost: Tensor, matrix: np.ndarray) -> Volume | None:
        if not (certainty := float(_past(lost.sum() / level.voxels, constants.LEAST_UNMATCHED))):
            return None
        return Volume(1 - resampled(certainty * lost, level.grid, matrix[None], grid), grid)

    forward, backward = together(
        level,
        partial(unmatched, level, found, reach),
        partial(unmatched, reverse, inverse._replace(world=np.eye(4)), reach),
    )
    trust = Trust(kept(level.grid, forward, np.eye(4)), kept(level.moving.grid, backward, np.linalg.inv(world)))
    return pyramid.trusting(trust) if any(trust) else None
