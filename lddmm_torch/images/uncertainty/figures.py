"""The measurements behind a verdict and an expected error. None is what the solver minimised, or has a modality."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.geometry.grid import apply_matrix
from lddmm_torch.images.start.agreement import Judge
from lddmm_torch.matching.both_ways import MeanMap
from lddmm_torch.matching.evidence import local_fit, warped_volume, weighted_mean
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.reverse import positions
from lddmm_torch.matching.volume import boxes, filtered
from lddmm_torch.ops.layout import affine_image, sent
from lddmm_torch.ops.sorting import argsorted


@dataclass(frozen=True)
class Figures:
    """Of a map, beside the default's two stiff maps of the coarse levels. docs/troubleshooting.md describes each.

    Attributes:
        overlap: the share of the smaller image's box that lies within the other's.
        edge_agreement: the correlation of the directions of the two images' edges, on the judged level.
        best_agreement: the higher of that correlation and the one on the next coarser level, which has less noise.
        edge_score: likewise, in standard deviations of chance.
        start_edge_agreement, start_edge_score: under the affine part alone. The score joins both levels.
        reverse_disagreement: the mean distance between the stiff maps of the two directions, as a share of the extent.
        reverse_edge_agreement: that of their mean.
        rivalled_share: of the subject, where that mean lies far off and matches about as well.
        motion: the mean distance from the affine part, as a share of the extent.
        change: the mean distance in voxels from the nearer of two stiffer maps: that mean, and the affine part.
        explained_share: of the local variance of one image, by the other.
        scale, anisotropy: of the affine part: the mean factor on lengths, and the largest over the smallest.
    """

    overlap: float
    edge_agreement: float
    edge_score: float
    best_agreement: float
    start_edge_agreement: float
    start_edge_score: float
    reverse_disagreement: float
    reverse_edge_agreement: float
    rivalled_share: float
    motion: float
    change: float
    explained_share: float
    scale: float
    anisotropy: float

    @property
    def trusts_stiff_map(self) -> bool:
        """Coarse levels can be misled by outlines, and then match worse than their start."""
        return self.reverse_edge_agreement > self.start_edge_agreement


def overlap_of_boxes(pyramid: Pyramid, world: np.ndarray) -> float:
    boxes, shares = (pyramid.box, pyramid.level(1).moving.grid), []
    for own, other, matrix in (*boxes, world), (*boxes[::-1], np.linalg.inv(world)):
        index = np.stack(np.meshgrid(*(np.linspace(0, n - 1, min(n, 12)) for n in own.shape)), -1)
        index = other.to_index(apply_matrix(matrix, own.to_world(index)))
        shares.append(((index >= -0.5) & (index <= np.array(other.shape) - 0.5)).all(-1).mean())
    return float(max(shares))


def judged_shrink(pyramid: Pyramid) -> int:
    return pyramid.shrink_for(constants.JUDGED_VOXELS[pyramid.ndim])


def moving_voxel(pyramid: Pyramid, world: np.ndarray) -> float:
    """The length of a fixed voxel in the moving world, where errors are measured."""
    return pyramid.unit * float(abs(np.linalg.det(world[: pyramid.ndim, : pyramid.ndim])) ** (1 / pyramid.ndim))


class Survey:
    """A map on one level, beside which others are held. Distances are in the moving world.

    Attributes:
        unexplained: 1 − ρ² around each voxel, averaged over a window once more.
        contrast: that both images have there. It weights every mean, so that the background has no say.
    """

    def __init__(self, level: Level, found: NodeMap) -> None:
        self.level, self.found = level, found
        self._positions: dict[Tensor, Tensor] = {}  # by the nodes, which are hashed by identity
        self._gaps: dict[int, tuple[NodeMap, Tensor]] = {}
        self._own = self._reached(found)
        self.unexplained, self.contrast = self._fit(found)

    def _on_level(self, found: NodeMap) -> NodeMap:
        if found.nodes not in self._positions:
            self._positions[found.nodes] = positions(found, self.level.grid)
        return NodeMap(self._positions[found.nodes], self.level.grid, found.world)

    def _reached(self, found: NodeMap) -> Tensor:
        grid = self.level.grid
        return affine_image(self._on_level(found).nodes, sent(found.world @ grid.affine, found.nodes))[..., :3]

    def _fit(self, found: NodeMap) -> tuple[Tensor, Tensor]:
        explained, variance, weight = local_fit(self.level, self._on_level(found))
        return 1 - filtered(explained, boxes(explained, self.level.radius)), weight * variance.sqrt()

    def mean(self, values: Tensor) -> float:
        return weighted_mean(values, self.contrast)

    def quantiles(self, values: Tensor, shares: tuple[float, ...]) -> list[float]:
        order = argsorted(values.flatten())
        ordered = values.flatten()[order]
        # In whole numbers, since torch's deterministic mode refuses a running sum of floats on CUDA.
        total = (self.contrast / self.contrast.max() * 2**30).nan_to_num().long().flatten()[order].cumsum(0)
        marks = torch.cat([(total[-1:] * share).long() for share in shares])
        return list(ordered[torch.searchsorted(total, marks).clamp(max=len(total) - 1)].tolist())

    def offset(self, other: NodeMap, origin: NodeMap | None = None) -> Tensor:
        """(1, 3, z, y, x): to another map, from this one or from `origin`."""
        return (self._reached(other) - (self._own if origin is None else self._reached(origin))).movedim(-1, 1)

    def gap(self, other: NodeMap, origin: NodeMap | None = None) -> Tensor:
        return self.offset(other, origin).square().sum(1, keepdim=True).sqrt()

    def rival_gap(self, other: NodeMap) -> Tensor:
        """The `gap` where the other map matches as well as this one. It fades quickly where that matches worse."""
        if id(other) not in self._gaps:
            fit = ((self.unexplained + 0.01) / (self._fit(other)[0] + 0.01)).clamp(0, 1)
            self._gaps[id(other)] = other, self.gap(other) * fit**4
        return self._gaps[id(other)][1]

    def edges(self, *maps: NodeMap) -> list[tuple[float, float]]:
        """The correlation and the score of each map's edges."""
        level = self.level
        judge = Judge(level.fixed, level.moving, level.ndim)
        warped = [warped_volume(level, self._on_level(each)) for each in maps]
        masks = None if warped[0].mask is None else torch.cat([each.mask for each in warped if each.mask is not None])
        scores, correlations = judge.of_warped(torch.cat([each.values for each in warped]), masks)
        return list(zip(correlations.tolist(), scores.tolist(), strict=True))


def far_off(pyramid: Pyramid, world: np.ndarray) -> float:
    """The distance in the moving world beyond which two maps lie in different basins, also in a tiny image."""
    extent = max(pyramid.extent, constants.JUDGED_VOXELS[pyramid.ndim])
    return constants.FAR_OFF * extent * moving_voxel(pyramid, world)


def measure(pyramid: Pyramid, survey: Survey, stiff: MeanMap) -> Figures:
    found, rest = survey.found, survey.found.at_rest()
    voxel, coarser = moving_voxel(pyramid, found.world), Survey(pyramid.level(2 * judged_shrink(pyramid)), found)
    own, start, other = survey.edges(found, rest, stiff.map)
    coarser_own, coarser_start = coarser.edges(found, rest)
    motion, change, disagreement = (
        survey.mean(gap) / voxel for gap in (survey.gap(rest), survey.gap(stiff.map), survey.gap(*stiff.directions))
    )
    stretches = np.linalg.svd(found.world[: pyramid.ndim, : pyramid.ndim])[1]
    return Figures(
        overlap=overlap_of_boxes(pyramid, found.world),
        edge_agreement=own[0],
        edge_score=max(own[1], coarser_own[1]),
        best_agreement=max(own[0], coarser_own[0]),
        start_edge_agreement=start[0],
        start_edge_score=(start[1] + coarser_start[1]) / math.sqrt(2),
        reverse_disagreement=disagreement / pyramid.extent,
        reverse_edge_agreement=other[0],
        rivalled_share=survey.mean((survey.rival_gap(stiff.map) > far_off(pyramid, found.world)).float()),
        motion=motion / pyramid.extent,
        change=min(motion, change),
        explained_share=survey.mean(1 - survey.unexplained),
        scale=float(stretches.prod() ** (1 / pyramid.ndim)),
        anisotropy=float(stretches[0] / stretches[-1]),
    )
