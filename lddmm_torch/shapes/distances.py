"""How far moved points are from their target."""

import math
from collections.abc import Sequence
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


@dataclass(frozen=True)
class SumOfDistances:
    """Of several objects, whose points follow one another."""

    distances: Sequence[Distance]
    counts: Sequence[int]

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        parts = zip(self.distances, points.split_with_sizes(self.counts, 1), strict=True)
        values, gradients = zip(*(distance(own) for distance, own in parts), strict=True)
        return torch.stack(values).sum(0), torch.cat(gradients, 1)


@dataclass(frozen=True)
class EachDistance:
    """One distance for each string."""

    distances: Sequence[Distance]

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        pairs = zip(self.distances, points.split(1), strict=True)
        values, gradients = zip(*(distance(own) for distance, own in pairs), strict=True)
        return torch.cat(values), torch.cat(gradients)


class Measure:
    """ν = Σ g_j δ(y_j), for points (1, P, d) with masses (1, P, C), under the norm of a Gaussian of that width."""

    def __init__(self, points: Tensor, masses: Tensor, width: float) -> None:
        self.points, self.masses, self.kernel = points, masses, GaussianKernel(width)
        self.squared_norm = dot(masses, self.kernel.sums(points, points, masses))

    def distance_from(self, x: Tensor, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """½ |μ − ν|² for μ = Σ f_i δ(x_i), and its derivatives by x and by f."""
        y, g = self.points.expand(len(x), -1, -1), self.masses.expand(len(x), -1, -1)
        own, own_slopes = self.kernel.sums_and_slopes(x, x, f, f)
        other, other_slopes = self.kernel.sums_and_slopes(x, y, g, f)
        return (dot(f, own - 2 * other) + self.squared_norm) / 2, own_slopes - other_slopes, own - other


class MeasureDistance:
    """D ∝ ½ |μ − ν|² between clouds of points, which keep their `masses` (1, N, C) as they move.

    D is scaled so that moving the target a small way δ costs ½ · count · δ², as it would for that many landmarks.
    But it is at most `trust` times the share of |ν|² that is missed, since points also lie where they do by chance.
    """

    def __init__(self, masses: Tensor, target: Measure, count: int, trust: float) -> None:
        self.masses, self.target = masses, target
        step, dimension = target.kernel.width / 4, target.points.shape[2]
        shifted = target.points + step * torch.eye(dimension).to(masses)[:, None]
        cost = target.distance_from(shifted, target.masses.expand(dimension, -1, -1))[0].mean()
        self.scale = torch.minimum(count * step**2 / 2 / cost, trust / target.squared_norm)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient, _ = self.target.distance_from(points, self.masses.expand(len(points), -1, -1))
        return self.scale * value, self.scale * gradient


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
        centres, vectors = cell_geometry(target[None], target_cells)
        self.cells, self.target = cells, Measure(centres, _features(vectors), width)
        footprint = (2 * math.pi * width**2) ** ((cells.shape[1] - 1) / 2)
        self.scale = len(cells.unique()) * width**2 / (vectors.norm(dim=2).sum() * footprint)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        # Autograd serves the cells' geometry alone; the sums over pairs bring their own derivatives.
        with torch.enable_grad():
            vertices = points.detach().requires_grad_()
            centres, vectors = cell_geometry(vertices, self.cells)
            features = _features(vectors)
        value, *slopes = self.target.distance_from(centres.detach(), features.detach())
        return self.scale * value, self.scale * torch.autograd.grad((centres, features), vertices, slopes)[0]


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
