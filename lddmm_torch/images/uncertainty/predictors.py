"""What tells where in a subject the error is larger, and where it is smaller. None has a unit or a modality."""

from __future__ import annotations

import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.matching.evidence import local_fit, warped_volume
from lddmm_torch.matching.level import Level
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import blurred, filtered
from lddmm_torch.nn.fields import derivatives
from lddmm_torch.ops.layout import Placement


def error_level(pyramid: Pyramid) -> Level:
    """A volume's map has a node at every other voxel, and its error has no finer detail."""
    return pyramid.level(2 if pyramid.ndim == 3 else 1)


def on_grid(values: Tensor, grid: Grid) -> Tensor:
    """Images (1, C, z, y, x) on another grid over the same box."""
    return filtered(values, Placement.spanning(grid.shape, values.shape[2:]).bands)


def _slopes(level: Level, image: Tensor) -> list[Tensor]:
    return derivatives(image, (level.grid.spacing / level.spacing).tolist())[-level.ndim :]


def _unshared_edges(level: Level, found: NodeMap, grid: Grid) -> Tensor:
    """The share of the two images' slopes that they do not have in common, whatever their sign."""
    product, squares = torch.zeros_like(level.values[:, :1]), torch.zeros_like(level.values[:, :1])
    for fixed, warped in zip(
        *(_slopes(level, x) for x in (level.values, warped_volume(level, found).values)), strict=True
    ):
        product += (fixed * warped).sum(1, True)
        squares += (fixed**2 + warped**2).sum(1, True) / 2
    return (1 - on_grid(product.abs(), grid) / (on_grid(squares, grid) + constants.VARIANCE_FLOOR / 3)).clamp(min=0)


def _freedom(level: Level, shared: Tensor, width: float) -> Tensor:
    """√tr H⁻¹, for the structure tensor H of what both images show. It is large on flat ground and along an edge."""
    slopes = torch.cat([slope.mean(1, True) for slope in _slopes(level, level.values)], 1)
    tensor = blurred((slopes[:, None] * (slopes * shared)[:, :, None]).flatten(1, 2), level.grid, width)
    tensor = tensor.movedim(1, -1).unflatten(-1, (level.ndim, level.ndim))
    inverse = torch.linalg.inv_ex(tensor + 1e-4 * torch.eye(level.ndim, dtype=tensor.dtype, device=tensor.device))[0]
    return inverse.diagonal(dim1=-2, dim2=-1).sum(-1).clamp(min=0).sqrt()[None]


def predictors(pyramid: Pyramid, found: NodeMap) -> dict[str, Tensor]:
    """Images (1, 1, z, y, x) on the `error_level`. docs/error-map.md describes each."""
    grid, fine, half = error_level(pyramid).grid, pyramid.level(1), pyramid.level(2)
    near, far = (width * pyramid.unit for width in constants.PREDICTOR_WIDTHS)
    unshared = _unshared_edges(fine, found, grid)
    explained, variance, weight = local_fit(half, found)
    return {
        "unshared_edges": unshared,
        "unshared_edges_nearby": blurred(unshared, grid, near),
        "unshared_coarse_edges": blurred(_unshared_edges(half, found, grid), grid, far),
        "unexplained": blurred(on_grid(1 - local_fit(fine, found)[0], grid), grid, far),
        "left_out": blurred(on_grid(1 - weight, grid), grid, far),
        "freedom": on_grid(_freedom(half, explained / (variance + 30 * constants.VARIANCE_FLOOR), near), grid),
    }
