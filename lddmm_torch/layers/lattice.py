"""The coarse grid on which a layer's flow lives."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lddmm_torch.nn import fields
from lddmm_torch.nn.advection import displace
from lddmm_torch.nn.noise import bspline_rows, combine
from lddmm_torch.ops.autograd import full_precision


class Lattice:
    """Nodes about `distance` apart, but no closer than the voxels, from corner to corner of an image.

    Attributes:
        shape, spacing: of the image.
        nodes, node_spacing: of the lattice.
    """

    def __init__(self, shape: Sequence[int], spacing: Sequence[float], distance: float) -> None:
        self.shape, self.spacing = tuple(shape), fields.per_axis(spacing, len(shape))
        axes = list(zip(self.shape, self.spacing, strict=True))
        self.nodes = tuple(min(n, math.ceil((n - 1) * (h / distance)) + 1) for n, h in axes)
        self.node_spacing = tuple(h * max(n - 1, 1) / max(m - 1, 1) for (n, h), m in zip(axes, self.nodes, strict=True))
        self.cell_volume = math.prod(self.node_spacing)

    def roots(self, momentum: Tensor, sigmas: Sequence[float], weights: Tensor) -> list[Tensor]:
        """K_s^½ m for each scale s of the kernel K = Σ weight · (Gaussian of unit integral). ⟨m, K m⟩ = Σ|root|²."""
        return [self._root(momentum, sigma, weight) for sigma, weight in zip(sigmas, weights.unbind(), strict=True)]

    def velocity(self, roots: Sequence[Tensor], sigmas: Sequence[float], weights: Tensor) -> Tensor:
        """Σ K_s^½ root_s, which is K m for the roots of m."""
        first, *others = [self._root(root, sigmas[scale], weights[scale]) for scale, root in enumerate(roots)]
        return sum(others, first)

    def _root(self, field: Tensor, sigma: float, weight: Tensor) -> Tensor:
        return fields.blur(field, [sigma / math.sqrt(2) / step for step in self.node_spacing]) * weight.sqrt()

    def noise(self, coefficients: Tensor) -> Tensor:
        """The B-spline noise (B, T, d, *nodes) for amplitude · ΔW of shape (B, T, d, *controls)."""
        dtype, device = coefficients.dtype, coefficients.device
        sizes = zip(self.nodes, coefficients.shape[3:], strict=True)
        bases = [bspline_rows(torch.linspace(0, 1, n, dtype=dtype, device=device), count) for n, count in sizes]
        with full_precision(coefficients):
            return combine(coefficients, bases)

    def increments(self, velocities: Tensor, steps: int, noise: Tensor | None) -> Tensor:
        """u·Δt + noise as `ops` wants it. Velocities (B, T, d, *nodes) are each held for steps/T of the steps."""
        held = steps // velocities.shape[1]
        lanes = fields.to_lanes(velocities, [h * steps for h in self.node_spacing])
        lanes = lanes[:, :, None].expand(-1, -1, held, -1, -1, -1, -1).flatten(1, 2)
        return lanes.contiguous() if noise is None else lanes + fields.to_lanes(noise, self.node_spacing)

    def displacement(self, increments: Tensor, backwards: bool) -> Tensor:
        """(B, d, *nodes): φ⁻¹ − id if `backwards`, otherwise φ − id."""
        return displace(increments, self.node_spacing, backwards)

    def deform(self, moving: Tensor, increments: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """moving∘φ⁻¹, φ⁻¹ − id and φ − id, on the image's grid."""
        back, forth = self.displacement(increments, True), self.displacement(increments, False)
        warped = fields.sample(moving, back, self.spacing)
        return warped, fields.resize(back, self.shape), fields.resize(forth, self.shape)
