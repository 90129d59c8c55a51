"""The distance within which the true counterpart lies nine times in ten. docs/error-map.md gives the method."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.images.uncertainty.predictors import Predictors, error_grid, local_match
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.reverse import positions
from lddmm_torch.matching.volume import blurred
from lddmm_torch.ops.layout import affine_image

# scripts/fit_error_bound refits the scale and the powers. Below its floor a predictor is within its own noise.
SCALE = 5.24
POWERS_AND_FLOORS = {
    "typical_gap": (1.04, 0.05),
    "disagreement": (0.06, 0.05),
    "unexplained": (0.20, 0.05),
    "unshared_edges": (0.27, 0.05),
    "shared_edges": (-0.14, 0.05),
    "coarse_contrast": (0.15, 0.003),
}

_RADIAL_SHARE = 0.55  # the 90% quantile of one component of a Gaussian, over that of its length: 0.60 in 2D, 0.51 in 3D


def moving_voxel(pyramid: Pyramid, world: np.ndarray) -> float:
    """The length of a fixed voxel in the moving world, where errors are measured."""
    return pyramid.unit * abs(np.linalg.det(world[: pyramid.ndim, : pyramid.ndim])) ** (1 / pyramid.ndim)


def error_bound(predictors: Predictors) -> Tensor:
    """In voxels. Few landmarks show a gross error to the fit, so it is never below the gap to both rivals."""
    factors = [(getattr(predictors, name) + floor) ** power for name, (power, floor) in POWERS_AND_FLOORS.items()]
    return torch.maximum(SCALE * torch.stack(factors).prod(0), predictors.least_gap)


def widened(bound: Tensor, gap: Tensor) -> Tensor:
    """The bound on a Gaussian error, as seen from a point that lies `gap` away from its centre."""
    return _RADIAL_SHARE * bound + torch.hypot((1 - _RADIAL_SHARE) * bound, gap)


def bound_beside(given: NodeMap, known: NodeMap, bound: Tensor, pyramid: Pyramid) -> Tensor:
    """The bound of a given map, from that of a `known` one. Their gap counts less where the first matches better."""
    grid, width = error_grid(pyramid), constants.PREDICTOR_WIDTH * pyramid.unit

    def in_moving_world(found: NodeMap) -> Tensor:
        matrix = found.nodes.new_tensor(found.world @ grid.affine)
        return affine_image(positions(found, grid), matrix)

    gap = (in_moving_world(given) - in_moving_world(known)).norm(dim=-1)[None]
    own, other = (blurred(local_match(pyramid, found, 1)[0], grid, width) + 0.01 for found in (given, known))
    return widened(bound, gap * (own / other).clamp(max=1))
