"""The noise that shakes the strings of an image registration."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.geometry.orientation import lower_grid
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.nn.brownian import BrownianPath
from lddmm_torch.nn.fields import item_sums
from lddmm_torch.nn.noise import BSplineNoise, NoiseField
from lddmm_torch.transforms.interpolation import is_inside


def default_noise(grid: Grid, amplitude: float, spacing: float) -> BSplineNoise:
    """With control points about `spacing` apart."""
    axes = zip(grid.shape, grid.spacing, strict=True)
    controls = [min(max(round((n - 1) * step / spacing + 1e-3) + 1, 2), n) for n, step in axes]
    return BSplineNoise(grid, amplitude=amplitude, controls=controls)


def laid_on(field: NoiseField, fixed: Grid) -> NoiseField:
    """A copy of a user's field. One whose grid has the fixed image's shape is meant to lie on that image."""
    field = copy.deepcopy(field)
    if field.grid.shape == fixed.shape:
        field.grid = fixed
    elif field.grid.ndim != fixed.ndim or not is_inside(field.grid.to_index(fixed.centre[None]), field.grid.shape)[0]:
        raise InputError("the grid of the noise does not cover the fixed image: make the noise on that image's grid")
    return field


def noise_size(found: DiscreteFlow | None, pyramid: Pyramid) -> float:
    """In world units: in proportion to the deformation of the subject, since errors are."""
    if found is None:
        return constants.NOISE_LIMITS[1] * pyramid.unit
    level = pyramid.level(2)
    assert level.support is not None
    inside = level.support.mask(found.increments.device)[..., None]
    shift = found.shifts_in_time(level.grid.shape)[-1]
    shift = shift * shift.new_tensor([*(found.grid.spacing / pyramid.unit), 0]) * inside
    mean, square = (item_sums(x.movedim(-1, 0)) / level.voxels for x in (shift, shift.square()))
    variance = float((square - mean.square()).clamp(min=0).sum()) / pyramid.ndim
    return float(np.clip(constants.NOISE_SHARE * math.sqrt(variance), *constants.NOISE_LIMITS)) * pyramid.unit


class StringNoise:
    """A noise field on one level's nodes; and, given the increments that were `found` without noise, one along them.

    A registration falls short most where the deformation is large and the images are flat. A field in the shape of the
    velocity itself is one that the strings fail to undo in just those places. Its increments are ±1, and the strings
    then come in antithetic pairs, whose noise cancels in their mean.
    """

    def __init__(self, field: NoiseField, problem: ImageProblem, seed: int, found: Tensor | None = None) -> None:
        self.field, self.seed, self.along_velocity = field, seed, None
        self.steps, self.unit, self.device = problem.steps, problem.unit, problem.start.device
        self.basis = field.basis(lower_grid(problem.mismatch.nodes, field.grid))
        if found is not None:
            length = constants.VELOCITY_NOISE * found.sum(1, keepdim=True).norm(dim=-1, keepdim=True)
            damping = (1 + (length / constants.LONGEST_VELOCITY_NOISE).square()).sqrt()
            self.along_velocity = found * (constants.VELOCITY_NOISE / damping)

    def __call__(self, strings: Sequence[int], draw: int) -> Tensor:
        """Σσ·ΔW of the strings, in the shape of their increments."""
        ndim, *controls = self.field.shape
        paired = self.along_velocity is not None
        paths = [BrownianPath(self.seed, string // 2 if paired else string, draw) for string in strings]
        drawn = torch.cat([path.increments(self.steps, (*controls, ndim)) for path in paths]).float().movedim(-1, 1)
        noise = self.basis(drawn.to(self.device, non_blocking=True)).div_(self.unit).unflatten(0, (-1, self.steps))
        if self.along_velocity is None:
            return noise
        signs = torch.tensor([(-1.0) ** string for string in strings]).to(self.device, non_blocking=True)
        return noise.add_(self.along_velocity).mul_(signs.view(-1, 1, 1, 1, 1, 1))
