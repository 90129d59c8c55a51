"""How a map changes volume."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import Grid
from lddmm_torch.nn import fields
from lddmm_torch.nn.fields import Lengths


def jacobian(displacement: Tensor, spacing: Sequence[float]) -> list[list[Tensor]]:
    """D(id + displacement): entry [j][i] is ∂φ_i/∂x_j, of shape (B, *spatial)."""
    columns = fields.derivatives(displacement, spacing)
    return [[part + 1 if i == j else part for i, part in enumerate(c.unbind(1))] for j, c in enumerate(columns)]


def determinant(matrix: list[list[Tensor]]) -> Tensor:
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return a * d - b * c
    (a, b, c), (d, e, f), (g, h, i) = matrix
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


class JacobianDeterminant(nn.Module):
    """det D(x + displacement(x)) in world coordinates, by central differences (one-sided at the edges).

    Args:
        spacing: for displacements whose components lie along the array's axes.
        grid: instead, for displacements whose components lie along the axes of that grid's world.
    """

    def __init__(self, *, spacing: Lengths | None = None, grid: Grid | None = None) -> None:
        super().__init__()
        if spacing is not None and grid is not None:
            raise InputError("give a spacing or a grid, not both")
        self.spacing = fields.positive(1.0 if spacing is None else spacing, "spacing")
        self.grid = grid

    def forward(self, displacement: Tensor) -> Tensor:
        """(B, 1, *spatial) for a displacement (B, d, *spatial)."""
        spacing = fields.per_axis(self.spacing, fields.field_ndim(displacement, "displacement"))
        displacement = displacement.to(fields.working_dtype(displacement))
        if self.grid is not None:
            if displacement.shape[2:] != self.grid.shape:
                raise InputError(f"displacement has shape {tuple(displacement.shape)}, off the grid {self.grid.shape}")
            # The determinant is the same in any basis, so take that of the voxels.
            first, *others = displacement.unbind(1)
            rows = np.linalg.inv(self.grid.affine[:-1, :-1]).tolist()
            displacement = torch.stack([sum(map(torch.mul, others, row[1:]), first * row[0]) for row in rows], 1)
        return determinant(jacobian(displacement, spacing))[:, None]
