"""How far moved points are from their target."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from lddmm_torch.shapes.kernel import GaussianKernel
from lddmm_torch.strings.stepper import dot


class Distance(Protocol):
    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """D of shape (M,), in squared lengths, and its gradient (M, N, d)."""


@dataclass(frozen=True)
class LandmarkDistance:
    """D = ½ Σ |q_i − y_i|², for targets (N, d), or (M, N, d) with one set for each string."""

    target: Tensor

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        misses = points - self.target
        return dot(misses, misses) / 2, misses


class VarifoldDistance:
    """D ∝ ½ |μ − ν|² between curves or surfaces as varifolds, which need no correspondence and no orientation.

    ⟨μ, ν⟩ = Σ_ef k(c_e, c_f) (n_e·n_f)² / (|n_e| |n_f|) over pairs of cells with centres c, where n is a segment's
    vector or a triangle's area vector. D is scaled so that moving a flat shape of N vertices a small way δ along its
    normal costs ½ N δ², as it would for landmarks. So λ means the same for both.

    Args:
        cells: the source's segments (E, 2) or triangles (E, 3), as indices of its vertices.
        width: of k; details smaller than this are not seen.
    """

    def __init__(self, cells: Tensor, target: Tensor, target_cells: Tensor, width: float) -> None:
        self.cells, self.kernel = cells, GaussianKernel(width)
        self.centres, vectors = cell_geometry(target[None], target_cells)
        self.features = _features(vectors)
        self.constant = dot(self.features, self.kernel.sums(self.centres, self.centres, self.features))
        footprint = (2 * math.pi * width**2) ** ((cells.shape[1] - 1) / 2)
        self.scale = len(cells.unique()) * width**2 / (vectors.norm(dim=2).sum() * footprint)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # Autograd serves the cells' geometry alone; the sums over pairs bring their own derivatives.
        with torch.enable_grad():
            vertices = points.detach().requires_grad_()
            centres, vectors = cell_geometry(vertices, self.cells)
            features = _features(vectors)
        x, f = centres.detach(), features.detach()
        y, g = self.centres.expand(len(x), -1, -1), self.features.expand(len(x), -1, -1)
        own, own_slopes = self.kernel.sums_and_slopes(x, x, f, f)
        other, other_slopes = self.kernel.sums_and_slopes(x, y, g, f)
        (gradient,) = torch.autograd.grad((centres, features), vertices, (own_slopes - other_slopes, own - other))
        return self.scale * (dot(f, own - 2 * other) + self.constant) / 2, self.scale * gradient


def cell_geometry(points: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    """Centres (M, E, d) of segments or triangles, and vectors as long as their length or area."""
    corners = points[:, cells]
    sides = corners[:, :, 1:] - corners[:, :, :1]
    if cells.shape[1] == 2:
        return corners.mean(2), sides[:, :, 0]
    sides = torch.nn.functional.pad(sides, (0, 3 - points.shape[2]))
    return corners.mean(2), torch.linalg.cross(sides[:, :, 0], sides[:, :, 1]) / 2


def _features(vectors: Tensor) -> Tensor:
    """The distinct entries of n nᵀ / |n|, weighted so that their dot product is (n·m)² / (|n| |m|)."""
    rows, columns = torch.triu_indices(vectors.shape[2], vectors.shape[2], offset=1, device=vectors.device)
    squares = vectors.square()
    products = torch.cat([squares, math.sqrt(2) * vectors[..., rows] * vectors[..., columns]], dim=2)
    return products * squares.sum(2, keepdim=True).clamp(min=1e-100).rsqrt()
