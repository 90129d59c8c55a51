"""The path whose end follows a given map. This is how a map from elsewhere becomes a start for the descent."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.geometry.grid import apply_matrix
from lddmm_torch.matching.mismatch import Mismatch, NodeMap
from lddmm_torch.matching.plan import Plan
from lddmm_torch.matching.reverse import positions
from lddmm_torch.matching.solution import Blocks
from lddmm_torch.matching.solver import Solver

PointMap = Callable[[np.ndarray], np.ndarray]
"""From points (N, 3) of the fixed world to those of the moving one."""


def follow(solver: Solver, plan: Plan, target: PointMap | NodeMap) -> Blocks:
    """Descend with ½∫|map − target|² in place of the images' mismatch. A `NodeMap` has the solver's start."""

    class Distance(Mismatch):
        def calibrate(self, nodes: Tensor) -> None:
            grid, unit = self.nodes, solver.pyramid.unit
            if isinstance(target, NodeMap):
                self.target = positions(target, grid)
            else:
                index = apply_matrix(np.linalg.inv(self.world @ grid.affine), target(grid.points().reshape(-1, 3)))
                self.target = torch.from_numpy(np.pad(index, [(0, 0), (0, 1)])).to(nodes).view_as(nodes)
            weight = solver.pyramid.cell(grid) * constants.FOLLOWING
            self.metric = nodes.new_tensor([*(grid.spacing / unit) ** 2 * weight, 0]) * (nodes != 0).any(-1, True)

        def __call__(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
            force = (miss := nodes - self.target) * self.metric
            return (force * miss).sum()[None] / 2, force

    model = replace(solver.model, mismatch=Distance, describe=None)
    return replace(solver, model=model, guides=None, extras=()).solve(plan).blocks
