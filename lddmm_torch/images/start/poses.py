"""The space in which the affine start is sought: a kind of map, the subjects' centres, and the levels to search on."""

import copy
import math
from typing import Self

import numpy as np

from lddmm_torch import constants
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.images.prepare.view import rim_of
from lddmm_torch.images.start.affine_fit import AffineFit, Kind
from lddmm_torch.images.start.agreement import Judge
from lddmm_torch.images.start.denoising import denoised
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import Volume
from lddmm_torch.nn.similarity import Similarity


def mass_moments(volume: Volume) -> tuple[np.ndarray, float]:
    """The centre of mass in the world, and the root mean square distance from it."""
    values = volume.values[0].mean(0).cpu().numpy().astype(np.float64)  # of a level that is some 20 voxels across
    rim = rim_of(values)
    # A subject may be darker than its surroundings, as on a microscope slide.
    background = np.median(rim) if np.median(rim) > 0.8 else 0
    mass = np.sqrt(np.maximum(np.abs(values - background) - 0.05, 0)).ravel() + 1e-12
    points = volume.grid.points().reshape(-1, 3)
    centre = np.average(points, 0, mass)
    return centre, math.sqrt(np.average(((points - centre) ** 2).sum(1), 0, mass)) + 1e-3 * volume.grid.spacing.min()


class Poses:
    """Matrices of one kind, from the fixed world to the moving one.

    Attributes:
        shrink: of the level on which whole subjects are turned.
        rough, middle: of the two levels on which poses are refined and scored.
        rigid: the kind without its stretches.
        centred: the shift that joins the centres of mass.
        zooms: (N, 3, 3), the sizes that are worth a try.
    """

    def __init__(self, pyramid: Pyramid, kind: Kind, similarity: Similarity) -> None:
        self.pyramid, self.kind, self.similarity, self.ndim = pyramid, kind, similarity, pyramid.ndim
        self._judges: dict[Level, Judge] = {}
        self.rigid: Kind = "translation" if kind == "translation" else "rigid"
        self.shrink = pyramid.shrink_for(constants.SEARCH_VOXELS)
        # A picture has so few voxels that it is judged on finer levels.
        self.rough = max(self.shrink // (2 if self.ndim == 2 else 1), 1)
        self.middle = max(self.rough // 2, 1)
        level = self.level(self.shrink)
        (self.centre, self.radius), (self.target, other_radius) = mass_moments(level.fixed), mass_moments(level.moving)
        self.centred = homogeneous(np.eye(3), self.target - self.centre)
        # Unequal radii mean subjects of unequal size, or unequal fields of view. Both readings are tried.
        ratio = other_radius / self.radius
        zooms = [1, ratio] if kind != self.rigid and abs(math.log(ratio)) >= 0.1 else [1]
        self.zooms = np.array([np.diag([zoom, zoom, zoom if self.ndim == 3 else 1.0]) for zoom in zooms])

    def level(self, shrink: int) -> Level:
        """Each step of a fit is decided on the host, so the search's own levels, which are small, lie there too."""
        shrink = max(shrink, 1)
        return self.pyramid.fetched(shrink) if shrink >= self.middle else self.pyramid.level(shrink)

    def fit(self, shrink: int, clear: bool = False) -> AffineFit:
        return AffineFit(self.level(shrink), self.similarity, self.centre, self.radius, clear)

    def scores(self, shrink: int, matrices: np.ndarray) -> np.ndarray:
        """Of many poses at once, on the images' device. Lower is better."""
        return AffineFit(self.pyramid.level(shrink), self.similarity, self.centre, self.radius, False).scores(matrices)

    def denoised(self) -> Self:
        """The same, on images that are fit for a final map."""
        poses = copy.copy(self)
        poses.pyramid = denoised(self.pyramid)
        return poses

    def judge(self, level: Level) -> Judge:
        if level not in self._judges:
            self._judges[level] = Judge(level.fixed, level.moving, self.ndim)
        return self._judges[level]
