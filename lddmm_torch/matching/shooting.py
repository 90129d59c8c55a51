"""Image matching by shooting: the unknown is the start of the string alone, and EPDiff gives the rest."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from lddmm_torch import constants
from lddmm_torch.errors import InputError
from lddmm_torch.matching.problem import ImageProblem
from lddmm_torch.nn import fields
from lddmm_torch.nn.epdiff import shoot
from lddmm_torch.nn.fourier import Frequencies
from lddmm_torch.nn.noise import combine
from lddmm_torch.strings.problem import Evaluation


class ShootingProblem(ImageProblem):
    """The state gives the first velocity u₀, and m₀ = K⁻¹u₀. Descent on m₀ itself would be as ill-conditioned as K.

    With mirrored edges the kernel is diagonal in cosines, so K and its inverse are exact opposites on the box.
    """

    step_size = constants.SHOOTING_STEP

    @staticmethod
    def free_steps(time_steps: int) -> int:
        return 1

    @functools.cached_property
    def _spectrum(self) -> tuple[list[Tensor], Tensor, float]:
        """The cosine transforms, the kernel's eigenvalues, and their floor."""
        nodes, cosines = self.root.lattice.nodes, []
        for size in nodes:
            rows = np.cos(math.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
            cosines.append(torch.from_numpy(rows / np.linalg.norm(rows, axis=1, keepdims=True)).to(self.start))
        spectrum = self.root.spectrum(Frequencies.on(self.root.lattice, [2 * size for size in nodes]))
        if spectrum.ndim > len(nodes):
            raise InputError("shooting needs a kernel that treats each component of a vector alike")
        voxel = self.unit ** len(nodes)
        floor = constants.SPECTRAL_FLOOR * min(block.gain**2 * block.cell for block in self.root.blocks) / voxel
        return cosines, (spectrum[tuple(map(slice, nodes))].clamp(min=0) / voxel).to(self.start), floor

    def _filtered(self, field: Tensor, factors: Tensor) -> Tensor:
        cosines = self._spectrum[0]
        return combine(combine(field, cosines) * factors, [rows.T for rows in cosines])

    def _first_velocity(self, state: Tensor) -> Tensor:
        velocity = torch.zeros_like(self.start[None])
        self.root.synthesise(state, velocity)
        return velocity

    def _shot(self, velocity: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """The increments, and the kinetic energy."""
        (_, eigenvalues, floor), ones = self._spectrum, [1.0] * len(self.advection.spacing)
        momentum = self._filtered(fields.from_lanes(velocity[:, 0], ones), 1 / (eigenvalues + floor))
        kernel = functools.partial(self._filtered, factors=eigenvalues)
        planar = None if noise is None else fields.from_lanes(noise, ones)
        shot = shoot(momentum, kernel, self.advection.spacing, self.steps, planar)
        drift = fields.to_lanes(shot.velocities / self.steps, ones)
        return drift if noise is None else drift + noise, shot.energy

    def increments(self, state: Tensor, noise: Tensor | None) -> Tensor:
        return self._shot(self._first_velocity(state), noise)[0]

    def evaluate(self, state: Tensor, noise: Tensor | None) -> Evaluation:
        with torch.enable_grad():
            velocity = self._first_velocity(state).requires_grad_()
            increments, kinetic = self._shot(velocity, noise)
        mismatch, momenta, _ = self.momenta(increments.detach())
        (by_velocity,) = torch.autograd.grad([increments, kinetic], velocity, [momenta, torch.ones_like(kinetic)])
        gradient = torch.zeros_like(state)
        self.root.add_transpose(by_velocity, gradient)
        return Evaluation(kinetic.detach(), mismatch, gradient)

    def reparametrise(self, state: Tensor) -> Tensor:
        return state  # a geodesic has constant speed
