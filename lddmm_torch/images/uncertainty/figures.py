"""The measurements behind a verdict. None of them is what the solver minimised, and none has a unit or a modality."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.geometry.grid import apply_matrix
from lddmm_torch.geometry.orientation import Orientation
from lddmm_torch.images import model
from lddmm_torch.images.kernels import doublings
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.start.agreement import Judge
from lddmm_torch.matching.evidence import local_fit, warped_volume, weighted_mean
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.reverse import distance, positions, reversed_pyramid
from lddmm_torch.matching.solver import Solver
from lddmm_torch.matching.volume import boxes, filtered
from lddmm_torch.nn import SumOfGaussiansKernel


@dataclass(frozen=True)
class Figures:
    """Measured on a coarse level. docs/troubleshooting.md describes each for users.

    Attributes:
        overlap: the share of the smaller image's box that lies within the other's.
        edge_agreement: the correlation of the directions of the two images' edges.
        edge_score: the same in standard deviations of chance.
        start_edge_agreement, start_edge_score: those two under the affine part alone.
        reverse_disagreement: the median distance to a registration in the other direction, as a share of the extent.
        reverse_edge_agreement: that of the other registration.
        rivalled_share: of the subject, where the other registration lies far off and matches about as well.
        explained_share: of the local variance of one image, by the other.
        scale, anisotropy: of the affine part: the mean factor on lengths, and the largest over the smallest.
    """

    overlap: float
    edge_agreement: float
    edge_score: float
    start_edge_agreement: float
    start_edge_score: float
    reverse_disagreement: float
    reverse_edge_agreement: float
    rivalled_share: float
    explained_share: float
    scale: float
    anisotropy: float


def overlap_of_boxes(pyramid: Pyramid, world: np.ndarray) -> float:
    boxes, shares = (pyramid.box, pyramid.level(1).moving.grid), []
    for own, other, matrix in (*boxes, world), (*boxes[::-1], np.linalg.inv(world)):
        index = np.stack(np.meshgrid(*(np.linspace(0, n - 1, min(n, 12)) for n in own.shape)), -1)
        index = other.to_index(apply_matrix(matrix, own.to_world(index)))
        shares.append(((index >= -0.5) & (index <= np.array(other.shape) - 0.5)).all(-1).mean())
    return float(max(shares))


def judged_shrink(pyramid: Pyramid) -> int:
    return pyramid.shrink_for(constants.JUDGED_VOXELS[pyramid.ndim])


def reverse_map(pyramid: Pyramid, world: np.ndarray) -> NodeMap:
    """The inverse of a stiff registration in the other direction, down to the judged level. No setting affects it."""
    shrink = judged_shrink(pyramid)
    settings, reverse = Settings(), reversed_pyramid(pyramid, world, shrink, constants.REVERSE_MARGIN)
    (widths, height, power), scale = constants.REVERSE_KERNEL, pyramid.unit * 2 ** doublings(settings, pyramid.extent)
    kernel = SumOfGaussiansKernel([w * scale for w in widths], weights=[(height * w**power) ** 2 for w in widths])
    solver = Solver(reverse, model.model_of(settings, kernel, model.default_similarity(settings), pyramid))
    plan = model.plan_of(settings, reverse, Orientation.standard(reverse.box), deeper=True)
    stages = [
        replace(stage, iterations=constants.REVERSE_ITERATIONS, full_step_width=constants.FULL_STEP_WIDTH)
        for stage in plan.stages
        if stage.shrink >= shrink or stage is plan.stages[0]
    ]
    solution = solver.solve(plan.through(stages))
    return solution.map_of(solution.blocks, backwards=False)._replace(world=world)


def _edges(judge: Judge, level: Level, found: NodeMap) -> tuple[float, float]:
    (score,), (correlation,) = judge(np.eye(4)[None], warped_volume(level, found))
    return float(correlation), float(score)


def _explained(level: Level, found: NodeMap) -> tuple[Tensor, Tensor]:
    """ρ² around each voxel, averaged over a window once more; and the contrast that both images have there."""
    explained, variance, weight = local_fit(level, found)
    return filtered(explained, boxes(explained, level.radius)), weight * variance.sqrt()


def _weighted_median(values: Tensor, weight: Tensor) -> float:
    ordered, order = values.flatten().sort()
    # In whole numbers, since torch's deterministic mode refuses a running sum of floats on CUDA.
    total = (weight / weight.max() * 2**30).nan_to_num().long().flatten()[order].cumsum(0)
    return float(ordered[torch.searchsorted(total, (total[-1:] + 1) // 2).clamp(max=len(total) - 1)])


def measure(pyramid: Pyramid, found: NodeMap, reverse: NodeMap | None = None) -> Figures:
    """`reverse` is the `reverse_map`, if that has been made already."""
    level = pyramid.level(judged_shrink(pyramid))
    own, other = (
        NodeMap(positions(each, level.grid), level.grid, found.world)
        for each in (found, reverse or reverse_map(pyramid, found.world))
    )
    gap = distance(own.nodes, other.nodes, level.grid) / (pyramid.extent * pyramid.unit)
    (explained, contrast), (explained_by_other, _) = _explained(level, own), _explained(level, other)
    # In a tiny image that share of the extent would lie within one window.
    far_off = constants.FAR_OFF * max(constants.JUDGED_VOXELS[pyramid.ndim] / pyramid.extent, 1)
    rivalled = (gap > far_off) & (explained_by_other > explained - constants.AS_GOOD)
    own_axes, judge = slice(0, pyramid.ndim), Judge(level.fixed, level.moving, level.ndim)
    stretches = np.linalg.svd(found.world[own_axes, own_axes])[1]
    return Figures(
        overlap_of_boxes(pyramid, found.world),
        *_edges(judge, level, own),
        *_edges(judge, level, own.at_rest()),
        _weighted_median(gap, contrast),
        _edges(judge, level, other)[0],
        weighted_mean(rivalled.float(), contrast),
        weighted_mean(explained, contrast),
        float(stretches.prod() ** (1 / pyramid.ndim)),
        float(stretches[0] / stretches[-1]),
    )
