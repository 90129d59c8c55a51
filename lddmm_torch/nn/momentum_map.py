"""The mismatch at the end of a flow, carried back as momentum."""

import torch
from torch import Tensor, nn

from lddmm_torch import ops
from lddmm_torch.errors import InputError
from lddmm_torch.nn import fields
from lddmm_torch.nn.advection import Advection
from lddmm_torch.nn.fields import Lengths
from lddmm_torch.nn.jacobian import determinant
from lddmm_torch.ops.layout import Workspace


class MomentumMap(nn.Module):
    """Carries the mismatch at the end of a flow back to each time, as a momentum.

    That is `m*_t = det Dφ_{t→1} · residual∘φ_{t→1} · ∇(moving∘φ_{t→0})`, summed over channels.
    The gradient of the energy in the metric of the kernel is `u_t − K m*_t`.
    """

    def __init__(self, *, spacing: Lengths = 1.0) -> None:
        super().__init__()
        self.advection = Advection(spacing=spacing)

    def forward(self, moving: Tensor, residual: Tensor, velocities: Tensor, noise: Tensor | None = None) -> Tensor:
        """Return the momenta (B, T, d, *spatial) at the middle of each time step.

        Args:
            moving: (B or 1, C, *spatial), the image at time 0.
            residual: the derivative of D/λ² by the image at time 1. For squared difference, (warped − fixed)/λ².
            velocities: (B, T, d, *spatial), as for `Advection`.
            noise: its displacements, as for `Advection`.
        """
        spacing = fields.per_axis(self.advection.spacing, fields.field_ndim(velocities, "velocities", timed=True))
        if residual.shape[1:] != moving.shape[1:]:
            raise InputError(f"residual has shape {tuple(residual.shape)}, but moving {tuple(moving.shape)}")
        fields.check_batch(residual, "residual", len(velocities))
        steps, momenta = velocities.shape[1], []
        for step in range(steps):
            time = (step + 0.5) / steps
            slopes = fields.derivatives(self.advection(moving, velocities, noise, end=time), spacing)
            onwards = self.advection.displacement(velocities, noise, start=time)
            density = fields.sample(residual.to(onwards.dtype), onwards, spacing)
            density = density * determinant(onwards, spacing)[:, None]
            momenta.append(torch.stack([(density * slope).sum(1) for slope in slopes], 1))
        return torch.stack(momenta, 1)

    def adjoint(self, increments: Tensor, start: Tensor, path: Tensor, force: Tensor, work: Workspace) -> Tensor:
        """Return the same momenta times a cell's volume, in the solver's layout, as the exact derivative of its steps.

        `path` is what `Advection.trace` gave backwards from `start`, and `force` the derivative of D/λ² by its end.
        """
        return ops.trace_adjoint(increments, start, path, force, True, work, self.advection.gain, to_start=False)[0]
