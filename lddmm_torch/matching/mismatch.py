"""The data term of one level as a function of the map."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants, ops
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.matching.level import Level, index_matrix
from lddmm_torch.matching.volume import cleared
from lddmm_torch.nn.fields import thinned
from lddmm_torch.nn.terms import Term
from lddmm_torch.ops.layout import Placement, Workspace, index_grid

_SLAB = 1 << 20  # voxels; a whole copy of a large image would raise the peak of memory


class NodeMap(NamedTuple):
    """A whole map: `nodes` (1, z, y, x, 4) in indices of their `grid`, and then the affine `world`."""

    nodes: Tensor
    grid: Grid
    world: np.ndarray

    @classmethod
    def of(cls, shift: Tensor, grid: Grid, world: np.ndarray) -> "NodeMap":
        """From the displacement (z, y, x, 4) of the nodes."""
        return cls(index_grid(grid.shape, shift) + shift, grid, world)

    def matrix_to(self, target: Grid) -> Tensor:
        """From the values of the nodes to indices of a grid in the moving world."""
        return index_matrix(self.grid, self.world, target, self.nodes)

    def at_rest(self) -> "NodeMap":
        """The affine part alone."""
        return self._replace(nodes=index_grid(self.grid.shape, self.nodes))


def _largest_gap(first: Tensor, second: Tensor) -> float:
    planes = max(_SLAB // first[:, :, 0].numel(), 1)
    slabs = zip(first.split(planes, 2), second.split(planes, 2), strict=True)
    return float(torch.stack([(a - b).abs_().max() for a, b in slabs]).max())


class Mismatch:
    """scale · D(moving ∘ world ∘ map, fixed), for maps (B, *nodes, 4) in indices of the node grid."""

    def __init__(self, level: Level, term: Term, nodes: Grid, world: np.ndarray, scale: float = 1.0) -> None:
        self.level, self.term, self.nodes, self.world, self.scale = level, term, nodes, world, scale
        self.placement = Placement.spanning(level.grid.shape, nodes.shape)
        self.matrix = index_matrix(nodes, world, level.moving.grid, level.values)
        self._scaled_matrix = self.matrix * scale
        self.support, self.work = level.support, Workspace(level.support)
        self.weight: Tensor | None = None
        self.largest_gap = 1.0  # between the two images' intensities at the last calibration, or any that is clear

    @property
    def is_capturable(self) -> bool:
        return self.term.is_capturable

    def settle(self, nodes: Tensor, clear: bool = False) -> None:
        """Decide which voxels count, under a map that later ones will stay close to. They may be `cleared` too."""
        weight = self.level.weight(nodes, self.placement, self.nodes, self.world)
        self.weight = cleared(weight, self.level.radius) if clear and weight is not None else weight

    def calibrate(self, nodes: Tensor) -> None:
        """`settle`, and let the term adapt too."""
        self.settle(nodes, clear=True)
        stride = self.term.stride
        warped = self.warped(nodes, stride)
        self.term.calibrate(warped, None if self.weight is None else thinned(self.weight, stride))
        self.largest_gap = _largest_gap(warped, thinned(self.level.values, stride))
        if stride > 1 and self.largest_gap < constants.CLEAR_GAP:
            self.largest_gap = _largest_gap(self.warped(nodes), self.level.values)

    def warped(self, nodes: Tensor, stride: int = 1) -> Tensor:
        work = Workspace(self.support and self.support.thinned(stride))
        return ops.warp(self.level.spline, nodes, self.placement.thinned(stride), self.matrix, False, work, 2)[0]

    def value(self, nodes: Tensor) -> Tensor:
        warped = ops.warp(self.level.spline, nodes, self.placement, self.matrix, False, self.work, 2)[0]
        return self.scale * self.term(warped, self.weight, self.work)[0]

    def __call__(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The values (B,), and their derivative by the nodes."""
        return self._weighted(nodes, self.weight)

    def _weighted(self, nodes: Tensor, weight: Tensor | None) -> tuple[Tensor, Tensor]:
        warped, slopes = ops.warp(self.level.spline, nodes, self.placement, self.matrix, True, self.work, 2)
        assert slopes is not None
        value, residual = self.term(warped, weight, self.work)
        return self.scale * value, ops.warp_adjoint(slopes, residual, self.placement, self._scaled_matrix, self.work)
