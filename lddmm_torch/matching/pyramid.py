"""The two images at every resolution."""

from __future__ import annotations

import copy
import math

import numpy as np

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.matching.level import Level, Trust
from lddmm_torch.matching.volume import Volume


def voxel_size(box: Grid) -> float:
    """The geometric mean of the spacings, which thick slices raise only a little above their median."""
    spacing = box.spacing[int(box.shape[0] == 1) :]
    return float(min(spacing.prod() ** (1 / len(spacing)), constants.THICKEST_VOXEL * np.median(spacing)))


class Pyramid:
    """Levels are made when first asked for. `Level` describes `reach` and `whole`.

    Attributes:
        unit: the world length that counts as one voxel, so that the header's units do not matter.
        extent: of the fixed image's box along its longest axis, in units.
    """

    def __init__(
        self,
        fixed: Volume,
        moving: Volume,
        *,
        ndim: int | None = None,
        unit: float | None = None,
        reach: int = constants.WINDOW_RADIUS,
        whole: bool = False,
    ) -> None:
        self.box = fixed.grid
        self.ndim, self.unit = ndim or (3 if self.box.shape[0] > 1 else 2), unit or voxel_size(self.box)
        self.extent = round(float((self.box.spacing * (np.array(self.box.shape) - 1)).max() / self.unit), 2)
        self._options = self.ndim, reach, whole
        self._levels = {1: Level(fixed, moving.coarsened(self.unit / 1.5), self.unit, *self._options)}
        self._fetched: dict[int, Level] = {}

    def level(self, shrink: int) -> Level:
        if shrink not in self._levels:
            finer, spacing = self.level(shrink // 2), shrink * self.unit
            images = finer.fixed.coarsened(spacing), finer.moving.coarsened(spacing)
            self._levels[shrink] = Level(images[0], images[1], spacing, *self._options)
        return self._levels[shrink]

    def fetched(self, shrink: int) -> Level:
        """A coarse level on the CPU, for work that would wait for a device after every few launches."""
        if self._levels[1].values.is_cpu:
            return self.level(shrink)
        if shrink not in self._fetched:
            if finer := self._fetched.get(shrink // 2):
                fixed, moving = (volume.coarsened(shrink * self.unit) for volume in (finer.fixed, finer.moving))
            else:
                fixed, moving = self.level(shrink).fixed.cpu(), self.level(shrink).moving.cpu()
            self._fetched[shrink] = Level(fixed, moving, shrink * self.unit, *self._options)
        return self._fetched[shrink]

    @property
    def _affordable_shrink(self) -> int:
        shrink, coarsest = 1, self.shrink_for(constants.COARSEST_LEVEL[1])
        while shrink < coarsest and self.level(shrink).values.numel() > constants.COSTLY:
            shrink *= 2
        return shrink

    @property
    def affordable(self) -> Level:
        """The finest level that is not costly: the one on which evidence is gathered."""
        return self.level(self._affordable_shrink)

    def trusting(self, trust: Trust) -> Pyramid:
        """With weights on the affordable level's grids. There they join the masks, and finer levels borrow them."""
        shrink, level, pyramid = self._affordable_shrink, self.affordable, copy.copy(self)
        fixed, moving = (
            image.weighted(own.values) if own else image
            for image, own in zip((level.fixed, level.moving), trust, strict=True)
        )
        pyramid._levels = {finer: each.trusting(trust) for finer, each in self._levels.items() if finer < shrink}
        pyramid._levels[shrink], pyramid._fetched = Level(fixed, moving, level.spacing, *self._options), {}
        return pyramid

    def with_images(self, fixed: Volume, moving: Volume) -> Pyramid:
        ndim, reach, whole = self._options
        return Pyramid(fixed, moving, ndim=ndim, unit=self.unit, reach=reach, whole=whole)

    def shrink_for(self, voxels: int) -> int:
        """The level that is nearest to that many voxels across."""
        return 2 ** max(0, round(math.log2(self.extent / voxels)))

    def cell(self, grid: Grid) -> float:
        """The volume of a grid's voxel, in units."""
        return float(np.prod(grid.spacing[-self.ndim :] / self.unit))
