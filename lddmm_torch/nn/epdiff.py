"""Shooting: the whole flow from its initial momentum."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lddmm_torch import constants
from lddmm_torch.aliases import Alias, aliases
from lddmm_torch.errors import InputError, RegistrationWarning
from lddmm_torch.nn import fields
from lddmm_torch.nn.advection import displace
from lddmm_torch.nn.hamilton import energy_drift, kept_energy
from lddmm_torch.nn.jacobian import determinant
from lddmm_torch.nn.kernels import Kernel
from lddmm_torch.nn.particles import ParticleMesh, Trajectory
from lddmm_torch.nn.stored import exportable
from lddmm_torch.ops.autograd import transformed

_MOST_STEPS, _TOLERATED_DRIFT = 400, 0.1
_DRIFTING = "EPDiff's energy drifts by between 1% and 10%; more time steps, finer voxels or less momentum would keep it"


@exportable
class Shot(NamedTuple):
    """A solution of EPDiff.

    Attributes:
        velocities: (B, T, d, *spatial) at the middle of each step. With the same noise, `Advection` follows them.
        momenta: (B, T, d, *spatial) at the same times.
        displacement: (B, d, *spatial), φ_1⁻¹ − id: an image ends as image(x + displacement(x)).
        energy: (B,), ½∫⟨m, K m⟩ dt.
    """

    velocities: Tensor
    momenta: Tensor
    displacement: Tensor
    energy: Tensor


def coadjoint(momentum: Tensor, displacement: Tensor, spacing: Sequence[float]) -> Tensor:
    """det Dψ · Dψᵀ · momentum∘ψ, for ψ = id + displacement."""
    pulled = fields.sample(momentum, displacement, spacing)
    turned = torch.stack([(slope * pulled).sum(1) for slope in fields.derivatives(displacement, spacing)], 1)
    return (pulled + turned) * determinant(displacement, spacing)[:, None]


def shoot(
    momentum: Tensor, kernel: Callable[[Tensor], Tensor], spacing: Sequence[float], steps: int, noise: Tensor | None
) -> Shot:
    """The midpoint rule on the inverse map ψ. The momentum is always sampled from the first, so it does not blur."""

    def advanced(displacement: Tensor, velocity: Tensor, step: int, share: float) -> Tensor:
        increment = velocity / steps if noise is None else velocity / steps + noise[:, step]
        back = displace(fields.to_lanes(share * increment[:, None], spacing), spacing, backwards=True)
        return back + fields.sample(displacement, back, spacing)

    displacement, momenta = torch.zeros_like(momentum), []
    velocities: list[Tensor] = []
    for step in range(steps):
        # The last midpoint's velocity is good enough to predict the next, which saves half of the convolutions.
        middle = advanced(displacement, velocities[-1] if step else kernel(momentum), step, 0.5)
        momenta.append(coadjoint(momentum, middle, spacing))
        velocities.append(kernel(momenta[-1]))
        displacement = advanced(displacement, velocities[-1], step, 1.0)
    u, m = torch.stack(velocities, 1), torch.stack(momenta, 1)
    return Shot(u, m, displacement, fields.item_sums(u * m) * math.prod(spacing) / (2 * steps))


def shoot_soundly(
    momentum: Tensor,
    kernel: Callable[[Tensor], Tensor],
    spacing: Sequence[float],
    steps: int,
    noise: Tensor | None,
    tolerated: float = _TOLERATED_DRIFT,
) -> Shot:
    """`shoot`, or if its energy drifts by more than is `tolerated`, particles in as many steps as keep it.

    Noise may change the energy, so that is judged without it.
    """
    shot = shoot(momentum, kernel, spacing, steps, noise)
    if torch.compiler.is_compiling() or transformed() or momentum.is_meta or type(momentum) is not Tensor:
        return shot  # there are no numbers to look at
    with torch.no_grad():
        first = momentum[:1] if momentum.stride(0) == 0 else momentum
        plain = shot if noise is None else shoot(first, kernel, spacing, steps, None)
        squares = fields.item_sums((plain.velocities * plain.momenta).flatten(0, 1)).view(-1, steps)
        start = fields.item_sums(first * kernel(first)).expand(len(squares))
        drift = energy_drift(torch.cat([start[:, None], squares], 1))
        if constants.ENERGY_DRIFT < drift <= tolerated:
            warnings.warn(_DRIFTING, RegistrationWarning, stacklevel=1)
        if drift <= tolerated or not first.isfinite().all():
            return shot
        most = steps * (_MOST_STEPS // steps | 1)
        needed = kept_energy(lambda count: _particles(first, kernel, spacing, steps, count, None)[0], steps, most)
    trajectory, momenta = _particles(momentum, kernel, spacing, steps, needed.velocities.shape[1], noise)
    ones, count = [1.0] * len(spacing), trajectory.velocities.shape[1]
    velocities, parts = fields.from_lanes(trajectory.velocities, ones), count // steps
    increments = velocities / count if noise is None else velocities / count + noise.repeat_interleave(parts, 1) / parts
    displacement = displace(fields.to_lanes(increments, spacing), spacing, backwards=True)
    energy = trajectory.squared_speeds[:, 1:].mean(1) * math.prod(spacing) / 2
    middles = slice(parts // 2, None, parts)
    return Shot(velocities[:, middles], torch.stack(momenta[middles], 1), displacement, energy)


def _particles(
    momentum: Tensor,
    kernel: Callable[[Tensor], Tensor],
    spacing: Sequence[float],
    steps: int,
    least: int,
    noise: Tensor | None,
) -> tuple[Trajectory, list[Tensor]]:
    """With the momenta on the voxels. Each step is cut into an odd number of parts, so that one is at its middle."""
    parts, ones, momenta = -(-least // steps) | 1, [1.0] * len(spacing), []

    def on_lanes(deposited: Tensor) -> Tensor:
        momenta.append(fields.from_lanes(deposited, ones))
        return fields.to_lanes(kernel(momenta[-1]), ones)

    shaken = None if noise is None else fields.to_lanes(noise.repeat_interleave(parts, 1) / parts, ones)
    mesh = ParticleMesh(on_lanes, momentum.shape[2:], spacing)
    return mesh.shoot(fields.to_lanes(momentum, ones).flatten(1, 3), steps * parts, noise=shaken), momenta[1:]


@aliases(steps="time_steps")
class EPDiff(nn.Module):
    """Solves dm + (v·∇)m + (Dv)ᵀm + m div v = 0 with v = K m dt + Σσ∘dW, on the kernel's spacing.

    It uses the integrated form m_t = det Dψ · Dψᵀ · m_0∘ψ with ψ = φ_t⁻¹. Without noise the flow is a geodesic.

    It warns if the energy drifts by over 1%. A momentum that moves by several widths of the kernel crowds into a front,
    which voxels cannot hold. So from a drift of 10%, particles carry it instead, in as many steps as keep the energy to
    1%. If they cannot, that is a `RegistrationError`. Under `torch.compile` and `torch.func` nothing is checked.
    """

    steps = Alias("time_steps")

    def __init__(self, kernel: Kernel, *, time_steps: int = 10) -> None:
        super().__init__()
        self.kernel = kernel
        self.time_steps = fields.counted(time_steps, "time_steps")

    def forward(self, momentum: Tensor, noise: Tensor | None = None) -> Shot:
        """Shoot a momentum (B or 1, d, *spatial), under noise displacements (B, T, d, *spatial) if given."""
        spacing = fields.per_axis(self.kernel.spacing, fields.field_ndim(momentum, "momentum"))
        momentum = momentum.to(fields.working_dtype(momentum))
        if noise is not None:
            if noise.shape[1:] != (needed := (self.time_steps, *momentum.shape[1:])):
                raise InputError(f"noise must have shape {needed} after its batch axis, not {tuple(noise.shape[1:])}")
            fields.check_batch(noise if len(momentum) > 1 else momentum, "noise", len(momentum))
            noise = noise.to(momentum.dtype)
            momentum = torch.broadcast_tensors(momentum, noise[:, 0])[0]
        return shoot_soundly(momentum, self.kernel, spacing, self.time_steps, noise)
