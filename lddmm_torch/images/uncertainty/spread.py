"""How far the strings of a registration lie apart."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid, frozen, index_map
from lddmm_torch.geometry.image import Image
from lddmm_torch.geometry.orientation import Orientation, lift_grid
from lddmm_torch.images.uncertainty.labels import Label, VolumeInterval
from lddmm_torch.matching.volume import filtered
from lddmm_torch.ops.layout import Placement


@dataclass(frozen=True, eq=False)
class Spread:
    """The spread of M strings.

    Attributes:
        noise: the standard deviation of the noise that was used, in world units.
        energies: (iterations, M), each string's history.
        tube: the transition tube on a coarse grid; its channels are (T, d, d) flattened. See `covariance`.
        label_entropy: with moving labels, of the strings' votes, in bits.
        label_volumes: with moving labels, an interval for each.
        effective_sample_size: for EM, of the last weights.
        tempering: for EM, the power of those weights. Below 1, the answer is a tempered one.
    """

    noise: float
    energies: np.ndarray
    tube: Image
    label_entropy: Image | None = None
    label_volumes: Mapping[Label, VolumeInterval] | None = None
    effective_sample_size: float | None = None
    tempering: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "energies", frozen(self.energies))

    def covariance(self, time: float = 1.0) -> np.ndarray:
        """(*tube.grid.shape, d, d): of where the string at that time takes each voxel from. Linear between steps."""
        if not 0 <= time <= 1:
            raise InputError(f"a time along the string is between 0 and 1, not {time}")
        grid = self.tube.grid
        steps = self.tube.array.reshape(*grid.shape, -1, grid.ndim, grid.ndim)
        count = steps.shape[-3]
        shares = np.maximum(1 - np.abs(time * count - np.arange(1, count + 1)), 0).astype(np.float32)
        return np.einsum("...tij,t->...ij", steps, shares)

    def deviation(self, grid: Grid) -> Image:
        """The root of the trace of the covariance at the end, on a grid whose axes are parallel to the tube's."""
        nodes, variance = self.tube.grid, np.trace(self.covariance(), axis1=-2, axis2=-1)
        values = torch.from_numpy(variance.reshape(1, 1, *(1,) * (3 - grid.ndim), *nodes.shape))
        return Image(np.sqrt(on_image_grid(values, lift_grid(nodes), grid, "").array), grid, "uncertainty")


def on_image_grid(values: torch.Tensor, nodes: Grid, grid: Grid, name: str) -> Image:
    """Values (1, 1, z, y, x) on one of the solver's grids, interpolated on the image's own, and constant beyond."""
    order = Orientation.standard(grid)
    to_nodes = index_map(order.grid, np.eye(4), nodes)
    placement = Placement(order.grid.shape, values.shape[2:], tuple(to_nodes[:3, 3]), tuple(np.diag(to_nodes)[:3]))
    return Image(order.restore(filtered(values, placement.bands)[0].numpy())[0], grid, name)
