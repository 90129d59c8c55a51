"""EPDiff by particles on a mesh.

A particle starts on each node of a lattice, and carries that cell's momentum. The kernel between two particles is the
spline through its values between the nodes. That gives a Hamiltonian H = ½ Σ p_i·K(q_i, q_j) p_j, which only the steps
in time fail to conserve, however far the particles move and however they crowd.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lddmm_torch import ops
from lddmm_torch.nn.fields import in_3d, item_sums
from lddmm_torch.nn.metrics import GaussianMetric, Linear
from lddmm_torch.ops.layout import index_grid, transposed
from lddmm_torch.ops.splines import spline_band, spline_values


class Trajectory(NamedTuple):
    """Of B sets of N particles, over T steps.

    Attributes:
        velocities: (B, T, z, y, x, 4) on the nodes, in the middle of each step.
        squared_speeds: (B, T + 1), |u|² at the start and then at those times.
        positions, momenta: (B, N, 4) at the end.
    """

    velocities: Tensor
    squared_speeds: Tensor
    positions: Tensor
    momenta: Tensor


class ParticleMesh:
    """Positions q and momenta p are (B, N, 4). A node's position is its index times the spacing.

    Args:
        kernel: from momenta on the nodes to velocities there, both (B, z, y, x, 4).
    """

    def __init__(self, kernel: Linear, nodes: Sequence[int], spacing: Sequence[float]) -> None:
        self.kernel, self.nodes, self.spacing = kernel, in_3d(nodes), in_3d(spacing)
        self._gain, self._splines = tuple(1 / step for step in self.spacing), tuple(map(spline_band, self.nodes))
        self._values, self._shape = tuple(map(spline_values, self.nodes)), tuple(len(b.matrix) for b in self._splines)
        self._fused = kernel.between(self._splines) if isinstance(kernel, GaussianMetric) else None

    def at_rest(self, like: Tensor) -> Tensor:
        """The nodes' positions, for a batch as long as `like`."""
        positions = index_grid(self.nodes, like)
        for axis, step in enumerate(self.spacing):
            positions[..., axis] *= step
        return positions.flatten(1, 3).expand(len(like), -1, -1)

    def deposited(self, q: Tensor, p: Tensor) -> Tensor:
        """The momenta on the nodes that give the same velocity as the particles'."""
        return ops.separable(ops.deposit(p, q, self._shape, self._gain), transposed(self._splines))

    def rates(self, field: Tensor, q: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """dq = v(q) and dp = −Dv(q)ᵀp, for a field v on the nodes."""
        return ops.gather(ops.separable(field, self._splines), q, p, self._gain)

    def change(self, q: Tensor, p: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """∂H/∂p, −∂H/∂q, and the velocity on the nodes."""
        if self._fused is None:
            velocity = self.kernel(self.deposited(q, p))
            return *self.rates(velocity, q, p), velocity
        spline = self._fused(ops.deposit(p, q, self._shape, self._gain))
        return *ops.gather(spline, q, p, self._gain), ops.separable(spline, self._values)

    def pairing(self, p: Tensor, v: Tensor) -> Tensor:
        """(B,), Σ p·v."""
        return item_sums((p * v).view(len(p), *self.nodes[:2], -1))

    def shoot(
        self, p: Tensor, steps: int, time: float = 1.0, noise: Tensor | None = None, q: Tensor | None = None
    ) -> Trajectory:
        """The midpoint rule, from the nodes or from `q`. `noise` (B, T, z, y, x, 4) displaces in each step.

        The last midpoint's rates are good enough to predict the next, which saves half of the work.
        """
        q, step = self.at_rest(p) if q is None else q, time / steps
        dq, dp, _ = self.change(q, p)
        velocities, squares = [], [self.pairing(p, dq)]
        for number in range(steps):
            middle = q.add(dq, alpha=step / 2), p.add(dp, alpha=step / 2)
            if noise is not None:
                early = self.rates(noise[:, number], q, p)
                middle = middle[0] + early[0] / 2, middle[1] + early[1] / 2
                q, p = map(torch.add, (q, p), self.rates(noise[:, number], *middle))
            dq, dp, velocity = self.change(*middle)
            q, p = q.add(dq, alpha=step), p.add(dp, alpha=step)
            velocities.append(velocity)
            squares.append(self.pairing(middle[1], dq))
        return Trajectory(torch.stack(velocities, 1), torch.stack(squares, 1), q, p)
