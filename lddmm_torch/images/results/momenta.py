"""Momenta as users get them, and as particles carry them.

As an image a momentum is a density with one channel for each axis of its array, as `nn.EPDiff` takes it. Particles
carry that of a whole cell, in the solver's layout (1, z, y, x, 4).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.geometry.grid import Grid, homogeneous
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import Orientation, lower_grid
from lddmm_torch.images.kernels import Metric
from lddmm_torch.matching.flow import DiscreteFlow
from lddmm_torch.nn import fields
from lddmm_torch.nn.metrics import GaussianMetric


def as_density(momentum: Tensor, grid: Grid) -> Image:
    density = fields.from_lanes(momentum[0].cpu(), [1 / float(grid.spacing.prod())] * grid.ndim)
    return Image(density.movedim(0, -1).numpy(), grid, "momentum")


def on_particles(density: Image) -> Tensor:
    return fields.to_lanes(density.tensor().float(), [1 / float(density.grid.spacing.prod())] * density.grid.ndim)


def momentum_image(momentum: Tensor, nodes: Grid, fixed: Grid) -> Image:
    """From the solver's nodes, with its axes in the order and the direction of the fixed image's."""
    density, order = as_density(momentum, lower_grid(nodes, fixed)), Orientation.standard(fixed)
    turn = np.eye(fixed.ndim)[list(order.order)] * np.array(order.signs)[:, None]  # from the image's axes to the nodes'
    vectors = (density.array @ turn.astype(np.float32)).reshape(*nodes.shape, -1)
    array = np.moveaxis(order.restore(np.moveaxis(vectors, -1, 0)), 0, -1)
    to_nodes = homogeneous(turn, (turn.sum(1) < 0) * (np.array(density.grid.shape) - 1))
    return Image(array, Grid(array.shape[:-1], density.grid.affine @ to_nodes, fixed.plane), "momentum")


def lattice_metric(metric: Metric, grid: Grid) -> GaussianMetric:
    return GaussianMetric(grid.shape, grid.spacing.tolist(), metric["kernel_widths"], metric["weights"])


def step_velocities(flow: DiscreteFlow) -> Tensor:
    """(T, z, y, x, 4), in world units along the axes of the nodes."""
    return flow.increments[0] * flow.increments.new_tensor([*flow.grid.spacing, 0]) * flow.increments.shape[1]


def momenta_of(flow: DiscreteFlow, metric: Metric, fixed: Grid) -> tuple[Image, ...]:
    """K⁻¹u in each step."""
    kernel = lattice_metric(metric, flow.grid)
    with torch.no_grad():
        momenta = [kernel.solve(u, constants.SPECTRAL_FLOOR[1]) for u in step_velocities(flow).split(1)]
    return tuple(momentum_image(momentum, flow.grid, fixed) for momentum in momenta)
