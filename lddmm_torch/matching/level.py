"""One level of the pyramid: the two images at one resolution, and the part of the fixed grid that matters."""

from __future__ import annotations

import copy
import math
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lddmm_torch import ops
from lddmm_torch.geometry.grid import Grid, index_map
from lddmm_torch.matching.volume import Volume, filtered
from lddmm_torch.ops.layout import Placement, Support, Workspace, sent
from lddmm_torch.ops.splines import spline_band


def index_matrix(source: Grid, world: np.ndarray, target: Grid, like: Tensor) -> Tensor:
    return sent(index_map(source, world, target), like)


class Trust(NamedTuple):
    """Further weights on each image's voxels, as volumes on coarser grids over the same boxes. None stands for ones."""

    fixed: Volume | None = None
    moving: Volume | None = None


class Level:
    """The images, coarsened to `spacing`.

    Args:
        reach: the radius of the windows of local similarities, in voxels of that spacing.
        whole: take the images as they are, with no background to skip and no edge to the moving one's data. Then
            nothing is read from the device.

    Attributes:
        radius: that reach in voxels along each axis.
        support: the voxels within reach of the fixed image's foreground, or of its mask; None for all.
    """

    trust = Trust()

    def __init__(self, fixed: Volume, moving: Volume, spacing: float, ndim: int, reach: int, whole: bool) -> None:
        self.fixed, self.moving, self.spacing, self.ndim, self.reach = fixed, moving, spacing, ndim, reach
        self.grid = fixed.grid
        steps = zip(self.grid.shape, (spacing / self.grid.spacing).round(3), strict=True)
        self.radius = tuple(min(round(reach * step), reach, size - 1) for size, step in steps)
        self.support, self.voxels = None, math.prod(self.grid.shape)
        self._known, self._known_grid = (None, moving.grid) if whole else _known_part(moving)
        if not whole:
            matters = reduce(torch.logical_or, (fixed.values if fixed.mask is None else fixed.mask)[0].bool())
            self.support = Support.around(matters).dilated([r + 1 for r in self.radius])
            self.voxels = int(self.support.plane_sizes.sum())
        self.values = fixed.values if fixed.mask is None else self.confined(fixed.values)

    @cached_property
    def spline(self) -> Tensor:
        """The moving image as a descent samples it: the coefficients of its quadratic B-spline."""
        return filtered(self.moving.values, tuple(map(spline_band, self.moving.grid.shape)))

    def trusting(self, trust: Trust) -> Level:
        level = copy.copy(self)
        level.trust = trust
        return level

    def confined(self, values: Tensor) -> Tensor:
        return values if self.support is None else values * self.support.mask(values.device)

    def known(
        self, nodes: Tensor, placement: Placement, node_grid: Grid, world: np.ndarray, work: Workspace | None = None
    ) -> Tensor | None:
        """How far the moving image has data, and is unmasked, where a map leads; None if it has everywhere."""
        if self._known is None:
            return None
        matrix = index_matrix(node_grid, world, self._known_grid, nodes)
        return ops.warp(self._known, nodes, placement, matrix, work=work)[0]

    def weight(
        self, nodes: Tensor, placement: Placement, node_grid: Grid, world: np.ndarray, everywhere: bool = False
    ) -> Tensor | None:
        """How much each fixed voxel counts under a map: within the support, or everywhere."""
        support, (fixed, moving) = None if everywhere else self.support, self.trust
        factors = [self.known(nodes, placement, node_grid, world, Workspace(support)), self.fixed.mask]
        if fixed:
            factors.append(filtered(fixed.values, Placement.spanning(self.grid.shape, fixed.grid.shape).bands))
        if moving:
            matrix = index_matrix(node_grid, world, moving.grid, nodes)
            factors.append(ops.warp(moving.values, nodes, placement, matrix, work=Workspace(support))[0])
        given = [factor for factor in factors if factor is not None]
        return reduce(torch.mul, given) if given else None


def _known_part(moving: Volume) -> tuple[Tensor | None, Grid]:
    """The moving mask, with a rim of zeros beyond each face that cuts through the subject.

    Beyond a face that shows only background there is more background, which is data like any other.
    """
    values = moving.values
    axes = [axis for axis in range(3) if moving.grid.shape[axis] > 1]
    ends = [values.movedim(2 + axis, 0)[:: values.shape[2 + axis] - 1] for axis in axes]
    shares = [(end.abs() > 0.05).flatten(1).float().mean(1) for end in ends]
    rim = np.zeros((3, 2), bool)
    rim[axes] = torch.stack(shares).cpu().numpy() > 0.02
    if not rim.any():
        return moving.mask, moving.grid
    known = pad(
        torch.ones_like(values[:, :1]) if moving.mask is None else moving.mask, rim[::-1].astype(int).ravel().tolist()
    )
    return known, moving.grid.resliced(known.shape[2:], -rim[:, 0].astype(int))
