"""Running a path at constant speed."""

import torch
from torch import Tensor

from lddmm_torch.ops.precision import product


def constant_speed(velocities: Tensor, speeds: Tensor) -> Tensor:
    """Resample time so that every step covers the same length of the path.

    Args:
        velocities: (M, T, ...), velocities or momenta, each constant over one of T equal steps.
        speeds: (M, T), their norms |u_t|.

    Returns:
        (M, T, ...): each new step is the sum of the pieces of old steps that lie in its share of the length.
    """
    steps = speeds.shape[1]
    tiny = torch.finfo(speeds.dtype).tiny
    ends = speeds[:, None].expand(-1, steps, -1).tril().sum(2)  # torch's deterministic mode refuses `cumsum` on CUDA
    cuts = ends[:, -1:] * torch.linspace(0, 1, steps + 1, dtype=speeds.dtype, device=speeds.device)
    covered = ((cuts[:, :, None] - (ends - speeds)[:, None]) / speeds[:, None].clamp(min=tiny)).clamp(0, 1)
    return product(covered.diff(dim=1).to(velocities.dtype), velocities.flatten(2)).reshape(velocities.shape)
