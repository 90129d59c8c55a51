"""Candidates for the affine start: as the headers lie, turned about the centres of mass, and shifted in every way."""

import copy
import math
from typing import Self

import numpy as np

from lddmm_torch import constants
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.images.prepare.view import rim_of
from lddmm_torch.images.start.affine_fit import AffineFit, Kind, turns
from lddmm_torch.images.start.agreement import Judge
from lddmm_torch.images.start.denoising import denoised
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import Volume
from lddmm_torch.nn.similarity import Similarity

_ROTATIONS = 900
_TURNS_KEPT, _SHIFTS_KEPT, _PEAKS = 6, 4, 2
_SHIFTED_AT_ONCE = 200_000  # voxels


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


def rotations(ndim: int) -> np.ndarray:
    """Evenly spread rotations (N, 3, 3): about 20° apart in 3D, 10° in 2D."""
    if ndim == 2:
        return turns(np.outer(np.arange(36) * math.pi / 18, [0, 0, 1]))
    # Unit quaternions on Alexa's super-Fibonacci spiral.
    s = np.arange(_ROTATIONS) + 0.5
    alpha, beta = 2 * math.pi * s / math.sqrt(2), 2 * math.pi * s / 1.533751168755204
    near, far = np.sqrt(s / _ROTATIONS), np.sqrt(1 - s / _ROTATIONS)
    axis = np.stack([near * np.sin(alpha), near * np.cos(alpha), far * np.sin(beta)], 1)
    return turns(axis * (2 * np.arccos(far * np.cos(beta)) / np.linalg.norm(axis, axis=1))[:, None])


def _about(centre: np.ndarray, target: np.ndarray, linears: np.ndarray) -> np.ndarray:
    """The matrices (N, 4, 4) with those linear parts that take a centre to a target."""
    matrices = np.tile(np.eye(4), (len(linears), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = linears, target - linears @ centre
    return matrices


class Poses:
    """Proposes matrices (N, 4, 4) of one kind, from the fixed world to the moving one.

    Attributes:
        shrink: of the level on which whole subjects are turned.
        rough, middle: of the levels on which all poses are judged, and the best few.
        centred: the shift that joins the centres of mass.
    """

    def __init__(self, pyramid: Pyramid, kind: Kind, similarity: Similarity) -> None:
        self.pyramid, self.kind, self.similarity, self.ndim = pyramid, kind, similarity, pyramid.ndim
        self.shrink = pyramid.shrink_for(constants.SEARCH_VOXELS)
        # A picture has so few voxels that it is judged on finer levels.
        self.rough = max(self.shrink // (2 if self.ndim == 2 else 1), 1)
        self.middle = max(self.rough // 2, 1)
        level = pyramid.level(self.shrink)
        (self.centre, self.radius), (self.target, other_radius) = mass_moments(level.fixed), mass_moments(level.moving)
        self.centred = homogeneous(np.eye(3), self.target - self.centre)
        # Unequal radii mean subjects of unequal size, or unequal fields of view. Both readings are tried.
        ratio = other_radius / self.radius
        zooms = [1, ratio] if kind in ("similarity", "affine") and abs(math.log(ratio)) >= 0.1 else [1]
        self.zooms = np.array([np.diag([zoom, zoom, zoom if self.ndim == 3 else 1.0]) for zoom in zooms])
        self.turns = np.eye(3)[None] if kind == "translation" else rotations(self.ndim)

    def fit(self, shrink: int, clear: bool = False) -> AffineFit:
        return AffineFit(self.pyramid.level(max(shrink, 1)), self.similarity, self.centre, self.radius, clear)

    def denoised(self) -> Self:
        """The same, on images that are fit for a final map."""
        poses = copy.copy(self)
        poses.pyramid = denoised(self.pyramid)
        return poses

    def judge(self, shrink: int) -> Judge:
        level = self.pyramid.level(max(shrink, 1))
        return Judge(level.fixed, level.moving, self.ndim)

    def upright(self) -> np.ndarray:
        """As the headers lie, with the centres of the boxes joined, and with the centres of mass joined."""
        boxes = homogeneous(np.eye(3), self.pyramid.level(1).moving.grid.centre - self.pyramid.box.centre)
        return np.array([np.eye(4), boxes, *_about(self.centre, self.target, self.zooms)])

    def turned(self) -> np.ndarray:
        """The best turns about the centres of mass. In 3D the next coarser level first weeds out most of them."""
        matrices = _about(self.centre, self.target, (self.turns @ self.zooms[:, None]).reshape(-1, 3, 3))
        if len(matrices) >= _ROTATIONS and self.pyramid.extent >= constants.SEARCH_VOXELS:
            matrices = matrices[
                np.argsort(self.fit(2 * self.shrink).scores(matrices), kind="stable")[: _ROTATIONS // 6]
            ]
        return matrices[np.argsort(self.fit(self.shrink).scores(matrices), kind="stable")[:_TURNS_KEPT]]

    def tilts(self) -> np.ndarray:
        """The linear parts (N, 3, 3) under which shifts are searched after the upright one: all turns of a picture,
        and of a volume those that are about 20° from upright."""
        if self.kind == "translation":
            return np.zeros((0, 3, 3))
        if self.ndim == 2:
            return (self.turns @ self.zooms[:, None]).reshape(-1, 3, 3)[1:]
        golden = (1 + math.sqrt(5)) / 2
        corners = np.array([np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)])
        return turns(corners * math.radians(20) / math.hypot(1, golden))  # of an icosahedron

    def shifted(self, linears: np.ndarray) -> np.ndarray:
        """The best of all shifts under those linear parts, on the rough level or, if that is large, a coarser."""
        matrices = _about(self.pyramid.box.centre, self.pyramid.level(1).moving.grid.centre, linears)
        shrink = self.rough
        while len(matrices) and self.pyramid.extent / shrink >= constants.LEAST_SHIFTED:
            judge = self.judge(shrink)
            if (
                voxels := math.prod(map(max, judge.canvas(matrices).shape, judge.grid.shape))
            ) <= constants.MOST_SHIFTED:
                batches = np.array_split(matrices, min(len(matrices), -(-len(matrices) * voxels // _SHIFTED_AT_ONCE)))
                found, scores = map(np.concatenate, zip(*(judge.best_shifts(b, _PEAKS) for b in batches), strict=True))
                count = np.count_nonzero(scores >= constants.WITHIN_REACH * scores.max())
                return found[np.argsort(-scores, kind="stable")[: np.clip(count, 2, _SHIFTS_KEPT)]]
            shrink *= 2
        return matrices[:0]
