"""What only one of two roughly aligned images shows: a skull, a missing slab, or the lost part of a torn section.

There the other image is blank. Its blank is then no background to be matched, but data that are missing.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.images.prepare.view import eroded, outline, outline_within
from lddmm_torch.images.start.agreement import Judge
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.reverse import moving_in_fixed_world
from lddmm_torch.matching.volume import Volume, resampled
from lddmm_torch.ops.layout import sent


def _as_mask(region: np.ndarray, like: Tensor) -> Tensor:
    return sent(region[None, None], like)


def _as_region(mask: Tensor) -> np.ndarray:
    return (mask[0, 0] > 0.5).cpu().numpy()


def _outline(volume: Volume) -> Tensor:
    return _as_mask(outline(volume.values[0].cpu().numpy()), volume.values)


def _unmasked(region: Tensor, volume: Volume) -> Tensor:
    return region if volume.mask is None else region * volume.mask


def _without_blank(volume: Volume, coarse: Volume) -> Volume:
    rough = _as_region(resampled(_outline(coarse), coarse.grid, np.eye(4)[None], volume.grid))
    inside = _as_mask(outline_within(rough, volume.values[0].cpu().numpy()), volume.values)
    return replace(volume, mask=_unmasked(inside, volume))


def _coarse_level(pyramid: Pyramid) -> Level:
    return pyramid.fetched(pyramid.shrink_for(constants.SEARCH_VOXELS * (4 if pyramid.ndim == 2 else 2)))


def without_missing(pyramid: Pyramid, matrix: np.ndarray) -> Pyramid | None:
    """The pair, with the blank masked in each image that lacks much of the other's subject, if one does."""
    level, finest = _coarse_level(pyramid), pyramid.level(1)
    swapped = Level(level.moving, level.fixed, level.spacing, level.ndim, level.reach, False)
    lacks = Overlap(swapped, np.linalg.inv(matrix)).is_incomplete, Overlap(level, matrix).is_incomplete
    if not any(lacks):
        return None
    images = zip((finest.fixed, finest.moving), (level.fixed, level.moving), lacks, strict=True)
    return pyramid.with_images(*(_without_blank(fine, coarse) if short else fine for fine, coarse, short in images))


class Overlap:
    """The two subjects' regions on a level's grid, under an affine map.

    Attributes:
        known: where neither image is masked or beyond its data.
        common, alone: the parts of the fixed subject that the moving one covers, and leaves blank.
    """

    @classmethod
    def of(cls, pyramid: Pyramid, matrix: np.ndarray) -> Self:
        return cls(_coarse_level(pyramid), matrix)

    def __init__(self, level: Level, matrix: np.ndarray) -> None:
        self.level, self.matrix, self.known = level, matrix, np.ones(level.grid.shape, bool)
        for mask in moving_in_fixed_world(level, matrix).mask, level.fixed.mask:
            self.known &= True if mask is None else _as_region(mask)
        fixed, moving = (_unmasked(_outline(volume), volume) for volume in (level.fixed, level.moving))
        carried = resampled(moving, level.moving.grid, matrix[None], level.grid)
        own, other = _as_region(fixed) & self.known, _as_region(carried)
        self.common, self.alone = own & other, own & ~other

    def _core(self, region: np.ndarray, depth: int) -> np.ndarray:
        steps = np.round(depth * self.level.spacing / self.level.grid.spacing).astype(int)
        return eroded(region | ~self.known, steps) & self.known

    @property
    def is_incomplete(self) -> bool:
        """Whether the moving image is blank deep within the fixed subject."""
        deep = self._core(self.alone, constants.MISSING_DEPTH)
        return bool(deep.sum() > constants.MISSING_SHARE * self.common.sum())

    @property
    def insides_agree(self) -> bool:
        """Outlines also differ when one subject is a deformed copy of the other, and must then be matched.

        The blank is what is wrong only if the edges inside both outlines already agree far beyond chance.
        """
        level = self.level  # it has blurred both regions outwards by about a voxel
        inside = replace(level.fixed, mask=_as_mask(self._core(self.common, 1), level.values))
        (score,), _ = Judge(inside, level.moving, level.ndim)(self.matrix[None])
        return bool(score >= constants.CLEAR_SCORE)
