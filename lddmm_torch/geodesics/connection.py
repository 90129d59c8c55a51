"""Parallel transport of a momentum along a geodesic of particles, by the Levi-Civita connection of their kernel.

With u = K p and w = K ω, the momentum ω follows

    dω/dt = −½ ∇(ω·K p) + ½ K⁻¹ [(D_w K) p − (D_u K) ω],

where D_w K is the derivative of the kernel's matrix as the particles move along w.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lddmm_torch.nn.hamilton import Change


class Particles(NamedTuple):
    """A kind of particles, all of shape (1, N, lanes).

    Attributes:
        momentum: K⁻¹, from positions and velocities.
        nudge: the length of a central difference.
    """

    change: Change
    momentum: Callable[[Tensor, Tensor], Tensor]
    nudge: float


class Transported(NamedTuple):
    """The particles and ω at the end, and |w|² (1, T + 1) along the way."""

    positions: Tensor
    momenta: Tensor
    squared_speeds: Tensor


def transported(particles: Particles, q: Tensor, p: Tensor, omega: Tensor, steps: int) -> Transported:
    """By the midpoint rule, for one unit of time."""
    change, squares = particles.change, []

    def varied(q: Tensor, along: Tensor, momenta: Tensor) -> Tensor:
        size = particles.nudge / max(float(along.abs().max()), 1e-30)
        return (change(q + size * along, momenta)[0] - change(q - size * along, momenta)[0]) / (2 * size)

    def rates(q: Tensor, p: Tensor, omega: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (u, dp, *_), (w, own, *_) = change(q, p), change(q, omega)
        squares.append((omega * w).sum())
        mixed = change(q, p + omega)[1] - dp - own
        return u, dp, (mixed + particles.momentum(q, varied(q, w, p) - varied(q, u, omega))) / 2

    # The equation is linear in ω. At the size of p it loses no digits in their sum.
    scale = max(float(p.abs().max()), particles.nudge) / max(float(omega.abs().max()), 1e-30)
    state = [q, p, omega * scale]
    for _ in range(steps):
        middle = [x + rate / (2 * steps) for x, rate in zip(state, rates(*state), strict=True)]
        state = [x + rate / steps for x, rate in zip(state, rates(*middle), strict=True)]
    squares = [*squares[::2], (state[2] * change(state[0], state[2])[0]).sum()]
    return Transported(state[0], state[2] / scale, torch.stack(squares)[None])
