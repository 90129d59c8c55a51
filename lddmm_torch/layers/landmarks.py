"""Geodesics of landmarks, for networks that predict their momenta."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lddmm_torch.errors import InputError
from lddmm_torch.nn import fields
from lddmm_torch.nn.stored import exportable
from lddmm_torch.ops.autograd import full_precision
from lddmm_torch.shapes.shooting import EPDiff


@exportable
class LandmarkPath(NamedTuple):
    """What `LandmarkShooting` returns.

    Attributes:
        positions: (B, T+1, N, d), at t = 0, 1/T … 1.
        momenta: (B, T+1, N, d), at the same times.
        energy: (B,), the kinetic energy ½∫|u|² dt, which is half the square of the path's length.
    """

    positions: Tensor
    momenta: Tensor
    energy: Tensor


class LandmarkShooting(nn.Module):
    """Follows the geodesic dq_i = u(q_i), dp_i = −Du(q_i)ᵀp_i with u = Σ k(·, q_i) p_i. It has no parameters.

    Autograd differentiates it by the points and by the momenta, and keeps all N² pairs of each step to do so.

    Args:
        kernel_width: R in the kernel k = exp(−|x − y|² / 2R²), in the units of the points.
        time_steps: of the midpoint rule.
    """

    def __init__(self, kernel_width: float, *, time_steps: int = 16) -> None:
        super().__init__()
        (self.kernel_width,) = fields.positive([kernel_width], "kernel_width")
        self.time_steps = fields.counted(time_steps, "time_steps")

    def extra_repr(self) -> str:
        return f"kernel_width={self.kernel_width}, time_steps={self.time_steps}"

    def forward(self, points: Tensor, momenta: Tensor) -> LandmarkPath:
        """Shoot points (B or 1, N, d) with momenta (B, N, d). The result is float64 if an input is, else float32."""
        if momenta.ndim != 3 or momenta.shape[2] not in (2, 3) or points.shape[1:] != momenta.shape[1:]:
            shapes = f"{tuple(points.shape)} and {tuple(momenta.shape)}"
            raise InputError(f"points and momenta must both be (batch, N, d) with d = 2 or 3, not {shapes}")
        fields.check_batch(points, "points", len(momenta))
        dtype, equation = (
            fields.working_dtype(points, momenta),
            EPDiff.without_noise(self.kernel_width, self.time_steps),
        )
        with full_precision(momenta):  # and in float64, whose products TF32 cannot round
            wide = torch.float32 if momenta.is_mps else torch.float64
            trace, later = equation.shoot(points.to(wide).expand_as(momenta), momenta.to(wide), None)
        return LandmarkPath(trace.positions.to(dtype), later.to(dtype), trace.kinetic.to(dtype))
