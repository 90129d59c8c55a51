"""The registration layer's energy, as a problem for the string methods and as a function of its inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lddmm_torch.layers.lattice import Lattice
from lddmm_torch.nn import fields
from lddmm_torch.ops.autograd import full_precision

Inputs = Sequence[Tensor]
"""The fixed and moving images, the kernel's weights, λ, the noise's amplitude, then the similarity's parameters."""

_PROBE = 0.25  # voxels


@dataclass(frozen=True)
class Matching:
    """E(w) = ½|w|² + D(fixed, moving∘φ⁻¹)/λ², with u_t = Σ K_s^½ w_{t,s} up to the measure of a cell and a step.

    A state w is (B, T, scales, d, *nodes). Its Euclidean metric is the kernel's metric on velocities.
    """

    lattice: Lattice
    sigmas: tuple[float, ...]
    steps: int
    similarity: nn.Module
    mask: Tensor | None
    brownian: Tensor | None

    @property
    def measure(self) -> float:
        return math.sqrt(self.lattice.cell_volume / self.steps)

    def state_of(self, momenta: Tensor, weights: Tensor) -> Tensor:
        """The state whose velocities are K m, for momenta (B, T, d, *nodes)."""
        return torch.stack(self.lattice.roots(momenta, self.sigmas, weights), 2) * self.measure

    def velocities(self, state: Tensor, inputs: Inputs) -> Tensor:
        return self.lattice.velocity(state.unbind(2), self.sigmas, inputs[2] / self.measure**2)

    def increments(self, velocities: Tensor, inputs: Inputs) -> Tensor:
        noise = None if self.brownian is None else self.lattice.noise(inputs[4] * self.brownian)
        return self.lattice.increments(velocities, self.steps, noise)

    def reach(self, change: Tensor, inputs: Inputs) -> Tensor:
        """(B,), about how many voxels a change of state moves a point at most."""
        return self.velocities(change, inputs).abs().flatten(2).amax(2).mean(1) / min(self.lattice.spacing)

    def mismatch(self, state: Tensor, inputs: Inputs) -> Tensor:
        """(B,), D/λ²."""
        back = self.lattice.displacement(self.increments(self.velocities(state, inputs), inputs), backwards=True)
        return self.compare(fields.sample(inputs[1], back, self.lattice.spacing), inputs)

    def compare(self, warped: Tensor, inputs: Inputs) -> Tensor:
        fixed, _, _, scale, _, *values = inputs
        parameters = {name: value for (name, _), value in zip(self.similarity.named_parameters(), values, strict=True)}
        return torch.func.functional_call(self.similarity, parameters, (fixed, warped, self.mask)) / scale**2

    def derivatives(
        self, state: Tensor, inputs: Inputs, wanted: Sequence[bool], factors: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor | None]]:
        """The mismatch, and the derivatives of Σ factor · mismatch by those of (state, *inputs) that are wanted."""
        with torch.enable_grad(), full_precision(state):
            leaves = [x.detach().requires_grad_(want) for x, want in zip((state, *inputs), wanted, strict=True)]
            mismatch = self.mismatch(leaves[0], leaves[1:])
            total = (mismatch if factors is None else mismatch * factors).sum()
            if not total.requires_grad:
                return mismatch, [None] * len(leaves)
            found = iter(torch.autograd.grad(total, [x for x in leaves if x.requires_grad], allow_unused=True))
        return mismatch.detach(), [next(found) if want else None for want in wanted]

    def second_derivatives(
        self, state: Tensor, inputs: Inputs, wanted: Sequence[bool], direction: Tensor
    ) -> list[Tensor | None]:
        """How `derivatives` change as the state moves along `direction`, by a central difference.

        Linear interpolation keeps an image's curvature in its kinks, where autograd cannot see it. A probe that moves
        points by up to a quarter of a voxel does, and it needs only the fused first derivatives.
        """
        reach = self.reach(direction, inputs)
        factors = reach / (2 * _PROBE)
        step = direction * torch.where(reach > 0, _PROBE / reach, 0).view(-1, *[1] * (state.ndim - 1))
        ahead, behind = (self.derivatives(state + side * step, inputs, wanted, factors)[1] for side in (1, -1))
        return [None if a is None or b is None else a - b for a, b in zip(ahead, behind, strict=True)]
