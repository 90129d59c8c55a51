"""The two images with their roles exchanged. A registration of that pair is independent evidence on a map."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.geometry.grid import Grid, index_map
from lddmm_torch.matching.level import Level, index_matrix
from lddmm_torch.matching.mismatch import NodeMap
from lddmm_torch.matching.pyramid import Pyramid
from lddmm_torch.matching.volume import Volume
from lddmm_torch.ops.layout import Placement, affine_image, index_grid, sent


def moving_in_fixed_world(level: Level, world: np.ndarray, margin: int = 0) -> Volume:
    """The moving image under an affine map, on the level's grid and so many voxels around it."""
    rim = margin * (np.array(level.grid.shape) > 1)
    grid = level.grid.resliced((level.grid.shape + 2 * rim).tolist(), -rim)
    corners = index_grid((2, 2, 2), level.values) * sent([*(np.array(grid.shape) - 1), 0], level.values)
    placement = Placement.spanning(grid.shape, (2, 2, 2))
    values = ops.warp(level.moving.values, corners, placement, index_matrix(grid, world, level.moving.grid, corners))[0]
    return Volume(values, grid, level.known(corners, placement, grid, world))


def reversed_pyramid(pyramid: Pyramid, world: np.ndarray, shrink: int) -> Pyramid:
    """Both images lie in the fixed world, so its start is the identity. It has no detail finer than `shrink`."""
    level = pyramid.level(shrink)
    moving = moving_in_fixed_world(level, world)
    return Pyramid(moving, level.fixed, ndim=pyramid.ndim, unit=pyramid.unit, reach=level.reach)


def positions(found: NodeMap, grid: Grid) -> Tensor:
    """Where a map, without its affine part, takes the voxels of a grid: (1, z, y, x, 4) in that grid's indices."""
    to_own = index_map(found.grid, np.eye(4), grid)
    scales = [max(n - 1, 1) / max(m - 1, 1) for n, m in zip(grid.shape, found.grid.shape, strict=True)]
    if np.abs(to_own - np.diag([*scales, 1])).max() < 1e-7:  # over one box, which costs a fraction
        return ops.separable(
            found.nodes * sent([*scales, 0], found.nodes), Placement.spanning(grid.shape, found.grid.shape).bands
        )
    start = transformed(index_grid(grid.shape, found.nodes), grid, found.grid)
    shift = (found.nodes - index_grid(found.grid.shape, found.nodes))[0]
    return ops.displace(shift, start[0], None, index_matrix(found.grid, np.eye(4), grid, start))[None]


def transformed(points: Tensor, source: Grid, target: Grid) -> Tensor:
    """Indices (..., 4) of one grid as those of another in the same world."""
    return affine_image(points, index_matrix(source, np.eye(4), target, points))


def distance(a: Tensor, b: Tensor, grid: Grid) -> Tensor:
    """Between two sets of `positions` on a grid, in world units: (1, 1, z, y, x)."""
    return affine_image(a - b, sent(grid.affine * [1, 1, 1, 0], a)).norm(dim=-1)[None]
