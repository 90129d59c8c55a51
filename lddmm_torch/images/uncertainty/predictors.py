"""What predicts the error of a map, voxel by voxel. Lengths are in voxels, so that none has a unit or a modality."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.orientation import Orientation, lower_grid
from lddmm_torch.images import model
from lddmm_torch.images.kernels import default_kernel, multiscale_terms
from lddmm_torch.images.selection import Selection
from lddmm_torch.images.settings import Settings
from lddmm_torch.images.uncertainty import noise
from lddmm_torch.images.uncertainty.ensemble import StringRunner, brief_plan, run_strings
from lddmm_torch.matching.evidence import local_fit, warped_volume, weighted_mean
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.plan import Plan
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.reverse import distance, positions
from lddmm_torch.matching.solution import Blocks
from lddmm_torch.matching.solver import Solver
from lddmm_torch.matching.volume import blurred, filtered
from lddmm_torch.nn.fields import derivatives
from lddmm_torch.ops.layout import Placement


def error_grid(pyramid: Pyramid) -> Grid:
    """A volume's map has a node at every other voxel, and its error has no finer detail."""
    return pyramid.level(2 if pyramid.ndim == 3 else 1).grid


def on_grid(values: Tensor, grid: Grid) -> Tensor:
    """Images (1, C, z, y, x) on another grid over the same box."""
    return filtered(values, Placement.spanning(grid.shape, values.shape[2:]).bands)


class Predictors(NamedTuple):
    """Images (1, 1, z, y, x) on the `error_grid`. A gap is the distance to the map of a rival registration.

    Attributes:
        typical_gap: to the nearer rival, as a mean over the subject.
        least_gap: to the nearer rival, around each voxel.
        strings: their spread.
        disagreement: the root mean square of that spread and both gaps.
        unexplained: the share of local variance that the other image does not explain.
        unshared_edges: the share of the images' slopes that they do not have in common.
        shared_edges: the slope that they do, against its mean over the subject. It sharpens the mismatch's minimum.
        coarse_contrast: is high near the outlines of organs, which slide and differ.
    """

    typical_gap: Tensor
    least_gap: Tensor
    strings: Tensor
    disagreement: Tensor
    unexplained: Tensor
    unshared_edges: Tensor
    shared_edges: Tensor
    coarse_contrast: Tensor


def spread_of_strings(selection: Selection, blocks: Blocks, flow: DiscreteFlow, fixed: Grid) -> Tensor:
    """Of a few short strings with the default noise, whatever strings the user has asked for. In world units."""
    solver, pyramid = selection.solver, selection.solver.pyramid
    count, iterations = constants.ERROR_STRINGS
    size = noise.noise_size(flow, pyramid)
    field = noise.default_noise(lower_grid(pyramid.box, fixed), size, constants.NOISE_SPACING * pyramid.unit)
    plan = brief_plan(solver, selection.plan, iterations, size)
    # The finest level would cost more than all of the others, and hardly changes the spread.
    plan = plan.through(plan.stages[:-1] or plan.stages)
    runner = StringRunner(solver, Settings(strings=count), plan, blocks, field.to(blocks[0].device), paired=True)
    covariance = run_strings(runner, map, lambda _: None).covariance[-1]
    return covariance.diagonal(dim1=-2, dim2=-1).sum(-1).sqrt()[None, None]


def _rivals(pyramid: Pyramid, selection: Selection) -> list[NodeMap]:
    """From the same affine start, without the finest level: one with another similarity, and one with a soft kernel."""
    usual, own = Settings(), selection.solver.model
    plan = model.annealed(model.plan_of(usual, pyramid, Orientation.standard(pyramid.box), deeper=True))
    plan = plan.through(plan.stages[:-1] or plan.stages)
    soft = default_kernel(replace(usual, **multiscale_terms(usual)), pyramid.unit, pyramid.extent)

    def rival(settings: Settings, kernel: Module, plan: Plan) -> NodeMap:
        energy = model.model_of(settings, kernel, model.default_similarity(settings, pyramid.unit), pyramid)
        solution = Solver(pyramid, replace(energy, axis=own.axis), selection.solver.world).solve(plan)
        return solution.map_of(solution.blocks)

    other = usual if own.describe else Settings(similarity="mind")
    # With the default's own plan the soft rival would repeat the default's mistakes.
    trusting = plan.through([replace(stage, stiffness=1) for stage in plan.stages])
    return [rival(other, selection.kernel if selection.evidence else soft, plan), rival(usual, soft, trusting)]


def local_match(pyramid: Pyramid, found: NodeMap, shrink: int) -> tuple[Tensor, Tensor]:
    """On the `error_grid`: the share of local variance that is left unexplained, and the contrast of both images."""
    level, grid = pyramid.level(shrink), error_grid(pyramid)
    explained, variance, weight = local_fit(level, found)
    return on_grid((1 - explained).clamp(min=0), grid), on_grid(weight * variance.sqrt(), grid)


def _edges(pyramid: Pyramid, found: NodeMap) -> tuple[Tensor, Tensor]:
    """The slope that the two images share at full size, whatever its sign, and the share of theirs that they do not."""
    level, grid = pyramid.level(1), error_grid(pyramid)
    steps = (level.grid.spacing / level.spacing).tolist()
    product, squares = torch.zeros_like(level.values[:, :1]), torch.zeros_like(level.values[:, :1])
    images = level.values, warped_volume(level, found).values
    for fixed, warped in zip(*(derivatives(image, steps) for image in images), strict=True):
        product += (fixed * warped).sum(1, True)
        squares += (fixed**2 + warped**2).sum(1, True) / 2
    shared = on_grid(product.abs(), grid)
    return shared.sqrt(), (1 - shared / (on_grid(squares, grid) + constants.VARIANCE_FLOOR / 3)).clamp(min=0)


def predictors(
    pyramid: Pyramid, selection: Selection, blocks: Blocks, flow: DiscreteFlow, found: NodeMap, fixed: Grid
) -> Predictors:
    """For the map that was `found` under a selection, from the descent's last state and its flow."""
    unit, grid = pyramid.unit, error_grid(pyramid)
    own, (unexplained, contrast) = positions(found, grid), local_match(pyramid, found, 2)
    gaps = [distance(own, positions(rival, grid), grid) / unit for rival in _rivals(pyramid, selection)]
    strings = on_grid(spread_of_strings(selection, blocks, flow, fixed), grid) / unit
    shared_edges, unshared_edges = _edges(pyramid, found)

    def around(values: Tensor) -> Tensor:
        return blurred(values, grid, constants.PREDICTOR_WIDTH * unit)

    def in_subject(values: Tensor) -> float:
        return weighted_mean(values, contrast)

    local_gaps = [around(gap) for gap in gaps]
    # A rival may fail by itself, so only the nearer one's word counts.
    return Predictors(
        typical_gap=torch.full_like(strings, min(map(in_subject, gaps))),
        least_gap=torch.minimum(*local_gaps),
        strings=strings,
        disagreement=torch.stack([*local_gaps, around(strings)]).square().mean(0).sqrt(),
        unexplained=around(unexplained),
        unshared_edges=around(unshared_edges),
        shared_edges=shared_edges / max(in_subject(shared_edges), 1e-9),
        coarse_contrast=local_match(pyramid, found, 4)[1],
    )
