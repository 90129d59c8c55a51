"""From a network's prediction to a diffeomorphism."""

from typing import NamedTuple

import torch
from torch import Tensor

from lddmm_torch.errors import InputError
from lddmm_torch.layers.base import LatticeLayer, noise_amplitude, scale_weights
from lddmm_torch.layers.draws import Noise
from lddmm_torch.layers.lattice import Lattice
from lddmm_torch.nn import fields
from lddmm_torch.nn.epdiff import shoot
from lddmm_torch.nn.fields import Lengths


class Flow(NamedTuple):
    """What a layer returns. Vectors are in world units, with components along the array's axes.

    Attributes:
        warped: (B, C, *spatial), moving(x + displacement(x)).
        displacement: (B, d, *spatial), from the warped image's points to the moving image's.
        inverse_displacement: (B, d, *spatial), the way back.
        velocities: (B, T, d, *nodes), on the flow's coarser grid, which has the image's corners.
        energy: (B,), the kinetic energy ½∫|u|² dt, to which `RegistrationLayer` adds D/λ².
    """

    warped: Tensor
    displacement: Tensor
    inverse_displacement: Tensor
    velocities: Tensor
    energy: Tensor


class FlowLayer(LatticeLayer):
    """Deforms images by the flow of a predicted momentum or of predicted velocities. It has no parameters.

    Args:
        sigmas: widths of the kernel's Gaussians, each of unit integral. The default is 3 and 10 voxels.
        weights: of the Gaussians. By default they sum to one, so a smooth momentum is about its own velocity.
        spacing: world length of a voxel, for all axes or for each.
        shrink: the flow is computed on nodes this many voxels apart.
        steps: the least number of time steps.
        shooting: let a momentum evolve by EPDiff, which gives a geodesic, instead of holding it constant.
        amplitude: standard deviation, for each axis, of the noise's displacement. The default is a quarter voxel.
        controls: control points of the noise along each axis.
        seed: of the noise. By default, the seed of `torch.manual_seed`.
    """

    weights: Tensor

    def __init__(
        self,
        *,
        sigmas: Lengths | None = None,
        weights: Lengths | None = None,
        spacing: Lengths = 1.0,
        shrink: float = 2,
        steps: int = 6,
        shooting: bool = False,
        amplitude: float | None = None,
        controls: int = 9,
        seed: int | None = None,
    ) -> None:
        super().__init__(sigmas, spacing, shrink, steps, controls, seed)
        self.shooting = shooting
        self.amplitude = self.unit / 4 if amplitude is None else noise_amplitude(amplitude)
        self.register_buffer("weights", torch.tensor(scale_weights(weights, len(self.sigmas))))

    def forward(
        self, moving: Tensor, momentum: Tensor | None = None, *, velocities: Tensor | None = None, noise: Noise = None
    ) -> Flow:
        """Warp images (B or 1, C, *spatial). The result is float64 if an input is, and otherwise float32.

        Args:
            momentum: (B, d, *grid), or (B, T, d, *grid) if it changes in time, on any grid with the image's corners.
            velocities: instead of a momentum, in the same shapes. They are followed without smoothing.
            noise: None for noise in `train()` only, True or False to overrule that, or each item's `BrownianPath`.
        """
        field = momentum if velocities is None else velocities
        if field is None or (momentum is not None and velocities is not None):
            raise InputError("give either a momentum or velocities")
        lattice = self._lattice(moving)
        moving = moving.to(fields.working_dtype(moving, field))
        field = self._on_nodes(field, "momentum" if velocities is None else "velocities", lattice, moving)
        batch, times = field.shape[:2]
        fields.check_batch(moving, "moving", batch)
        weights, steps = self.weights.to(moving), times * -(-self.steps // times)
        brownian = self._brownian(noise, batch, steps, moving) if self.amplitude > 0 else None
        shaken = None if brownian is None else lattice.noise(self.amplitude * brownian)

        if velocities is not None:
            velocities, energy = field, self._sobolev_energy(field, lattice, weights)
        elif self.shooting and times == 1:

            def kernel(m: Tensor) -> Tensor:
                return lattice.velocity(lattice.roots(m, self.sigmas, weights), self.sigmas, weights)

            velocities, _, _, energy = shoot(field[:, 0], kernel, lattice.node_spacing, steps, shaken)
        elif self.shooting:
            raise InputError(f"shooting starts from one momentum, not from {times} times")
        else:
            roots = lattice.roots(field, self.sigmas, weights)
            velocities = lattice.velocity(roots, self.sigmas, weights)
            energy = fields.item_sums(velocities * field) * lattice.cell_volume / (2 * times)
        return Flow(*lattice.deform(moving, lattice.increments(velocities, steps, shaken)), velocities, energy)

    def _sobolev_energy(self, velocities: Tensor, lattice: Lattice, weights: Tensor) -> Tensor:
        """A Gaussian cannot be inverted, so this is the norm of (1 − s²Δ/4)², which agrees with K⁻¹ up to Δ²."""
        total = weights.sum()
        variance = torch.stack([weights[scale] * sigma**2 for scale, sigma in enumerate(self.sigmas)]).sum() / total
        stiffened = velocities
        for axis, step in enumerate(lattice.node_spacing, 3):
            first, last = velocities.narrow(axis, 0, 1), velocities.narrow(axis, -1, 1)
            curvature = torch.cat([first, velocities, last], axis).diff(n=2, dim=axis) / step**2
            stiffened = stiffened - variance / 4 * curvature
        return fields.item_sums(stiffened.square()) * lattice.cell_volume / (2 * velocities.shape[1] * total)
