"""Stochastic EPDiff for points: a whole string from its first momentum."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import torch
from torch import Tensor

from lddmm_torch.nn.hamilton import change_adjoint
from lddmm_torch.shapes.flow import Trace
from lddmm_torch.shapes.kernel import GaussianKernel
from lddmm_torch.shapes.lattice import GaussianLattice
from lddmm_torch.shapes.noise import PointNoise
from lddmm_torch.strings.stepper import dot

_MOST_RANK = 400
_FLOOR = 1e-3
_NUDGE = 1e-5  # of a central difference in float64, relative to the scale of what is nudged


@dataclass(frozen=True)
class EPDiff:
    """dq_i = v(q_i), dp_i = −Dv(q_i)ᵀ p_i with v = u dt + Σ σ_l ∘ dW_l, by the midpoint rule."""

    kernel: GaussianKernel
    noise: PointNoise
    time_steps: int

    @classmethod
    def without_noise(cls, kernel_width: float, time_steps: int) -> Self:
        return cls(GaussianKernel(kernel_width), PointNoise(GaussianLattice((), (), 1, 1), 0), time_steps)

    def shoot(self, q: Tensor, p: Tensor, increments: Tensor | None) -> tuple[Trace, Tensor]:
        """The strings from (M, N, d) positions and momenta, and their momenta at t = 0, 1/T … 1."""
        positions, momenta, centres, middles, speeds = [q], [p], [], [], []
        for t in range(self.time_steps):
            increment = None if increments is None else increments[:, t]
            dq, dp, _ = self.change(q, p, increment)
            centres.append(q + dq / 2)
            middles.append(p + dp / 2)
            dq, dp, squared_speed = self.change(centres[-1], middles[-1], increment)
            q, p = q + dq, p + dp
            positions.append(q)
            momenta.append(p)
            speeds.append(squared_speed)
        trace = Trace(*(torch.stack(rows, 1) for rows in (positions, centres, middles, speeds)))
        return trace, torch.stack(momenta, 1)

    def change(self, q: Tensor, p: Tensor, increment: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """(Δq, Δp) = (∂H/∂p, −∂H/∂q) of H = ½|u|² Δt + Σ p·σ_l(q) ΔW_l, and |u|²."""
        velocity, slopes = self.kernel.sums_and_slopes(q, q, p, p)
        dq, dp = velocity / self.time_steps, slopes / -self.time_steps
        if increment is not None:
            dq, dp = dq + self.noise.displacement(increment, q), dp - self.noise.pull(increment, q, p)
        return dq, dp, dot(p, velocity)

    def change_adjoint(
        self, q: Tensor, p: Tensor, increment: Tensor | None, on_dq: Tensor, on_dp: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The transposed Jacobian of `change`, applied to covectors."""
        change = partial(self.change, increment=increment)
        return change_adjoint(change, q, p, on_dq, on_dp, self.kernel.width, _NUDGE)


class ShootingFlow:
    """The flow whose one row of unknowns is p(0).

    Its metric is K at the source, approximated from a few hundred of its points. The eigenvalues are raised a little,
    or steps would pile up large momenta that cancel at t = 0 and no longer do once the points have moved.
    """

    rows = 1

    def __init__(self, equation: EPDiff, source: Tensor, rank: int = _MOST_RANK) -> None:
        self.equation = equation
        self.kernel, self.noise, self.time_steps = equation.kernel, equation.noise, equation.time_steps
        self.modes, values = leading_modes(self.kernel, source, min(rank, _MOST_RANK))
        self.rest = _FLOOR * values.max()
        self.curvatures = values + self.rest

    def trace(self, start: Tensor, unknowns: Tensor, increments: Tensor | None) -> Trace:
        return self.equation.shoot(start, unknowns[:, 0], increments)[0]

    def adjoint(
        self, trace: Trace, unknowns: Tensor, increments: Tensor | None, covectors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        momenta = self.equation.shoot(trace.positions[:, 0], unknowns[:, 0], increments)[1]
        on_q, on_p = covectors, torch.zeros_like(covectors)
        for t in reversed(range(self.time_steps)):
            increment = None if increments is None else increments[:, t]
            centre, middle = trace.centres[:, t], trace.momenta[:, t]
            on_centre, on_middle = self.equation.change_adjoint(centre, middle, increment, on_q, on_p)
            dq, dp, _ = self.equation.change(centre, middle, None)  # the derivatives of this step's kinetic energy
            on_centre, on_middle = on_centre - dp, on_middle + dq
            early = self.equation.change_adjoint(trace.positions[:, t], momenta[:, t], increment, on_centre, on_middle)
            on_q, on_p = on_q + on_centre + early[0] / 2, on_p + on_middle + early[1] / 2
        return self._power(on_p, -1)[:, None], on_p[:, None], on_q

    def lower(self, trace: Trace, change: Tensor) -> Tensor:
        return self._power(change, 1)

    def reparametrise(self, trace: Trace, unknowns: Tensor) -> Tensor:
        return unknowns

    def _power(self, vectors: Tensor, power: int) -> Tensor:
        shares = self.modes.T @ vectors
        rest = vectors - self.modes @ shares
        return self.modes @ (self.curvatures[:, None] ** power * shares) + self.rest**power * rest


def leading_modes(kernel: GaussianKernel, points: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Eigenvectors (N, r) and eigenvalues (r,) of the Nyström approximation of K."""
    anchors = points[:: -(-len(points) // rank)]
    values, vectors = torch.linalg.eigh(kernel.matrix(anchors, anchors))
    root = kernel.matrix(points, anchors) @ (vectors * values.clamp(min=1e-10).rsqrt())
    modes, singular, _ = torch.linalg.svd(root, full_matrices=False)
    return modes, singular.square()
